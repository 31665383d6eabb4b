"""The keys that name a link, and what they must agree on."""

import ipaddress
import os
import re
from contextlib import suppress
from pathlib import Path

import attrs

from bridge.links.files import file_name
from protocols.adapter import Adapter
from protocols.options import OptionError, boolean, choice, integer, key, listed, text

_ENDPOINT = re.compile(r"(?:(udp|tcp)://)?(?:\[([\w:.%-]+)\]|([\w.-]*))(?::(\d{1,5}))?", re.ASCII | re.IGNORECASE)
_SERIAL_KEYS = ("baud", "format", "echo", "rs485", "rts", "rtscts")
_TLS_FILES = ("tls_cert", "tls_key", "tls_ca")


@attrs.frozen
class Endpoint:
    host: str
    port: int | None
    udp: bool = False

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        scheme = "udp://" if self.udp else ""
        return f"{scheme}{host}:{self.port}"


def interface_name(value: object) -> str:
    name = text(value)
    if not name.isprintable() or len(name.encode()) > 15 or re.search(r"[ /]|^\.\.?$", name):
        raise ValueError(f'{name!r} is not an interface name; write up to 15 characters, like "eth0"')
    return name


def host_name(value: object) -> str:
    name = text(value)
    # The socket and ssl modules encode a name as IDNA, and raise UnicodeError later on if they cannot.
    with suppress(UnicodeError):
        if len(name) <= 254 and name.isprintable() and not name.startswith(".") and name.encode("idna"):
            return name
    raise ValueError(f"{name!r} is not a host name")


def _check_ipv6(host: str) -> None:
    try:
        zone = ipaddress.IPv6Address(host_name(host)).scope_id
        if zone:
            interface_name(zone)
    except ValueError:
        raise ValueError(
            f'{host!r} is not an IPv6 address; write it like "[2001:db8::1]" or "[fe80::1%eth0]"'
        ) from None


def endpoint(value: object) -> Endpoint:
    found = _ENDPOINT.fullmatch(text(value))
    if not found or (found[4] and not 1 <= int(found[4]) <= 65535) or (found[3] or "").isdigit():
        raise ValueError(
            f'{value!r} is not an address; write it like "192.0.2.10:502", "[::1]:502" or "udp://plc:2005"'
        )
    host = found[2] or found[3].lower() or "0.0.0.0"
    labels = host.removesuffix(".").split(".")
    if ":" in host or "%" in host:
        _check_ipv6(host)
    else:
        host_name(host)
    # The C library reads 192.0.2.010 as octal and 192.0.2 as 192.0.0.2: another machine than was meant.
    if all(label.isdigit() for label in labels) and (
        len(labels) != 4 or any(label != str(int(label)) or int(label) > 255 for label in labels)
    ):
        raise ValueError(f"{host!r} is not an IP address; write four numbers from 0 to 255, with no leading zeros")
    return Endpoint(host, int(found[4]) if found[4] else None, (found[1] or "").lower() == "udp")


def endpoints(value: object) -> tuple[Endpoint, ...]:
    if value == []:
        raise ValueError('the list is empty; write one address, or several like ["192.0.2.10", "192.0.2.11"]')
    found = listed(endpoint)(value)
    if len({each.udp for each in found}) > 1:
        raise ValueError("the addresses must be all UDP or all TCP; write udp:// before each of them, or before none")
    return found


def _own_endpoint(value: object) -> Endpoint:
    if isinstance(value, list):
        raise ValueError("only a device's connect takes a list; write one address, or \":502\" for all of this box's")
    return endpoint(value)


def line_format(value: object) -> str:
    word = str(value).strip().upper()
    if not re.fullmatch("[5-8][NEOMS][12]", word):
        raise ValueError(f'{value!r} is not a format; write data bits, parity (N, E or O) and stop bits, like "8E1"')
    return word


