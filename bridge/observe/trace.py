"""Copies of live frames for the console's `trace`. While no trace runs, the cost is one test of an empty list."""

import time
from collections.abc import Callable

import attrs

from protocols.adapter import Adapter


@attrs.frozen
class Frame:
    names: tuple[str, ...]  # the server, or the devices on the link
    peer: str
    adapter: Adapter
    sent: bool
    is_request: bool
    data: bytes
    trouble: str = ""  # set when the bytes are no good frame
    time: float = attrs.Factory(time.time)


Tap = Callable[[Frame], None]


def tell(taps: list[Tap], frame: Frame) -> None:
    for tap in taps:
        tap(frame)
