"""The order of a search, and what it does about replies that are late or garbled.

Waiting for each of 247 ids takes half a minute at one setting, and there are 32 settings. So the search first *sweeps*:
it sends reads in quick succession, only to learn whether anything answers at a setting. Where something does, it asks
every id and waits for each.

    1. It listens.
    2. It sweeps the lowest ids at every setting.
    3. If that finds nothing, it sweeps all ids in the usual formats, until a unit answers.

A reply in a sweep proves little: it may be the late one of an earlier setting, or have met a request on the wire. So
whatever is heard out of turn is followed up. The line is left to go quiet, and the likely senders are asked one by one.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial

import trio

from bridge.cli.discover import profiles
from bridge.cli.discover.findings import Findings, FoundUnit
from bridge.cli.discover.line import Heard, Line, OtherMaster
from bridge.cli.discover.scope import Scope, Setting
from bridge.devices.spec import DeviceSpec
from protocols.model import Cause, Fault, Read

Progress = Callable[[str, int, int], None]  # It is told the work in hand, the steps done, and the steps in all.
Question = tuple[Setting, int]
_LISTEN = 1.2  # This is a little more than the period of most masters.
_SMALL_SEARCH = 30.0  # A scope that takes fewer seconds than this needs no sweeps.
_LOWEST_IDS, _SHORT_SWEEP = 12, 0.3  # The first sweep tries this many ids, or as many as fit in these seconds.
_NEIGHBOURS = 12  # This many ids on each side of a slow unit are asked again.
_MARGIN = 1.25
_LEAST_GAP = 0.015  # Many devices need more than the standard's silence to see that a frame has ended.
_SLICES = 7  # The wide sweep takes every seventh id at a time, so a row of units is met in its first pass.
_COMMON_BAUDS = 3
_GARBLED_TRIES = 3
_MOST_UNEXPLAINED = 2
_UNUSED_BAUD = 1800  # Every port has this speed, and no device uses it.


def _is_answer(heard: Heard) -> bool:
    """A gateway's word that it cannot reach the unit is no answer."""
    if isinstance(heard.result, Fault):
        return heard.result.cause not in (Cause.TIMEOUT, Cause.UNIT)
    return heard.result is not None


