"""A pcap file of bounded size. Each packet names its Wireshark dissector, so serial frames decode like any other."""

import struct
from typing import BinaryIO

_UPPER_PDU = 252
_DISSECTOR, _SOURCE, _DESTINATION, _PORT_TYPE, _SOURCE_PORT, _DESTINATION_PORT = 12, 20, 21, 24, 25, 26
_TCP = 2
# Wireshark tells a request from a reply by the server's port, and these are the defaults of its dissectors.
_SERVER_PORTS = {"mbtcp": 502, "mbrtu": 0}


def _tag(kind: int, value: bytes) -> bytes:
    value += bytes(-len(value) % 4)
    return struct.pack(">HH", kind, len(value)) + value


class Capture:
    def __init__(self, file: BinaryIO, limit: int) -> None:
        self.file = file
        self.packets = 0
        self._room = limit - file.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, _UPPER_PDU))
        self._conversations: dict[str, int] = {}

    def add(self, when: float, conversation: str, dissector: str, is_request: bool, data: bytes) -> bool:
        """False once the file is full."""
        number = self._conversations.setdefault(conversation, len(self._conversations))
        ends = [
            (bytes([192, 0, 2, 1]), 10000 + number % 50000),
            (bytes([192, 0, 2, 2]), _SERVER_PORTS.get(dissector, 1)),
        ]
        (source, source_port), (destination, destination_port) = ends if is_request else ends[::-1]
        packet = (
            _tag(_DISSECTOR, (dissector or "data").encode()) + _tag(_SOURCE, source) + _tag(_DESTINATION, destination)
        )
        for kind, value in ((_PORT_TYPE, _TCP), (_SOURCE_PORT, source_port), (_DESTINATION_PORT, destination_port)):
            packet += _tag(kind, value.to_bytes(4))
        packet += _tag(0, b"") + data
        self._room -= 16 + len(packet)
        if self._room < 0:
            return False
        self.file.write(struct.pack("<IIII", int(when), int(when % 1 * 1e6), len(packet), len(packet)) + packet)
        self.packets += 1
        return True
