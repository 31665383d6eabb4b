"""Combines a row's type, order and scale with those of the points that it names, into one `Conversion`."""

from fractions import Fraction

from bridge.devices.base import Place
from bridge.devices.mapping import RangeKeys
from bridge.points.scaled import EXACT
from bridge.values.kinds import size_of, string_length
from bridge.values.layout import Conversion, Layout
from protocols.options import OptionError

BIT = Layout("bool", width=1)


def given(keys: RangeKeys) -> list[str]:
    """The keys that ask for a conversion."""
    values = {
        "type": keys.type,
        "as": keys.as_,
        "swap": keys.swap != "none",
        "as_swap": keys.as_swap != "none",
        "scale": keys.scale != 1,
        "offset": keys.offset,
    }
    return [name for name, is_given in values.items() if is_given]


def _is_number(kind: str) -> bool:
    return kind != "bool" and not string_length(kind)


def _checked(conversion: Conversion) -> Conversion:
    if (conversion.source.is_text or conversion.target.is_text) and not conversion.keeps_numbers:
        raise OptionError("as", "a string goes only to a string of its own length, with no scale")
    return conversion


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
    new = keys.as_ or old
    for name, kind, swap in (("swap", old, keys.swap), ("as_swap", new, keys.as_swap)):
        if swap in ("words", "both") and size_of(kind) == 16:
            raise OptionError(name, f'{kind} is one word, so it has none to swap; set the type, or use "bytes"')
    layouts = Layout.of(old, source.at.area, keys.swap), Layout.of(new, target.at.area, keys.as_swap)
    return _checked(Conversion(*layouts, keys.scale, keys.offset))


def of_points(keys: RangeKeys, source: Place, target: Place, *, in_block: bool) -> Conversion:
    """The conversion for a row with a point at one end or both.

    In a block, the row's type and scale apply only to the numbers, and leave bits and strings as they are.
    """
    old, new = source.point, target.point
    for point, names in ((old, ("type", "swap")), (new, ("as", "as_swap"))):
        if point and (name := next((each for each in given(keys) if each in names), None)):
            other = {"type": "as", "swap": "as_swap", "as": "type", "as_swap": "swap"}[name]
            raise OptionError(name, f"a point brings its own; for the other end, write {other}")
    if not keys.scale:
        raise OptionError("scale", "a scale of 0 loses every value; use another")
    point = old or new
    assert point
    row_applies = not in_block or _is_number(point.layout.kind)

    def far(place: Place, kind: str | None, swap: str) -> Layout:
        if place.at.is_bit and point.layout.kind != "bool":
            raise OptionError("from", f"{place.text} is a bit, but {point.name} is {point.layout.kind}; name a word")
        if place.at.is_bit:
            return BIT
        return Layout.of(kind if kind and row_applies else point.travels_as, place.at.area, swap)

    scale, offset = (keys.scale, keys.offset) if row_applies else (Fraction(1), Fraction(0))
    if old and old.is_scaled:
        scale, offset = old.scale * scale, old.offset * scale + offset
    if new and new.is_scaled and not new.scale_from:
        scale, offset = scale / new.scale, (offset - new.offset) / new.scale
    source_layout = old.layout if old else far(source, keys.type, keys.swap)
    if not new:
        target_layout = far(target, keys.as_, keys.as_swap)
    elif new.scale_from:  # Its value is encoded later, when the scale factor has been read.
        target_layout = EXACT
    else:
        target_layout = new.layout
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
    if new.kind == "f32" and old.size > 24 and old.kind != "f32":
        return 'f32 keeps only 7 digits; as = "f64" keeps 15'
    if not new.is_float and (fractions or (old.is_float and keys.scale == 1)):
        return f'the decimals are rounded away in {new.kind}; use as = "f32", or a larger scale'
    return None
