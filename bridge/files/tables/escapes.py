"""Escapes control characters in a map's cells as workbooks do: _x001B_. A backslash is too common in users' text."""

import re
import unicodedata

_LOOKALIKE = re.compile(r"_(?=x[0-9A-F]{4})")
_ESCAPE = re.compile(r"_x([0-9A-F]{4,5})_")


def _is_control(character: str) -> bool:
    return unicodedata.category(character) in ("Cc", "Cf", "Zl", "Zp")


def apply(text: str) -> str:
    text = _LOOKALIKE.sub("_x005F_", text)
    return text if text.isprintable() else "".join(f"_x{ord(c):04X}_" if _is_control(c) else c for c in text)


def undo(text: str) -> str:
    def one(found: re.Match[str]) -> str:
        character = chr(int(found[1], 16))
        return character if character == "_" or _is_control(character) else found[0]

    return _ESCAPE.sub(one, text) if "_x" in text else text
