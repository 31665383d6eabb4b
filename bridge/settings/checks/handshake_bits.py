"""Whether the bits of the handshakes lie clear of each other, and of the data."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from bridge.devices.base import Place
from bridge.devices.spec import DeviceSpec
from bridge.files.problems import Problems, Section
from bridge.handshakes.spec import KEYS, HandshakeSpec
from bridge.settings.places import Directory, named
from bridge.transfers.spec import TransferSpec
from bridge.transfers.target import Span, SpanIndex
from bridge.values.points import Point

Bit = tuple[str, Place, HandshakeSpec]  # A key, the bit that it names, and its handshake.
_IN_A_GROUP = "each unit of a group takes the next bit, so leave as many bits between the keys as there are units"
_IN_THE_RECORD = "lies in the record, so the target gets it too, always as 0; if that is not meant, lower the count"


def _span(devices: Directory, place: Place, size: int) -> Span:
    machine = getattr(devices[place.name], "machine", place.name)
    return Span((machine, None), place.at.area, place.at.start, place.at.start + size)


def check(
    handshakes: Sequence[HandshakeSpec], transfers: Sequence[TransferSpec], devices: Directory, problems: Problems
) -> None:
    """Each key of a table is reported once, however many units its group has."""

    def refuse(bit: Bit, why: str) -> None:
        key, place, spec = bit
        errors.setdefault((spec.locate(key), key), f"{key}: {place.text} {why}")

    errors: dict[tuple[str, str], str] = {}
    copied: dict[str, str] = {}
    users: dict[Span, list[Bit]] = defaultdict(list)
    for spec in handshakes:
        for key in KEYS:
            if place := getattr(spec, key):
                users[_span(devices, place, 1)].append((key, place, spec))
    for first, *others in users.values():
        for other in others:
            if {first[0], other[0]} != {"trigger"}:  # Several rows may follow one trigger, each with its own answer.
                one, two = (first, other) if other[0] == "trigger" else (other, first)
                refuse(one, _why_shared(one[2], two))
    index = SpanIndex(users.items())
    for row in transfers if users else ():
        for place, size, what in _data(row):
            for bit in (bit for _, bits in index.overlapping(_span(devices, place, size)) for bit in bits):
                is_own = bit[2] is row.handshake
                if what == "source" and is_own and bit[0] != "trigger":
                    copied[bit[2].locate(bit[0])] = f"{bit[0]}: {bit[1].text} {_IN_THE_RECORD}"
                elif what == "target" and is_own and bit[0] == "trigger":
                    refuse(bit, f"lies in {place.text}, so the copy would write its own trigger; move one of them")
                elif what != "source" and bit[0] != "trigger":
                    refuse(bit, f"is also written as the {what} {place.text} ({row.locate(None)}); move one of them")
    for (where, _), message in errors.items():
        problems.error(where, message)
    for where, message in copied.items():
        problems.warn(where, message)
    _warn_of_shared_words(users, devices, problems)


def warn_of_writable(
    handshakes: Sequence[HandshakeSpec],
    writable: Sequence[tuple[Section, tuple[str, ...], tuple[Point, ...]]],
    devices: Directory,
) -> None:
    """A client that sets `done` makes the PLC drop a record that nobody has taken. Each table is reported once."""
    answers: list[Bit] = [
        (key, place, spec) for spec in handshakes for key in ("done", "failed") if (place := getattr(spec, key))
    ]
    index = SpanIndex((_span(devices, bit[1], 1), bit) for bit in answers)
    for section, names, points in writable if answers else ():
        spans = ((point, _span(devices, named(name, point), point.read.size)) for name in names for point in points)
        if found := next(((point, bit) for point, span in spans for _, bit in index.overlapping(span)), None):
            point, (key, place, spec) = found
            section.warn(
                "writable",
                f"writable: a client that writes {point.name} changes {place.text}, the {key} bit of a handshake"
                f" ({spec.locate(None)}), and the PLC takes that for the bridge's answer; leave this point out",
            )


def _why_shared(spec: HandshakeSpec, other: Bit) -> str:
    key, _, owner = other
    if owner is spec:
        return f"is also its {key}; give each a bit of its own"
    if owner.locate(None) == spec.locate(None):
        return f"is also the {key} of another unit; {_IN_A_GROUP}"
    return f"is also the {key} of another row ({owner.locate(None)}); give each a bit of its own"


def _data(row: TransferSpec) -> Iterator[tuple[Place, int, str]]:
    yield row.source, row.read.size, "source"
    yield row.target, row.target_size, "target"
    if row.status:
        yield row.status, 1, "status"
    if row.heartbeat:
        yield row.heartbeat, 16, "heartbeat"


def _warn_of_shared_words(users: dict[Span, list[Bit]], devices: Directory, problems: Problems) -> None:
    """A bit that is changed by a read and a write of its word can undo what the PLC did to a neighbour meanwhile."""
    triggers: dict[object, list[Bit]] = defaultdict(list)
    answers: list[tuple[object, Bit]] = []
    for span, bits in users.items():
        word = span.machine, span.area, span.start // 16
        triggers[word] += [bit for bit in bits if bit[0] == "trigger"]
        answers += [(word, bit) for bit in bits if bit[0] != "trigger"]
    warnings: dict[str, str] = {}
    for where, (key, place, spec) in answers:
        other = next((bit[1] for bit in triggers[where] if bit[1] != spec.trigger), None)
        device = devices[place.name]
        if other and isinstance(device, DeviceSpec) and not next(device.driver.write(place.write(1, b"\1"))).writes:
            warnings.setdefault(
                spec.locate(None),
                f"{key}: {place.text} is set by a read and a write of its register, which can undo a change of the"
                f" trigger {other.text}; keep the triggers in a register of their own, or set mask_write",
            )
    for line, message in warnings.items():
        problems.warn(line, message)
