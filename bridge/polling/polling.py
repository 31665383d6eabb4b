"""All the transfers and subscriptions of a running bridge, and their move from one configuration to the next."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import trio

from bridge.devices.base import Device
from bridge.loop.pacing import Pace
from bridge.points.latest import LatestValue
from bridge.points.spec import SubscriptionSpec
from bridge.points.subscriber import Subscriber
from bridge.points.subscription import Listener, MonitoredPoint, Subscription
from bridge.polling.poll import Poll
from bridge.polling.spec import Row, SubscriptionRow, polls
from bridge.transfers.handover import Machines, Transfers
from bridge.transfers.outbox import Outbox
from bridge.transfers.retirement import Retirement
from bridge.transfers.spec import TransferSpec
from bridge.transfers.transfer import Transfer

_LINKS_AT_ONCE = 20


class Polling:
    def __init__(self, nursery: trio.Nursery) -> None:
        self._outbox = Outbox(nursery)
        self.rows = Transfers(self._outbox)
        self.subscriptions: dict[SubscriptionSpec, Subscription] = {}
        self.listeners: list[Listener] = []  # each hears every round of every subscription, and must not take long
        self.latest_values: list[LatestValue] = []  # one for each point that is polled; a reload replaces the list
        self.polls: dict[tuple[str, object], Poll] = {}
        self._machines: Machines = {}

    @property
    def transfers(self) -> dict[TransferSpec, Transfer]:
        return self.rows.running

    def stop_reading(self) -> None:
        """The bridge is stopping, and its links are needed for the last writes."""
        while self.polls:
            self.polls.popitem()[1].close()

    async def switch(
        self,
        wanted: Sequence[TransferSpec],
        subscriptions: Sequence[SubscriptionSpec],
        machines: Machines,
        devices: Mapping[str, Device],
    ) -> list[Retirement]:
        """Returns as soon as the new rows run, with what the old ones have yet to do."""
        moved = {name for name, machine in self._machines.items() if machines.get(name) != machine}
        self._machines, pace = machines, Pace()
        for (name, _), poll in self.polls.items():
            if devices.get(name) is not poll.device:  # first, since what it hears from now on is not the source's
                poll.close()
        retirements = await self.rows.switch(wanted, machines, devices)
        going = {}
        for subscription in subscriptions:
            await pace()
            going[subscription] = (
                subscription.device not in moved and self.subscriptions.get(subscription)
            ) or Subscription(subscription, self.listeners)
        for spec_before, before in self.subscriptions.items():
            if going.get(spec_before) is not before:
                before.close()
        self.subscriptions = going
        await self._switch_polls(polls(wanted, subscriptions), devices)
        await self._list_latest_values()
        return retirements

    async def _list_latest_values(self) -> None:
        """Where several rows read a point, the one that does so most often."""
        pace, found = Pace(), dict[tuple[str, str], LatestValue]()
        monitored_points = [
            monitored for subscription in self.subscriptions.values() for monitored in subscription.monitored_points
        ]
        for latest in (*(each.latest for each in self.transfers.values()), *(each.latest for each in monitored_points)):
            await pace()
            if latest and latest.every <= found.get(key := (latest.device, latest.point.name), latest).every:
                found[key] = latest
        self.latest_values = list(found.values())

    def _subscriber(self, row: Row) -> Transfer | MonitoredPoint:
        return (
            self.subscriptions[row.subscription].monitored_points[row.number]
            if isinstance(row, SubscriptionRow)
            else self.transfers[row]
        )

    async def _switch_polls(self, groups: list[list[Row]], devices: Mapping[str, Device]) -> None:
        before, pace = dict(self.polls), Pace()
        polled_by: dict[Subscriber, Poll] = {row: poll for poll in before.values() for row in poll.subscribers}
        after: dict[tuple[str, object], Poll] = {}
        on_link: dict[tuple[float, object], list[Poll]] = defaultdict(list)
        new: dict[Poll, Poll | None] = {}  # each with the poll whose schedule it keeps
        for group in groups:
            await pace()
            (name, every), rows = group[0].cycle, [self._subscriber(each) for each in group]
            key = name, (devices[name], every, min(row.slack for row in rows), *rows)
            if not (poll := before.pop(key, None)):
                poll = Poll(devices[name], every, rows, self._outbox.nursery, self._outbox.flush)
                earlier = (polled_by[row] for row in rows if row in polled_by)
                new[poll] = next((each for each in earlier if each.every == every), None)
                for subscription in {each.subscription for each in rows if isinstance(each, MonitoredPoint)}:
                    subscription.restart(every)
            after[key] = poll
            on_link[every, self._machines[name][0]].append(poll)
        self.polls = after
        for poll in before.values():
            poll.close()
        phases = _phases(on_link.values())
        for poll, previous in new.items():
            if previous:
                poll.succeed(previous)
            else:
                poll.start(phases[poll])


def _phases(links: Iterable[list[Poll]]) -> dict[Poll, float]:
    """Polls of one period lie evenly over it: those of each link, for its sake, and all, for the processor's.

    Links go a few at a time, since waking up costs the processor more than a poll does.
    """
    by_period: dict[float, list[list[Poll]]] = defaultdict(list)
    for own in links:
        by_period[own[0].every].append(own)
    return {
        poll: (at + (link - link % _LINKS_AT_ONCE) / len(alike)) / len(own)
        for alike in by_period.values()
        for link, own in enumerate(alike)
        for at, poll in enumerate(own)
    }
