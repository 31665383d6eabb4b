"""Master mode: the slaves' inputs onto our outputs, and our inputs onto theirs."""

import operator
from contextlib import ExitStack
from functools import reduce

import attrs
import trio

from bridge.builtins.eztcp.outputs import Outputs
from bridge.builtins.eztcp.ports import IoPorts
from bridge.observe.health import Health
from bridge.steps import next_tick, sequence
from protocols import bits
from protocols.model import Fault, Result


class Master:
    def __init__(self, ports: IoPorts, outputs: Outputs) -> None:
        self._ports, self._outputs = ports, outputs
        self._healths = {slave: Health(f"{ports.name}, slave {slave}") for slave in ports.settings.slaves}
        self._own_health = Health(f"{ports.name} outputs")
        self._notified = trio.Event()
        self._notified_at = 0.0

    async def run(self) -> None:
        ports, origin = self._ports, trio.current_time()
        with ExitStack() as watching:
            for slave in self._healths:
                place = ports.places[f"from {slave}"]
                watching.callback(ports.host.device(place.name).watch(None, place.read(16), self._wake))
            while True:
                # A slave's notification puts its values in the cache. Accepting values of that age saves reading them.
                max_age = trio.current_time() - self._notified_at + 0.001 if self._notified.is_set() else 0.0
                self._notified = trio.Event()
                await self._poll(max_age)
                with trio.move_on_at(next_tick(origin, ports.settings.poll)):
                    await self._notified.wait()

    def _wake(self) -> None:
        self._notified_at = trio.current_time()
        self._notified.set()

    async def _poll(self, max_age: float) -> None:
        ports = self._ports
        results: dict[str, Result] = {}

        async def read(slave: str) -> None:
            results[slave] = await ports.perform(ports.reader(f"from {slave}", 16, max_age))

        async with trio.open_nursery() as nursery:
            for slave in self._healths:
                nursery.start_soon(read, slave)
        await self._follow_slaves([bits.to_int(each) for each in results.values() if isinstance(each, bytes)])
        own = await ports.perform(ports.reader("inputs"))
        async with trio.open_nursery() as nursery:
            for slave, result in results.items():
                nursery.start_soon(self._write_slave, slave, own, result)

    async def _follow_slaves(self, states: list[int]) -> None:
        combine = operator.and_ if self._ports.settings.combine == "and" else operator.or_
        values = reduce(combine, states) if len(states) == len(self._healths) else None
        if isinstance(result := await self._outputs.follow(values, linked=bool(states)), Fault):
            self._own_health.down(result.detail)
        elif values is not None:
            self._own_health.up("work again")

    async def _write_slave(self, slave: str, own: Result, outcome: Result) -> None:
        ports, place = self._ports, self._ports.places[f"to {slave}"]
        if isinstance(own, bytes) and isinstance(outcome, bytes):
            if place.at.is_bit:
                writes = [place.write(1, bits.take(own, at, 1), at) for at in range(ports.settings.ports)]
                writes.sort(key=lambda write: any(write.data))  # those that turn off go first
            else:
                writes = [attrs.evolve(place.write(16, own.ljust(2, b"\0")), single=False)]
            outcome = await ports.perform(
                sequence([ports.host.device(place.name).writer(None, each) for each in writes])
            )
        if faults := [each for each in (outcome, own) if isinstance(each, Fault)]:
            self._healths[slave].down(faults[0].detail)
        else:
            self._healths[slave].up("works again")
