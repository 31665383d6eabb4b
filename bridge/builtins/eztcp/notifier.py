"""What the gateway tells its clients without being asked."""

from collections.abc import Callable

import trio

from bridge.builtins.eztcp.outputs import Outputs
from bridge.builtins.eztcp.ports import IoPorts
from bridge.steps import Step, next_tick
from protocols.modbus.eztcp import frames


class Notifier:
    def __init__(self, ports: IoPorts) -> None:
        self._ports = ports
        self._last: dict[int, bytes] = {}

    def update(self, first: int, data: bytes) -> None:
        """Notifies the clients if the values at address `first` have changed. The first sample is not a change."""
        ports, settings = self._ports, self._ports.settings
        data = data.ljust(2, b"\0")
        last = self._last.get(first, data)
        self._last[first] = data
        if data == last or not settings.notify:
            return
        if settings.traits.fixed_map:
            unit, message = 0xFF, frames.encode_notify(first, data)
        else:
            unit, message = 1, frames.encode_unasked_reply(data)
        for client, served in ports.host.audience(ports.name):
            # Of several served unit ids, the family's usual one is taken, or else the lowest.
            usual = unit if unit in served else served[0]
            client.push(usual if settings.notify_unit is None else settings.notify_unit, message)

    async def watch(self, first: int, which: Callable[[], Step], outputs: Outputs | None = None) -> None:
        """Samples the values. With `outputs`, also after each write, since a pulse may be shorter than `every`."""
        origin, woken = trio.current_time(), trio.Event()
        while True:
            if outputs:
                woken = outputs.changed = trio.Event()
            if isinstance(data := await self._ports.perform(which()), bytes):
                self.update(first, data)
            with trio.move_on_at(next_tick(origin, self._ports.settings.every)):
                await woken.wait()
