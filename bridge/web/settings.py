"""The keys of [web]."""

import attrs

from bridge.links.networks import Network, network
from bridge.links.spec import Endpoint, endpoint
from protocols.options import boolean, key, listed, text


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
