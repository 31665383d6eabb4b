"""The commands. Each imports what it needs when it runs, so that `run` starts fast and stays small."""

import logging
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bridge.cli.exits import BAD_USAGE, FAILED, INTERRUPTED, exit_with
from bridge.cli.import_command import import_
from bridge.cli.user_command import user
from bridge.observe import logs
from bridge.values import kinds
from bridge.values.text import encoding as text_encoding
from protocols import __version__

if TYPE_CHECKING:
    from bridge.settings.config import Config

_URLS = """\b
URL is a protocol, a link, and any keys of a [device] table:
  xgt://192.0.2.10?cpu=xgk            xgt+udp://192.0.2.10
  modbus-tcp://192.0.2.20:502?unit=1  modbus-rtu://192.0.2.30:4001
  modbus-rtu:///dev/ttyUSB0?baud=19200&format=8E1&unit=17
  xgt-cnet:///dev/ttyUSB0?cpu=xgb&unit=0
  melsec://192.0.2.11:5000?cpu=fx5"""


def _load(path: Path) -> "Config":
    from bridge.files.problems import BadFile
    from bridge.settings.load import load

    try:
        return load(path)
    except BadFile as error:
        exit_with(BAD_USAGE, error)


def _run(function: Callable[..., Any], *arguments: object) -> None:
    import trio

    from bridge.files.problems import BadFile
    from bridge.links.link import LinkError
    from bridge.loop.clock import PlainClock

    def first(error: BaseException) -> BaseException:
        return first(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error

    try:
        trio.run(function, *arguments, clock=PlainClock())
    except BaseException as group:
        error = first(group)
        if isinstance(error, BadFile | LinkError):
            exit_with(BAD_USAGE if isinstance(error, BadFile) else FAILED, error)
        if isinstance(error, KeyboardInterrupt):
            sys.exit(INTERRUPTED)
        if isinstance(error, BrokenPipeError):
            raise error from None  # Click exits quietly on this error, but not on a group that holds it
        raise


def _link_options(command: Callable[..., None]) -> Callable[..., None]:
    for name, meaning in (
        ("timeout", 'How long to wait for a reply, like "500ms".'),
        ("format", "Data bits, parity and stop bits, like 8E1."),
        ("baud", "The serial line's speed."),
        ("cpu", "The PLC's family: xgk, xgb, xec, xgi or xgr; for MELSEC q, l, iq-r or fx5."),
        ("unit", "The unit id."),
    ):
        command = click.option(f"--{name}", help=meaning)(command)
    return command


def _spelled(parse: Callable[[object], str]) -> Callable[[object], str]:
    def convert(value: object) -> str:
        try:
            return parse(value)
        except ValueError as error:
            raise click.BadParameter(logs.printable(str(error))) from None

    return convert


def _value_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in (
        click.option("--profile", metavar="NAME", help="A profile, which names the device's values."),
        click.option("--points", metavar="FILE", help="A points file, which names the device's values."),
        click.option(
            "--encoding", type=_spelled(text_encoding), metavar="NAME",
            help="The encoding of a string, like utf-8, cp949, latin-1 or utf-16.",
        ),
        click.option(
            "--swap", type=_spelled(kinds.order), metavar="ORDER", default="none",
            help="How the device departs from its protocol's order: bytes, words or both; or the order, like CDAB.",
        ),
        click.option(
            "--type", "kind", type=_spelled(kinds.kind), metavar="TYPE",
            help=f"How the device holds a value: {', '.join(kinds.NUMBERS)}, string(N), REAL, DINT...",
        ),
    ):  # fmt: skip
        command = option(command)
    return command


_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
_file = click.argument("file", type=click.Path(path_type=Path))


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="fieldbridge", message="%(prog)s %(version)s")
def main() -> None:
    """A bridge between Modbus, LS ELECTRIC XGT (FEnet and Cnet), Mitsubishi MELSEC, MQTT and OPC UA.

    Exit status: 0 done, 1 the work failed, 2 bad usage or a bad file.
    """
    for stream in (sys.stdin, sys.stdout):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="replace")


