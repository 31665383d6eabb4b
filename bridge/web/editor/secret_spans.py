"""Finds the secrets in a configuration's text. It needs no valid TOML, since a broken file must be shown too."""

import re
from collections.abc import Iterator

import attrs

from bridge.files.toml_limits import LONG_STRING, masked

_SECRET_KEY = r"pass|pwd|psk|[\w-]*(?:password|passwd|passphrase|secret|token)"
_PUBLIC_IN_LOGIN = ("to", "type", "swap", "encoding")
_TOKEN = re.compile(rf"""{LONG_STRING}|"[^"\n]*"?|'[^'\n]*'?|\#.*|[][{{}}=,\n]|[^][{{}}=,\s#"']+""")
_BEGINS_TABLES = re.compile(r"[\s\[]*(?:[{#\]]|$)")
_IN_COMMENT = re.compile(
    rf"""(?<![\w-])(?:(?:{_SECRET_KEY}|values)["']?[ \t]*=|password:)[ \t]*"""
    r"""(\[(?:"[^"\n]*"|'[^'\n]*'|[^]\n])*\]?|"[^"\n]*"?|'[^'\n]*'?|[^\s,}]+)""",
    re.IGNORECASE,
)
# These are a password after "scheme://user:", one after "user:" at the start of a string, and one in a query.
IN_URL = (
    re.compile(r"""://[^\s/"':]{0,200}:([^\s"']{1,500})@"""),
    re.compile(r"""["'][\w.%-]{1,200}:(?!//)([^\s"']{1,500})@[\w.\[-]"""),
    re.compile(r"""[?&][\w-]{0,40}(?:pass|pwd|token|key|secret|sig|auth)[\w-]{0,40}=([^&\s"']+)""", re.IGNORECASE),
)


@attrs.frozen(order=True)
class Span:
    start: int
    end: int
    is_value: bool  # It is a key's whole value, and not a part of a string.


def _name(token: re.Match[str]) -> str:
    """The last part of a key."""
    return token[0].strip("\"'").rpartition(".")[2].lower()


class _Scanner:
    def __init__(self, content: str) -> None:
        self._tokens = _TOKEN.finditer(content)
        self._token = next(self._tokens, None)

    def _take(self) -> re.Match[str] | None:
        token, self._token = self._token, next(self._tokens, None)
        return token

    def spans(self) -> Iterator[Span]:
        depth, is_header, in_login_table = 0, False, False
        login_depth: int | None = None  # How many brackets were open at the key on_connect, while its value lasts.
        previous: re.Match[str] | None = None
        while token := self._take():
            word = token[0]
            if word.startswith("#"):
                yield from (Span(*each.span(1), True) for each in _IN_COMMENT.finditer(token.string, *token.span()))
                continue
            if word in ("[", "{"):
                if depth == 0 and (previous is None or previous[0] == "\n"):
                    is_header, in_login_table = True, False
                depth += 1
            elif word in ("]", "}"):
                depth = max(depth - 1, 0)
            elif word in ("\n", ",") and depth <= (login_depth or 0):
                is_header, login_depth = False, None
            elif word == "=" and previous:
                if (name := _name(previous)) == "on_connect":
                    login_depth = depth
                    # A value that does not begin like a list of tables may be the bare password.
                    is_secret = not _BEGINS_TABLES.match(token.string, token.end())
                elif in_login_table or login_depth is not None:
                    is_secret = name not in _PUBLIC_IN_LOGIN  # So a misspelt key is hidden too.
                else:
                    is_secret = name == "values" or bool(re.fullmatch(_SECRET_KEY, name))
                if is_secret and (span := self._value()):
                    yield span
            elif is_header and _name(token) == "on_connect":
                in_login_table = True
            previous = token

    def _value(self) -> Span | None:
        start, end, depth = None, 0, 0
        while token := self._token:
            if depth == 0 and token[0][0] in ",]}\n#":
                break
            if token[0] in ("[", "{"):
                depth += 1
            elif token[0] in ("]", "}"):
                depth -= 1
            start, end = token.start() if start is None else start, token.end()
            self._take()
        return None if start is None else Span(start, end, True)


def find(content: str) -> list[Span]:
    """In order, and none overlaps another."""
    content = masked(content)
    spans = [*_Scanner(content).spans()]
    at = 0
    for line in content.split("\n"):  # One search of a large text would hold up the thread that runs the traffic.
        if "@" in line or "?" in line:
            found = (each for pattern in IN_URL for each in pattern.finditer(line))
            spans += [Span(at + each.start(1), at + each.end(1), False) for each in found]
        at += len(line) + 1
    merged: list[Span] = []
    for span in sorted(spans, key=lambda each: (each.start, -each.end)):
        if not merged or span.start >= merged[-1].end:
            merged.append(span)
        elif span.end > merged[-1].end:
            merged[-1] = attrs.evolve(merged[-1], end=span.end)
    return merged


def without_passwords(message: str) -> str:
    """A finding may quote a URL."""
    for pattern in IN_URL:
        message = pattern.sub(lambda found: found[0].replace(found[1], "(hidden)"), message)
    return message
