"""Decoding by blocks gives exactly what decoding point by point gives."""

import random
import struct
from fractions import Fraction
from types import SimpleNamespace

from hypothesis import given, settings
from hypothesis import strategies as st

from bridge.mqtt.payloads import Composer, Sample, SpoolEntry
from bridge.points.reading import Round, decode
from bridge.values import kinds
from bridge.values.block import shortest_f32s
from bridge.values.layout import Layout, shortest
from bridge.values.marks import Marks
from bridge.values.points import Point
from protocols.model import Address, Area, Cause, Fault

AREA = Area("hr", 1 << 20, 16, high_word_first=True)
SCALES = [Fraction(each) for each in ("1", "1", "1", "0.1", "-3", "1/3", "1e305", "2.5e-320")]
OFFSETS = [Fraction(each) for each in ("0", "0", "0", "-273.15", "40")]
FACTOR = Point("factor", Address(AREA, 0), Layout.of("i16", AREA))
KINDS = [*kinds.NUMBERS, "bool", "string(5)"]


class ProtocolFault(Fault):
    """Protocols have kinds of their own."""


def any_point(rng, number, layouts):
    layout = rng.choice(layouts)
    if layout.is_text or layout.kind == "bool":
        return Point(f"p{number}", FACTOR.address, layout)
    marks = rng.choice([None, None, "0", "0x1..0xF", "nan" if layout.is_float else "1..9"])
    factor = FACTOR if rng.random() < 0.1 else None
    invalid = marks and Marks.parse(marks, layout)
    return Point(f"p{number}", FACTOR.address, layout, rng.choice(SCALES), rng.choice(OFFSETS), factor, invalid)


def any_result(rng, point, failing):
    if rng.random() < failing:
        return rng.choice([Fault, ProtocolFault])(rng.choice(list(Cause)), "no")
    layout, size = point.layout, (point.layout.size + 7) // 8
    data = rng.choice([rng.randbytes(size)] * 4 + [bytes(size), b"\xff" * size, b"\x01".ljust(size, b"\0")])
    if layout.width:
        data = bytes([data[0] & (1 << layout.width) - 1])
    elif layout.is_float and rng.random() < 0.6:
        data = layout.pack([rng.choice([-0.0, float("inf"), 0.1, rng.uniform(-1, 1) * 10 ** rng.randint(-5, 8)])])
    return data + (FACTOR.layout.pack([rng.randint(-3, 11)]) if point.scale_from else b"")


@settings(max_examples=80, deadline=None)
@given(st.integers(), st.sampled_from([1, 7, 100, 230]), st.sampled_from([1, 3, 30]), st.sampled_from([0, 0, 0.01, 1]))
def test_a_round_has_the_readings_and_the_bytes_of_its_points_one_by_one(seed, count, variety, failing):
    rng = random.Random(seed)
    layouts = [Layout.of(rng.choice([*KINDS, *["f32"] * 5]), AREA, rng.choice(kinds.ORDERS)) for _ in range(variety)]
    layouts += [Layout("u16", width=5), Layout("bool", width=1)] if variety > 3 else []
    points = [any_point(rng, number, layouts) for number in range(count)]
    results = [any_result(rng, point, failing) for point in points]
    expected = [decode(point, result, 5.0) for point, result in zip(points, results, strict=True)]
    round = Round("m", 5.0, points, results)
    assert [repr(each[1:]) for each in round] == [repr(each[1:]) for each in expected]  # 1 is not 1.0 here.

    sample = Sample()
    for values, bad in round.by_name():
        sample.add(values, bad)
    good = {each.point.name: each.value for each in expected if each.value is not None}
    bad = {each.point.name: each.quality.value for each in expected if each.value is None}
    assert SpoolEntry.of("m", 5.0, sample) == SpoolEntry.of("m", 5.0, Sample(good, bad))

    share = rng.random()
    changed = [at for at in range(count) if rng.random() < share]
    earlier = Round("m", 4.0, points, [b"" if at in changed else each for at, each in enumerate(results)])
    assert list(round.changes_since(earlier)) == [(at, expected[at]) for at in changed]


def test_an_f32_has_the_digits_that_printing_gives():
    rng = random.Random(1)
    edges = [10.0**power for power in range(-8, 12)] + [2.0**power for power in range(-149, 128)]
    patterns = [struct.unpack("I", struct.pack("f", each))[0] + step for each in edges for step in range(-1, 3)]
    patterns += [rng.randrange(0x38000000, 0x4A000000) | rng.getrandbits(1) << 31 for _ in range(30_000)]
    patterns += [rng.randrange(0x38000, 0x4A000) << 12 for _ in range(10_000)]  # Many of these end on a half.
    patterns += [rng.getrandbits(32) for _ in range(5_000)]
    values = struct.unpack(f"{len(patterns)}f", struct.pack(f"{len(patterns)}I", *patterns))
    assert list(map(repr, shortest_f32s(values))) == [repr(shortest(each, Layout("f32"))) for each in values]


@settings(max_examples=80, deadline=None)
@given(st.lists(st.floats(width=32), min_size=1, max_size=3), st.text(max_size=4))
def test_a_message_of_f32s_has_the_bytes_that_json_gives(numbers, name):
    layout, device = Layout("f32"), f"{name}%s"
    points = [Point(f'{name}%d"{at}', FACTOR.address, layout) for at in range(len(numbers))]
    sample = Sample(points=points)
    for values, bad in Round(device, 5.0, points, [layout.pack([each]) for each in numbers]).by_name():
        sample.add(values, bad)
    feed = SimpleNamespace(subscription=SimpleNamespace(every=1), outlets=[], is_bare=False, retain=False)
    entry = Composer(feed).entry(SimpleNamespace(device=device, stored=""), sample, 5.0, None)
    assert entry == SpoolEntry.of(device, 5.0, sample)
