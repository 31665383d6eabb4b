"""Moves a configuration from the plant to the desk: where each device is played, and what its copy must change."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import attrs

from bridge.cli.simulate.desk import LOOPBACK, TLS_NAME, Desk, on_loopback
from bridge.cli.simulate.terminals import Terminal
from bridge.devices.spec import DeviceSpec
from bridge.links.spec import Endpoint, LinkSpec, endpoint
from bridge.servers.spec import ServerSpec
from bridge.settings.config import Config

Keys = tuple[str, ...]
_WIRING = ("echo", "rs485", "rts", "rtscts")
_NETWORK = ("interface", "allow", "allow_write")
_BROKER_LOGIN = ("username", "password_file", "tls", "tls_ca", "tls_cert", "tls_key", "alpn")
_FIRST_UNPRIVILEGED = 1024
_ANALOG_READING = "2048\n"


@attrs.frozen
class Line:
    """The devices of one link, and the simulator's own ends of it: one for each of the link's addresses."""

    devices: list[DeviceSpec]
    ends: list[LinkSpec]
    terminal: Terminal | None = None


class Moves:
    """`changes` holds each key that the copy changes, with None for one that it removes."""

    def __init__(self, config: Config, tables: dict[str, Any], desk: Desk) -> None:
        self.lines: list[Line] = []
        self.changes: dict[Keys, object] = {}
        self.notes: list[str] = []
        self._tables, self._desk = tables, desk
        links: dict[object, list[DeviceSpec]] = defaultdict(list)
        for spec in config.devices.values():
            if isinstance(spec, DeviceSpec):
                links[spec.link.identity].append(spec)
        every_link = [each.link for each in config.servers.values()] + [first.link for first, *_ in links.values()]
        desk.avoid(where.port for link in every_link if not link.serial for where in link.addresses or [link.endpoint])
        self._kept = {(at.port, at.udp) for link in every_link for at in link.addresses if on_loopback(at)}
        self._own_servers = {on_loopback(at) for each in config.open_servers.values() if (at := each.link.listen)}
        for devices in links.values():
            self._move_devices(devices)
        for server in config.servers.values():
            self._move_server(server)
        self._move_page("web", "")
        self._move_page("opcua", "opc.tcp://")
        self._remove(("console",), ("serial", "baud", "format", "rtscts"))
        self._move_smh250()
        self._move_broker()

    def _table(self, keys: Keys) -> dict[str, Any]:
        table = self._tables
        for each in keys:
            table = table.get(each, {})
        return table

    def _set(self, table: Keys, **values: object) -> None:
        self.changes.update({(*table, name): value for name, value in values.items()})

    def _remove(self, table: Keys, names: Iterable[str]) -> None:
        self._set(table, **{name: None for name in names if name in self._table(table)})

    def _listen_address(self, key: object, where: Endpoint) -> Endpoint:
        """Where the bridge listens in place of `where`. It keeps its port, unless that needs root or is a device's."""
        if on_loopback(where):
            return where
        if (where.port or 0) < _FIRST_UNPRIVILEGED or (where.port, where.udp) in self._kept:
            return self._desk.address(key, udp=where.udp)
        self._kept.add((where.port, where.udp))
        return Endpoint(LOOPBACK, where.port, where.udp)

    def _move_devices(self, devices: list[DeviceSpec]) -> None:
        link = devices[0].link
        tables = {("device", spec.member.group if spec.member else spec.name): None for spec in devices}
        tls: dict[str, Any] = self._desk.tls if link.tls_ca else {}
        changes: dict[str, object] = dict(tls)
        removed: Keys = _NETWORK
        if link.serial:
            terminal = self._desk.terminal(link.identity)
            changes["serial"], removed = str(terminal.path), _WIRING
            ends = [LinkSpec(serial=str(terminal.path), baud=link.baud, format=link.format)]
            self.lines.append(Line(devices, ends, terminal))
        elif link.listen and not link.listen.udp:
            where = self._listen_address(link.identity, link.listen)
            if where != link.listen:
                changes["listen"] = str(where)
            ends = [LinkSpec(connect_=(on_loopback(where) or where,), tls_name=TLS_NAME if tls else None, **tls)]
            self.lines.append(Line(devices, ends))
        else:
            # A UDP device makes itself known to a listening bridge by a message of its maker's, so it is dialled.
            real = link.addresses or (link.endpoint,)
            dialled = [
                at if link.connect and on_loopback(at) else self._desk.address((link.identity, at), udp=at.udp)
                for at in real
            ]
            if dialled != list(real):
                changes["connect"] = [str(at) for at in dialled] if len(dialled) > 1 else str(dialled[0])
            if tls:
                changes["tls_name"] = TLS_NAME
            removed = (*_NETWORK, "listen")
            # A device may be one of the bridge's own servers, which then answers for it.
            played = (at for at in map(on_loopback, dialled) if at not in self._own_servers)
            self.lines.append(Line(devices, [LinkSpec(listen=at, **tls) for at in played]))
        for table in tables:
            self._set(table, **changes)
            self._remove(table, removed if changes or link.interface else ())

    def _move_server(self, server: ServerSpec) -> None:
        table, link = ("server", server.name), server.link
        if link.serial:
            ours, theirs = self._desk.cable(table)
            self._set(table, serial=str(ours))
            self._remove(table, _WIRING)
            self.notes.append(f"a client of the server {server.name} opens {theirs}")
        elif not on_loopback(link.endpoint) or link.interface:
            if link.listen:
                self._set(table, listen=str(self._listen_address(table, link.listen)))
            else:
                self._set(table, connect=str(self._desk.address(table, udp=link.endpoint.udp)))
            self._remove(table, _NETWORK)

    def _move_page(self, name: str, scheme: str) -> None:
        written = str(self._table((name,)).get("listen", "")).strip().removeprefix(scheme).removesuffix("/")
        is_port = written.removeprefix(":").isdigit()
        if not written or (name == "web" and is_port):  # These mean loopback.
            return
        if not on_loopback(where := endpoint(written)):
            self._set((name,), listen=str(self._listen_address(name, where)) if where.port else LOOPBACK)
            self._remove((name,), _NETWORK)

    def _move_smh250(self) -> None:
        self._remove(("smh250",), ["network"])
        written = self._table(("smh250",)).get("inputs", [])
        inputs = written if isinstance(written, list) else [written]
        if any("/" in str(each) for each in inputs):  # Such an input is a file of a real converter's driver.
            file = self._desk.folder / "analog"
            file.write_text(_ANALOG_READING)
            self._set(("smh250",), inputs=[str(file) if "/" in str(each) else each for each in inputs])

    def _move_broker(self) -> None:
        """A broker on loopback may be the plant's too, so it stays only in a file that is all on loopback."""
        if not (written := str(self._table(("mqtt",)).get("connect", "")).strip()):
            return
        if self.changes or not on_loopback(endpoint(written.split("://")[-1].split("/")[0])):
            where = self._desk.address("mqtt")
            self._set(("mqtt",), connect=str(where), spool=str(self._desk.folder / "spool.db"))
            self._remove(("mqtt",), _BROKER_LOGIN)
            self.notes.append(f"no broker is simulated; to see the messages, start one: mosquitto -p {where.port}")
