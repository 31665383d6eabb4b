"""A row's type. It is read together with the address, since each limits what the other can mean."""

import re
from collections import Counter
from contextlib import suppress
from functools import cached_property

import attrs

from bridge.importing import headings, makers, typewords
from bridge.importing.answers import Answers
from bridge.importing.cells import plain
from bridge.importing.columns import Columns
from bridge.importing.entry import Entry
from bridge.importing.layout import Section
from bridge.importing.mappings import Mapped
from bridge.importing.notes import Notes, Unclear
from bridge.importing.numbering import Place
from bridge.importing.questions import Choice, FreeAnswer, Question
from bridge.importing.record import Record
from bridge.importing.row_places import PlaceReader
from bridge.importing.typewords import TypeWord
from bridge.values import kinds

_SIZE = re.compile(r"(\d{1,4}) ?(bits?|bytes?|words?|reg\w*|워드|바이트|字节|w|개|ea)?")
_NEGATIVE = re.compile(r"(?:^|[\s(\[:])[-\u2212] ?[1-9]|±")
_STARTS_NEGATIVE = re.compile(r"^[(\[]?[-\u2212][1-9]")
_SIGNED_RANGE = re.compile(r"(?:^|[(\[:=]|[^\d\s] )[-\u2212][1-9][\d.,]* ?[^\s\d]{0,3} ?(?:[~\uff5e…]|\.\.|to ) ?\+?\d")
_SIGNED_RANGE_OR_SPREAD = re.compile(rf"{_SIGNED_RANGE.pattern}|±")
_SIGNS = dict.fromkeys(("signed", "s", "yes", "y", "true", "1", "x", "유", "있음"), "i")
_SIGNS |= dict.fromkeys(("unsigned", "u", "no", "n", "false", "0", "무", "없음"), "u")
_TYPE_IN_TEXT = re.compile(
    r"\b(?:bcd|float(?:32|64)?|u?int(?:16|32|64)|[us](?:16|32|64)|dword|32[ -]?bits?|signed)\b", re.IGNORECASE
)
# A stated u16 often means only "one register", so a remark may still say how its bits are coded.
_CODING_IN_TEXT = re.compile(r"\b(?:bcd|(?<!not )signed|(?:two|2)'?s complement)\b", re.IGNORECASE)
_HIGH_BYTE = re.compile(r"(?:high|upper|hi)[ _-]?byte|(?<![a-z])msb|상위 ?바이트", re.IGNORECASE)
_LONGEST_REMARK = 200  # A longer text speaks of other registers too.
_WITH_FACTOR = re.compile(r"(.*?)\s*([*/].*)?", re.DOTALL)


@attrs.frozen
class Typed:
    entry: Entry
    count: int = 0  # of an array's items
    formula: str = ""  # a factor that came with the type
    order: str = ""


def _unit_in(text: str) -> int:
    """The bits that 1 stands for in a size, if the text names them."""
    found = re.search("(byte|바이트|字节)|(word|^w$|reg|워드|寄存器)|bit", text)
    return 0 if not found else 8 if found[1] else 16 if found[2] else 1