@main.command()
@_file
def run(file: Path) -> None:
    """Run the bridge that FILE describes. SIGHUP reads the file again."""
    from bridge.cli import daemon

    logs.set_up()
    config = _load(file)
    for line in config.warnings:
        logging.warning("%s", line, extra={"always": True})
    _run(daemon.serve, config)


@main.command()
@_file
@click.option(
    "--csv", "table", is_flag=False, flag_value="auto",
    type=click.Choice(["auto", "routes", "transfers", "points", "layout"]),
    help="Print one table as a register map: the routes, or the transfers if there are no routes. "
    "points lists each device's points, and layout lists where each point lies on the far side.",
)  # fmt: skip
@click.option("--quiet", is_flag=True, help="Print only errors and warnings.")
@click.option(
    "--short/--long", default=None,
    help="Fold each group's rows and leave out columns that do not apply, or print everything. "
    "A terminal gets the short form, and a pipe the long one.",
)  # fmt: skip
def check(file: Path, table: str | None, quiet: bool, short: bool | None) -> None:
    """Check FILE and print its routes, its transfers and the plan of each link. Opens nothing."""
    from bridge.cli import report

    config = _load(file)
    for line in config.warnings:
        click.echo(logs.priority(logging.WARNING) + logs.printable(f"warning: {line}"), err=True)
    if table:
        report.print_map(config, table)
    elif not quiet:
        report.print_tables(config, short=sys.stdout.isatty() if short is None else short)


main.add_command(import_)
main.add_command(user)


@main.command()
@click.argument("name", required=False)
def profiles(name: str | None) -> None:
    """List the shipped profiles, or print one. A saved copy works as a profile of your own."""
    from bridge.observe.columns import aligned
    from bridge.settings.profiles import shipped, title
    from protocols.options import nearest

    if name is None:
        click.echo("\n".join(aligned((), [[each, title(path)] for each, path in shipped().items()])))
    elif path := shipped().get(name.lower()):
        click.echo(path.read_text("utf-8"), nl=False)
    else:
        exit_with(BAD_USAGE, f"no profile is called {name!r}; {nearest(name, shipped())}")


@main.command()
@click.option("--seconds", type=click.FloatRange(0), help="Stop after this long, not at Ctrl-C.")
@click.option("--devices", is_flag=True, help="Run only the PLC and the meters, for a file of your own.")
def demo(seconds: float | None, devices: bool) -> None:
    """Run a real bridge between a simulated PLC and meters. Needs no hardware and no root."""
    from bridge.cli.demo.devices import run_devices
    from bridge.cli.demo.run import run_demo

    _run(run_devices if devices else run_demo, seconds)


@main.command()
@_file
@click.option("--seconds", type=click.FloatRange(0), help="Stop after this long, not at Ctrl-C.")
def simulate(file: Path, seconds: float | None) -> None:
    """Play the devices of FILE, so that it can be tried at a desk.

    Loopback addresses are served as they stand. For other links, a copy of FILE is written that uses loopback ports
    and pseudo-terminals.
    """
    from bridge.cli.simulate import run

    _run(run.simulate, file, seconds)


@main.command(epilog=_URLS)
@click.argument("url")
@click.argument("address", required=False)
@click.argument("count", type=int, default=1)
@_value_options
@click.option("--watch", is_flag=True, help="Read again and again, until Ctrl-C.")
@click.option("--every", default="1s", show_default=True, help="The period of --watch.")
@_json
@_link_options
def read(
    url: str,
    address: str | None,
    count: int,
    kind: str | None,
    swap: str,
    encoding: str | None,
    watch: bool,
    every: str,
    as_json: bool,
    **keys: str,
) -> None:
    """Read COUNT values from ADDRESS. With --points or --profile, it may be a name, a pattern, or left out for all."""
    from bridge.cli import oneoff

    period = every if watch else None
    _run(oneoff.read, oneoff.DeviceUrl(url, keys), address, count, kind, swap, period, as_json, encoding or "")


