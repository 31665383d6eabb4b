"""The link that a spec names."""

from bridge.links.dial import Dialler
from bridge.links.link import Link
from bridge.links.listen import TcpListener, UdpListener
from bridge.links.serial import SerialLink
from bridge.links.spec import LinkSpec


def make_link(spec: LinkSpec, name: str) -> Link:
    if spec.serial:
        return SerialLink(spec, name)
    if spec.connect:
        return Dialler(spec, name)
    return UdpListener(spec, name) if spec.endpoint.udp else TcpListener(spec, name)
