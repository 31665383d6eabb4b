"""A connection to a port that a device has already dialled: that device again, or only somebody's port check."""

import trio

from bridge.devices.spec import DeviceSpec
from bridge.links.connection import Connection
from bridge.links.link import SETTLED
from protocols.adapter import Exchange
from protocols.model import Cause, Fault

Question = tuple[DeviceSpec, int, Exchange]  # a read that a unit has answered before


class Takeover:
    """A second connection, which waits. It takes over if it answers a test read, or is `called` when the first ends."""

    def __init__(self, connection: Connection, question: Question | None) -> None:
        self.connection = connection
        self.called = trio.Event()
        self.unanswered: Question | None = None
        self._question = question
        self._waiting = trio.CancelScope()
        self._codec = question[0].driver.codec() if question else None
        self._key: object = self

    async def wins(self, *, by_staying: bool) -> bool:
        """Returns False if it has hung up.

        With `by_staying` it need not answer: the first connection has not either, so the later is the likelier.
        """
        with self._waiting:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._ask, by_staying)
                await self.connection.pump(self._hear)
                nursery.cancel_scope.cancel()
            return False
        return not self.connection.closed

    async def _ask(self, by_staying: bool) -> None:
        with trio.move_on_after(max(SETTLED, self._question[0].options.connect_delay if self._question else 0)):
            await self.called.wait()
        if self._question and self._codec and not (by_staying or self.called.is_set()):
            spec, unit, exchange = self._question
            self._codec.framer.flush()
            self._key, frame = self._codec.encode(unit, exchange)
            self.connection.send(frame)
            self.unanswered = self._question
            await trio.sleep(spec.options.timeout + spec.options.guard)
        if not by_staying:
            await self.called.wait()
        self._waiting.cancel()

    def _hear(self, data: bytes) -> None:
        if not (self._question and self._codec):
            return
        for frame in self._codec.framer.feed(data):
            if isinstance(frame, bytes) and (reply := self._codec.decode(frame)).key == self._key:
                result = self._question[2].parse(reply.body)
                if not (isinstance(result, Fault) and result.cause is Cause.BAD_REPLY):
                    self.unanswered = None
                    self._waiting.cancel()
