"""What the user is told and asked, once for each cause however many rows share it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import attrs

from bridge.importing.questions import Choice, FreeAnswer, Question, spelled

SKIP = "skip"  # the value of --map that leaves a row out
_SHOWN, _LISTED, _SAMPLES = 3, 12, 3
_MOST_VALUES = 30
_PARTICULARS = re.compile(r"'[^']*'|\"[^\"]*\"|\S*\d\S*")


class Unclear(ValueError):
    """A cell that cannot be read until --map says what it means. `values` are the likely meanings."""

    def __init__(self, key: str, cell: str, why: str, *values: str, others: tuple[Choice, ...] = ()) -> None:
        super().__init__(why)
        self.key, self.prefix, self.values, self.others = key, f"{key}:{cell}=", values, others

    def question(self, where: str) -> Question:
        choices = [Choice((("map", self.prefix + value),)) for value in self.values]
        leave = Choice((("map", self.prefix + SKIP),), "these rows are not wanted")
        free = FreeAnswer("map", self.prefix, self.key.upper())
        return Question(where, str(self), (), (*choices, *self.others, leave), free)

    def advice(self) -> str:
        value = "|".join(self.values) or self.key.upper()
        ways = [spelled([("map", self.prefix + value)]), *(spelled(each.options) for each in self.others)]
        return "add " + ", or ".join(ways)


@attrs.define
class _Group:
    """Notes of one cause: the first few in full, and where the next ones are."""

    lines: list[str] = attrs.Factory(list)
    places: list[str] = attrs.Factory(list)
    count: int = 0

    def add(self, where: str, message: str, shown: int) -> None:
        self.count += 1
        if len(self.lines) < shown:
            self.lines.append(f"{where}: {message}")
        elif len(self.places) < _LISTED:
            self.places.append(where)

    def text(self) -> list[str]:
        if not (more := self.count - len(self.lines)):
            return self.lines
        source = self.lines[-1].partition(": ")[0].rpartition(":")[0] + ":"
        places = ", ".join(each.removeprefix(source) for each in dict.fromkeys(self.places))
        return [*self.lines, f"  and {more:,} more like it, at {places}{', ...' if more > _LISTED else ''}"]


@attrs.define
class Notes:
    skipped: int = 0
    used_maps: set[tuple[str, str]] = attrs.Factory(set)  # the key and the cell of each --map that a row needed
    _groups: dict[str, _Group] = attrs.Factory(dict)
    _questions: dict[object, Question] = attrs.Factory(dict)
    _unclear: dict[object, Question] = attrs.Factory(dict)
    _unclear_rows: int = 0

    @property
    def lines(self) -> list[str]:
        return [line for group in self._groups.values() for line in group.text()]

    @property
    def questions(self) -> list[Question]:
        return list(self._questions.values())

    def say(self, where: str, message: str, cause: str = "", shown: int = _SHOWN, once: bool = False) -> None:
        """Without a `cause`, messages that differ only in their numbers and quoted words are of one cause."""
        group = self._groups.setdefault(cause or _PARTICULARS.sub("", message), _Group())
        if not (once and group.count):
            group.add(where, message, shown)

    def ask(self, question: Question, is_first: bool = False) -> None:
        """A question with the same answers as an earlier one only lends it its samples."""
        key = (*(each.options for each in question.choices), question.free)
        if is_first:  # Its answer may make other questions needless.
            self._questions = {key: question, **self._questions}
        _merge(self._questions, key, question)

    def skip(self, where: str, name: str, why: object, sample: str = "") -> None:
        self.skipped += 1
        start = f"skipped {name[:60]!r}" if name else "skipped"
        if not isinstance(why, Unclear):
            self.say(where, f"{start}: {why}", _PARTICULARS.sub("", str(why)))
        elif why.key != "address" and (why.prefix in self._unclear or len(self._unclear) < _MOST_VALUES):
            self._unclear_rows += 1
            _merge(self._unclear, why.prefix, attrs.evolve(why.question(where), samples=(sample or name,)))
            self.say(where, f"{start}: {why}; {why.advice()}", why.prefix, shown=1)
        else:
            self.say(where, f"{start}: {why}; {why.advice()}", _PARTICULARS.sub("", str(why)))

    @contextmanager
    def skipping(self, where: str, name: str) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            self.skip(where, name, error)

    def ask_about_unclear_cells(self, points: int) -> None:
        """A few rows with a misprint are left out with a note. If a real part of the list is lost, that is asked."""
        if not points or self._unclear_rows >= max(3, points / 50):
            for question in self._unclear.values():
                self.ask(question)


def _merge(questions: dict[object, Question], key: object, new: Question) -> None:
    old = questions.setdefault(key, new)
    if len(old.samples) < _SAMPLES and new.samples and new.samples[0] not in old.samples:
        gives = {each.options: each.gives for each in new.choices}
        choices = tuple(
            attrs.evolve(each, gives=(each.gives + gives.get(each.options, ()))[:_SAMPLES]) for each in old.choices
        )
        questions[key] = attrs.evolve(old, samples=(old.samples + new.samples)[:_SAMPLES], choices=choices)
