"""Encodes large JSON in pieces. One call of `json.dumps` would stall the traffic to its end, even in a thread."""

import io
import json
from collections.abc import Mapping

from bridge.loop.pacing import SharedPace

_encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode


async def as_json(message: Mapping[str, object]) -> bytes:
    """Other tasks may run between the items of any list at the top level."""
    pace, out = SharedPace(), io.BytesIO()
    out.write(b"{")
    for number, (key, value) in enumerate(message.items()):
        if number:
            out.write(b",")
        out.write(f"{_encode(key)}:".encode())
        if isinstance(value, list):
            out.write(b"[")
            for at, item in enumerate(value):
                await pace()
                if at:
                    out.write(b",")
                out.write(_encode(item).encode())
            out.write(b"]")
        else:
            out.write(_encode(value).encode())
    out.write(b"}")
    return out.getvalue()