@main.command(epilog=_URLS, context_settings={"ignore_unknown_options": True})  # so that -5 is a value
@click.argument("url")
@click.argument("address")
@click.argument("values", metavar="VALUE...", nargs=-1, required=True)
@_value_options
@_json
@_link_options
def write(
    url: str,
    address: str,
    values: tuple[str, ...],
    kind: str | None,
    swap: str,
    encoding: str | None,
    as_json: bool,
    **keys: str,
) -> None:
    """Write values from ADDRESS on. With --points or --profile, it may be a name."""
    from bridge.cli import oneoff

    _run(oneoff.write, oneoff.DeviceUrl(url, keys), address, list(values), kind, swap, as_json, encoding or "")


@main.command(epilog=_URLS)
@click.argument("url")
@click.option("--units", help="The unit ids to try: 1-247 unless given, and 0-31 for Cnet.")
@_json
@_link_options
def scan(url: str, units: str | None, as_json: bool, **keys: str) -> None:
    """Find the units on a bus, by reading one register of each."""
    from bridge.cli import oneoff

    _run(oneoff.scan, oneoff.DeviceUrl(url, keys), units, as_json)


@main.command()
@click.argument("port")
@click.option("--units", help="The unit ids to try, like 1-8: 1-247 unless given, and 0-31 for Cnet.")
@click.option("--bauds", help="The speeds to try, like 9600,19200: the usual ones from 1200 to 115200 unless given.")
@click.option(
    "--protocol", type=click.Choice(["modbus-rtu", "modbus-ascii", "xgt-cnet"], False), default="modbus-rtu",
    show_default=True, help="What the units speak.",
)  # fmt: skip
@click.option("--timeout", help='How long to wait for a reply to begin: "120ms" unless given.')
@_json
def discover(
    port: str, units: str | None, bauds: str | None, protocol: str, timeout: str | None, as_json: bool
) -> None:
    """Find the speed, format and units of the bus on the serial port PORT, and print device tables. It only reads."""
    from bridge.cli.discover import command

    _run(command.discover, port, protocol, units, bauds, timeout, as_json)


@main.command(epilog=_URLS)
@click.argument("url")
@_json
@_link_options
def identify(url: str, as_json: bool, **keys: str) -> None:
    """Ask a device what it is: FC 43/14, or an XGT PLC's family and state."""
    from bridge.cli import oneoff

    _run(oneoff.identify, oneoff.DeviceUrl(url, keys), as_json)


@main.command(epilog=_URLS)
@click.argument("url")
@click.argument("address")
@click.argument("duration")
@click.option("--off", is_flag=True, help="Pulse an output that is on to off.")
@click.option("--no-wait", is_flag=True, help="Hang up at once, not when the pulse is over.")
@_link_options
def pulse(url: str, address: str, duration: str, off: bool, no_wait: bool, **keys: str) -> None:
    """Pulse an ezTCP's output (FC 105), as in: pulse URL coil8 500ms."""
    from bridge.cli import oneoff

    _run(oneoff.pulse, oneoff.DeviceUrl(url, keys), address, duration, not off, not no_wait)


@main.command()
@click.option("--socket", "path", type=click.Path(path_type=Path), help="Where the bridge's console listens.")
def console(path: Path | None) -> None:
    """The shell of a running bridge. With input piped in, it runs those lines and exits."""
    from bridge.console.client import Client, Detached

    try:
        client = Client(path)
        if sys.stdin.isatty() and sys.stdout.isatty():
            from bridge.console.terminal import interact

            interact(client)
        elif not client.run_all(sys.stdin):
            sys.exit(FAILED)
    except Detached as error:
        exit_with(FAILED, error)
