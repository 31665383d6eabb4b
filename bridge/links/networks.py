"""Lists of the addresses that may connect."""

import ipaddress

from protocols.options import text

Network = ipaddress.IPv4Network | ipaddress.IPv6Network


def network(value: object) -> Network:
    try:
        return ipaddress.ip_network(text(value))
    except ValueError:
        raise ValueError(f'{value!r} is not an address or a network; write "192.0.2.5" or "192.0.2.0/24"') from None


def within(host: str | None, networks: tuple[Network, ...] | None) -> bool:
    """Whether an address lies in one of the networks. With no list, every address does."""
    if networks is None:
        return True
    address = ipaddress.ip_address(host) if host else None
    return address is not None and any(address in each for each in networks)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
