"""The last stage: the points of a vendor's table are held against each other before any is printed."""

import re
from collections import Counter
from collections.abc import Callable, Iterator

from bridge.files.tables.sheets import column_name
from bridge.importing import halves, typewords
from bridge.importing.answers import Answers
from bridge.importing.entry import Entry
from bridge.importing.notes import SKIP, Notes
from bridge.importing.questions import Choice, FreeAnswer, Question

Clash = tuple[Entry, Entry]  # the earlier point, and one that lies on it
_MEASURED = re.compile(r"(?i)volt|current|temp|frequen|pressure|flow|density|scaled|전압|전류|온도|주파수|압력")
_MOST_GROUPS = 12


def _neighbours(entries: list[Entry]) -> Iterator[Clash]:
    """Each point with the one before it that reaches furthest. A bit within a listed word is no clash, nor its like."""
    furthest: dict[tuple[int, bool], Entry] = {}
    for entry in sorted(entries, key=lambda each: each.start):
        lane = (id(entry.area), entry.is_part)
        if before := furthest.get(lane):
            yield before, entry
        if not before or entry.end > before.end:
            furthest[lane] = entry


def _clashes(entries: list[Entry]) -> list[Clash]:
    return [(before, entry) for before, entry in _neighbours(entries) if entry.start < before.end]


def _only(values: list[str], *options: tuple[str, str]) -> list[Choice]:
    return [
        Choice(
            (*options, *(("map", f"group:{other}={SKIP}") for other in values if other != value)),
            f"only {value} is wanted",
        )
        for value in values
    ]


def _parting(clashes: list[Clash], group_of: Callable[[Entry], str]) -> list[str]:
    """The groups that the clashing points belong to, if that tells most of them apart."""
    apart = [(group_of(first), group_of(second)) for first, second in clashes if group_of(first) != group_of(second)]
    groups = list(dict.fromkeys(group for pair in apart for group in pair))
    return groups if 2 * len(apart) > len(clashes) and all(groups) else []


def _ways_to_part(clashes: list[Clash]) -> tuple[list[Choice], FreeAnswer | None]:
    table = FreeAnswer("map", "table:", "TITLE_OR_SHEET=hr|ir|coil|di")
    if sheets := _parting(clashes, lambda entry: entry.titles.sheet):
        return [Choice((("sheet", each),), "only this sheet is wanted") for each in sheets], table
    if 0 < len(titles := _parting(clashes, lambda entry: entry.titles.last)) <= _MOST_GROUPS:
        return _only(titles), table
    for at in range(max(len(first.cells) for first, _ in clashes)):
        values = _parting(clashes, lambda entry, at=at: "".join(entry.cells[at : at + 1]))  # type: ignore[misc]
        if 0 < len(values) <= min(_MOST_GROUPS, len(clashes)):
            return _only(values, ("column", f"group={column_name(at)}")), FreeAnswer("column", "", "table|bit=HEADING")
    return [], FreeAnswer("column", "", "table|bit=HEADING")


def _ask(clashes: list[Clash], text: str, notes: Notes) -> None:
    first, second = clashes[0]
    choices, free = _ways_to_part(clashes)
    if first.type_cell and first.start != second.start and not first.is_part:
        shorter = typewords.likely("", second.start - first.start)
        choices += [
            Choice((("map", f"type:{first.type_cell}={kind}"),), "every such value ends before the next address")
            for kind in shorter
        ]
    choices.append(Choice((("overlap", "keep"),), "the device really has them so"))
    choices.append(Choice((("overlap", "first"),), "only the first point on each register is wanted"))
    samples = tuple(f"{each.where}: {each.name} is {each.type} at {each.address}" for each in (first, second))
    notes.ask(Question(second.where, text, samples, tuple(choices), free), is_first=True)


def _is_piled(clashes: list[Clash], entries: list[Entry]) -> bool:
    """A few other names for a register are usual. Many, or much of a sheet, show that two lists have been mixed."""
    sizes = Counter(entry.titles.sheet for entry in entries)
    across = Counter(second.titles.sheet for first, second in clashes if first.titles.sheet != second.titles.sheet)
    if any(2 * count >= sizes[sheet] for sheet, count in across.items()):
        return True
    on_one = Counter(id(first) for first, _ in clashes)
    return len(clashes) >= max(2, len(entries) / 10) or max(on_one.values(), default=0) >= 3


