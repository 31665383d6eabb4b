"""The loader's messages, as data that the page can show at their lines."""

import re
from collections.abc import Mapping
from typing import Literal

import attrs

from bridge.web.editor.secret_spans import without_passwords

Level = Literal["error", "warning"]
_AFTER_PATH = re.compile(r"(\[.*?\])?(?::(\d+))?: (.*)", re.DOTALL)


@attrs.frozen
class Finding:
    level: Level
    file: str | None
    line: int | None
    text: str

    def __str__(self) -> str:
        where = ":".join(str(each) for each in (self.file, self.line) if each)
        return f"{where}: {self.text}" if where else self.text


def parse(level: Level, message: str, names: Mapping[str, str]) -> Finding:
    """`names` gives the page's name for each path that a message may begin with."""
    message = without_passwords(message)
    for path, name in names.items():
        if message.startswith(path) and (found := _AFTER_PATH.fullmatch(message, len(path))):
            sheet, line, text = found.groups()
            return Finding(level, name, int(line) if line else None, f"{sheet} {text}" if sheet else text)
    return Finding(level, None, None, message)
