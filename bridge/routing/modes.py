"""Tracks which of a server's PLCs are not in RUN, so that the server's replies can pass that mode on."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

from bridge.devices.base import Condition, Device
from bridge.steps import Caller, Done, Step, constant, sequence
from bridge.traffic.device import WireDevice
from protocols.model import Cause, Fault, Outcome, Result

Plan = Callable[[Caller, Callable[[Outcome], None]], None]
_WORST_FIRST = ("error", "stop", "debug")


class Modes:
    """The last known mode of each PLC behind one server.

    A PLC that stops answering keeps its last mode: one that was in STOP is not in RUN until it says so.
    """

    def __init__(self, devices: Iterable[Device]) -> None:
        self._plcs = [each for each in devices if isinstance(each, WireDevice) and each.spec.has_mode]
        self._all = tuple(self._plcs)
        self.has_plcs = bool(self._plcs)
        self.must_be_asked = {each for each in self._plcs if each.spec.mode_read}
        self._conditions: list[tuple[Device, Condition]] = []
        self._halted: dict[Device, str] = {}

    def halted(self) -> dict[Device, str]:
        """The PLCs that are not in RUN, each with its mode."""
        # This waits for the first call, because asking for a condition makes the unit appear in the status.
        if self._plcs:
            self._conditions, self._plcs = [(plc, plc.condition(None)) for plc in self._plcs], []
        for plc, condition in self._conditions:
            if condition.mode in _WORST_FIRST:
                self._halted[plc] = condition.mode
            elif self._halted and condition.mode:
                self._halted.pop(plc, None)
        return self._halted

    def ask_all(self, max_age: float) -> Step:
        """A step that brings every PLC's mode up to date. One that fails does not keep the others from being asked.

        It fails if a PLC does not tell, since nobody may then say RUN, unless one is known not to be in RUN anyway.
        """
        askers = [self._asker(plc, max_age) for plc in self._all]

        def run(caller: Caller, done: Done) -> None:
            faults: list[Fault] = []

            def ask(step: Step, caller: Caller, go_on: Done) -> None:
                def take(result: Result) -> None:
                    if isinstance(result, Fault):
                        faults.append(Fault(Cause.DEVICE, result.detail))
                    go_on(b"")

                step(caller, take)

            ask_each = sequence([partial(ask, step) for step in askers])
            ask_each(caller, lambda _: done(faults[0] if faults and not self.halted() else b""))

        return run

    @staticmethod
    def _asker(plc: WireDevice, max_age: float) -> Step:
        """A PLC whose replies tell its mode is given any harmless read. Even a refusal tells it."""
        if read_mode := plc.mode_reader(max_age):
            return read_mode
        read = plc.spec.keep_alive_read
        return _tolerant(plc.reader(None, read, max_age), must_answer=True) if read else constant(b"")

    @staticmethod
    def worst(modes: Iterable[str]) -> str | None:
        return min(modes, key=_WORST_FIRST.index, default=None)


def _tolerant(step: Step, *, must_answer: bool) -> Step:
    """The step without its data. A refusal is no failure, and neither is silence unless it `must_answer`."""

    def run(caller: Caller, done: Done) -> None:
        def take(result: Result) -> None:
            done(result if must_answer and isinstance(result, Fault) and not result.is_refusal else b"")

        step(caller, take)

    return run


def _asking(plcs: Sequence[Device], max_age: float, *, must_answer: bool) -> Step:
    """A PLC that refuses to tell its mode has none to pass on, and its values are served all the same."""
    return sequence([_tolerant(step, must_answer=must_answer) for plc in plcs if (step := plc.mode_reader(max_age))])


def then_modes(plan: Plan, plcs: Sequence[Device], max_age: float) -> Plan:
    """For a reply that holds no values. A write is sent before the mode is read, and does not fail with it."""
    ask = _asking(plcs, max_age, must_answer=False)

    def run(caller: Caller, done: Callable[[Outcome], None]) -> None:
        def finish(outcome: Outcome) -> None:
            if isinstance(outcome, Fault):
                done(outcome)
            else:
                ask(caller, lambda _: done(outcome))

        plan(caller, finish)

    return run


def between_modes(plan: Plan, plcs: Sequence[Device], max_age: float) -> Plan:
    """Read the modes, the values, and the modes again. If a PLC has started meanwhile, its values are read anew."""
    before, after = _asking(plcs, max_age, must_answer=True), _asking(plcs, 0.0, must_answer=True)
    conditions = [plc.condition(None) for plc in plcs]

    def run(caller: Caller, done: Callable[[Outcome], None]) -> None:
        def read(result: Result) -> None:
            if isinstance(result, Fault):
                done(result)
                return
            halted = [each for each in conditions if each.mode in _WORST_FIRST]
            is_cached = True  # It stays so only if the plan ends before it returns.

            def confirm(outcome: Outcome) -> None:
                def finish(result: Result) -> None:
                    if isinstance(result, bytes) and any(each.mode == "run" for each in halted):
                        read(result)
                    else:
                        done(result if isinstance(result, Fault) else outcome)

                if is_cached or isinstance(outcome, Fault):
                    done(outcome)
                else:
                    after(caller, finish)

            plan(caller, confirm)
            is_cached = False

        before(caller, read)

    return run
