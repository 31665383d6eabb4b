"""Which rows go into which poll."""

from collections import defaultdict
from collections.abc import Iterable

import attrs

from bridge.points.spec import SubscriptionSpec
from bridge.transfers.spec import TransferSpec
from protocols.model import Read

_ROWS_IN_A_POLL = 500  # more would hold up the clients while their results are taken


@attrs.frozen
class SubscriptionRow:
    """One point of a subscription."""

    subscription: SubscriptionSpec
    number: int
    cycle: tuple[str, float]  # its period is shorter than the subscription's where it goes with a transfer's reads

    @property
    def reads(self) -> tuple[Read, ...]:
        return self.subscription.points[self.number].reads


Row = TransferSpec | SubscriptionRow


def _free_ride(subscription: SubscriptionSpec, groups: dict[float, list[Row]]) -> float | None:
    """A shorter period that fits into the subscription's, at which transfers read all its points anyway."""
    for every in sorted(groups, reverse=True):
        times = subscription.every / every
        if times > 1 and abs(times - round(times)) < 1e-6:
            spans = [read for row in groups[every] for read in row.reads]
            exact = {(read.area, read.start, read.size) for read in spans}
            wanted = (read for point in subscription.points for read in point.reads)
            if all((read.area, read.start, read.size) in exact or _is_within(read, spans) for read in wanted):
                return every
    return None


def _is_within(read: Read, spans: list[Read]) -> bool:
    end = read.start + read.size
    return any(each.area is read.area and each.start <= read.start and end <= each.start + each.size for each in spans)


def polls(transfers: Iterable[TransferSpec], subscriptions: Iterable[SubscriptionSpec] = ()) -> list[list[Row]]:
    """The rows whose reads are planned together: those of one source and one period."""
    groups: dict[tuple[str, float], list[Row]] = defaultdict(list)
    for spec in transfers:
        groups[spec.cycle].append(spec)
    of_device: dict[str, dict[float, list[Row]]] = defaultdict(dict)
    for (name, every), group in groups.items():
        of_device[name][every] = group
    for subscription in subscriptions:
        cycle = subscription.device, _free_ride(subscription, of_device[subscription.device]) or subscription.every
        groups[cycle] += [SubscriptionRow(subscription, number, cycle) for number in range(len(subscription.points))]
    for group in groups.values():
        group.sort(key=_first_address)
    return [
        group[at : at + _ROWS_IN_A_POLL] for group in groups.values() for at in range(0, len(group), _ROWS_IN_A_POLL)
    ]


def _first_address(row: Row) -> tuple[str, int]:
    at = row.subscription.points[row.number].address if isinstance(row, SubscriptionRow) else row.source.at
    return at.area.name, at.start
