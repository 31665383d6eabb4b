"""Which view a `status` line asks for, and the names that it takes."""

from collections import defaultdict
from functools import partial

from bridge.console.status import detail, handshakes
from bridge.console.status.everything import everything
from bridge.console.status.overview import overview, unfolded
from bridge.console.status.page import Page, send
from bridge.console.syntax import WIDTH, Call, ConsoleCommand, few_completions, invalid
from bridge.daemon.runtime import Bridge
from bridge.devices.spec import DeviceSpec
from bridge.loop.pacing import paced
from bridge.observe.health import Record
from bridge.status import members, services, statistics
from bridge.values.points import fold
from protocols.options import nearest

_VIEWS = ("short", "long", "all")
_MOST_WORDS = 32
_MOST_GUESSED = 200  # looking for the nearest of more names than this would stall the traffic


class StatusCommand:
    def __init__(self, bridge: Bridge) -> None:
        self._bridge = bridge

    def commands(self) -> dict[str, ConsoleCommand]:
        does = "how the bridge is, or one part of it"
        return {"status": ConsoleCommand("status [NAME]", does, self._status, 0, _MOST_WORDS, flags=_VIEWS)}

    def _groups(self) -> dict[str, set[str]]:
        groups = defaultdict(set)
        for name, spec in self._bridge.config.devices.items():
            if isinstance(spec, DeviceSpec) and spec.member:
                groups[spec.member.group].add(name)
        return groups

    def _names(self) -> list[str]:
        bridge, config = self._bridge, self._bridge.config
        links = [members.title(each.units.devices) for each in bridge.channels.values()]
        transfers = [spec.keys.name for spec in config.transfers if spec.keys.name]
        names = [*services.names(bridge), *bridge.servers, *self._groups(), *config.devices, *links, *transfers]
        return list(dict.fromkeys([*names, *(spec.name for spec in config.handshakes)]))

    def complete(self, typed: str) -> list[str]:
        start = fold(typed)
        names = [f"--{view}" for view in _VIEWS] if typed.startswith("-") else self._names()
        return few_completions(sorted((name for name in names if fold(name).startswith(start)), key=fold))

    async def _status(self, call: Call) -> None:
        if len(call.options) + bool(call.words) > 1:
            raise invalid("give a name, or one of --short, --long and --all")
        # The error is raised here and not in `_page`, where its traceback would keep the large snapshot alive.
        if not (page := await statistics.render_snapshot(self._bridge, partial(self._page, call))):
            typed, names = " ".join(call.words), self._names()
            hint = nearest(typed, names) if len(names) <= _MOST_GUESSED else "status --long lists the names"
            raise invalid(f"nothing is called {typed!r}; {hint}")
        await send(page, call.out)

    async def _page(self, call: Call, now: Record) -> Page:
        if any(call.words):
            return await self._detail(" ".join(call.words), now)
        if "long" in call.options:
            return await unfolded(now)
        if "short" in call.options or (call.screen.width and not call.options):
            return await overview(now, call.screen.width or WIDTH)
        return await everything(now)

    async def _detail(self, typed: str, now: Record) -> Page:
        """The details of everything that has this name, since a server, a device and a transfer may share one."""
        wanted = fold(typed)
        pages = [detail.service(now, each) for each in now["services"] if fold(each["name"]) == wanted]
        pages += [detail.server(each) for each in now["servers"] if fold(each["name"]) == wanted]
        devices = [name for name in self._bridge.config.devices if fold(name) == wanted]
        groups = [(f"Group {name}", each) for name, each in self._groups().items() if fold(name) == wanted]
        if not devices and not groups:
            for link in now["links"]:
                if wanted in (fold(link["title"]), fold(link["link"]), fold(link["link"].split()[0])):
                    groups.append((f"Link {link['title']}", set(link["devices"])))
        pages += [await detail.device(now, name, self._bridge.points.polled(name)) for name in devices]
        pages += [detail.device_group(now, *each) for each in groups]
        specs = self._bridge.config.transfers
        named = set(await paced(specs, lambda spec: wanted in (fold(spec.keys.name), fold(spec.name)) and spec.name))
        if rows := [row for row in now["transfers"] if row["name"] in named]:
            pages.append(detail.transfer(typed, rows))
        of_rows = {row.get("handshake") for row in rows}
        if own := [each for each in now["handshakes"] if each["name"] in of_rows or fold(each["name"]) == wanted]:
            pages.append(handshakes.table(own)[1:])
        return [each for page in pages for each in ("", *page)][1:]
