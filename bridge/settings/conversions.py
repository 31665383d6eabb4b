"""Combines a row's type, order and scale with those of the points that it names, into one `Conversion`."""

from fractions import Fraction

import attrs

from bridge.devices.base import Place
from bridge.devices.mapping import RangeKeys
from bridge.points.scaled import EXACT
from bridge.values.conversion import Conversion
from bridge.values.kinds import size_of, string_length, travels_as
from bridge.values.layout import BIT, Layout
from bridge.values.text import unit_size
from protocols.options import OptionError

# Each key that describes the `from` end, with its twin for the other end.
_TWINS = {"type": "as", "swap": "as_swap", "encoding": "as_encoding"}


def given(keys: RangeKeys) -> list[str]:
    """The keys that ask for a conversion."""
    values = {
        "type": keys.type,
        "as": keys.as_,
        "swap": keys.swap != "none",
        "as_swap": keys.as_swap != "none",
        "scale": keys.scale != 1,
        "offset": keys.offset,
        "encoding": keys.encoding,
        "as_encoding": keys.as_encoding,
    }
    return [name for name, is_given in values.items() if is_given]


def _is_number(kind: str) -> bool:
    return kind != "bool" and not string_length(kind)


def _checked(conversion: Conversion) -> Conversion:
    old, new = conversion.source, conversion.target
    if not (old.is_text or new.is_text) or conversion.keeps_numbers:
        return conversion
    if not (old.is_text and new.is_text) or conversion.scale != 1 or conversion.offset:
        raise OptionError("as", "a string goes only to a string, with no scale")
    if not (old.encoding or new.encoding or old.kind == new.kind):
        raise OptionError("as", "a string goes only to a string of its own length, unless it has an encoding")
    return conversion


def _layout(kind: str, place: Place, swap: str, encoding: str, encoding_key: str) -> Layout:
    try:
        return Layout.of(kind, place.at.area, swap, encoding)
    except ValueError as error:
        raise OptionError(encoding_key, str(error)) from None


def of_addresses(keys: RangeKeys, source: Place, target: Place) -> Conversion | None:
    """The conversion between two plain addresses, or None if the data is copied as it is."""
    asked = given(keys)
    if not asked or (source.at.is_bit and asked == ["type"] and keys.type == "bool"):
        return None
    if source.at.is_bit:
        raise OptionError(asked[0], "bits are not converted; remove it")
    if not keys.scale:
        raise OptionError("scale", "a scale of 0 loses every value; use another")
    old = keys.type or "u16"
    new = keys.as_ or travels_as(old)
    for name, kind, swap in (("swap", old, keys.swap), ("as_swap", new, keys.as_swap)):
        if swap in ("words", "both") and size_of(kind) == 16:
            raise OptionError(name, f'{kind} is one word, so it has none to swap; set the type, or use "bytes"')
    if keys.as_encoding and not keys.encoding and string_length(old):
        raise OptionError("as_encoding", "set encoding too, to say how the from side holds the text")
    layouts = (
        _layout(old, source, keys.swap, keys.encoding, "encoding"),
        _layout(new, target, keys.as_swap, keys.as_encoding or keys.encoding, "as_encoding"),
    )
    return _checked(Conversion(*layouts, keys.scale, keys.offset))


def _as_target(new: Layout, old: Layout) -> Layout:
    """A string point with no encoding takes another point's bytes as they are, since nothing says that it wants UTF-8.

    UTF-16 and UTF-32 are encoded anew, since their zero bytes would end the text.
    """
    if new.kind == old.kind and not (new.encoding or new.unknown_encoding) and unit_size(old.codec) == 1:
        return attrs.evolve(new, encoding=old.encoding, codec=old.codec)
    return new


def of_points(keys: RangeKeys, source: Place, target: Place, *, in_block: bool) -> Conversion:
    """The conversion for a row with a point at one end or both.

    In a block, the row's type and scale apply only to the numbers, and its encoding only to the strings.
    """
    old, new = source.point, target.point
    for point, twins in ((old, _TWINS), (new, {twin: name for name, twin in _TWINS.items()})):
        if point and (name := next((each for each in given(keys) if each in twins), None)):
            raise OptionError(name, f"a point brings its own; for the other end, write {twins[name]}")
    if not keys.scale:
        raise OptionError("scale", "a scale of 0 loses every value; use another")
    point = old or new
    assert point
    row_applies = not in_block or _is_number(point.layout.kind)

    def far(place: Place, kind: str | None, swap: str, encoding: str, encoding_key: str) -> Layout:
        if place.at.is_bit and point.layout.kind != "bool":
            raise OptionError("from", f"{place.text} is a bit, but {point.name} is {point.layout.kind}; name a word")
        if place.at.is_bit:
            return BIT
        kind = kind if kind and row_applies else point.travels_as
        if string_length(kind):
            encoding = encoding or point.layout.encoding
        elif in_block:
            encoding = ""
        layout = _layout(kind, place, swap, encoding, encoding_key)
        if layout.is_text and not encoding:  # It holds the text as the point does, whatever that way is.
            return attrs.evolve(layout, unknown_encoding=point.layout.unknown_encoding)
        return layout

    scale, offset = (keys.scale, keys.offset) if row_applies else (Fraction(1), Fraction(0))
    if old and old.is_scaled:
        scale, offset = old.scale * scale, old.offset * scale + offset
    if new and new.is_scaled and not new.scale_from:
        scale, offset = scale / new.scale, (offset - new.offset) / new.scale
    source_layout = old.layout if old else far(source, keys.type, keys.swap, keys.encoding, "encoding")
    if not new:
        target_layout = far(target, keys.as_, keys.as_swap, keys.as_encoding, "as_encoding")
    elif new.scale_from:  # Its value is encoded later, when the scale factor has been read.
        target_layout = EXACT
    else:
        target_layout = _as_target(new.layout, old.layout) if old else new.layout
    return _checked(
        Conversion(
            source_layout,
            target_layout,
            scale,
            offset,
            old.invalid if old else None,
            old.exponent if old else None,
            clamps=not new,  # A value for a point is never clamped: the limit could be full speed, or another command.
        )
    )


def lost_digits(keys: RangeKeys, source: Place, target: Place, conversion: Conversion | None) -> str | None:
    """If the conversion loses digits, why and how to avoid it.

    A write to a point is not reported, since its nearest step is all that the point can hold.
    """
    if not conversion or conversion.keeps_numbers or target.point:
        return None
    old, new = conversion.source, conversion.target
    fractions = conversion.scale.denominator > 1 or conversion.offset.denominator > 1 or bool(conversion.exponent)
    if not source.point:
        if keys.as_ or new.is_float or not fractions:
            return None
        return f'the scaled value is rounded to a whole {new.kind}; add as = "f32" to keep its decimals'
    is_exact = old.kind == "f32" or (old.kind in ("u24", "i24") and conversion.scale == 1 and not conversion.offset)
    if new.kind == "f32" and old.size > 24 and not is_exact:
        return 'f32 keeps only 7 digits; as = "f64" keeps 15'
    if not new.is_float and (fractions or (old.is_float and keys.scale == 1)):
        return f'the decimals are rounded away in {new.kind}; use as = "f32", or a larger scale'
    return None
