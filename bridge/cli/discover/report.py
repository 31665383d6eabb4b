"""The findings as text. All but the device tables is comment, so the whole output is a config file."""

import textwrap
from collections import defaultdict
from collections.abc import Iterator

import tomlkit

from bridge.cli.discover.findings import Findings, FoundUnit
from bridge.cli.discover.scope import Scope, Setting
from bridge.devices.units import show_units
from bridge.observe.columns import aligned
from bridge.observe.wording import span

_WIDTH = 110
_SLOW = 0.5  # A device's default timeout of 1 s leaves too little room for a longer turnaround.


def as_json(findings: Findings) -> list[dict[str, object]]:
    return [
        {"baud": setting.baud, "format": setting.format, "unit": found.unit}
        for setting in findings.settings
        for found in findings.at(setting)
    ]


def _row(scope: Scope, found: FoundUnit) -> list[str]:
    said = "answers"
    if found.refusal:
        said += f", but refuses {scope.spec.show(scope.probe)} with {found.refusal.detail}"
    if found.profiles:
        said += f"; plausible as {' or '.join(found.profiles)}"
    elif found.answers_anything:
        said += "; it has values at any address, so no profile is named"
    return [f"unit {found.unit}", str(found.setting), span(found.turnaround, " "), said]


def warnings(scope: Scope, findings: Findings) -> Iterator[str]:
    for found in findings.units.values():
        if found.answers_twice:
            yield f"Unit {found.unit} answers twice at {found.setting}: two devices have this id. Change one."
    garbled: dict[int, Setting] = {}
    for setting, unit in sorted(findings.garbled, key=lambda each: scope.settings.index(each[0])):
        if setting.baud not in findings.bauds_of(unit):
            garbled.setdefault(unit, setting)
    for unit, setting in sorted(garbled.items()):
        yield f"Unit {unit} gives garbled replies at {setting}: two devices may have this id. Connect one at a time."
    if late := [unit for unit in findings.unconfirmed if not findings.bauds_of(unit)]:
        yield f"A late reply came from unit {show_units(late)}, and none when it was asked again. Raise --timeout."
    if (slowest := max((each.turnaround for each in findings.units.values()), default=0)) > scope.wait:
        yield f"A unit took {span(slowest, ' ')} to answer. To find all so slow, use --timeout {span(1.5 * slowest)}."
    if findings.ignores_speed:
        yield "This port gives the same answers at any speed, so the speed shown may not be the device's own."
    if any(setting.format in ("8N1", "8N2") for setting in findings.settings):
        yield "Most devices answer in both 8N1 and 8N2, so the stop bits shown may not be their own."


def _by_ids(scope: Scope, ids: dict[Setting, set[int]]) -> list[str]:
    """Like "id 1-12 at 9600, 19200 in 8N1, 8E1". Settings with the same ids share an entry."""
    formats: dict[tuple[str, int], list[str]] = defaultdict(list)
    for setting in scope.settings:
        if units := ids.get(setting):
            shown = show_units(units)
            name = f"{len(units)} ids" if shown.count(" ") > 3 else f"id {shown}"
            formats[name, setting.baud].append(setting.format)
    bauds: dict[tuple[str, str], list[str]] = defaultdict(list)
    for (name, baud), each in formats.items():
        bauds[name, ", ".join(each)].append(str(baud))
    return [f"{name} at {', '.join(speeds)} in {in_formats}" for (name, in_formats), speeds in bauds.items()]


def coverage(scope: Scope, findings: Findings) -> Iterator[str]:
    if asked := _by_ids(scope, findings.asked):
        yield f"Searched fully, for {scope.spec.protocol}: {'; '.join(asked)}."
    swept = {setting: ids for setting, ids in findings.swept.items() if not ids <= findings.asked.get(setting, set())}
    if swept:
        yield f"Tried quickly, which can miss a unit: {'; '.join(_by_ids(scope, swept))}."
    if asked or swept:
        yield (
            "Nothing else was searched; use --bauds and --units to look elsewhere. A unit that takes over "
            f"{span(scope.wait, ' ')} to answer may be missed; use --timeout to wait longer."
        )


def _table(scope: Scope, findings: Findings, found: FoundUnit) -> list[str]:
    keys: dict[str, object] = {"protocol": scope.spec.protocol, "serial": scope.spec.link.serial}
    keys |= {"baud": found.setting.baud, "format": found.setting.format, "unit": found.unit}
    if findings.echoes:
        keys["echo"] = True
    if found.turnaround > _SLOW:
        keys["timeout"] = f"{2 * found.turnaround:.1f}s"
    if found.profiles:
        keys["profile"] = found.profiles[0]
    lines = [f"[device.unit{found.unit}]", *tomlkit.dumps(keys).rstrip("\n").split("\n")]
    if scope.spec.protocol == "xgt-cnet":
        lines.append('cpu = "xgk"  # This is a guess. Set the PLC\'s own family: bit addresses depend on it.')
    return lines


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, _WIDTH, initial_indent="# ", subsequent_indent="# ", break_on_hyphens=False)


def as_toml(scope: Scope, findings: Findings) -> str:
    settings = sorted(findings.settings, key=lambda setting: -len(findings.at(setting)))
    rows = [_row(scope, found) for each in settings for found in findings.at(each)]
    lines = [f"# {row}" for row in aligned((), rows)]
    for note in (*warnings(scope, findings), *coverage(scope, findings)):
        lines += _comment(note)
    for setting in settings:
        mark = ""
        if setting != settings[0]:
            mark = "# "
            lines += ["", f"# A line has one speed and format. Set the units below to {settings[0]}, or move them."]
        for found in findings.at(setting):
            lines += ["", *(mark + line for line in _table(scope, findings, found))]
    return "\n".join(lines)
