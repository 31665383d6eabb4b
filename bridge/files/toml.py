"""Reading TOML, and finding the line on which a key stands. `tomllib` is fast but keeps no positions."""

import re
import tomllib
import unicodedata
from collections import Counter
from functools import cached_property
from pathlib import Path
from typing import Any

from bridge.files import text, toml_limits
from bridge.files.problems import BadFile
from bridge.files.toml_limits import LONG_STRING, Keys

_PART = r"""(?:[\w-]+|"[^"\n]*"|'[^'\n]*')"""
_KEY = rf"{_PART}(?:[ \t]*\.[ \t]*{_PART})*"
_TOKEN = re.compile(
    rf"""^[ \t]*(?P<open>\[\[?)[ \t]*(?P<header>{_KEY})[ \t]*\]\]?[ \t]*(?:\#.*)?$
    |^[ \t]*(?P<key>{_KEY})[ \t]*=
    |{LONG_STRING}|"[^"\n]*"|'[^'\n]*'|\#.*|(?P<bracket>[][{{}}])""",
    re.MULTILINE | re.VERBOSE,
)
# This matches two lines with the same separator, which is how a CSV file begins.
_ROWS = re.compile(r"""["\w][^=#\n,;\t]*([,;\t])[^=\n]*\n[^=#\n,;\t]*\1""")
_ADVICE = {
    "Invalid value": 'put text in straight double quotes, like "500ms"; write true and false in lower case',
    "Expected newline": 'put text in straight double quotes, like "500ms"; write decimals with a point',
    "Cannot overwrite": "each key may stand once in its table; each route needs its own [[route]] line",
    "Cannot declare": "each table may stand once; write [[route]] and [[transfer]] with two brackets",
    "Unescaped": "write paths with /",
    "Invalid statement": "begin a comment with #",
}


def _syntax_error(message: str, content: str, path: Path) -> str:
    """Turn tomllib's message into one that names the line and says what to change."""
    if path.suffix.lower() in (".csv", ".tsv") or _ROWS.match(content):
        return f"{path}: this is a CSV table, not a configuration; {text.NAME_IT}"
    if found := re.fullmatch(r"(.*) \(at line (\d+), column (\d+)\)", message):
        message, line, column = found[1], int(found[2]), int(found[3])
    else:  # The error is at the end of the document.
        line, column = content.count("\n") + 1, 1
    advice = next((each for start, each in _ADVICE.items() if message.startswith(start)), "check quotes and brackets")
    character = content.split("\n")[line - 1][column - 1 : column]
    is_invisible = not character.isascii() and unicodedata.category(character) in ("Zs", "Cf")
    if is_invisible:
        advice = f"delete the {unicodedata.name(character).lower()} in column {column}"
    return f"{path}:{line}: this is not valid TOML ({message}); {advice}"


class Document:
    """A parsed TOML file. Its keys' lines are found only when a message needs one, by a second scan of the text."""

    def __init__(self, content: str, path: Path) -> None:
        toml_limits.check_text(content, path)
        self._content = toml_limits.masked(content)
        self.path = path
        try:
            self.values: dict[str, Any] = tomllib.loads(content)
        except ValueError as error:
            raise BadFile(_syntax_error(str(error), content, path)) from None
        if fault := next(toml_limits.faults(self.values), None):
            raise BadFile(f"{self.locate(fault[0])}: {fault[1]}")

    def locate(self, keys: Keys) -> str:
        """The file and line of a key, or of the nearest table around it."""
        while keys and keys not in self._lines:
            keys = keys[:-1]
        return f"{self.path}:{self._lines.get(keys, 1)}"

    @cached_property
    def _lines(self) -> dict[Keys, int]:
        lines: dict[Keys, int] = {}
        counts: Counter[Keys] = Counter()
        table: Keys = ()
        last: Keys = ()
        line, at, depth = 1, 0, 0
        for token in _TOKEN.finditer(self._content):
            line += self._content.count("\n", at, token.start())
            at = token.start()
            if token["bracket"]:
                if token["bracket"] == "{" and depth == 1:  # This is an inline table in an array.
                    lines[(*last, counts[last])] = line
                    counts[last] += 1
                depth += 1 if token["bracket"] in "[{" else -1
            elif depth == 0 and (written := token["header"] or token["key"]):
                parts = tuple(part.strip("\"'") for part in re.findall(_PART, written))
                last = parts if token["header"] else (*table, *parts)
                if token["open"] == "[[":
                    last = (*parts, counts[parts])
                    counts[parts] += 1
                table = last if token["header"] else table
                for size in range(1, len(last) + 1):
                    lines.setdefault(last[:size], line)
        return lines
