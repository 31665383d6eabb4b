"""Copies of live frames for the console's `trace`. While no trace runs, the cost is one test of an empty list."""

import time
from collections.abc import Callable

import attrs

from protocols.adapter import Adapter, Notation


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
    notation: Notation | None = None  # of the server, or of the link's devices

    @property
    def meaning(self) -> str:
        if self.trouble:
            return self.trouble
        if self.adapter.describe_in and self.notation:
            return self.adapter.describe_in(self.data, self.is_request, self.notation)
        return self.adapter.describe(self.data, self.is_request)


Tap = Callable[[Frame], None]


def tell(taps: list[Tap], frame: Frame) -> None:
    for tap in taps:
        tap(frame)