class Search:
    """Invariant: a unit is recorded only from a reply that cannot belong to a request at another setting."""

    def __init__(self, scope: Scope, line: Line, findings: Findings, progress: Progress) -> None:
        self._scope, self._line, self._found, self._progress = scope, line, findings, progress
        self._history: list[tuple[float, Question]] = []  # These were asked since the last follow-up.
        self._completed: set[Setting] = set()
        self._unexplained = 0

    async def run(self) -> None:
        scope = self._scope
        # A port hears a slower talker as noise, but may miss a much faster one.
        for setting in self._steps("Listening", [scope.settings[0], max(scope.settings)]):
            await self._line.use(setting)
            await self._line.expect_silence(_LISTEN)
        seconds = sum(len(scope.units) * (scope.request_time(each) + scope.wait) for each in scope.settings)
        if seconds + len(scope.settings) * scope.latest < _SMALL_SEARCH:
            for setting in scope.settings:
                await self._complete(setting)
        else:
            await self._sweep_lowest_ids()
            await self._sweep_all_ids()
        await self._complete_answered()

    def _steps(self, work: str, settings: Sequence[Setting]) -> Iterator[Setting]:
        for done, setting in enumerate(settings):
            self._progress(f"{work} at {setting}", done, len(settings))
            yield setting

    def _is_open(self, setting: Setting, unit: int) -> bool:
        """Whether to ask. A unit that is known at a speed may take other formats too, and is still one unit."""
        found = self._found
        if found.ignores_speed and setting.baud != found.settings[0].baud:
            return False
        return setting.baud not in found.bauds_of(unit) and (setting, unit) not in found.garbled

    def _gap(self, setting: Setting) -> float:
        """The wait in a sweep. The line is idle for half of the time or more, so that most replies are heard."""
        return max(_LEAST_GAP, self._scope.request_time(setting))

    async def _sweep_lowest_ids(self) -> None:
        scope = self._scope
        for setting in self._steps("Trying the lowest ids", scope.settings):
            count = int(_SHORT_SWEEP / (scope.request_time(setting) + self._gap(setting)))
            count = min(max(count, 1), _LOWEST_IDS) if scope.has_usual_format(setting) else 1
            # The lowest id is the likeliest. It goes last, where no request can meet its reply.
            await self._sweep(setting, scope.units[:count][::-1])

    async def _sweep_all_ids(self) -> None:
        scope = self._scope
        usual = [each for each in scope.settings if scope.has_usual_format(each)]
        common = [each for each in usual if each.baud in scope.bauds[:_COMMON_BAUDS]]
        rare = [each for each in usual if each not in common]
        common.sort(key=lambda each: each.format != usual[0].format)
        for settings in (common, rare):
            for first in range(_SLICES):
                for setting in self._steps(f"Trying more ids, pass {first + 1} of {_SLICES},", settings):
                    if self._needs_all_ids(setting.baud):
                        swept = self._found.swept[setting]
                        await self._sweep(setting, [unit for unit in scope.units[first::_SLICES] if unit not in swept])
        await self._await_late_replies()

    def _needs_all_ids(self, baud: int) -> bool:
        answered = {each.baud for each in self._found.settings}
        if self._scope.bauds_given:  # Each speed that the user named is searched, whatever answers at the others.
            return baud not in answered
        garbled = {setting.baud for setting, _ in self._found.garbled}  # Even a garbled reply tells the bus's speed.
        return not answered and (not garbled or baud in garbled)

    async def _sweep(self, setting: Setting, units: Sequence[int]) -> None:
        for unit in units:
            if setting in self._completed or not self._is_open(setting, unit):
                continue
            heard = await self._probe(setting, unit, self._scope.wait if unit == units[-1] else self._gap(setting))
            self._found.swept[setting].add(unit)
            if _is_answer(heard):
                heard = heard.then(Heard(others=(unit,)))
            if heard.is_disturbed:
                await self._follow_up(heard, first_only=True)
                await self._complete_answered()

    async def _complete_answered(self) -> None:
        while waiting := [each for each in self._found.settings if each not in self._completed]:
            await self._complete(waiting[0])

    async def _complete(self, setting: Setting) -> None:
        """Ask every id at a setting, and look for the profiles of those that answer."""
        self._completed.add(setting)
        await self._ask_each(setting, self._scope.units, self._scope.wait)
        ids = {each.unit for each in self._found.at(setting)}
        # A gap in a row of ids may be a unit that has missed one request.
        gaps = [unit for unit in self._scope.units if unit not in ids and {unit - 1, unit + 1} <= ids]
        await self._ask_each(setting, gaps, self._scope.wait)
        if slow := [each for each in self._found.at(setting) if each.turnaround > _MARGIN * self._scope.wait]:
            # A late reply is lost if it meets a request. Units of one kind mostly have ids that are close together.
            near = [unit for unit in self._scope.units if any(abs(unit - each.unit) <= _NEIGHBOURS for each in slow)]
            await self._ask_each(setting, near, _MARGIN * max(each.turnaround for each in slow))
        answering = self._found.at(setting)
        for done, found in enumerate(answering):
            self._progress(f"Trying profiles at {setting}", done, len(answering))
            await profiles.name_profiles(found, self._profiles, partial(self._read, found))

    async def _ask_each(self, setting: Setting, units: Sequence[int], wait: float) -> None:
        for done, unit in enumerate(units):
            self._progress(f"Asking each id at {setting}", done, len(units))
            if self._is_open(setting, unit):
                heard = await self._probe(setting, unit, wait)
                if _is_answer(heard):
                    # A second device with this id may still answer.
                    heard = heard.then(await self._line.listen(wait - heard.turnaround))
                    await self._record(setting, unit, heard)
                if heard.is_disturbed:
                    await self._follow_up(heard)
            elif self._found.ignores_speed and not self._found.at(setting):
                return
            self._found.asked[setting].add(unit)
        await self._await_late_replies()

    @cached_property
    def _profiles(self) -> dict[str, DeviceSpec]:
        return profiles.candidates(self._scope)

    async def _read(self, found: FoundUnit, read: Read) -> bytes | None:
        await self._line.use(found.setting)
        # One lost reply must not rule out the right profile, or a related one would be named in its place.
        for attempt in (1, 2):
            heard = await self._line.ask(found.unit, read, attempt * (self._scope.wait + 2 * found.turnaround))
            if found.answers_twice:
                await self._line.listen(self._scope.wait)
            if heard.garbled:
                await self._go_quiet(heard)
            if heard.result is not None:
                break
        return heard.result if isinstance(heard.result, bytes) else None

    async def _probe(self, setting: Setting, unit: int, wait: float) -> Heard:
        await self._line.use(setting)
        self._history.append((trio.current_time(), (setting, unit)))
        heard = await self._line.ask(unit, self._scope.probe, wait)
        self._found.echoes = self._line.echoes
        return heard

    async def _record(self, setting: Setting, unit: int, heard: Heard) -> None:
        found = self._found
        if found.bauds_of(unit) - {setting.baud}:
            # These are two units with one id, unless the port is a virtual one, on which any speed works.
            await self._line.use(Setting(_UNUSED_BAUD, setting.format))
            if _is_answer(await self._line.ask(unit, self._scope.probe, self._scope.latest)):
                found.ignores_speed = True
                return
        refusal = heard.result if isinstance(heard.result, Fault) else None
        found.units.setdefault((setting, unit), FoundUnit(setting, unit, refusal, heard.turnaround))

    async def _wait_out(self) -> Heard:
        return await self._line.listen(self._line.sent_at + self._scope.latest - trio.current_time())

    async def _await_late_replies(self) -> None:
        if (heard := await self._wait_out()).is_disturbed:
            await self._follow_up(heard)

    async def _go_quiet(self, heard: Heard) -> Heard:
        """Let every reply end. If there was garbage, make sure that it stops when the requests stop."""
        heard = heard.then(await self._wait_out())
        return heard.then(await self._line.expect_silence(_LISTEN)) if heard.garbled else heard

    async def _follow_up(self, heard: Heard, *, first_only: bool = False) -> None:
        """Find out who sent what was heard out of turn. With `first_only`, one answering unit is enough."""
        history, self._history = self._history, []
        if not history:
            await self._go_quiet(heard)
            return
        last_at, (last_setting, _) = history[-1]
        recent = list(dict.fromkeys(question for at, question in history if at >= last_at - self._scope.latest))
        heard = await self._go_quiet(heard)
        known = len(self._found.units)
        for unit in dict.fromkeys(heard.others):
            asked_at = [setting for setting, each in recent if each == unit] or [last_setting]
            # A frame can be read only at its own speed, so that speed is the likeliest.
            await self._confirm(unit, sorted(asked_at, key=lambda setting: setting.baud != last_setting.baud))
            if first_only and len(self._found.units) > known:
                return
        if heard.garbled and not await self._explain_garbage(recent[::-1], first_only) and not heard.others:
            self._unexplained += 1
            if self._unexplained > _MOST_UNEXPLAINED:  # It is a master whose pauses are longer than the listening.
                raise OtherMaster(self._scope.spec.link.serial)

    async def _confirm(self, unit: int, settings: Sequence[Setting]) -> None:
        """Ask a unit that has sent a reply at one of these settings, with the longest wait."""
        for setting in sorted(settings, key=lambda setting: not self._found.at(setting)):
            heard = await self._probe(setting, unit, self._scope.latest)
            if _is_answer(heard):
                heard = heard.then(await self._line.listen(self._scope.wait))
                await self._record(setting, unit, heard)
                if unit in heard.others and (found := self._found.units.get((setting, unit))):
                    found.answers_twice = True
            if heard.garbled:
                await self._go_quiet(heard)
            if heard.result is not None:
                return
        self._found.unconfirmed.add(unit)

    async def _explain_garbage(self, suspects: Sequence[Question], first_only: bool) -> bool:
        """Ask the suspects again, and say whether any of them sent something."""
        # With another wait than before, a slow unit's reply does not meet a request a second time.
        wait, explained = 2.3 * self._scope.wait, False
        late = Heard()
        for setting, unit in suspects:
            if not self._is_open(setting, unit):
                continue
            for _ in range(_GARBLED_TRIES):
                heard = await self._probe(setting, unit, wait)
                late = late.then(heard)
                if heard.result is not None or not heard.garbled:
                    break
            else:
                await self._go_quiet(heard)
                self._found.garbled.add((setting, unit))
                explained = True
            if _is_answer(heard):
                late = late.then(Heard(others=(unit,)))
            if first_only and late.others:
                break
        for unit in dict.fromkeys((await self._go_quiet(late)).others):
            await self._confirm(unit, [setting for setting, each in reversed(suspects) if each == unit])
            explained = True
        return explained
