"""`check --csv layout`: where each point lies on the far side, for whoever programs the PLC or the SCADA."""

import csv
import io
from collections.abc import Iterator, Sequence

from bridge.routing.spec import RouteSpec
from bridge.settings.config import Config
from bridge.settings.describe import text_order
from bridge.settings.maps import show_cell
from bridge.transfers.spec import TransferSpec
from bridge.values.layout import Layout

COLUMNS = (
    "name",
    "address",
    "type",
    "unit",
    "order",
    "access",
    "scale",
    "offset",
    "unit_id",
    "status",
    "comment",
    "encoding",
    "states",
    "bridge_does",  # "access" is the far side's view, so a word that the bridge writes has the access "read".
)


def order_name(layout: Layout) -> str:
    if layout.is_text:
        return text_order(layout)
    if layout.size <= 16:
        return "BA" if layout.bytes_swapped else ""
    if layout.high_word_first:
        return "BADC" if layout.bytes_swapped else "ABCD"
    return "DCBA" if layout.bytes_swapped else "CDAB"


def _records(spec: RouteSpec | TransferSpec) -> Iterator[dict[str, object]]:
    reads = spec.source.point is not None
    near, far = (spec.source, spec.target) if reads else (spec.target, spec.source)
    if not (near.point and spec.conversion):
        return
    converted = spec.conversion.target if reads else spec.conversion.source
    layout = far.point.layout if far.point else converted
    is_scalable = not (layout.is_text or near.point.layout.kind == "bool")
    record: dict[str, object] = {
        "name": near.text,
        "address": far.text,
        "type": "u16" if layout.kind == "bool" and not layout.width else layout.kind,
        "unit": near.point.unit,
        "order": order_name(layout),
        "access": "read" if reads else "write",
        "scale": spec.keys.scale if is_scalable and spec.keys.scale != 1 else "",
        "offset": spec.keys.offset if is_scalable and spec.keys.offset else "",
        "comment": near.point.comment,
        "encoding": layout.encoding,
        "states": ";".join(map("=".join, near.point.states.listed.items())) if near.point.states else "",
    }
    if isinstance(spec, RouteSpec):
        access = "read" if spec.read_only else "read and write"
        yield record | {"access": access, "unit_id": spec.keys.unit or "", "bridge_does": "serves"}
    else:
        yield record | {
            "status": spec.status.text if spec.status else "",
            "bridge_does": "writes" if reads else "reads",
        }


def rows(config: Config) -> Iterator[Sequence[str]]:
    yield COLUMNS
    specs: list[RouteSpec | TransferSpec] = [*config.routes, *config.transfers]
    for record in (record for spec in specs for record in _records(spec)):
        yield [show_cell(record.get(name, "")) for name in COLUMNS]


def write(config: Config) -> str:
    out = io.StringIO()
    csv.writer(out).writerows(rows(config))
    return out.getvalue()
