"""What the numbers in a vendor's address column mean."""

import re
from contextlib import suppress

import attrs

from bridge.importing import makers
from bridge.importing.answers import Answers
from bridge.importing.cells import Row, plain
from bridge.importing.notes import Notes, Unclear
from bridge.importing.questions import Choice, FreeAnswer, Question
from bridge.importing.tables import BY_DIGIT
from protocols.adapter import Notation
from protocols.melsec.addresses import MelsecNotation
from protocols.modbus.addresses import NOTATION
from protocols.xgt.addresses import XgtNotation
from protocols.xgt.families import FAMILIES

_HEX_MARK = re.compile(r"0[xh] ?|16#|&h|[$#]|h(?=[\da-f]{4})")
_NUMBER = rf"(?:{_HEX_MARK.pattern})[\da-f]{{1,5}}|[\da-f]{{1,5}} ?h|[\da-f]{{1,6}}"
_CELL = re.compile(
    rf"({_NUMBER})(?:(?:[.:]|[.:,_]? ?bit ?|[.:]b(?=\d))(\d\d?(?:-\d\d?)?))?"
    rf"(?:\s*(?:[-~,/&+\n]|\.{{2,3}}|to)\s*({_NUMBER}))?"
    rf"(?:\s*\(({_NUMBER})\))?",
    re.ASCII,
)
_MODICON = re.compile(r"[0134](?!0+$)\d{4,5}")
_MODICON_FROM_0 = re.compile(r"[0134]\d{4,5}")
_LETTERED_HEX = re.compile(r"(?=.*\d)[a-f][\da-f]{3}", re.IGNORECASE | re.ASCII)
_BASE_IN_HEADING = re.compile(r"(?i)(?<![a-z\d/])(0|1|zero|one)[ _-]?based|base[ _-]?([01])(?![\d/])")
_PADDED = re.compile(r"(\d+)[.,]00?")
_CLASSIC, _IEC = XgtNotation(FAMILIES["xgk"]), XgtNotation(FAMILIES["xgi"])
_SPELLED = re.compile(r"(?:hr|ir|coil|di|[0134]x|%[a-z]{2})\d[\d.-]*|[dmp]\d{3,5}[a-f]?(?:\.\w)?")


def unpadded(cell: str) -> str:
    """A whole number that a program wrote as a float."""
    return found[1] if (found := _PADDED.fullmatch(cell)) else cell


def _is_marked(word: str) -> bool:
    return bool(_HEX_MARK.match(word)) or word.endswith("h")


def _number(word: str, radix: int) -> int:
    """Raises ValueError."""
    if _is_marked(word):
        return int(_HEX_MARK.sub("", word, 1) if _HEX_MARK.match(word) and word != "0h" else word[:-1], 16)
    return int(word, radix)


def _first(cell: str) -> str:
    found = _CELL.fullmatch(unpadded(cell).lower())
    return found[1] if found and (found[1][0].isdigit() or _is_marked(found[1])) else ""


def is_address(cell: str) -> bool:
    return len(cell) < 30 and any(map(str.isdigit, cell)) and bool(_first(cell) or _SPELLED.fullmatch(cell.lower()))


def are_registers(heading: str, cells: list[str]) -> bool:
    """Whether an address column is mostly of numbers, or says that it is in hex."""
    return _says_hex(heading) or 2 * sum(map(bool, map(_first, cells))) > sum(map(bool, cells))


def _says_hex(heading: str) -> bool:
    return bool(re.search("hex|16진|十六", plain(heading)) or re.search(r"\(h\)", heading.lower()))


def is_whole_number(cell: str) -> bool:
    return bool(re.fullmatch(_NUMBER, cell.lower()))


def _numbers(cells: list[str], radix: int) -> list[int | None]:
    """Empty if a cell is not in that radix."""
    try:
        return [_number(word, radix) if (word := _first(cell)) else None for cell in cells]
    except ValueError:
        return []


def decimal_among(columns: list[list[str]]) -> int | None:
    """Which column is the decimal one, if the others give the very same numbers in hex."""
    for at, cells in enumerate(columns):
        numbers = _numbers(cells, 10)
        is_decimal = any(numbers) and not any(_is_marked(cell.lower()) for cell in cells)
        if is_decimal and all(_numbers(other, 16) == numbers for other in columns if other is not cells):
            return at
    return None


def run_together(first: list[str], second: list[str]) -> bool:
    """Whether two columns give the same addresses, counted from different places."""
    for radixes in ((10, 10), (16, 10), (10, 16)):
        pairs = zip(_numbers(first, radixes[0]), _numbers(second, radixes[1]), strict=False)
        known = {(one, other) for one, other in pairs if one is not None and other is not None}
        if len(known) > 1 and len({(other - one) % 10_000 for one, other in known}) == 1:
            return True
    return False


@attrs.frozen
class Place:
    notation: Notation
    address: str  # without the bit, if the cell is a number
    bit: str = ""
    span: int = 0  # in registers, where the cell gives the last one too
    has_table: bool = True


