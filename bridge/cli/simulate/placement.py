"""Where each device of a configuration is played, and what the copy of its file must change."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import attrs

from bridge.cli.simulate.local_ports import LOOPBACK, TLS_NAME, LocalPorts, on_loopback
from bridge.cli.simulate.terminals import Terminal
from bridge.devices.spec import DeviceSpec
from bridge.files import text
from bridge.files.toml import Document
from bridge.links.networks import within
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


class Placement:
    """`changes` holds each key that the copy changes, with None for one that it removes."""

    def __init__(self, config: Config, local: LocalPorts) -> None:
        self.lines: list[Line] = []
        self.changes: dict[Keys, object] = {}
        self.notes: list[str] = []
        self._tables = Document(text.decode(config.source, config.path).content, config.path).values
        self._local = local
        links: dict[object, list[DeviceSpec]] = defaultdict(list)
        for spec in config.devices.values():
            if isinstance(spec, DeviceSpec):
                links[spec.link.identity].append(spec)
        every_link = [each.link for each in config.servers.values()] + [first.link for first, *_ in links.values()]
        pages = {name: at for name in ("web", "opcua") if (at := self._page_address(name))}
        named = [at for link in every_link if not link.serial for at in link.addresses or [link.endpoint]]
        named += pages.values()
        local.avoid(at.port for at in named)
        self._loopback_ports = {(at.port, at.udp) for at in named if on_loopback(at)}
        self._own_servers = {on_loopback(at) for each in config.open_servers.values() if (at := each.link.listen)}
        for devices in links.values():
            self._place_devices(devices)
        for server in config.servers.values():
            self._place_server(server)
        for name, where in pages.items():
            self._place_page(name, where)
        self._remove(("console",), ("serial", "baud", "format", "rtscts"))
        self._place_smh250()
        self._place_broker()
        if self.changes:  # In a plant's file, a loopback address may be a tunnel to a real client.
            for server in config.servers.values():
                if server.link.connect:
                    self._dial_elsewhere(server)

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
        """Where the bridge listens in place of `where`. It keeps its port, unless that needs root or is in use."""
        if on_loopback(where):
            return where
        if (where.port or 0) < _FIRST_UNPRIVILEGED or (where.port, where.udp) in self._loopback_ports:
            return self._local.address(key, udp=where.udp)
        self._loopback_ports.add((where.port, where.udp))
        return Endpoint(LOOPBACK, where.port, where.udp)

    def _place_devices(self, devices: list[DeviceSpec]) -> None:
        link = devices[0].link
        if link.serial:
            changes = self._on_terminal(devices)
        elif link.listen and not link.listen.udp:
            changes = self._dialling_in(devices)
        else:
            changes = self._listening(devices)
        if link.tls_ca:
            changes |= self._local.tls
        for name in dict.fromkeys(spec.member.group if spec.member else spec.name for spec in devices):
            self._set(("device", name), **{key: value for key, value in changes.items() if value is not None})
            self._remove(("device", name), [key for key, value in changes.items() if value is None] + ["interface"])

    def _tls(self, link: LinkSpec) -> dict[str, Any]:
        return self._local.tls if link.tls_ca else {}

    def _on_terminal(self, devices: list[DeviceSpec]) -> dict[str, object]:
        link = devices[0].link
        terminal = self._local.terminal(link.identity)
        end = LinkSpec(serial=str(terminal.path), baud=link.baud, format=link.format)
        self.lines.append(Line(devices, [end], terminal))
        return {"serial": end.serial, **dict.fromkeys(_WIRING)}

    def _dialling_in(self, devices: list[DeviceSpec]) -> dict[str, object]:
        link = devices[0].link
        where = self._listen_address(link.identity, link.endpoint)
        end = LinkSpec(connect_=(on_loopback(where) or where,), tls_name=TLS_NAME, **self._tls(link))
        self.lines.append(Line(devices, [end]))
        changes: dict[str, object] = {} if where == link.listen else {"listen": str(where)}
        if not within(end.endpoint.host, devices[0].options.allow):
            changes["allow"] = None
        return changes

    def _listening(self, devices: list[DeviceSpec]) -> dict[str, object]:
        """Also for a UDP device that sends first. What it would send is its maker's, so the bridge asks it instead."""
        link = devices[0].link
        dialled = tuple(
            at if link.connect and on_loopback(at) else self._local.address((link.identity, at), udp=at.udp)
            for at in link.addresses or [link.endpoint]
        )
        # A device may be one of the bridge's own servers, which then answers for it.
        played = (at for at in map(on_loopback, dialled) if at not in self._own_servers)
        self.lines.append(Line(devices, [LinkSpec(listen=at, **self._tls(link)) for at in played]))
        changes: dict[str, object] = {"listen": None, "allow": None}
        if dialled != link.addresses:
            changes["connect"] = [str(at) for at in dialled] if len(dialled) > 1 else str(dialled[0])
        if link.tls_ca:
            changes["tls_name"] = TLS_NAME
        return changes

    def _place_server(self, server: ServerSpec) -> None:
        table, link = ("server", server.name), server.link
        if link.serial:
            ours, theirs = self._local.cable(table)
            self._set(table, serial=str(ours))
            self._remove(table, _WIRING)
            self.notes.append(f"a client of the server {server.name} opens {theirs}")
        elif not on_loopback(link.endpoint) or link.interface:
            if link.listen:
                self._set(table, listen=str(self._listen_address(table, link.listen)))
                self._remove(table, _NETWORK)
            else:
                self._dial_elsewhere(server)

    def _dial_elsewhere(self, server: ServerSpec) -> None:
        table = ("server", server.name)
        self._set(table, connect=str(self._local.address(table, udp=server.link.endpoint.udp)))
        self._remove(table, _NETWORK)

    def _page_address(self, name: str) -> Endpoint | None:
        written = str(self._table((name,)).get("listen", "")).strip().removeprefix("opc.tcp://").removesuffix("/")
        if name == "web" and (port := written.removeprefix(":")).isdigit():
            return Endpoint(LOOPBACK, int(port))
        return endpoint(written) if written else None

    def _place_page(self, name: str, where: Endpoint) -> None:
        if not on_loopback(where):
            self._set((name,), listen=str(self._listen_address(name, where)) if where.port else LOOPBACK)
            self._remove((name,), _NETWORK)

    def _place_smh250(self) -> None:
        self._remove(("smh250",), ["network"])
        written = self._table(("smh250",)).get("inputs", [])
        inputs = written if isinstance(written, list) else [written]
        if any("/" in str(each) for each in inputs):  # Such an input is a file of a real converter's driver.
            file = self._local.folder / "analog"
            file.write_text(_ANALOG_READING)
            self._set(("smh250",), inputs=[str(file) if "/" in str(each) else each for each in inputs])

    def _place_broker(self) -> None:
        """A broker on loopback may be the plant's too, so it stays only in a file that is all on loopback."""
        if not (written := str(self._table(("mqtt",)).get("connect", "")).strip()):
            return
        if self.changes or not on_loopback(endpoint(written.split("://")[-1].split("/")[0])):
            where = self._local.address("mqtt")
            self._set(("mqtt",), connect=str(where), spool=str(self._local.folder / "spool.db"))
            self._remove(("mqtt",), _BROKER_LOGIN)
            self.notes.append(f"no broker is simulated; to see the messages, start one: mosquitto -p {where.port}")
