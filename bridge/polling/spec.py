"""Which rows go into which poll."""

from collections import defaultdict
from collections.abc import Iterable

import attrs

from bridge.points.spec import SurveySpec
from bridge.transfers.spec import TransferSpec
from protocols.model import Read

_ROWS_IN_A_POLL = 500  # more would hold up the clients while their results are taken


@attrs.frozen
class SurveyRow:
    """One point of a survey."""

    survey: SurveySpec
    number: int
    cycle: tuple[str, float]  # its period is shorter than the survey's where it goes with a transfer's reads

    @property
    def reads(self) -> tuple[Read, ...]:
        return self.survey.points[self.number].reads


Row = TransferSpec | SurveyRow


def _free_ride(survey: SurveySpec, groups: dict[float, list[Row]]) -> float | None:
    """A shorter period that fits into the survey's, at which transfers read all its points anyway."""
    for every in sorted(groups, reverse=True):
        times = survey.every / every
        if times > 1 and abs(times - round(times)) < 1e-6:
            spans = [read for row in groups[every] for read in row.reads]
            exact = {(read.area, read.start, read.size) for read in spans}
            wanted = (read for point in survey.points for read in point.reads)
            if all((read.area, read.start, read.size) in exact or _is_within(read, spans) for read in wanted):
                return every
    return None


def _is_within(read: Read, spans: list[Read]) -> bool:
    end = read.start + read.size
    return any(each.area is read.area and each.start <= read.start and end <= each.start + each.size for each in spans)


def polls(transfers: Iterable[TransferSpec], surveys: Iterable[SurveySpec] = ()) -> list[list[Row]]:
    """The rows whose reads are planned together: those of one source and one period."""
    groups: dict[tuple[str, float], list[Row]] = defaultdict(list)
    for spec in transfers:
        groups[spec.cycle].append(spec)
    of_device: dict[str, dict[float, list[Row]]] = defaultdict(dict)
    for (name, every), group in groups.items():
        of_device[name][every] = group
    for survey in surveys:
        cycle = survey.device, _free_ride(survey, of_device[survey.device]) or survey.every
        groups[cycle] += [SurveyRow(survey, number, cycle) for number in range(len(survey.points))]
    for group in groups.values():
        group.sort(key=_first_address)
    return [
        group[at : at + _ROWS_IN_A_POLL] for group in groups.values() for at in range(0, len(group), _ROWS_IN_A_POLL)
    ]


def _first_address(row: Row) -> tuple[str, int]:
    at = row.survey.points[row.number].address if isinstance(row, SurveyRow) else row.source.at
    return at.area.name, at.start