@attrs.frozen
class Numbering:
    radix: int
    base: str | None
    start: int = 0
    has_numbers: bool = True
    may_name_table: bool = False  # whether an answer that is still open may make the first digit the table
    six_digit_tables: frozenset[str] = frozenset()  # the first digits of the list's numbers like 100001
    melsec: MelsecNotation | None = None  # Without it, an address like D100 is an LS PLC's.

    def number(self, cell: str) -> int | None:
        """The first number in a cell, to measure the room between two rows."""
        with suppress(ValueError):
            if found := _CELL.fullmatch(unpadded(cell).lower()):
                return _number(found[1], self.radix)
            return NOTATION.parse(cell).start // 16
        return None

    def parse(self, cell: str, table: str | None, is_bit: bool) -> Place:
        """`is_bit` says that the row's type is a bit. Raises ValueError."""
        if re.fullmatch(r"\d{1,2}[,.\s]\d{3}", cell):
            raise Unclear("address", cell, f"{cell} could be one address or two numbers", re.sub(r"\D", "", cell))
        found = _CELL.fullmatch(cell.lower())
        if not found or not (self.has_numbers or self.radix == 16):
            return _mitsubishi(cell, is_bit, self.melsec) if self.melsec else _spelled(cell, is_bit)
        try:
            first = _number(found[1], self.radix)
            span = self._span(found[1], found[3]) if found[3] else 0
        except ValueError:
            raise Unclear("address", cell, f"{cell!r} is not an address, or a range from low to high") from None
        if self.base in ("modicon", "modicon0"):
            table, first = self._modicon(cell, found[1], table, is_bit)
        if self.base in ("1", "modicon"):
            first -= 1
        if first < 0:
            raise ValueError(f"{cell} does not exist where addresses count from 1; --base 0 counts from 0")
        return Place(NOTATION, f"{table or 'hr'}{first + self.start}", found[2] or "", span, bool(table))

    def _span(self, first: str, last: str) -> int:
        if first.isdigit() and last.isdigit() and len(last) < len(first) - 1:
            last = first[: -len(last)] + last  # as in 40001-02
        span = _number(last, 16 if _is_marked(first) else self.radix) - _number(first, self.radix) + 1
        if span < 1 or (last.isdigit() and last[0] == "0" and len(last) > len(first)):  # 1-01 is a parameter.
            raise ValueError("the range runs backwards")
        return span

    def _modicon(self, cell: str, word: str, table: str | None, is_bit: bool) -> tuple[str, int]:
        # A spreadsheet drops the zeros of coil 00001. Beside inputs like 100001, even 16385 is a coil.
        if table == "coil":
            longest = 5 if self.six_digit_tables else 4
        else:
            longest = 0 if table or not is_bit else 5 if "1" in self.six_digit_tables else 4
        if word.isdigit() and len(word) <= longest:
            word = word.zfill(6)
        if not _MODICON_FROM_0.fullmatch(word):
            raise Unclear("address", cell, f"{cell} is not an address like 40001")
        if table not in (None, own := BY_DIGIT[word[0]]):
            why = f"{cell} is in {own}, but its table is given as {table}"
            at = max(int(word[1:]) - (self.base == "modicon"), 0) + self.start
            why += " (--base 0 or --base 1 takes all numbers as they stand)"
            raise Unclear("address", cell, why, f"{own}{at}", f"{table}{at}")
        return own, int(word[1:])


def _gives(numbering: Numbering, cells: list[str], table: str | None) -> tuple[str, ...]:
    found = []
    for cell in cells:
        try:
            place = numbering.parse(cell, None if numbering.base in ("modicon", "modicon0") else table, False)
            found.append(place.address if place.has_table else f"register {place.address[2:]}")
        except ValueError:
            found.append("no point")
    return tuple(found)


def _radix(heading: str, numbers: list[tuple[Row, str]], answers: Answers, notes: Notes) -> int:
    if answers.radix or _says_hex(heading):
        return int(answers.radix or 16)
    bare = [each for each in numbers if not _is_marked(each[1])]
    odd = [each for each in bare if not each[1].isdigit() or re.fullmatch(r"0\d{3}", each[1])]
    if not odd and len(bare) < len(numbers):  # Others are marked as hex, so these may be hex too.
        odd = bare
    if not odd or re.search("dec|10진", plain(heading)):
        return 10
    shown = sorted(odd, key=lambda each: each[1].isdigit())[:1] + odd[1:][-1:]
    choices = tuple(
        Choice((("radix", str(radix)),), "", _gives(Numbering(radix, "0"), [word for _, word in shown], None))
        for radix in (10, 16)
    )
    text = f"addresses like {shown[0][1]} could be decimal or hex"
    notes.ask(Question(shown[0][0].where, text, tuple(row.sample for row, _ in shown), choices))
    return 10 if shown[0][1].isdigit() else 16


