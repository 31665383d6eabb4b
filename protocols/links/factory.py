"""The link that a spec names."""

from protocols.links.dial import Dialler
from protocols.links.link import Link
from protocols.links.listen import TcpListener, UdpListener
from protocols.links.serial import SerialLink
from protocols.links.spec import LinkSpec


def make_link(spec: LinkSpec, name: str) -> Link:
    if spec.serial:
        return SerialLink(spec, name)
    if spec.connect:
        return Dialler(spec, name)
    return UdpListener(spec, name) if spec.endpoint.udp else TcpListener(spec, name)
