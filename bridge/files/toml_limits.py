"""Limits on the shape of a TOML text, so that a bad file cannot crash or stall a reload.

Parsers recurse on nesting, and take quadratic time over a dotted key.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bridge.files.problems import BadFile

MAX_DEPTH = 32
MAX_KEY = 1000
MAX_TABLES = 1_000_000  # A header such as [[route]] counts as two.
TOO_DEEP = f"tables and lists nest more than {MAX_DEPTH} deep here; check the dots and brackets"
TOO_LONG = f"a key or a number here has more than {MAX_KEY:,} characters; shorten it, or put text in quotes"

Keys = tuple[str | int, ...]
# These are for `masked` text. A quote that never closes matches too, so that nothing is scanned twice.
LONG_STRING = r"""\"\"\"[\s\S]*?(?:"{3,5}|\Z)|'''[\s\S]*?(?:'{3,5}|\Z)"""
_PART = re.compile(r"""[\w-]+|"[^"\n]*"?|'[^'\n]*'?""")
_TOKEN = re.compile(
    rf"""{LONG_STRING}|\#.*|(?P<open>[\[{{])|(?P<close>[\]}}])
    |(?P<word>(?:{_PART.pattern})(?P<dotted>(?:[ \t]*\.[ \t]*(?:{_PART.pattern})){{1,{MAX_DEPTH}}})?)
    (?P<key>[ \t]*=)?""",
    re.VERBOSE,
)


def masked(content: str) -> str:
    """The text with its escaped quotes blanked out and its length unchanged, so that the next quote ends a string."""
    return content.replace("\\\\", "__").replace('\\"', "__")


def check_text(content: str, path: Path) -> None:
    """Raise BadFile if the text is beyond the limits. Call this before parsing it."""
    depth = tables = 0
    for token in _TOKEN.finditer(masked(content)):
        fault = None
        if token["open"]:
            depth, tables = depth + 1, tables + 1
        elif token["close"]:
            depth = max(depth - 1, 0)
        elif token["dotted"] or len(token["word"] or "") > MAX_KEY:
            parts = _PART.findall(token["word"])
            # The last part of a key is no table. Nor are the two parts of a number such as 0.5.
            may_be_number = token["dotted"] and not token["key"]
            tables += len(parts) - (2 if may_be_number else 1)
            if len(parts) > MAX_DEPTH:
                fault = TOO_DEEP
            elif any(len(part) > MAX_KEY and part[0] not in "\"'" for part in parts):
                fault = TOO_LONG
        if depth > MAX_DEPTH:
            fault = TOO_DEEP
        elif tables > MAX_TABLES:
            fault = f"the file has more than {MAX_TABLES:,} tables and lists; move rows to a register map"
        if fault:
            line = content.count("\n", 0, token.start()) + 1
            raise BadFile(f"{path}:{line}: {fault}")


def faults(values: dict[str, Any] | list[Any], keys: Keys = ()) -> Iterator[tuple[Keys, str]]:
    """What only the parsed values show: the total depth of headers, dotted keys and brackets, and long quoted keys."""
    for name, value in values.items() if isinstance(values, dict) else enumerate(values):
        if len(keys) >= MAX_DEPTH:
            yield keys, TOO_DEEP
        elif isinstance(name, str) and len(name) > MAX_KEY:
            yield (*keys, name), TOO_LONG
        elif isinstance(value, dict | list):
            yield from faults(value, (*keys, name))
