"""The polls of a running bridge, and their move from one configuration, or one set of subscriptions, to the next."""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

import trio

from bridge.devices.base import Device
from bridge.loop.pacing import Pace
from bridge.points.collector import MonitoredPoint, RoundCollector
from bridge.points.store import PointStore
from bridge.polling.poll import Poll
from bridge.polling.recipients import PolledRow
from bridge.polling.spec import Row, SubscriptionRow, polls, reads_mode
from bridge.transfers.handover import Machines, Transfers
from bridge.transfers.outbox import Outbox
from bridge.transfers.retirement import Retirement
from bridge.transfers.spec import TransferSpec
from bridge.transfers.transfer import Transfer

log = logging.getLogger(__name__)
_LINKS_AT_ONCE = 20
_STARTS_IN_A_PERIOD = 20  # A link with more polls than this starts several at a time.
_SHORTEST_PAUSE, _LONGEST_PAUSE = 1.0, 30.0  # Seconds between two plans that subscriptions ask for.


class Polling:
    """Invariant: unless a new plan is due or being made, the polls hold each monitored point once, and no closed one.

    A plan is made at each reload, and whenever a subscription begins or ends. `reloading` is the lock that a reload
    holds, so only one plan is made at a time.
    """

    def __init__(self, nursery: trio.Nursery, store: PointStore, reloading: trio.Lock) -> None:
        self._outbox = Outbox(nursery)
        self.rows = Transfers(self._outbox)
        self.polls: dict[tuple[str, object], Poll] = {}
        self._store, self._reloading = store, reloading
        self._wanted: Sequence[TransferSpec] = ()
        self._machines: Machines = {}
        self._devices: Mapping[str, Device] = {}
        self._is_plan_due = False
        self._has_planner = False  # Whether a task is running `_follow_subscriptions`.
        store.on_subscriptions_changed = self._plan_soon

    def check_invariants(self) -> None:
        self.rows.check_invariants()
        for poll in self.polls.values():
            poll.check_invariants()
        if self._is_plan_due or self._reloading.locked():
            return
        polled = [row for poll in self.polls.values() for row in poll.subscribers if isinstance(row, MonitoredPoint)]
        wanted = {each for collector in self._store.collectors for each in collector.monitored_points}
        assert len(polled) == len(wanted) and set(polled) == wanted, "the polls do not match the subscriptions"

    @property
    def transfers(self) -> dict[TransferSpec, Transfer]:
        return self.rows.running

    def stop_reading(self) -> None:
        """The bridge is stopping, and its links are needed for the last writes."""
        while self.polls:
            self.polls.popitem()[1].close()

    async def switch(
        self, wanted: Sequence[TransferSpec], machines: Machines, devices: Mapping[str, Device]
    ) -> list[Retirement]:
        """Move to a new configuration. Returns as soon as the new rows run, with what the old ones have yet to do."""
        moved = {name for name, machine in self._machines.items() if machines.get(name) != machine}
        self._wanted, self._machines, self._devices = wanted, machines, devices
        # The poll of a replaced device ends before anything else, since its next reply may be another machine's.
        for (name, _), poll in self.polls.items():
            if devices.get(name) is not poll.device:
                poll.close()
        retirements = await self.rows.switch(wanted, machines, devices)
        await self._plan(moved)
        return retirements

    def _plan_soon(self) -> None:
        self._is_plan_due = True
        if not self._has_planner:
            self._has_planner = True
            self._outbox.nursery.start_soon(self._follow_subscriptions)

    async def _follow_subscriptions(self) -> None:
        try:
            while self._is_plan_due:
                async with self._reloading:
                    if not self._is_plan_due:  # A reload has made the plan meanwhile.
                        return
                    await self._plan(moved=())
                await self._let_cycles_end()
        except Exception:
            log.exception("internal error while the polls were planned; please report it")
        finally:
            self._has_planner = False

    async def _let_cycles_end(self) -> None:
        """Wait until each poll has finished a cycle.

        A plan cuts short the cycle of each poll that it replaces. Without this pause, subscriptions that come and go
        quickly would keep the transfers in those polls from ever getting their values.
        """
        with trio.move_on_after(_LONGEST_PAUSE):
            await trio.sleep(_SHORTEST_PAUSE)
            while any(poll.seconds is None for poll in self.polls.values()):
                await trio.sleep(_SHORTEST_PAUSE)

    async def _plan(self, moved: Collection[str]) -> None:
        self._is_plan_due = False
        await self._store.update_collectors(moved)
        await self._switch_polls(self._store.collectors)
        await self._store.update_latest(each.latest for each in self.transfers.values() if each.latest)

    async def _switch_polls(self, collectors: Sequence[RoundCollector]) -> None:
        """A poll whose rows are all the same runs on. Any other is replaced."""

        def subscriber(row: Row) -> PolledRow:
            if isinstance(row, SubscriptionRow):
                return collectors[row.position].monitored_points[row.number]
            return self.transfers[row]

        groups = polls(self._wanted, [each.spec for each in collectors])
        before, pace = dict(self.polls), Pace()
        polled_by = {row: poll for poll in before.values() for row in poll.subscribers}
        after: dict[tuple[str, object], Poll] = {}
        on_link: dict[tuple[float, object], list[Poll]] = defaultdict(list)
        predecessors: dict[Poll, Poll | None] = {}  # For each new poll, the old one whose schedule it keeps.
        for group in groups:
            await pace()
            name, every = group[0].cycle
            device, rows = self._devices[name], [subscriber(each) for each in group]
            key = name, (device, every, min(row.slack for row in rows), *rows)
            poll = before.pop(key, None)
            if not poll:
                poll = Poll(device, every, rows, self._outbox.nursery, self._outbox.flush, reads_mode(group[0]))
                earlier = (polled_by[row] for row in rows if row in polled_by)
                predecessors[poll] = next((each for each in earlier if each.every == every), None)
                for collector in {each.collector for each in rows if isinstance(each, MonitoredPoint)}:
                    collector.restart(every)
            after[key] = poll
            link, _ = self._machines[name]
            on_link[every, link].append(poll)
        self.polls = after
        for poll in before.values():
            poll.close()
        phases = _phases(on_link.values())
        for poll, previous in predecessors.items():
            if previous:
                poll.succeed(previous)
            else:
                poll.start(phases[poll])


def _phases(links: Iterable[list[Poll]]) -> dict[Poll, float]:
    """For each poll, the share of its period by which it is shifted. Each list is one link's polls of one period.

    A link's polls are spread evenly over the period, so that its queue stays short. The links are shifted against each
    other too, to spread the processor's work. Both go in batches, since waking up costs more than one poll does.
    """
    by_period: dict[float, list[list[Poll]]] = defaultdict(list)
    for of_link in links:
        by_period[of_link[0].every].append(of_link)
    phases = {}
    for of_period in by_period.values():
        for link_number, of_link in enumerate(of_period):
            first_in_batch = link_number - link_number % _LINKS_AT_ONCE
            link_shift = first_in_batch / len(of_period)
            starts = min(len(of_link), _STARTS_IN_A_PERIOD)
            for number, poll in enumerate(of_link):
                phases[poll] = (number * starts // len(of_link) + link_shift) / starts
    return phases
