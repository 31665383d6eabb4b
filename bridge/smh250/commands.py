"""The SMH250's commands. `set` only stages; `apply` saves and puts to work."""

from fractions import Fraction
from functools import partial
from typing import Any, ClassVar

import attrs

from bridge.console.syntax import Call, CommandError, ConsoleCommand, parsed, unknown, wrong_count
from bridge.daemon.reload import Reloader
from bridge.files.problems import BadFile
from bridge.settings.maps import show_number
from bridge.smh250 import network, settings
from bridge.smh250.ports import NAME, PORTS
from bridge.smh250.settings import NetworkKeys, Smh250
from protocols.options import Parser, integer, keys_of

_NETWORK = ("ssid", "pass", "ip", "mac")


def _show(value: object) -> str:
    if isinstance(value, list):
        return " ".join(map(show_number, value))
    return "(not set)" if value is None else str(value)


class ModuleCommands:
    SETTINGS: ClassVar[dict[str, Parser[Any]]] = {
        "mode": settings.mode,
        "ssid": settings.ssid,
        "pass": settings.passphrase,
        "ip": settings.ip,
        "mac": settings.mac,
        "slave": settings.slave,
        "pmode": settings.port_mode,
        "scale": settings.factor,
    }

    def __init__(self, module: Smh250, changes: Reloader) -> None:
        self._module, self._changes, self._staged = module, changes, changes.staged

    def commands(self) -> dict[str, ConsoleCommand]:
        usage = "set NAME VALUE, set scale PORT|all FACTOR"
        names, public = tuple(self.SETTINGS), tuple(name for name in self.SETTINGS if name != "pass")
        return {
            "all": ConsoleCommand("all", "every SMH250 setting, and which are changed but not applied", self._all),
            **{
                name: ConsoleCommand(name, f"shows {name}", partial(self._get, name), safe_for_history=("",))
                for name in self.SETTINGS
            },
            "scale": ConsoleCommand("scale [PORT]", "the factors of the active ports, or of one", self._scale, 0, 1),
            "set": ConsoleCommand(
                usage, "stages a setting", self._set, 1, 4096, completions=names, safe_for_history=public
            ),
            "apply": ConsoleCommand("apply", "saves the staged settings and puts them to work", self._apply),
            "discard": ConsoleCommand("discard", "forgets the staged settings", self._discard),
        }

    def _in_force(self, name: str) -> Any:
        if name in _NETWORK:
            return getattr(self._module.network, keys_of(NetworkKeys)[name].name, None)
        return self._module.ports.factors if name == "scale" else getattr(self._module.keys, name)

    def _value(self, name: str) -> Any:
        return self._staged.get(name, self._in_force(name))

    def _note(self, changed: bool) -> str:
        return " (changed, not applied)" if changed else ""

    def _port(self, word: str) -> int:
        port = parsed(integer(0, PORTS - 1), word)
        if port not in self._module.keys.active_in(self._value("pmode")):
            raise CommandError(f"Port #{port} is not available in this port mode")
        return port

    async def _all(self, call: Call) -> None:
        rows = []
        for name in self.SETTINGS:
            value = "********" if name == "pass" and self._value(name) else _show(self._value(name))
            rows.append([name, value, "changed, not applied" if name in self._staged else ""])
        await call.out.table(["setting", "value", ""], rows)

    async def _get(self, name: str, call: Call) -> None:
        await call.out.text(f"{name}: {_show(self._value(name))}{self._note(name in self._staged)}")

    async def _scale(self, call: Call) -> None:
        new, old = self._value("scale"), self._in_force("scale")
        for port in [self._port(call.words[0])] if call.words else self._module.keys.active_in(self._value("pmode")):
            await call.out.text(f"scale {port}: {show_number(new[port])}{self._note(new[port] != old[port])}")

    async def _set(self, call: Call) -> None:
        name, words = call.words[0].lower(), call.words[1:]
        if name not in self.SETTINGS:
            raise unknown(f"set takes {', '.join(self.SETTINGS)}")
        old = self._in_force(name)
        word_counts = {"scale": (2,), "ip": (1, 2)}.get(name, (1,))
        if len(words) not in word_counts:
            raise wrong_count("set scale PORT|all FACTOR" if name == "scale" else f"set {name} VALUE; quote any spaces")
        if name == "scale":
            ports = range(PORTS) if words[0].lower() == "all" else [self._port(words[0])]
            factor = parsed(settings.factor, words[1])
            value = [factor if port in ports else each for port, each in enumerate(self._value(name))]
        else:
            value = parsed(self.SETTINGS[name], " ".join(words))
        self._staged[name] = value
        if value == old:
            del self._staged[name]
        await call.out.text(
            "Staged; apply puts it to work." if name in self._staged else "That is the setting in force."
        )

    async def _discard(self, call: Call) -> None:
        self._staged.clear()
        await call.out.text("Nothing is staged now.")

    async def _apply(self, call: Call) -> None:
        module, staged = self._module, dict(self._staged)
        failed = "Not applied; the old settings stay in force and on disk."
        if staged.keys() & _NETWORK and not module.network:
            raise CommandError(
                f"{failed}\n{network.CANNOT}: the file has no [smh250.network] table (discard drops them)"
            )
        changes: dict[tuple[str, ...], object] = {
            (NAME, "network", name) if name in _NETWORK else (NAME, name): value for name, value in staged.items()
        }
        if isinstance(factors := staged.get("scale"), list):
            # The saved list grows only as far as the last port whose factor is not 1.
            needed = [port + 1 for port, each in enumerate(factors) if each != Fraction(1)]
            size = max(len(module.ports.scale), *needed, 1)
            changes[NAME, "scale"] = factors[:size]
        try:
            warnings = await self._changes.save(changes)
        except BadFile as error:
            raise CommandError(f"{failed}\n{error}") from None
        for name, value in staged.items():
            if self._staged.get(name) == value:
                del self._staged[name]
        keys = attrs.evolve(module.keys, mode=str(staged.get("mode", module.keys.mode)))
        used = {"wifi": _NETWORK, "ethernet": ("ip", "mac")}.get(keys.medium, ())
        idle = [name for name in staged if name in _NETWORK and name not in used]
        notes = [f"Saved, but not used in mode {keys.mode}: {', '.join(idle)}."] if idle else []
        for line in (*warnings, *notes, "Applied and saved." if staged else "Nothing was staged."):
            await call.out.text(line)
