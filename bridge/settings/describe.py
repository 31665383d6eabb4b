"""Routes and transfers in words, with both ends resolved."""

from bridge.devices.units import show_units
from bridge.routing.spec import RouteSpec
from bridge.settings.config import Config
from bridge.settings.maps import show_number
from bridge.settings.places import Directory
from bridge.transfers.spec import TransferSpec
from bridge.values.layout import Layout
from protocols.options import show_duration

ROUTE_COLUMNS = ("serve", "unit", "from", "count", "how", "name")
TRANSFER_COLUMNS = ("from", "to", "count", "how", "name")


def show_layout(layout: Layout) -> str:
    notes = [f"{'high' if layout.high_word_first else 'low'} word first"] * (layout.size > 16)
    notes += ["bytes swapped"] * layout.bytes_swapped + [f"{layout.width} bits"] * (layout.width > 1)
    if layout.is_text:
        notes = [f"first letter in the {'high' if layout.bytes_swapped else 'low'} byte"]
    return f"{layout.kind} ({', '.join(notes)})" if notes else layout.kind


def how(spec: RouteSpec | TransferSpec) -> str:
    notes = []
    if not spec.source.address:
        notes.append("whole unit")
    elif isinstance(spec, RouteSpec) and spec.is_padding:
        return "0, to align the next value"
    elif (conversion := spec.conversion) and (spec.source.point or spec.target.point):
        scale = f" x {float(conversion.scale):.12g}" * (conversion.scale != 1) + " x its factor" * bool(spec.also_read)
        offset = f" {'-' if conversion.offset < 0 else '+'} {float(abs(conversion.offset)):.12g}" * bool(
            conversion.offset
        )
        target = spec.target.point.layout if spec.target.point else conversion.target
        notes.append(f"{show_layout(conversion.source)}{scale}{offset} as {show_layout(target)}")
    elif conversion := spec.conversion:
        scale = f" x {show_number(conversion.scale)}" * (conversion.scale != 1)
        offset = f" + {show_number(conversion.offset)}".replace("+ -", "- ") * bool(conversion.offset)
        notes.append(
            show_layout(conversion.source)
            + f"{scale}{offset} as {show_layout(conversion.target)}" * (not conversion.keeps_bytes)
        )
    else:
        notes.append("bits" if spec.source.at.is_bit else "words")
    if isinstance(spec, RouteSpec):
        notes += ["read-only"] * spec.read_only
        notes += [f"cached for {show_duration(spec.keys.max_age)}"] * bool(spec.keys.max_age)
    else:
        notes.append(f"every {show_duration(spec.keys.every)}" + " on change" * (spec.keys.write == "on_change"))
        notes += [f"{spec.keys.on_fail or 'preset'} on failure"] * (spec.fallback is not None)
        notes += ["STOP is a failure"] * (spec.keys.on_plc_stop == "fail")
        notes += [f"{spec.keys.on_exit} on exit"] * (spec.on_exit is not None)
        notes += [
            f"{what} {place.text}" for what, place in (("status", spec.status), ("heartbeat", spec.heartbeat)) if place
        ]
    return ", ".join(notes)


class Describer:
    def __init__(self, config: Config) -> None:
        self.servers, self.devices = Directory("server", config.servers), Directory("device", config.devices)

    def record(self, spec: RouteSpec | TransferSpec) -> dict[str, str]:
        source_width, target_width = (spec.source_width, spec.target_width) if spec.count else (0, 0)
        is_padding = isinstance(spec, RouteSpec) and spec.is_padding
        record = {
            "source": spec.source.name,
            "target": spec.target.name,
            "from": "" if is_padding else self.devices.span(spec.source, spec.count * source_width),
            "count": str(spec.count or ""),
            "how": how(spec),
            "name": spec.keys.name,
            "comment": spec.keys.comment,
        }
        if isinstance(spec, TransferSpec):
            return record | {"to": self.devices.span(spec.target, spec.count * target_width)}
        unit = show_units(spec.keys.unit) if spec.keys.unit else "any"
        return record | {"serve": self.servers.span(spec.target, spec.count * target_width), "unit": unit}

    def rows(self, specs: list[RouteSpec] | list[TransferSpec], columns: tuple[str, ...]) -> list[list[str]]:
        return [[record[name] for name in columns] for record in map(self.record, specs)]
