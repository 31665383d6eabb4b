"""Runs a search, and prints what it found however it ends."""

import json
import sys

import rich.progress
import trio
from rich.console import Console

from bridge.cli.discover import report
from bridge.cli.discover.findings import Findings
from bridge.cli.discover.line import Line, Opener, open_port
from bridge.cli.discover.scope import Scope, read_scope
from bridge.cli.discover.search import Progress, Search
from bridge.links.link import LinkError


async def search(scope: Scope, findings: Findings, progress: Progress, opener: Opener = open_port) -> None:
    async with trio.open_nursery() as nursery:
        line = Line(scope, nursery, opener)
        try:
            await Search(scope, line, findings, progress).run()
        finally:
            line.close()


def _print(scope: Scope, findings: Findings, as_json: bool) -> None:
    if as_json:
        print(json.dumps(report.as_json(findings)), flush=True)
        for note in (*report.warnings(scope, findings), *report.coverage(scope, findings)):
            print(note, file=sys.stderr)
    elif text := report.as_toml(scope, findings):
        print(text, flush=True)


async def discover(
    port: str, protocol: str, units: str | None, bauds: str | None, timeout: str | None, as_json: bool
) -> None:
    scope, findings = read_scope(port, protocol, units, bauds, timeout), Findings()
    bar = rich.progress.Progress(
        rich.progress.BarColumn(20),
        rich.progress.TimeElapsedColumn(),
        rich.progress.TextColumn("{task.description}"),
        console=Console(stderr=True),
        transient=True,
        disable=not sys.stderr.isatty(),
    )
    task = bar.add_task("")

    def show(work: str, done: int, total: int) -> None:
        bar.update(task, description=f"{len(findings.units)} found. {work}", completed=done, total=total)

    try:
        with bar:
            await search(scope, findings, show)
    finally:
        _print(scope, findings, as_json)
    if not findings.units:
        raise LinkError(f"no unit was found on {port}; check power and wiring (try A and B swapped), and --protocol")
