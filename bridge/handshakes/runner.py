"""One handshake at work: it reads the bits, runs the work and writes the answer, as the table in states.py says."""

import enum
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import attrs
import trio

from bridge.devices.base import Device, Place
from bridge.handshakes.doubt import Doubt, Fate
from bridge.handshakes.spec import HandshakeSpec, Work
from bridge.handshakes.states import OWES_ANSWER, TRANSITIONS, Event, State, sighting
from bridge.observe.health import Health, is_logged_by_link
from bridge.steps import GONE, PATIENCE, Caller, next_tick, perform
from protocols import bits
from protocols.model import Cause, Fault

log = logging.getLogger(__name__)
_REFUSALS = (Cause.FUNCTION, Cause.READ_ONLY, Cause.AREA, Cause.ADDRESS, Cause.VALUE, Cause.BUSY)
_AUDIT_EVERY = 5.0  # While the trigger is 0, answers that need reads of their own are looked at this often.
_INTERNAL = Fault(Cause.DEVICE, "internal error; see the log")


class Stage(enum.Enum):
    """What can fail. If several have, the first of these is shown."""

    LOOK = enum.auto()
    WRITE = enum.auto()
    WORK = enum.auto()


@attrs.frozen(eq=False)
class Binding:
    """A handshake's settings, with the work and the devices of one configuration."""

    spec: HandshakeSpec
    work: Work
    devices: Mapping[str, Device]

    def where(self, place: Place | None) -> object:
        """Equal for the same bit of the same machine, whatever the file calls it."""
        return place and (self.devices[place.name].identity, place.at.area, place.at.start)

    @property
    def bits(self) -> tuple[object, ...]:
        return self.where(self.spec.trigger), self.where(self.spec.done), self.where(self.spec.failed)

    def moved_to(self, new: "Binding") -> "Binding":
        """These settings on the new devices, so that a record is compared with the very places that it came from."""
        for name in self.spec.uses:
            if name not in new.devices or new.devices[name].dialect != self.devices[name].dialect:
                return new
        return Binding(self.spec, self.work.on(new.devices), new.devices)


@attrs.define
class _Outcome:
    """What became of the last record."""

    binding: Binding
    record: object = None
    is_confirmed: bool = False
    doubt: Doubt = attrs.Factory(Doubt)
    # It knows the record's form. A reload may give `binding` another kind of work.
    fetched_by: Work = attrs.Factory(lambda self: self.binding.work, takes_self=True)


