"""Which rows go into which poll."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import attrs

from bridge.points.spec import SubscriptionSpec
from bridge.transfers.spec import TransferSpec
from bridge.values.points import Point
from protocols.model import Read

_ROWS_IN_A_POLL = 500  # Handing on more results than this in one go would hold up the bridge's clients.


@attrs.frozen
class SubscriptionRow:
    """One point of a subscription."""

    subscription: SubscriptionSpec
    position: int  # Which of the subscriptions given to `polls` it is. Two of them may be equal.
    number: int  # Which of the subscription's points it is.
    cycle: tuple[str, float]  # Its poll's device and period, which may be shorter than the subscription's.

    @property
    def reads(self) -> tuple[Read, ...]:
        return self.subscription.points[self.number].reads


Row = TransferSpec | SubscriptionRow


def polls(transfers: Iterable[TransferSpec], subscriptions: Sequence[SubscriptionSpec] = ()) -> list[list[Row]]:
    """The rows whose reads are planned together: those of one device and one period."""
    groups: dict[tuple[str, float], list[Row]] = defaultdict(list)
    for transfer in transfers:
        if not transfer.handshake:
            groups[transfer.cycle].append(transfer)
    periods = _poll_periods(subscriptions, groups)
    for position, spec in enumerate(subscriptions):
        cycle = spec.device, periods[position]
        groups[cycle] += [SubscriptionRow(spec, position, number, cycle) for number in range(len(spec.points))]
    for group in groups.values():
        group.sort(key=_first_address)
    # Rows that wait for a PLC's mode are polled apart, so that the others neither wait for it nor fail with it.
    apart = [[row for row in rows if reads_mode(row) is wanted] for rows in groups.values() for wanted in (True, False)]
    return [rows[at : at + _ROWS_IN_A_POLL] for rows in apart for at in range(0, len(rows), _ROWS_IN_A_POLL)]


def reads_mode(row: Row) -> bool:
    return isinstance(row, TransferSpec) and row.reads_mode


def _poll_periods(
    subscriptions: Sequence[SubscriptionSpec], transfers: Mapping[tuple[str, float], list[Row]]
) -> dict[int, float]:
    """The period of the poll that each subscription joins, by its position.

    It joins a faster poll that reads all its points anyway, for transfers or for other subscriptions. Its own period
    must be a multiple of that poll's, or its rounds would come at uneven times. Otherwise it is polled at its own
    period: added to a faster poll, its other points would load the link and delay that poll's rows.
    """
    polled: dict[str, dict[float, list[Row | Point]]] = defaultdict(dict)
    for (device, every), rows in transfers.items():
        polled[device][every] = [row for row in rows if not reads_mode(row)]
    periods = {}
    for position, spec in sorted(enumerate(subscriptions), key=lambda each: each[1].every):
        of_device = polled[spec.device]
        faster = (every for every in sorted(of_device, reverse=True) if _divides(every, spec.every))
        period = next((every for every in faster if _covers(of_device[every], spec.points)), spec.every)
        periods[position] = period
        of_device.setdefault(period, []).extend(spec.points)
    return periods


def _divides(shorter: float, longer: float) -> bool:
    times = longer / shorter
    return times > 1 and abs(times - round(times)) < 1e-6


def _covers(polled: Iterable[Row | Point], points: Iterable[Point]) -> bool:
    spans = [read for each in polled for read in each.reads]
    exact = {(read.area, read.start, read.size) for read in spans}  # The usual case, which needs no search.
    wanted = (read for point in points for read in point.reads)
    return all((read.area, read.start, read.size) in exact or _is_within(read, spans) for read in wanted)


def _is_within(read: Read, spans: list[Read]) -> bool:
    end = read.start + read.size
    return any(each.area is read.area and each.start <= read.start and end <= each.start + each.size for each in spans)


def _first_address(row: Row) -> tuple[str, int]:
    at = row.subscription.points[row.number].address if isinstance(row, SubscriptionRow) else row.source.at
    return at.area.name, at.start
