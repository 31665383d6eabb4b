"""Copies of live frames for whoever watches. With nobody watching, the cost is one test of an empty list."""

import time
from collections.abc import Callable

import attrs

from protocols.adapter import Adapter


@attrs.frozen
class Frame:
    time: float
    names: tuple[str, ...]  # the server, or the devices on the link
    peer: str
    adapter: Adapter
    sent: bool
    is_request: bool
    data: bytes
    trouble: str = ""  # set when the bytes are no good frame


Tap = Callable[[Frame], None]


def tell(
    taps: list[Tap],
    names: tuple[str, ...],
    peer: str,
    adapter: Adapter,
    data: bytes,
    *,
    sent: bool,
    is_request: bool,
    trouble: str = "",
) -> None:
    frame = Frame(time.time(), names, peer, adapter, sent, is_request, data, trouble)
    for tap in taps:
        tap(frame)