class Handshake:
    """One task runs it, and does one thing at a time, except that the trigger is watched during the work.

    Invariant: `done` is written only for a record whose delivery was confirmed. Each record is delivered once at most.
    New settings are taken only between two looks, so a record is finished with the settings that it began with.
    """

    def __init__(self, binding: Binding) -> None:
        self.binding = self._next = binding
        self.state = State.STARTING
        self.health = Health(binding.spec.name)
        self.blame: tuple[str, str] | None = None  # While it is down, this has the device at fault and the reason.
        self.confirmed = self.failed = 0  # These count the records.
        self.takes_records = True  # This is False while the handshake ends, or a reload replaces one of its devices.
        self.is_busy = False  # It is between a look and the end of what that look has started.
        self._last = _Outcome(binding)
        self._standing: list[Place] = []  # These answers were 1 at the last look.
        self._former: list[tuple[Device, Place]] = []  # A reload has replaced these answers while they may have been 1.
        self._faults: dict[Stage, tuple[str, str]] = {}
        self._pause = trio.CancelScope()
        self._audit_at = 0.0
        self._plc_clears: bool | None = None  # Whether the last `done` was gone before the bridge could clear it.
        self._withdraw_answer: Callable[[], None] = lambda: None

    @property
    def spec(self) -> HandshakeSpec:
        return self._next.spec

    @property
    def owes_answer(self) -> bool:
        return self.state in OWES_ANSWER

    @property
    def is_nearing_answer(self) -> bool:
        """Whether it owes an answer, and is doing what leads to it."""
        return self.owes_answer and (self.is_busy or self._last.doubt.is_watching)

    def check_invariants(self) -> None:
        assert self.state is not State.DONE or self._last.is_confirmed, "done stands for a record that was not copied"

    def configure(self, binding: Binding) -> None:
        is_changed = binding.spec != self._next.spec
        self._next, self.health.name, self.takes_records = binding, binding.spec.name, True
        if is_changed or self.is_busy:  # A look that is under way begins no record with the old settings.
            self.look_now()

    def look_now(self) -> None:
        self._pause.cancel()

    def forget_former(self, may_write: Callable[[Device, Place], bool]) -> None:
        self._former = [each for each in self._former if may_write(*each)]

    async def run(self) -> None:
        while True:
            self._pause = trio.CancelScope()
            self._take_settings()
            self.is_busy = True
            try:
                await self._cycle()
            except Exception:
                log.exception("%s: internal error in a handshake; please report it", self.spec.name)
                self.state = State.UNCONFIRMED if self.owes_answer else State.STARTING
            self.is_busy = False
            with self._pause:
                # All handshakes of one period look at the same instants, so that a link can join their reads.
                await trio.sleep_until(next_tick(0.0, self.spec.every))

    def _take_settings(self) -> None:
        old, new = self.binding, self._next
        if old is new:
            return
        self.binding = new
        is_replaced = {name for name in old.spec.devices if new.devices.get(name) is not old.devices[name]}
        self._last.binding = self._last.binding.moved_to(new)
        if old.bits != new.bits:
            if self.state is not State.IDLE:
                left = (each for each in old.spec.answers if old.where(each) not in new.bits)
                self._former += [(old.devices[each.name], each) for each in left if each.name not in is_replaced]
            if old.bits[0] == new.bits[0] and old.bits[1] != new.bits[1]:
                self._last.doubt.fate = Fate.UNDONE  # The new `done` is 0 only because it has not been written.
            self._on(Event.BITS_CHANGED)

    def _on(self, event: Event) -> None:
        if event in (Event.LOST_SIGHT, Event.BITS_CHANGED):
            self._last.doubt.lose_sight()
        elif self.state is State.DONE and event is not Event.HIGH_SET:
            self._plc_clears = event is not Event.LOW_SET
        self.state = TRANSITIONS[self.state][event]

    async def _cycle(self) -> None:
        """Look at the bits, and do all that follows from that."""
        with self._noting_restarts() as restarts:
            seen = await self._look(with_answers=self.state is not State.IDLE)
            if seen is Event.LOW and trio.current_time() >= self._audit_at:
                seen = await self._look(with_answers=True)
            restarts.clear()  # What happened before the look is seen in it.
            if TRANSITIONS[self.state][seen] is State.WORKING and not self._may_begin:
                return
            self._on(seen)
            if self.state is State.WORKING:
                await self._serve(restarts)
            elif self.state is State.COMPARING:
                self._on(await self._compare(restarts))
            if self.state is State.ANSWERING:
                self._on(await self._answer())
            elif self.state is State.CLEARING:
                self._on(await self._clear())
            if self.state is State.IDLE:
                self._note(Stage.WRITE, None)
                while self._former:
                    await self._write(*self._former.pop(), on=False)

    @property
    def _may_begin(self) -> bool:
        return self.takes_records and self._next is self.binding

    @contextmanager
    def _noting_restarts(self) -> Iterator[list[None]]:
        """Yields a list that grows whenever the trigger's device may have restarted."""
        restarts: list[None] = []

        def note() -> None:
            restarts.append(None)
            self._last.doubt.note_restart()
            self._withdraw_answer()

        listeners = self.binding.devices[self.binding.spec.trigger.name].condition(None).restart_listeners
        listeners.append(note)
        try:
            yield restarts
        finally:
            listeners.remove(note)

    # The bits

    async def _look(self, *, with_answers: bool) -> Event:
        """The answers are read before the trigger. In the other order, a PLC that drops its trigger and clears `done`
        between the two reads would seem to offer a new record.
        """
        spec, ones = self.binding.spec, []
        for name, read in (reads := spec.reads(with_answers=with_answers)):
            now = trio.current_time()
            caller = Caller("poll", background=True, due=now + spec.every, period=spec.every)
            data = await perform(self.binding.devices[name].reader(None, read), caller)
            within = [each for each in spec.places if each.name == name and read.overlaps(each.read(1))]
            if isinstance(data, Fault):
                self._note(Stage.LOOK, data, name, f"cannot read {within[-1].text}")
                return Event.LOST_SIGHT
            ones += [each for each in within if any(bits.take(data, each.at.start - read.start, 1))]
        self._note(Stage.LOOK, None)
        if with_answers or reads == spec.reads(with_answers=True):
            self._audit_at = trio.current_time() + _AUDIT_EVERY
        self._standing = [each for each in spec.answers if each in ones]
        return sighting(trigger=spec.trigger in ones, answer=bool(self._standing))

    async def _write(self, device: Device, place: Place, *, on: bool) -> Fate:
        """Write a bit once. The caller has no `retry`, since only a new look can tell whether a repeat is right."""
        ended, results = trio.Event(), []

        def done(result: bytes | Fault) -> None:
            results.append(result)
            ended.set()

        def withdraw() -> None:
            caller.gone = True

        caller = Caller("handshake", background=True, deadline=trio.current_time() + PATIENCE)
        # A write that waits for a new connection would reach a PLC that may have another record by then.
        self._withdraw_answer = withdraw
        device.writer(None, place.write(1, bits.to_bytes(int(on), 1)))(caller, done)
        is_turned_away = bool(results)  # The link has answered in the device's place, and sent nothing.
        try:
            await ended.wait()
        finally:
            withdraw()
        fault = results[0] if isinstance(results[0], Fault) else None
        self._note(Stage.WRITE, fault, place.name, f"cannot write {place.text}")
        if not fault:
            return Fate.DONE
        if fault is GONE or fault.cause is Cause.EXPIRED:  # It has waited long, and nobody has looked meanwhile.
            self._last.doubt.lose_sight()
            return Fate.UNDONE
        return Fate.UNDONE if is_turned_away or fault.cause in _REFUSALS else Fate.UNKNOWN

    async def _answer(self) -> Event:
        spec, is_confirmed = self.binding.spec, self._last.is_confirmed
        if not (place := spec.done if is_confirmed else spec.failed):
            return Event.NO_BIT
        if place in self._standing:
            self._note(Stage.WRITE, None)
            fate = Fate.DONE
        else:
            fate = await self._write(self.binding.devices[place.name], place, on=True)
        self._last.doubt.fate = max(fate, self._last.doubt.fate)
        if fate is not Fate.DONE:
            return Event.WRITE_FAILED
        return Event.DONE_SET if is_confirmed else Event.FAILED_SET

    async def _clear(self) -> Event:
        for place in self._standing:
            if await self._write(self.binding.devices[place.name], place, on=False) is not Fate.DONE:
                return Event.WRITE_FAILED
        return Event.CLEARED

    # The record

    async def _serve(self, restarts: list[None]) -> None:
        ended, began = trio.Event(), trio.current_time()
        self._last = outcome = _Outcome(self.binding)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._watch_trigger, ended)
            outcome.record = await self._fetch()
            is_begun = isinstance(outcome.record, Fault) or not restarts
            if is_begun:
                fault = outcome.record if isinstance(outcome.record, Fault) else await self._deliver(outcome.record)
                self._count(fault, trio.current_time() - began)
            ended.set()
        if restarts:
            self._on(Event.LOST_SIGHT)
        self._standing = []
        self._on(Event.ENDED if is_begun else Event.NOT_BEGUN)

    async def _watch_trigger(self, ended: trio.Event) -> None:
        """A PLC may give up on slow work and offer its next record, which must not get this one's answer."""
        while self.state is not State.WITHDRAWN:
            with trio.move_on_after(self.binding.spec.every):
                await ended.wait()
            if ended.is_set():
                return
            seen = await self._look(with_answers=False)
            self._on({Event.LOW_SET: Event.LOW, Event.HIGH_SET: Event.HIGH}.get(seen, seen))

    async def _fetch(self) -> object:
        try:
            return await self._last.binding.work.fetch()
        except Exception:
            log.exception("%s: internal error while a record was read; please report it", self.spec.name)
            return _INTERNAL

    async def _deliver(self, record: object) -> Fault | None:
        try:
            return await self._last.binding.work.deliver(record)
        except Exception:
            log.exception("%s: internal error while a record was delivered; please report it", self.spec.name)
            return _INTERNAL

    async def _compare(self, restarts: list[None]) -> Event:
        if self._last.record is None or isinstance(self._last.record, Fault):
            return Event.SAME_RECORD  # Nothing was delivered, and `failed` can lose no record.
        last = self._last
        if last.doubt.is_needless:
            return Event.SAME_RECORD
        record = await self._fetch()
        if isinstance(record, Fault) or restarts:
            return Event.LOST_SIGHT
        delivered, found = last.fetched_by.values(last.record), last.binding.work.values(record)
        return last.doubt.weigh(delivered, found, trio.current_time(), plc_clears=self._plc_clears)

    # Health

    def _count(self, fault: Fault | None, seconds: float) -> None:
        self._last.is_confirmed = not fault
        self.health.record(seconds)
        if fault:
            self.failed += 1
        else:
            self.confirmed += 1
        self._note(Stage.WORK, fault, self.spec.name, "a record failed")

    def _note(self, stage: Stage, fault: Fault | None, device: str = "", what: str = "") -> None:
        if fault:
            self.health.failed(fault)
            blame = device, f"{what}: {fault.detail}"
            is_logged = stage is not Stage.WORK and is_logged_by_link(fault)
            if blame != self._faults.get(stage) and not is_logged:
                log.warning("%s: %s", self.spec.name, blame[1])
            self._faults[stage] = blame
        elif self._faults.pop(stage, None) and stage is Stage.WORK:
            log.info("%s: %s", self.spec.name, "records are confirmed again")
        self.blame = next((self._faults[each] for each in Stage if each in self._faults), None)
        if self.blame:
            self.health.last_error = self.blame[1]
        self.health.enter("down" if self.blame else "up")
