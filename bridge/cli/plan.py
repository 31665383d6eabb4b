"""The plan of each link, as `check` prints it: a screenful, however large the plant."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

from bridge.observe.columns import aligned
from bridge.observe.logs import printable
from bridge.observe.wording import first_few
from bridge.settings.checks import busload
from bridge.settings.checks.busload import LinkPlan
from bridge.settings.config import Config
from bridge.traffic.planner import ASSUMED_TURNAROUND, NETWORK_TRIP
from bridge.transfers.spec import TransferSpec
from protocols.options import show_duration

_LOAD_COLUMNS = ("link", "load", "every", "reads", "writes", "time")
_COMMAND_COLUMNS = ("command waits", "if a unit is dead", "behind writes")
_ESTIMATE = "The load is an estimate. The console's status shows the measured load of a serial line."
_MOST_NETWORK_LINKS, _MOST_PERIODS = 10, 6
_Figures = tuple[tuple[str, ...], ...]  # a link's rows, without its name


def lines(config: Config, *, short: bool = False) -> list[str]:
    """The short form gives the waits of a command only for the links that may carry one."""
    plans = busload.plan_links(config.transfers, config.subscriptions, config.devices, handshakes=config.handshakes)
    if not plans:
        return []
    routed = {route.source.name for route in config.routes}
    commanded = _commanded(config) if short else config.devices.keys()
    serial = [plan for plan in plans if plan.devices[0].link.serial]
    network = [plan for plan in plans if not plan.devices[0].link.serial]
    notes = [*_overloads(serial), *_savings(serial, network), _assumptions(bool(serial), bool(network))]
    rows = [row for plan in serial for row in _rows(str(plan.devices[0].link), _figures(plan, routed, commanded))]

    alike: dict[_Figures, list[LinkPlan]] = defaultdict(list)
    for plan in sorted(network, key=LinkPlan.load, reverse=True):
        alike[_figures(plan, routed, commanded)].append(plan)
    for figures, (first, *others) in list(alike.items())[:_MOST_NETWORK_LINKS]:
        link = first.devices[0].link
        rows += _rows(f"{link} and {len(others)} alike" if others else str(link), figures)
    if rest := [plan for group in list(alike.values())[_MOST_NETWORK_LINKS:] for plan in group]:
        notes.insert(0, f"Network links not shown: {len(rest)}, none with a load above {rest[0].load():.0%}.")
    if short:
        notes.append(_ESTIMATE)
    has_waits = any(any(row[len(_LOAD_COLUMNS) :]) for row in rows)
    columns = _LOAD_COLUMNS + _COMMAND_COLUMNS if has_waits else _LOAD_COLUMNS
    return [*aligned(columns, [row[: len(columns)] for row in rows]), *map(printable, notes)]


def show_time(seconds: float) -> str:
    return f"{seconds * 1000:.0f} ms" if seconds < 0.9995 else f"{seconds:.2f} s"


def _commanded(config: Config) -> set[str]:
    """The devices that may get a command. A writable point may get one from MQTT, OPC UA or the page."""
    return {
        *(route.source.name for route in config.routes if not route.read_only),
        *(transfer.target.name for transfer in config.transfers if not _copies_a_reading(transfer)),
        *(name for name, device in config.devices.items() if any(point.writable for point in device.points)),
    }


def _copies_a_reading(spec: TransferSpec) -> bool:
    """A file does not say which transfers are commands, so any sign of one counts."""
    if not spec.source.point or spec.source.point.writable or spec.target.point or spec.handshake:
        return False
    return spec.keys.write == "always" and spec.fallback is None and spec.on_exit is None


def _figures(plan: LinkPlan, routed: Collection[str], commanded: Collection[str]) -> _Figures:
    periods = sorted({each.every for each in (*plan.reads, *plan.writes)})
    groups = [
        ("record" if every == busload.PER_RECORD else show_duration(every), {every})
        for every in periods[:_MOST_PERIODS]
    ]
    if len(periods) > _MOST_PERIODS:
        groups[-1] = "slower", set(periods[_MOST_PERIODS - 1 :])
    cycles = []
    for label, within in groups:
        reads, writes = ([each for each in kind if each.every in within] for kind in (plan.reads, plan.writes))
        cycles.append((label, str(len(reads)), str(len(writes)), show_time(sum(map(plan.seconds, reads + writes)))))
    waits = "", "", ""
    if any(device.name in commanded for device in plan.devices):
        live, dead, queue = plan.waits(routed)
        waits = show_time(live), show_time(dead), f"+ {show_time(queue)}" if queue else ""
    first = f"{plan.load():.0%}", *cycles[0], *waits
    return first, *(("", *cycle, "", "", "") for cycle in cycles[1:])


def _rows(name: str, figures: _Figures) -> list[list[str]]:
    return [[name if at == 0 else "", *row] for at, row in enumerate(figures)]


def _overloads(serial: list[LinkPlan]) -> Iterator[str]:
    for plan in serial:
        if plan.load() > 1:
            yield f"{plan.devices[0].link} cannot keep up, so cycles will be skipped."


def _savings(serial: list[LinkPlan], network: list[LinkPlan]) -> Iterator[str]:
    for plan in serial:
        auto, names = plan.with_auto()
        if names:
            yield f"{_saving(names, [(plan, auto)])}, and the load from {plan.load():.0%} to {auto.load():.0%}."
    gains = [(plan, *found) for plan in network if (found := plan.with_auto())[1]]
    if gains:
        names = [name for _, _, own in gains for name in own]
        yield f"{_saving(names, [(plan, auto) for plan, auto, _ in gains])}."


def _saving(names: list[str], changes: Sequence[tuple[LinkPlan, LinkPlan]]) -> str:
    before, after = (sum(len(plan.reads) for plan in plans) for plans in zip(*changes, strict=True))
    return f'max_hole = "auto" on {first_few(names)} would cut the reads from {before} to {after}'


def _assumptions(serial: bool, network: bool) -> str:
    assumed = []
    if serial:
        assumed.append("each byte takes its time at the line's baud rate")
        assumed.append(f"a serial device's turnaround is {show_time(ASSUMED_TURNAROUND)}")
    if network:
        assumed.append(f"a network transaction takes {show_time(NETWORK_TRIP)}")
    return f"Assumed: {'; '.join(assumed)}; every value changes."
