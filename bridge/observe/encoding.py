"""JSON beside the traffic. One call of `json.dumps` would hold the interpreter to its end, even from a thread."""

import io
import json
from collections.abc import Mapping

from bridge.loop.pacing import SharedPace

_encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode


async def as_json(message: Mapping[str, object]) -> bytes:
    """The lists among its values may be long."""
    pace, out = SharedPace(), io.BytesIO()
    out.write(b"{")
    for number, (key, value) in enumerate(message.items()):
        out.write(f"{',' * bool(number)}{_encode(key)}:".encode())
        if isinstance(value, list):
            out.write(b"[")
            for at, item in enumerate(value):
                await pace()
                out.write(f"{',' * bool(at)}{_encode(item)}".encode())
            out.write(b"]")
        else:
            out.write(_encode(value).encode())
    out.write(b"}")
    return out.getvalue()