def _ask_base(numbers: list[tuple[Row, str]], radix: int, answers: Answers, notes: Notes) -> None:
    words = [word for _, word in numbers]
    prefixed = [each for each in numbers if radix == 10 and _MODICON_FROM_0.fullmatch(each[1])]
    shown = (prefixed if 2 * len(prefixed) > len(words) else numbers)[:3]
    bases = ["modicon", "0", "1", "modicon0"] if 2 * len(prefixed) > len(words) else ["0", "1"]
    choices = []
    for base in bases:
        gives = _gives(Numbering(radix, base), [word for _, word in shown], answers.table)
        meaning = f"it is {gives[0]}" if gives[0] != "no point" else "the list counts from 1"
        choices.append(Choice((("base", base),), meaning, gives))
    text = f"the file does not say which register {shown[0][1]} is on the wire, where the first is 0"
    notes.ask(Question(shown[0][0].where, text, tuple(row.sample for row, _ in shown), tuple(choices)))


def work_out(heading: str, cells: list[tuple[Row, str]], is_sunspec: bool, answers: Answers, notes: Notes) -> Numbering:
    """The numbering of an address column. What the column does not show is asked."""
    numbers = [(row, word) for row, cell in cells if (word := _first(cell))]
    # D100 is a PLC's word, unless something shows that the list is of Modbus registers. Then it may be hex.
    lettered = [(row, cell.lower()) for row, cell in cells if _LETTERED_HEX.fullmatch(cell)]
    may_be_hex = numbers or answers.table or answers.base
    radix, base = _radix(heading, numbers + lettered if may_be_hex else numbers, answers, notes), answers.base
    if radix == 16:
        numbers += lettered
    if numbers and is_sunspec and numbers[0][1] == "0" and not answers.start:
        row, text = numbers[0][0], "a SunSpec model counts from its own start, which the file does not give"
        if base:
            notes.say(row.where, f"{text}; add --start with the address of the model's ID on the wire")
        else:
            choices = (Choice((("start", "0"),), "only the offsets are wanted", ("register 0",)),)
            notes.ask(Question(row.where, text, (row.sample,), choices, FreeAnswer("start", "", "ADDRESS_OF_ID")))
    elif numbers and not base and not (answers.start and numbers[0][1] == "0"):
        is_modicon = radix == 10 and all(_MODICON.fullmatch(word) for _, word in numbers)
        # SunSpec's 40001, and many an inverter's 32080, really are that far into the table.
        if is_modicon and not is_sunspec and any(len(word) == 6 or word[1:] == "0001" for _, word in numbers):
            notes.say(
                numbers[0][0].where, "addresses count as HMIs do; if they go on the wire as written, add --base 0"
            )
            base = "modicon"
        elif (found := _BASE_IN_HEADING.search(heading)) and not any(_MODICON_FROM_0.fullmatch(w) for _, w in numbers):
            base = "0" if (found[1] or found[2]).lower() in ("0", "zero") else "1"
            notes.say(numbers[0][0].where, f"addresses count from {base}, as their heading says; --base says otherwise")
        else:
            _ask_base(numbers, radix, answers, notes)
    is_prefixed = radix == 10 and 2 * sum(bool(_MODICON_FROM_0.fullmatch(word)) for _, word in numbers) > len(numbers)
    long = frozenset(word[0] for _, word in numbers if len(word) == 6 and word[1] == "0")
    return Numbering(radix, base, int(answers.start or 0), bool(numbers), is_prefixed and not base, long)


def _field_ends(cell: str) -> tuple[str, str, str]:
    return cell.partition("-") if re.fullmatch(r".+\.\d\d?-\d\d?", cell) else (cell, "", "")


def _mitsubishi(cell: str, is_bit: bool, notation: MelsecNotation) -> Place:
    first, dash, last = _field_ends(cell)
    with suppress(ValueError):  # Mitsubishi's products have Modbus registers too.
        return Place(NOTATION, NOTATION.format(NOTATION.parse(first)) + dash + last)
    try:
        at = notation.parse(makers.without_timer(first.upper(), is_bit))
    except ValueError as error:
        raise Unclear("address", cell, str(error)) from None
    # K8 is kept, so that its width can be held against the type.
    return Place(notation, cell.upper() if notation.named_size(cell) > 16 else notation.format(at) + dash + last)


def _spelled(cell: str, is_bit: bool) -> Place:
    """An address that names its own table or area."""
    if is_bit and (found := re.fullmatch(r"([PMKFL])(\d{4,})([\dA-F])", cell.upper())):
        cell = f"{found[1]}{found[2]}.{found[3]}"  # Only the type tells bit P2.0 from word P20.
    first, dash, last = _field_ends(cell)
    for notation in (NOTATION, _CLASSIC, _IEC):
        with suppress(ValueError):
            at = notation.parse(first)
            break
    else:
        raise Unclear("address", cell, f"{cell!r} is not an address")
    if cell.startswith("%"):
        return Place(notation, cell.upper())
    if is_bit and notation is _CLASSIC and not at.is_bit:
        short = re.fullmatch(r"([PMKFL])(\d{3})(\d)", cell.upper())
        likely = [f"{short[1]}{int(short[2])}.{short[3]}"] if short else []
        raise Unclear("address", cell, f"{cell} is a word, and the row does not say which bit", *likely)
    if notation.as_bit(first):
        raise Unclear("address", cell, f"{cell} could be a word or a bit; a word has no leading zeros, a bit a dot")
    return Place(notation, notation.format(at) + dash + last)
