"""A device named by a URL."""

import sys
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from pathlib import Path
from urllib.parse import unquote

import attrs
import trio

from bridge.devices.spec import DeviceSpec
from bridge.files.problems import BadFile, Problems, Section
from bridge.observe.logs import printable
from bridge.settings.stations import read_device
from bridge.traffic.channel import Channel
from bridge.traffic.device import WireDevice
from protocols import registry


@attrs.frozen
class DeviceUrl:
    url: str
    flags: Mapping[str, str | None]

    def _keys(self) -> dict[str, object]:
        scheme, found, rest = self.url.partition("://")
        if not found:
            raise BadFile(f"{self.url!r} is not a URL; write it like modbus-tcp://192.0.2.20 or xgt://192.0.2.10")
        (protocol, _, transport), (where, _, query) = scheme.lower().partition("+"), rest.partition("?")
        keys: dict[str, object] = {"protocol": protocol}
        if where.startswith(("/", ".")):
            keys["serial"] = unquote(where)
        elif where.strip("/"):
            host = where.rstrip("/")
            keys["connect"] = f"{transport}://{host}" if transport else host
        for name, _, value in (pair.partition("=") for pair in query.split("&") if pair):
            keys[unquote(name)] = unquote(value)
        if "builtin" in keys:
            raise BadFile(f"{self.url}: a built-in lives inside a bridge; use its console")
        return keys | {name: value for name, value in self.flags.items() if value is not None}

    def _spec(self, keys: Mapping[str, object]) -> tuple[DeviceSpec, list[str]]:
        problems = Problems()
        spec = read_device("device", Section(keys, lambda name: self.url, problems), Path.cwd())
        problems.check()
        assert isinstance(spec, DeviceSpec)
        return spec, problems.warnings if spec.points else []

    def spec(self, effect: Callable[[DeviceSpec], object] = lambda spec: None, **defaults: object) -> DeviceSpec:
        """The device's settings. Raises BadFile.

        A required key, such as an XGT PLC's `cpu`, may be left out where it makes no difference. To find that out, each
        of the driver's guesses is tried, and `effect` says what the command would send with it.
        """
        keys = defaults | self._keys()
        try:
            guesses = registry.find_adapter(keys["protocol"]).driver.guesses
        except ValueError as error:
            raise BadFile(f"{self.url}: {error}") from None
        guessed_key = next(iter(guesses[0]), None) if guesses else None
        if guessed_key is None or guessed_key in keys:
            guesses = ({},)
        effects, complaints, warnings = {}, [], {}
        for spec, said in (self._spec(guess | keys) for guess in guesses):
            warnings[spec] = said
            try:
                effects[spec] = effect(spec)
            except ValueError as error:
                complaints.append(str(error))
        if not effects:
            raise BadFile(complaints[0])
        if len(set(effects.values())) > 1:
            name = str(guessed_key)
            values = ", ".join(str(guess[name]) for guess in guesses)
            raise BadFile(f"the same digits mean other bits on other models; add --{name}, one of: {values}")
        spec = next(iter(effects))
        for line in warnings[spec]:  # a sheet that was skipped must not pass in silence
            print(printable(f"warning: {line}"), file=sys.stderr)
        return spec


@asynccontextmanager
async def open_device(spec: DeviceSpec) -> AsyncIterator[WireDevice]:
    async with trio.open_nursery() as nursery:
        channel = Channel([spec], [])
        await channel.link.prepare()
        channel.link.claim()
        channel.link.listen()
        channel.start(nursery)
        yield WireDevice(spec, channel)
        nursery.cancel_scope.cancel()