def _without_second_halves(entries: list[Entry], notes: Notes) -> list[Entry]:
    """Leaves out rows that only go on with the value above, as under a name that is merged over two rows."""
    kept: list[Entry] = []
    for entry in entries:
        above = kept[-1] if kept else None
        is_inside = above and above.area is entry.area and above.start < entry.start < above.end
        is_inside = is_inside and not entry.is_part
        if above and is_inside and entry.name in ("", above.name) and entry.type == above.type:
            notes.skip(entry.where, entry.name, "it is a further register of the value above")
        else:
            kept.append(entry)
    return kept


def _without_shared_bytes(entries: list[Entry], notes: Notes) -> list[Entry]:
    counts = Counter((id(entry.area), entry.start, entry.titles) for entry in entries if entry.is_byte)
    kept = []
    for entry in entries:
        if entry.is_byte and counts[id(entry.area), entry.start, entry.titles] > 1:
            advice = f'add --map "bit:@{entry.name}=0-7" for the low byte, or 8-15 for the high'
            notes.skip(entry.where, entry.name, f"it shares its register with another byte; {advice}")
        else:
            kept.append(entry)
    return kept


def _narrow_low_bytes(entries: list[Entry]) -> None:
    """A byte does not have its register to itself if another point lies in the high byte."""
    taken = {(id(each.area), each.start // 16) for each in entries if each.is_part and each.start % 16 > 7}
    for entry in entries if taken else ():
        if entry.is_byte and not entry.is_part and (id(entry.area), entry.start // 16) in taken:
            entry.address += ".0-7"
            entry.checked()


def _note_gaps(entries: list[Entry], notes: Notes) -> None:
    words = [each for each in entries if not each.is_part]
    if any(one.end == other.start for one, other in _neighbours(words)):
        return
    pairs = list(_neighbours(words))
    spaced = [one for one, other in pairs if other.start - one.start == 2 * (one.end - one.start)]
    if len(spaced) >= max(3, len(pairs) / 3):
        found = "no value reaches the next address, and many fill half of their room, so the types may be too short"
        notes.say(spaced[0].where, f"{found}; --type or --map type:CELL= gives others")


def _note_no_scales(entries: list[Entry], notes: Notes) -> None:
    """Measurements in whole numbers nearly always have factors, which such a list has left to the manual."""
    if not any(each.is_scaled or each.unit for each in entries):
        whole = (each for each in entries if not (each.is_part or each.is_unscalable or each.type[0] == "f"))
        measured = (each for each in whole if _MEASURED.search(f"{each.name} {each.comment}"))
        if entry := next(measured, None):
            found = f"the list gives no scale or unit, so values like {entry.name!r} are raw counts"
            notes.say(entry.where, f'{found}; --map "scale:@NAME=raw/10" gives a factor from the manual')


def _check_clashes(entries: list[Entry], answers: Answers, notes: Notes) -> list[Entry]:
    clashes = _clashes(entries)
    if answers.overlap == "first":
        for first, second in clashes:
            notes.skip(second.where, second.name, f"it lies on {first.name!r}, and --overlap first leaves it out")
        dropped = {id(second) for _, second in clashes} - {id(each.scale_from) for each in entries}
        return [entry for entry in entries if id(entry) not in dropped]
    overruns = [(first, second) for first, second in clashes if first.start != second.start]
    if not answers.overlap:
        if len(overruns) < len(clashes) and _is_piled(clashes, entries):
            _ask(clashes, f"{len(clashes):,} of {len(entries):,} points lie on the registers of others", notes)
        elif overruns and (
            _is_piled(clashes, entries) or 5 * len(overruns) >= sum(each.end - each.start > 16 for each in entries)
        ):
            text = "a value runs into the next address, so a type (--map type:CELL=) or the --radix may be wrong"
            _ask(overruns, text, notes)
        for first, second in clashes:
            advice = '--map "address:@NAME=", "type:@NAME=" or --overlap first corrects it'
            how = "is also the address of" if first.start == second.start else f"is inside the {first.type}"
            notes.say(second.where, f"{second.address} of {second.name!r} {how} {first.name!r}; {advice}")
    return entries


def checked(entries: list[Entry], answers: Answers, notes: Notes) -> list[Entry]:
    """The entries that stay. What looks wrong is asked if it is widespread, and noted if it is not."""
    entries = _without_shared_bytes(_without_second_halves(entries, notes), notes)
    _narrow_low_bytes(entries)
    entries = halves.checked(_check_clashes(entries, answers, notes), answers, notes)
    _note_gaps(entries, notes)
    _note_no_scales(entries, notes)
    return entries
