"""Values of 32 bits that a list gives as two rows, one for each register."""

import re
from itertools import pairwise

from bridge.importing.answers import Answers
from bridge.importing.cells import plain
from bridge.importing.entry import Entry
from bridge.importing.mappings import Mappings
from bridge.importing.notes import Notes
from bridge.importing.questions import Choice, Question
from protocols.modbus.addresses import NOTATION

_HALF = re.compile(
    r"(?i)(?:high|low|upper|lower)(?=[ _]?(?:word|byte|16|\W*$))|[ml]s[wb]|[상하]위"
    r"|(?:(?<![a-z])|(?-i:(?<=[a-z])(?=[HL])))(?:(?:hi|lo)(?=[ _]?(?:word|16))|(?:hi|lo|h|l)\W*$)"
)
_PHRASE = "halves with one scale"  # what --map calls the pairs that are asked about
_APART = "apart"
_ANSWERS = {"u32": "each pair is one value", "i32": "each pair is one signed value", _APART: "each row is a value"}


def _pairs(entries: list[Entry]) -> list[tuple[Entry, Entry]]:
    """The points of one register each that lie next to each other."""
    words = [each for each in entries if each.end - each.start == 16]
    areas = {area: at for at, area in enumerate(dict.fromkeys(id(each.area) for each in words))}
    words.sort(key=lambda each: (areas[id(each.area)], each.start))
    return [(one, other) for one, other in pairwise(words) if one.area is other.area and one.end == other.start]


def _order(one: Entry, other: Entry) -> str:
    """The word order, if the names or the comments call two points the halves of one value."""
    for first, second in ((one.name, other.name), (one.comment, other.comment)):
        marks = ["".join(_HALF.findall(text)).lower() for text in (first, second)]
        if marks[0] != marks[1] and plain(_HALF.sub("", first)) == plain(_HALF.sub("", second)):
            is_low_first = marks[0].startswith(("l", "하")) if marks[0] else not marks[1].startswith(("l", "하"))
            return "CDAB" if is_low_first else "ABCD"
    return ""


def _described(one: Entry, other: Entry) -> Entry | None:
    """The half that has the pair's only scale or unit. A high and a low limit would each have their own."""
    for each in (one, other):
        is_plain = each.type in ("u16", "i16") and not (each.is_part or each.is_byte or each.invalid or each.states)
        if not is_plain or each.swap in ("bytes", "both", "badc", "dcba") or "byte" in plain(each.name + each.comment):
            return None
    found = [each for each in (one, other) if each.is_scaled or each.unit]
    return found[0] if len(found) == 1 else None


def _join(one: Entry, other: Entry, described: Entry, kind: str, order: str) -> None:
    """Makes the first half the whole value."""
    if plain(stem := _HALF.sub("", one.name)) == plain(_HALF.sub("", other.name)):
        one.name = re.sub(r"(?i)[ _(]+(?:word)?[ _)]*$", "", stem) or one.name
    one.type, one.swap, one.writable = kind, order.lower(), one.writable and other.writable
    one.scale, one.offset, one.scale_from = described.scale, described.offset, described.scale_from
    one.unit = described.unit
    one.comment = " ".join(dict.fromkeys(filter(None, (one.comment, other.comment))))
    one.checked()


def _ask_to_join(one: Entry, other: Entry, notes: Notes) -> None:
    text = f"{one.name!r} and {other.name!r} look like halves of one value, and only one has a scale or unit"
    choices = tuple(Choice((("map", f"type:{_PHRASE}={value}"),), meaning) for value, meaning in _ANSWERS.items())
    notes.ask(Question(one.where, text, (f"{one.name} at {one.address}, {other.name} at {other.address}",), choices))


def _ask_word_order(entries: list[Entry], low_first: Entry, notes: Notes) -> None:
    wide = (each for each in entries if each.has_word_order and not each.swap and each.notation is NOTATION)
    if entry := next(wide, None):
        text = f"the file gives no word order for {entry.name!r}, but {low_first.name!r} has its low word first"
        choices = (
            Choice((("swap", "CDAB"),), "the low word is first"),
            Choice((("swap", "ABCD"),), "the high word is first"),
        )
        notes.ask(Question(entry.where, text, (), choices))


def _answer(answers: Answers, notes: Notes) -> str:
    """What the user has said of the pairs with one scale. Empty unless it is one of the answers offered."""
    try:
        answer = Mappings(answers, notes).get("type", _PHRASE) or ""
    except ValueError:
        return ""
    return answer if answer in _ANSWERS else ""


def checked(entries: list[Entry], answers: Answers, notes: Notes) -> list[Entry]:
    """The entries that stay. A pair that would give a wrong reading is asked about, and any other is noted."""
    low_first, answer, joined = None, "", set[int]()
    for one, other in _pairs(entries):
        if id(one) in joined:
            continue
        if order := _order(one, other):
            low_first = low_first or (one if order == "CDAB" else None)
            if not (described := _described(one, other)):
                advice = f'--map "type:@{one.name}=u32 {order}" with --map "name:{other.name}=skip" joins them'
                found = f"{one.name!r} and {other.name!r} look like halves of one value"
                notes.say(one.where, f"{found}; {advice}", "halves")
            elif not (answer := answer or _answer(answers, notes)):
                _ask_to_join(one, other, notes)
            elif answer != _APART:
                _join(one, other, described, answer, order)
                joined.add(id(other))
                notes.say(other.where, f"{other.name!r} is joined to {one.name!r}", "joined")
        elif one.name == other.name:  # as under a name that is merged over two rows
            first, second = (f"@{each.name}:{each.where.rpartition(':')[2]}" for each in (one, other))
            advice = f'--map "type:{first}=u32" with --map "name:{second}=skip" joins them'
            notes.say(one.where, f"{one.name!r} names two registers, which may be one value; {advice}", "one name")
    if low_first:
        _ask_word_order(entries, low_first, notes)
    return [entry for entry in entries if id(entry) not in joined]