class TypeReader:
    def __init__(self, section: Section, columns: Columns, hints_sunspec: bool, answers: Answers, notes: Notes) -> None:
        self._section, self._at, self._answers, self._notes = section, columns.at, answers, notes
        self._limits = [at for at in columns.unused if headings.LIMITS.search(plain(section.heading(at)))]
        self._limits = [at for at in self._limits if "raw" in plain(section.heading(at))] or self._limits
        worded = ("name", "comment", "unit", "scale", "encoding")
        self._texts = [*columns.unused, *(self._at[key] for key in worded if key in self._at)]
        self._places = PlaceReader(section, columns, hints_sunspec, answers, notes)

    @cached_property
    def _size_unit(self) -> int:
        """The bits that 1 in the size column stands for, as its heading or most rows show; 0 if nothing does."""
        if named := _unit_in(plain(self._section.heading(self._at.get("size")))):
            return named
        votes: Counter[float] = Counter()
        for written, size, address in zip(
            *(self._section.column(self._at.get(key)) for key in ("type", "size", "address")), strict=True
        ):
            with suppress(ValueError, ZeroDivisionError):
                if (word := typewords.read(written)).bits > 8 and word.kind != "bool":
                    # A size that just reaches the next address counts registers, whatever the type says.
                    votes[16 if 1 < float(size) == self._places.room(address) else word.bits / float(size)] += 1
                elif not word.kind:
                    votes[self._places.room(address) * 16 / float(size)] += 1
        best, second, _ = sorted((1, 8, 16), key=lambda unit: -votes[unit])
        return best if votes[best] > votes[second] else 0

    @cached_property
    def _mostly_lacks_types(self) -> bool:
        cells = zip(self._section.column(self._at["type"]), self._section.column(self._at["address"]), strict=True)
        written = [kind for kind, address in cells if address]
        return written.count("") > max(2, len(written) / 2)

    @cached_property
    def _all_have_dots(self) -> bool:
        """Parameter numbers like 30.01 look like bits, but a list of bits has some whole registers too."""
        cells = [cell for cell in self._section.column(self._at["address"]) if cell]
        return "bit" not in self._at and sum("." in cell for cell in cells) > 0.8 * len(cells)

    @cached_property
    def _type_cells(self) -> set[str]:
        return set(map(str.lower, self._section.column(self._at.get("type"))))

    def is_shared(self, record: Record) -> bool:
        return self._places.is_shared(record)

    def _length(self, record: Record, place: Place, word: TypeWord) -> int:
        """The bits that the row gives its value, or 0."""
        if place.span or not (cell := record.cell("size")):
            return place.span * 16
        if not (found := _SIZE.fullmatch(cell.lower())):
            if cell[0].isdigit():
                raise Unclear("size", cell, f"{cell!r} is not a size, like 2 registers or 4 bytes")
            return 0
        unit = _unit_in(found[2] or "") or self._size_unit
        if not unit and not (word.kind and "type" in self._at) and not word.count and int(found[1]) > 1:
            why = f"the file does not say what the column {self._section.heading(self._at['size'])!r} counts"
            unit = _unit_in(record.answer("size", "1", why, "1 register", "1 byte"))
        return int(found[1]) * unit

    def _string(self, record: Record, count: int, length: int) -> str:
        """Lists count a string's length in bytes or in registers, and string[6] does not tell which."""
        stated = re.search(r"\b(\d{1,3}) ?(?:characters|chars|bytes)\b", " ".join(record.row.cells))
        if length:
            return kinds.kind(f"string({length // 8})")
        if stated and int(stated[1]) in (count, 2 * count):
            return kinds.kind(f"string({stated[1]})")
        if not (unit := self._answers.strings or self._strings_shown):
            choices = tuple(
                Choice((("strings", name),), "", (f"string({count * size})",))
                for name, size in (("bytes", 1), ("words", 2))
            )
            text = f"a string of {count} could be bytes or registers"
            self._notes.ask(Question(record.row.where, text, (record.row.sample,), choices))
        return kinds.kind(f"string({count * 2 if unit == 'words' else count})")

    @cached_property
    def _strings_shown(self) -> str | None:
        """Whether lengths are in "bytes" or "words", judged by the room after each string. None unless all agree."""
        shown = set()
        for written, address in zip(
            self._section.column(self._at.get("type")), self._section.column(self._at.get("address")), strict=True
        ):
            if (word := typewords.read(written)).family == "string" and word.count > 1:
                if (room := self._places.room(address)) == word.count:
                    shown.add("words")
                elif 0 < room < word.count:
                    shown.add("bytes")
        if len(shown) != 1:
            return None
        found = f"a string's length is in {min(shown)}, as the addresses after them show"
        self._notes.say(self._section.header.where, f"{found}; --strings says otherwise")
        return min(shown)

    def _with_width(self, record: Record, place: Place, stated: str) -> Place:
        """The place with its last bit too, where the row gives only the first bit and a width."""
        width = typewords.field_width(stated) or typewords.field_width(record.text("type"))
        if (
            not (width or place.bit)
            or "-" in place.bit
            or not place.address[-1].isdigit()
            or place.address.startswith(("coil", "di"))
        ):
            return place
        if width == 8 and not typewords.read(stated).kind:
            raise Unclear("type", stated, f"{stated!r} does not say whether the value is signed", "u8", "i8")
        if place.bit and not width:
            if self._size_unit == 1 and (size := record.cell("size")).isdigit() and int(size) < 16:
                width = int(size)
            elif typewords.read(stated).bits == 8 and place.bit == "8":  # A byte has no bit 8, so it starts there.
                width = 8
        if not width or (not place.bit and (width == 8 or "." in place.address)):
            return place
        if not (first := place.bit):
            why = f"the row does not say at which bit its {width} bits start"
            first = record.answer("bit", f"first of {width}", why, "0")
        return attrs.evolve(place, bit=f"{first}-{int(first) + width - 1}" if width > 1 else first)

    def _bits(self, record: Record, place: Place, written: str, word: TypeWord) -> tuple[str, str]:
        """The address and type of a bit or a bit field of a register."""
        ends = [int(end) for end in place.bit.split("-")]
        width = max(word.bits, self._length(record, place, word) if self._size_unit != 1 else 0)
        address = place.address
        if width > 16 or "long" in plain(written) or ends[-1] > 15:
            order = self._answers.swap
            if width != 32 or order not in ("abcd", "cdab") or ends[0] // 16 != ends[-1] // 16 or ends[-1] > 31:
                advice = (
                    "add --swap ABCD or CDAB" if width == 32 and not order else "give the register, and a bit up to 15"
                )
                raise ValueError(f"its bits are of several registers; {advice}")
            at = place.notation.parse(address)
            step = ends[0] // 16 if order == "cdab" else 1 - ends[0] // 16
            address, ends = place.notation.format(attrs.evolve(at, start=at.start + 16 * step)), [e % 16 for e in ends]
        if len(ends) == 1:
            if word.bits > 8 and word.kind != "bool" and "." in record.text("address") and self._all_have_dots:
                why = f"{record.text('address')} is read as a bit, but its type is {written}; it may be no address"
                record.answer_now(self._notes, "type", "a number at a bit", why, "bool")
            return f"{address}.{ends[0]}", "bool"
        if ends[0] >= ends[1]:
            raise ValueError("a bit field runs from a lower bit to a higher, within 0 to 15")
        return f"{address}.{ends[0]}-{ends[1]}", "i16" if word.kind.startswith("i") else "u16"

    def _unless_belied(self, record: Record, kind: str, words: re.Pattern[str]) -> str:
        """A type, unless the row's own text speaks of another."""
        texts = (text for text in map(record.row.text, self._texts) if len(text) <= _LONGEST_REMARK)
        for found in words.finditer(" ".join(texts)):
            phrase = found[0].lower()
            own = typewords.read("signed" if "complement" in phrase else phrase)
            likely = (
                [own.kind]
                if own.kind
                else typewords.likely(
                    "signed" if own.family == "i" else phrase, 0 if "32" in phrase else kinds.size_of(kind)
                )
            )
            if likely and kind not in likely:
                why = f"its type is {kind}, but the row's text has {phrase!r}"
                if phrase in self._type_cells:  # The answer must not reach the rows that have this type.
                    phrase += " in the text"
                return record.answer_now(self._notes, "type", phrase, why, *likely, kind) or kind
        return kind

    def _written(self, record: Record) -> str:
        """The type of a row that gives none."""
        if self._answers.type:
            return self._unless_belied(record, self._answers.type, _TYPE_IN_TEXT)
        row, text = record.row, "no column gives the types; if one does, add --column type=HEADING"
        if "type" in self._at:
            if not self._mostly_lacks_types:
                raise ValueError("it has no type; --type gives one to all such rows")
            text = "most rows give no type"
        choices = tuple(Choice((("type", each),)) for each in ("u16", "i16", "u32", "i32", "f32"))
        self._notes.ask(Question(row.where, text, (row.sample,), choices, FreeAnswer("type", "", "TYPE")))
        return ""

    def _signed(self, record: Record, kind: str, is_vague: bool) -> str:
        """The type with the sign that another column gives it."""
        if not re.fullmatch(r"[ui]\d+", kind):
            return kind
        cell = record.cell("signed")
        is_offset = "offset" in self._at  # An offset lets an unsigned value go below 0.
        negative = _NEGATIVE if is_vague else _STARTS_NEGATIVE
        in_text = _SIGNED_RANGE_OR_SPREAD if is_vague else _SIGNED_RANGE
        if (
            not cell
            and kind[0] == "u"
            and (
                any(negative.search(record.row.text(at)) for at in self._limits)
                or (not is_offset and any(in_text.search(record.row.text(at)) for at in self._texts))
            )
        ):
            why = f"its limits go below 0, which {kind} cannot hold"
            cell = record.answer_now(self._notes, "signed", "limits below 0", why, "yes", "no")
        if cell and plain(cell) not in _SIGNS:
            raise Unclear("signed", cell, f"{cell!r} does not say whether the value is signed", "yes", "no")
        return _SIGNS[plain(cell)] + kind[1:] if cell else kind

    def _whole(self, record: Record, place: Place, written: str) -> tuple[str, TypeWord]:
        """The type of a value that has its registers to itself, and the word that finally gave it."""
        word = typewords.read(written)
        length = self._length(record, place, word)
        if isinstance(written, Mapped) and word.family == "string" and word.count:
            return kinds.kind(f"string({word.count})"), word
        if word.family == "string" and (length or word.count):
            return self._string(record, word.count, length), word
        if not (kind := word.kind):
            is_tight = word.family in ("u", "i") and "long" not in plain(written) and "int" not in plain(written)
            room = length or (16 if is_tight and self._places.room(record.cell("address")) == 1 else 0)
            if not (kind := typewords.sized(word.family, room) if word.family else ""):
                why = (
                    f"the type {written!r} does not give its size"
                    if word.family
                    else f"{written!r} is not a known type"
                )
                if re.search(r"(?<!\d)\d$", written) or written.isdigit():
                    why += "; if this code holds a factor too, give both, like i16/10"
                likely = typewords.likely(written, length)
                if word.family == "string" and 0 < (room := self._places.room(record.cell("address"))) <= 125:
                    why += f"; there is room for {2 * room} bytes before the next address"
                    likely = [f"string({2 * room})"]
                raise Unclear("type", written, why, *likely)
        bits = TypeWord(kind).bits * max(word.count, 1)
        if kind == "bool":
            phrase, likely = f"{written} in a register", [typewords.sized("u", length) if length > 16 else "u16"]
            why = f"{place.address} is a word, and the row does not say which bit (--map bit:@NAME=3 does)"
        elif place.address[0] == "%" and 8 < bits < (own := {"D": 32, "L": 64}.get(place.address[2], 0)):
            phrase, likely = f"{written} at {place.address[:3]}", [*typewords.likely("", own), kind]
            why = f"{written} has {bits // 8} bytes, and {place.address} has {own // 8}"
        elif length and length != bits and (bits, length) != (8, 16):
            phrase, why = (
                f"{written} of {length // 8} bytes",
                f"{written} has {bits // 8} bytes, and the row gives it {length // 8}",
            )
            likely = typewords.likely("", length)
            if length > bits and not length % bits:
                likely += [f"{kind}[{length // bits}]", f"string({length // 8})"]
            likely.append(kind)  # It comes last, since it holds only if the size is a misprint.
        else:
            return kind, word
        answer = record.answer("type", phrase, why, *likely)
        word = typewords.read(answer)
        return word.kind or kinds.kind(answer), word

    def _byte(self, record: Record, address: str, written: str, kind: str) -> tuple[str, str]:
        """An 8-bit value with a register to itself. Its low byte is right, whatever the high byte holds."""
        if address.startswith("%"):
            raise Unclear("type", written, f"{written} at {address} is half a word", "u16", "i16")
        if _HIGH_BYTE.search(f"{record.name} {record.text('comment')}"):
            why = "the row speaks of a high byte, which may lie in either half of its register"
            if bits := record.answer_now(self._notes, "bit", "high byte", why, "8-15", "0-7"):
                return f"{address}.{bits}", f"{kind[0]}16"
        if kind == "u8":
            return address, "u16"
        if record.is_writable and not isinstance(written, Mapped):
            why = f"a negative {written} may be written to the whole register (i16), or to its low byte (i8)"
            record.ask(self._notes, Unclear("type", written, why, "i16", "i8"))
        advice = f'if the device extends the sign, --map "type:{written}=i16" reads the same and suits writes'
        self._notes.say(
            record.row.where, f"{written} is read from the low byte; {advice}", f"byte {written}", once=True
        )
        return f"{address}.0-7", "i16"

    def _in_bit_table(self, record: Record, place: Place, written: str, word: TypeWord) -> None:
        """Raises ValueError unless the row is one coil or input."""
        if place.bit not in ("", "0"):
            raise ValueError(f"{place.address} is a bit, and has no bit {place.bit}")
        if place.span > 1:
            raise Unclear("address", record.cell("address"), "it is a range of bits; give each a row")
        if word.kind == "bool" or word.bits == 8 or not (word.kind or word.family):
            return
        table = place.address.rstrip("0123456789")
        if record.mappings.get("type", phrase := f"{written} in {table}") is None:
            is_guess = self._places.numbering.base == "modicon" and not self._answers.base
            others = [Choice((("base", base),), "the numbers are of registers") for base in ("0", "1") if is_guess]
            why = f"{place.address} is a bit, and cannot hold {written}"
            doubt = Unclear("type", phrase, why, *(["bool"] if word.bits <= 16 else []), others=tuple(others))
            if word.bits > 16 and not is_guess:
                raise doubt
            record.ask(self._notes, doubt)

    def read(self, record: Record) -> Typed:
        """Raises ValueError."""
        stated, formula = record.cell("type"), ""
        if isinstance(stated, Mapped) and (found := _WITH_FACTOR.fullmatch(stated)) and found[2]:
            stated, formula = Mapped(found[1]), f"raw{found[2]}"
        place = self._places.read(record, typewords.read(stated or self._answers.type or "").kind == "bool")
        if (found := re.fullmatch(r"((?:hr|ir|[A-Z]+)\d+)\.(\d\d?-\d\d?)", place.address)) and not place.bit:
            place = attrs.evolve(place, address=found[1], bit=found[2])
        place = self._with_width(record, place, stated)
        address, word = place.address, typewords.read(stated)
        is_bit = place.notation.parse(address.partition("-")[0]).is_bit
        if is_bit and ("." in address or not address.startswith(("coil", "di"))):
            is_lone_bit = address[:1] + address[2:3] == "%X" or "." not in address
            if word.bits > 16 or (word.kind not in ("", "bool") and is_lone_bit):
                raise ValueError(f"{address} is a bit, and cannot hold {stated}")
            kind = "bool" if "-" not in address else "i16" if word.kind.startswith("i") else "u16"
        elif is_bit:
            self._in_bit_table(record, place, stated, word)
            kind = "bool"
        elif place.bit:
            address, kind = self._bits(record, place, stated, word)
        elif not place.has_table and word.kind == "bool":
            address, kind = f"{address}.0", "bool"  # It stands in until the open question is answered.
        elif written := stated or self._written(record):
            kind, word = self._whole(record, place, written)
            if kind == "u16" and not isinstance(written, Mapped) and not record.cell("signed"):
                kind = self._unless_belied(record, kind, _CODING_IN_TEXT)
            if kind == "u16" and plain(record.text("unit")) == "ascii" and not word.count:
                why = "its type is u16, but its unit is ASCII"
                answer = record.answer_now(self._notes, "type", "u16 in ASCII", why, "string(2)", "u16")
                kind = kinds.kind(answer or kind)
            is_vague = not isinstance(written, Mapped) and (not stated or plain(stated) in ("word", "dword"))
            if (kind := self._signed(record, kind, is_vague)) in ("u8", "i8"):
                if word.count:
                    raise Unclear("type", written, f"{written} packs bytes in an order that the file does not give")
                address, kind = self._byte(record, address, written, kind)
        else:
            kind = "u16"
        if self._places.numbering.melsec:
            makers.check_digits(address, kind)
            if is_bit and word.count > 1:
                raise ValueError(f"{stated} is an array of bits; give each a row")
        entry = Entry(record.row.where, place.notation, record.name, address, kind)
        entry.type_cell = record.text("type")
        entry.is_byte = word.bits == 8 and not (is_bit or place.bit)
        is_array = word.kind and not (is_bit or place.bit)
        return Typed(entry, word.count if is_array else 0, formula, word.order)