@attrs.frozen
class LinkSpec:
    listen: Endpoint | None = key(_own_endpoint, None)
    connect_: tuple[Endpoint, ...] | None = key(endpoints, None)
    serial: str | None = key(file_name, None)
    interface: str | None = key(text, None, shared=True)
    baud: int = key(integer(50, 12_000_000), 9600, shared=True)
    format: str = key(line_format, "8N1", shared=True)
    echo: bool = key(boolean, False, shared=True)
    rs485: bool = key(boolean, False, shared=True)
    rts: str | None = key(choice("high", "low"), None, shared=True)
    rtscts: bool = key(boolean, False, shared=True)
    tls_cert: str | None = key(text, None, shared=True)
    tls_key: str | None = key(text, None, shared=True)
    tls_ca: str | None = key(text, None, shared=True)
    tls_name: str | None = key(host_name, None, shared=True)
    tls_digest: str = ""  # This digest of the files makes a renewed certificate count as a changed link.

    def resolve(self, adapter: Adapter, folder: Path) -> "LinkSpec":
        """Check the keys against each other, and fill in the port and whole paths."""
        given = [name for name in ("listen", "connect", "serial") if getattr(self, name)]
        if len(given) != 1:
            raise OptionError(given[-1] if given else "protocol", "give exactly one link: listen, connect or serial")
        foreign = (*_TLS_FILES, "tls_name", "interface") if self.serial else _SERIAL_KEYS
        for name in foreign:
            if getattr(self, name) != getattr(_DEFAULTS, name):
                raise OptionError(name, f"this key has no meaning with {given[0]}; remove it")
        if self.serial:
            if adapter.not_on_serial:
                raise OptionError("serial", adapter.not_on_serial)
            if self.rtscts and (self.rts or self.rs485):
                raise OptionError("rtscts", "RTS cannot both control flow and switch direction; keep one of them")
            return attrs.evolve(self, serial=os.path.abspath(folder / self.serial))
        spec, where = self._with_tls(folder), self.endpoint
        if where.udp:
            usual_port = adapter.udp_port
        elif spec.tls_ca:
            usual_port = adapter.tls_port
        else:
            usual_port = adapter.port
        whole: list[Endpoint] = []
        for each in self.addresses or (where,):
            if not (port := each.port or usual_port):
                if adapter.no_usual_port:
                    raise OptionError(given[0], f'add a port, as in "{each.host}:PORT"; {adapter.no_usual_port}')
                raise OptionError(given[0], f'add a port, like "{each.host}:502"')
            if (address := attrs.evolve(each, port=port)) in whole:
                raise OptionError(
                    "connect", f"connect: {address} is in the list twice; give the device's other address"
                )
            whole.append(address)
        return attrs.evolve(spec, listen=whole[0]) if self.listen else attrs.evolve(spec, connect_=tuple(whole))

    def _with_tls(self, folder: Path) -> "LinkSpec":
        present = [name for name in (*_TLS_FILES, "tls_name") if getattr(self, name)]
        if not present:
            return self
        if self.endpoint.udp:
            raise OptionError(present[0], "TLS needs TCP; remove udp://")
        if missing := [name for name in _TLS_FILES if name not in present]:
            raise OptionError(present[0], f"both sides prove themselves with certificates; add {' and '.join(missing)}")
        from bridge.links import certificates  # Imported here, so that a bridge without TLS does not load it.

        cert, private, ca = (os.path.abspath(folder / getattr(self, name)) for name in _TLS_FILES)
        digest = certificates.check(cert, private, ca, listens=bool(self.listen))
        return attrs.evolve(self, tls_cert=cert, tls_key=private, tls_ca=ca, tls_digest=digest)

    @property
    def addresses(self) -> tuple[Endpoint, ...]:
        """All that `connect` names."""
        return self.connect_ or ()

    @property
    def connect(self) -> Endpoint | None:
        """The first address. A link is given a spec with only the one that it is to dial: see `only`."""
        return self.connect_[0] if self.connect_ else None

    def only(self, address: Endpoint) -> "LinkSpec":
        return attrs.evolve(self, connect_=(address,))

    @property
    def endpoint(self) -> Endpoint:
        where = self.listen or self.connect
        assert where
        return where

    @property
    def identity(self) -> tuple[str, str]:
        """Equal for two specs that name the same link."""
        if self.serial:
            return "serial", os.path.realpath(self.serial)
        return "listen" if self.listen else "connect", str(self)

    @property
    def port(self) -> tuple[str | None, ...]:
        """If a reload leaves this equal, the link stays open and takes on the other new settings."""
        return (*self.identity, self.interface if self.listen else None)

    def opens_like(self, other: "LinkSpec") -> bool:
        """Whether two specs of one link have the same settings. Its port may have two paths, or its list may differ."""
        return attrs.evolve(self, serial=None, connect_=None) == attrs.evolve(other, serial=None, connect_=None)

    @property
    def char_time(self) -> float:
        """Seconds for one character on a serial line, with its start, parity and stop bits. It is 0 on a network."""
        data, parity, stop = tuple(self.format)
        return (1 + int(data) + (parity != "N") + int(stop)) / self.baud if self.serial else 0.0

    @property
    def silence(self) -> float:
        """The least time between frames: 3.5 characters, and never under the 1.75 ms fixed for fast lines."""
        return max(3.5 * self.char_time, 0.00175) if self.serial else 0.0

    @property
    def pause(self) -> float:
        """A silence this long ends a frame. It exceeds the gaps of 16 ms that a USB adapter leaves inside one."""
        return 0.025 + 4 * self.char_time

    def __str__(self) -> str:
        if self.serial:
            return f"{self.serial} at {self.baud} {self.format}"
        return " or ".join(map(str, self.addresses or (self.endpoint,)))


_DEFAULTS = LinkSpec()
