"""The keys of [web]."""

import ipaddress
import socket

import attrs

from bridge.links.files import file_name
from bridge.links.networks import Network, is_loopback, network
from bridge.links.spec import Endpoint, endpoint
from protocols.options import OptionError, boolean, key, listed, text


def _web_endpoint(value: object) -> Endpoint:
    port = str(value).removeprefix(":")
    where = endpoint(f"127.0.0.1:{port}" if port.isdigit() else value)
    if where.udp:
        raise ValueError("the page is served over TCP; remove udp://")
    return attrs.evolve(where, port=where.port or 8080)


@attrs.frozen
class WebSpec:
    listen: Endpoint = key(_web_endpoint, Endpoint("127.0.0.1", 8080))
    allow: tuple[Network, ...] | None = key(listed(network), None)
    hosts: tuple[str, ...] = key(listed(lambda value: text(value).lower()), ())
    point_metrics: bool = key(boolean, False)
    users_file: str | None = key(file_name, None)
    tls_cert: str | None = key(file_name, None)
    tls_key: str | None = key(file_name, None)

    def __attrs_post_init__(self) -> None:
        if self.tls_cert and not self.tls_key:
            raise OptionError("tls_cert", "add tls_key too")
        if self.tls_key and not self.tls_cert:
            raise OptionError("tls_key", "add tls_cert too")
        if self.users_file and not self.tls_cert and not is_loopback(self.listen.host):
            raise OptionError(
                "users_file",
                f"a login at {self.listen} needs TLS, or passwords could be read on the network; add tls_cert = "
                '"web-cert.pem" and tls_key = "web-key.pem", and the bridge makes these files as it starts',
            )


def host_is_ours(header: str, spec: WebSpec) -> bool:
    """Guards against DNS rebinding: another site can point its own name at this machine, but not a bare address."""
    name = header[1:].partition("]")[0] if header.startswith("[") else header.partition(":")[0].lower().rstrip(".")
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return name in ("localhost", socket.gethostname().lower(), spec.listen.host, *spec.hosts)
    return True
