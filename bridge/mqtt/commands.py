"""Carrying out commands: each device's in the order of their coming, and each at most once."""

import json
import logging
from collections import deque
from collections.abc import Awaitable, Callable

import attrs
import trio

from bridge.daemon.runtime import Bridge
from bridge.devices.base import Device
from bridge.devices.writes import Ordered, WritePart, prepare
from bridge.loop.condition import ConditionVariable
from bridge.mqtt.command import Refused, WriteCommand, parse
from bridge.mqtt.spool import Spool
from bridge.steps import PATIENCE, Caller, Done, perform
from bridge.values.points import NO_POINTS, Points
from protocols.model import Cause, Fault

log = logging.getLogger(__name__)
MOST_WAITING, _MOST_FOR_ONE, _MOST_RESULTS = 1024, 32, 2048
# A device that reports a failure of its own, or is busy, may have begun the write.
_UNSURE = (Cause.TIMEOUT, Cause.OFFLINE, Cause.BAD_REPLY, Cause.UNANSWERED, Cause.DEVICE, Cause.BUSY)
IsRetained = Callable[[], Awaitable[bool]]


@attrs.frozen
class _Job:
    name: str
    device: Device
    command: WriteCommand
    is_retained: IsRetained
    deadline: float


class Commands:
    nursery: trio.Nursery  # not the connection's, whose end must not cut a command in half

    def __init__(self, bridge: Bridge, spool: Spool) -> None:
        self.writable: dict[str, Points] = {}
        self.results: deque[tuple[str, bytes]] = deque(maxlen=_MOST_RESULTS)  # by device, until they are sent
        self.changed = ConditionVariable()
        self.done = self.failed = 0
        self._bridge, self._spool = bridge, spool
        self._queues: dict[str, deque[_Job]] = {}
        self._closing = False

    def receive(self, name: str, payload: bytes, is_retained: IsRetained) -> None:
        try:
            command = parse(payload, self.writable.get(name, NO_POINTS))
            queue = self._queues.get(name, deque())
            if len(queue) >= _MOST_FOR_ONE or sum(map(len, self._queues.values())) >= MOST_WAITING:
                raise Refused("too many commands are waiting; nothing was written", command.id)
            if not (device := self._bridge.devices.get(name)):
                raise Refused("the device has gone; nothing was written", command.id)
        except Refused as refusal:
            self._answer(name, refusal.id, {"error": str(refusal)})
            return
        queue.append(_Job(name, device, command, is_retained, trio.current_time() + PATIENCE))
        if name not in self._queues:
            self._queues[name] = queue
            self.nursery.start_soon(self._work, name, queue)

    async def finish(self) -> None:
        self._closing = True
        await self.changed.wait_for(lambda: not self._queues)

    def _answer(self, name: str, id: str | None, failure: dict[str, object]) -> None:
        self.done, self.failed = self.done + (not failure), self.failed + bool(failure)
        self.results.append((name, json.dumps({"id": id, "ok": not failure} | failure).encode()))
        self.changed.notify_all()

    async def _work(self, name: str, queue: deque[_Job]) -> None:
        try:
            while queue:
                self._answer(name, queue[0].command.id, await self._carry_out(queue[0]))
                queue.popleft()
        finally:
            del self._queues[name]
            self.changed.notify_all()

    async def _carry_out(self, job: _Job) -> dict[str, object]:
        """What went wrong, if anything."""
        try:
            with trio.fail_at(job.deadline):
                if await job.is_retained():
                    raise Refused("a retained command is never executed")
                is_new = await self._spool.claim(job.name, job.command.id)
                if is_new is None:
                    raise Refused("the spool cannot record the id")
                if not is_new:
                    return {"error": "this id has been used, so the command is not executed again", "repeated": True}
                writes = await self._prepare(job)
            if self._closing or not self._still_holds(job):
                raise Refused("the bridge is stopping, or has changed this device's settings")
        except trio.TooSlowError:
            return {"error": f"the command could not begin within {PATIENCE:g} s; nothing was written"}
        except Refused as refusal:
            return {"error": f"{refusal}; nothing was written"}
        return await self._write(job, writes)

    def _still_holds(self, job: _Job) -> bool:
        points = self.writable.get(job.name, NO_POINTS)
        is_same = self._bridge.devices.get(job.name) is job.device
        return is_same and all(points.get(point.name) == point for point, _ in job.command.values)

    async def _prepare(self, job: _Job) -> Ordered:
        """Raises Refused, unless every value fits at the scale factor that the device has now."""
        parts = [WritePart.of(job.device, None, point, value) for point, value in job.command.values]
        writes: Ordered = []

        def step(caller: Caller, done: Done) -> None:
            def prepared(found: Ordered | Fault) -> None:
                if isinstance(found, Fault):
                    done(found)
                else:
                    writes.extend(found)
                    done(b"")

            prepare(parts, caller, prepared)

        result = await perform(step, Caller("mqtt", deadline=job.deadline))
        if isinstance(result, Fault):
            raise Refused(result.detail[:300])
        return writes

    async def _write(self, job: _Job, writes: Ordered) -> dict[str, object]:
        points = [job.command.values[number][0] for number, _ in writes]
        names, deadline = [point.name for point in points], job.deadline
        for at, (point, (_, write)) in enumerate(zip(points, writes, strict=True)):
            result: bytes | Fault = Fault(Cause.EXPIRED, "the bridge has changed this device's settings")
            if not at or self._still_holds(job):
                result = await perform(job.device.writer(None, write), Caller("mqtt", deadline=deadline))
            if isinstance(result, Fault):
                # A text may go in several requests, of which the first were taken.
                unsure = int(result.cause in _UNSURE or point.layout.is_text)
                error = f"{point.name}: {result.detail}"
                log.warning("mqtt: command %r to %s failed at %s", job.command.id, job.name, error)
                parts = {
                    "written": names[:at],
                    "unconfirmed": names[at : at + unsure],
                    "not_written": names[at + unsure :],
                }
                return {"error": error, **parts}
            deadline = trio.current_time() + PATIENCE  # once begun, the rest follows
        return {}
