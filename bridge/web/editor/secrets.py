"""Replaces the secrets in a configuration's text with placeholders, and puts them back into the edited text.

A secret is put back only where it is hidden again the next time, and where it is sent to the same place as before.
"""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import attrs

from bridge.files.problems import BadFile
from bridge.files.toml import Document
from bridge.files.toml_limits import Keys
from bridge.files.toml_values import Values, in_table, last_name, leaves, value_at
from bridge.web.editor import secret_spans

MOVED = "a hidden value cannot be moved or sent elsewhere; undo this, or type the value again"
_PLACEHOLDER = re.compile(r"\(hidden \d{1,6}\)")
_QUOTED_OR_NOT = re.compile(rf'"{_PLACEHOLDER.pattern}"|{_PLACEHOLDER.pattern}')
# The keys of a table that choose who gets its secrets.
_DESTINATION = (
    *("protocol", "connect", "listen", "serial", "interface", "allow", "unit", "units", "tls", "tls_ca", "tls_name"),
    *("cpu", "network", "station", "module", "drop", "ssid"),
)


def _place(values: Values, keys: Keys) -> str:
    """Where a value goes. A device may be renamed, so its name is left out."""
    inner = in_table(keys)
    table = value_at(values, keys[: len(keys) - len(inner)])
    path = [keys[0], *(each for each in inner if isinstance(each, str))]
    own = value_at(values, keys[:-1])
    login = [value_at(own, (each,)) for each in ("to", "type", "swap", "encoding")] if "on_connect" in keys else []
    destination = [value_at(table, (each,)) for each in _DESTINATION]
    return _PLACEHOLDER.sub("", repr((path, value_at(values, keys), login, destination)))


@attrs.frozen
class Restored:
    content: str = attrs.field(repr=False)
    shown: str  # The edited text, with the secrets that were typed into it hidden too.
    extra_lines: list[tuple[int, int]]  # Each line of `content` where a secret begins, and how many more it takes.
    kept: list[Keys]  # The keys whose secrets were put back.

    def edited_line(self, line: int) -> int:
        """The line in the editor, where each secret takes one."""
        return line - sum(min(extra, line - first) for first, extra in self.extra_lines if first < line)


class HiddenText:
    def __init__(self, content: str, path: Path) -> None:
        self._path = path
        self._literal = set(_PLACEHOLDER.findall(content))  # The user may have written such words in a comment.
        names = (name for number in itertools.count(1) if (name := f"(hidden {number})") not in self._literal)
        self._secrets: dict[str, str] = {}  # By their placeholders. That of a whole value has quotes, to be valid TOML.
        pieces, at = [], 0
        for span in secret_spans.find(content):
            placeholder = f'"{next(names)}"' if span.is_value else next(names)
            self._secrets[placeholder] = content[span.start : span.end]
            pieces += [content[at : span.start], placeholder]
            at = span.end
        self.shown = "".join([*pieces, content[at:]])

    @property
    def has_secrets(self) -> bool:
        return bool(self._secrets)

    def _uses(self, values: Values) -> Iterator[tuple[Keys, tuple[str, str]]]:
        """Each secret that is not in a comment, with its place."""
        for keys, value in leaves(values):
            for name in _PLACEHOLDER.findall(value) if isinstance(value, str) else ():
                if secret := self._secrets.get(name) or self._secrets.get(f'"{name}"'):
                    yield keys, (secret, _place(values, keys))

    def places(self) -> set[tuple[str, str]]:
        try:
            return {use for _, use in self._uses(Document(self.shown, self._path).values)} if self._secrets else set()
        except BadFile:
            return set()

    def restore(self, edited: str, running: "HiddenText") -> Restored:
        """`running` tells where the secrets belong if this text is not valid TOML. Raises BadFile."""
        document = Document(edited, self._path)
        allowed, kept = self.places() | running.places(), []
        for keys, use in self._uses(document.values):
            if use not in allowed:
                raise BadFile(f"{document.locate(keys)}: {last_name(keys)}: {MOVED}")
            kept.append(keys)

        pieces, at, size, lines = [], 0, 0, 1
        put_back: dict[tuple[int, int], tuple[str, int]] = {}
        extra_lines: list[tuple[int, int]] = []
        for found in _QUOTED_OR_NOT.finditer(edited):
            if found[0].strip('"') in self._literal:
                continue
            lines += edited.count("\n", at, found.start())
            if (secret := self._secrets.get(found[0])) is None:
                raise BadFile(f"{self._path}:{lines}: {MOVED}")
            pieces += [edited[at : found.start()], secret]
            size += found.start() - at
            put_back[size, size + len(secret)] = found[0], lines
            if "\n" in secret:
                extra_lines.append((lines + sum(extra for _, extra in extra_lines), secret.count("\n")))
            at, size = found.end(), size + len(secret)
        content = "".join([*pieces, edited[at:]])

        pieces, at = [], 0
        for span in secret_spans.find(content):
            typed = '"(hidden, new)"' if span.is_value else "(hidden, new)"
            pieces += [content[at : span.start], put_back.pop((span.start, span.end), (typed, 0))[0]]
            at = span.end
        for _, line in put_back.values():
            raise BadFile(f"{self._path}:{line}: {MOVED}")
        return Restored(content, "".join([*pieces, content[at:]]), extra_lines, kept)

    def hide_typed(self, edited: str) -> str:
        """For the diff of a text that cannot be restored."""
        pieces, at = [], 0
        for span in secret_spans.find(edited):
            if not _PLACEHOLDER.search(edited, span.start, span.end):
                pieces += [edited[at : span.start], '"(hidden, new)"' if span.is_value else "(hidden, new)"]
                at = span.end
        return "".join([*pieces, edited[at:]])
