"""Logical expressions of the inputs: and, or, not, brackets, and i0, i1 and so on."""

import re
from collections.abc import Callable

import attrs

from protocols.options import text

Logic = Callable[[int], bool]
_MAX_TOKENS = 200


@attrs.frozen
class Macro:
    source: str
    highest_input: int = attrs.field(eq=False)
    holds: Logic = attrs.field(eq=False)


def macro(value: object) -> Macro:
    source = text(value).lower()
    tokens = re.findall(r"\w+|\S", source)[::-1]
    if len(tokens) > _MAX_TOKENS:
        raise ValueError(f"an expression has at most {_MAX_TOKENS} words and brackets")
    inputs: list[int] = []

    def accept(token: str) -> bool:
        return tokens[-1:] == [token] and bool(tokens.pop())

    def wrong(expected: str) -> ValueError:
        return ValueError(f"{source!r}: expected {expected}, found {repr(tokens[-1]) if tokens else 'the end'}")

    def chain(word: str, operand: Callable[[], Logic], combine: Callable[..., bool]) -> Logic:
        parts = [operand()]
        while accept(word):
            parts.append(operand())
        return parts[0] if len(parts) == 1 else lambda state: combine(part(state) for part in parts)

    def either() -> Logic:
        return chain("or", lambda: chain("and", single, all), any)

    def single() -> Logic:
        if accept("not"):
            inner = single()
            return lambda state: not inner(state)
        if accept("("):
            inner = either()
            if not accept(")"):
                raise wrong("a closing bracket")
            return inner
        if not (tokens and re.fullmatch(r"i[0-9]{1,2}", tokens[-1])):
            raise wrong("an input like i0, not, or a bracket")
        inputs.append(port := int(tokens.pop()[1:]))
        return lambda state: bool(state >> port & 1)

    logic = either()
    if tokens:
        raise wrong("and, or, or the end")
    return Macro(source, max(inputs), logic)
