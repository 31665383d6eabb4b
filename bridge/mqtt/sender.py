"""The spool's messages onto one connection: in order, a window at a time, and forgotten only when acknowledged.

A device whose message the broker refuses is held back, and the others go on.
"""

from collections import deque
from collections.abc import Callable
from functools import partial
from itertools import islice

import attrs
import trio

from bridge.mqtt.database import Message
from bridge.mqtt.spool import Spool
from bridge.mqtt.wire import TOO_LARGE, Wire

_HOPELESS = (0x90, TOO_LARGE, 0x99)  # a bad topic, size or payload, which would hold up the rest for ever
_AT_ONCE = 16
_TRY_AGAIN = 1.0


@attrs.define
class Tally:
    published: int = 0
    rejected: int = 0


class Sender:
    def __init__(self, wire: Wire, spool: Spool, tally: Tally, tell: Callable[[str, str], None]) -> None:
        """`tell` hears of a kind of trouble, and of its end as an empty text."""
        self._wire, self._spool, self._tally, self._tell = wire, spool, tally, tell
        self._flying: deque[Message] = deque()
        self._answers: dict[int, tuple[int, str]] = {}  # by id, until all before them are settled
        self._held: dict[str, Message] = {}  # by device: the refused message that its others wait behind
        self._is_relieved = False

    async def run(self) -> None:
        while True:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._send_all)
                await self._retry_until_taken()
                nursery.cancel_scope.cancel()
            await self._wire.changed.wait_for(lambda: not self._flying)
            await self._spool.commit()  # so that it holds only what was passed over, for the new beginning
            self._held, self._is_relieved = {}, False
            self._tell("refusal", "")

    async def _send_all(self) -> None:
        after = self._spool.acknowledged
        while True:
            for count, message in enumerate(await self._spool.read(after), 1):
                if not count % _AT_ONCE:
                    await trio.lowlevel.checkpoint()
                await self._wire.changed.wait_for(lambda: self._wire.has_room)
                if message.device not in self._held:
                    self._send(message)
                after = message.id

    async def _retry_until_taken(self) -> None:
        """Only the first message of a device, or those behind it would be repeated with every try."""
        while not self._is_relieved:
            await trio.sleep(_TRY_AGAIN)
            for device in list(islice(self._held, _AT_ONCE)):
                await self._wire.changed.wait_for(lambda: self._wire.has_room)
                first = self._held[device] = self._held.pop(device)  # to the end, so that each has its turn
                if not any(each is first for each in self._flying):
                    self._send(first)
            await self._wire.changed.wait_for(
                lambda: not any(self._held.get(each.device) is each for each in self._flying)
            )

    def _topic(self, message: Message) -> str:
        return f"{self._wire.broker.prefix}/{message.device}"

    def _send(self, message: Message) -> None:
        self._flying.append(message)
        self._wire.publish(self._topic(message), message.payload, partial(self._answered, message.id))

    def _answered(self, id: int, code: int, reason: str) -> None:
        self._answers[id] = code, reason
        while self._flying and (answer := self._answers.pop(self._flying[0].id, None)):
            self._settle(self._flying.popleft(), *answer)

    def _settle(self, message: Message, code: int, reason: str) -> None:
        first = self._held.get(message.device)
        if first and first is not message:
            return  # it was already on its way, and comes again in its order
        if code in _HOPELESS:
            self._tally.rejected += 1
            topic = self._topic(message)
            self._tell("rejection", f"the broker cannot take a message for {topic} ({reason}), so it is dropped")
        elif reason:
            self._held[message.device] = message
            if not first:
                topic = self._topic(message)
                self._tell("refusal", f"the broker refuses {topic} ({reason}); its messages wait in the spool")
            return
        else:
            self._tally.published += 1
        if self._held:  # so this answer does not speak for all before it
            self._spool.taken.append(message.id)
            self._is_relieved |= first is message
        else:
            self._spool.acknowledged = message.id
