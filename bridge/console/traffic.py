"""The trace of frames."""

import math
import time
from functools import partial

import trio

from bridge.console.syntax import Call, ConsoleCommand, invalid
from bridge.daemon.runtime import Bridge
from bridge.observe.trace import Frame
from bridge.status.members import title
from bridge.values.points import fold
from protocols.options import Parser, integer, nearest, period, text

BOUNDED: dict[str, Parser[object]] = {"count": integer(1, 10**9), "for": period}
_TRACE_BUFFER = 2000


def clock(when: float) -> str:
    return time.strftime("%H:%M:%S", time.localtime(when)) + f".{int(when % 1 * 1000):03}"


def traceable(bridge: Bridge) -> dict[str, str]:
    """For each name that a user may trace, the name that its frames carry."""
    specs = [spec for channel in bridge.channels.values() for spec in channel.units.devices]
    groups = {spec.member.group: spec.name for spec in specs if spec.member}
    return groups | {name: name for name in (*bridge.servers, *(spec.name for spec in specs))}


class TraceCommand:
    def __init__(self, bridge: Bridge) -> None:
        self._bridge = bridge

    def commands(self) -> dict[str, ConsoleCommand]:
        tracing = BOUNDED | {"pcap": text, "max-mb": integer(1, 4096)}
        return {
            "trace": ConsoleCommand("trace [NAME]", "shows frames until Ctrl-C", self._trace, 0, 1, tracing),
        }

    async def _trace(self, call: Call) -> None:
        links = [channel.units.devices for channel in self._bridge.channels.values()]
        names = traceable(self._bridge)
        wanted = [own for name, own in names.items() if not call.words or fold(name) == fold(call.words[0])]
        titles = {tuple(spec.name for spec in specs): title(specs) for specs in links if len(specs) > 3}
        if call.words and not wanted:
            raise invalid(f"no server or device with a link has that name; {nearest(call.words[0], names)}")
        sender, receiver = trio.open_memory_channel[Frame](_TRACE_BUFFER)
        dropped = 0

        def tap(frame: Frame) -> None:
            nonlocal dropped
            if not call.words or wanted[0] in frame.names:
                try:
                    sender.send_nowait(frame)
                except trio.WouldBlock:
                    dropped += 1

        show = partial(self._show, call, titles)
        if "pcap" in call.options:
            await call.out.event({"pcap": call.options["pcap"], "max_mb": call.options.get("max-mb", 10)})
            show = partial(self._capture, call)
        self._bridge.taps.append(tap)
        try:
            await call.out.text("Tracing; Ctrl-C ends it.")
            with trio.move_on_after(call.options.get("for", math.inf)):
                for _ in range(call.options.get("count", 10**18)):
                    await show(await receiver.receive())
                    if dropped and not receiver.statistics().current_buffer_used:
                        count, dropped = dropped, 0
                        await call.out.text(f"({count} frames were dropped: this console is too slow)")
        finally:
            self._bridge.taps.remove(tap)

    async def _show(self, call: Call, titles: dict[tuple[str, ...], str], frame: Frame) -> None:
        way = f"{titles.get(frame.names) or ','.join(frame.names)} {'->' if frame.sent else '<-'} {frame.peer}"
        await call.out.text(f"{clock(frame.time)}  {way}  {frame.meaning}  [{frame.adapter.spell(frame.data)}]")

    async def _capture(self, call: Call, frame: Frame) -> None:
        adapter = frame.adapter
        dissector, data = ("", frame.data) if frame.trouble else (adapter.dissector, adapter.for_dissector(frame.data))
        packet = [frame.time, f"{frame.names} {frame.peer}", dissector, frame.is_request, data.hex()]
        await call.out.event({"packet": packet})
