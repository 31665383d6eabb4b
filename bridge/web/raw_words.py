"""Data as the device gave it, and how a point's would read in each word order."""

import attrs

from bridge.observe.health import Record
from bridge.settings.layout_list import order_name
from bridge.values.kinds import ORDERS
from bridge.values.layout import Layout
from bridge.values.points import Point
from bridge.web.ends import spell
from protocols import bits
from protocols.adapter import Notation
from protocols.model import Fault, Read


def cells(read: Read, data: bytes, notation: Notation, *, most: int, start: int | None = None) -> list[Record]:
    """Up to `most` words of a read's data, from the bit `start` on. Where it is not whole words, they are bits."""
    size = 1 if read.area.grain == 1 or read.start % 16 or read.size % 16 else 16
    skipped = 0 if start is None else (start - read.start) // size * size
    found = []
    for offset in range(skipped, read.size, size)[:most]:
        value = bits.to_int(bits.take(data, offset, size))
        address = spell(Read(read.area, read.start + offset, size), notation)
        found.append({"at": address, "hex": f"{value:04X}" if size == 16 else str(value), "decimal": value})
    return found


def _reading(point: Point, data: bytes) -> Record:
    value = point.decode(data)
    if isinstance(value, Fault):
        return {"value": None, "why": value.detail}
    return {"value": " ".join(filter(None, point.for_people(value)))}


def orders(point: Point, data: bytes) -> list[Record]:
    """Each order that the point's type can have, with the `swap` that chooses it. Bits have none."""
    layout = point.layout
    if layout.width:
        return []
    swaps = ["none", "bytes"] if layout.size == 16 or layout.is_text else [order.upper() for order in ORDERS]
    found = []
    for swap in swaps:
        other = Layout.of(layout.kind, point.address.area, swap.lower(), layout.encoding)
        in_force = layout.has_order_of(other)
        # The marks for "no reading" are bytes in the order in force, and mean nothing in another.
        tried = point if in_force else attrs.evolve(point, layout=other, invalid=None)
        found.append({"order": order_name(other) or "AB", "swap": swap, "in_force": in_force} | _reading(tried, data))
    return found
