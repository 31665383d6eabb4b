"""Commands that look at the bridge, and cause no traffic."""

import trio

from bridge.console.status.figures import date
from bridge.console.syntax import Call, CommandError, ConsoleCommand, invalid
from bridge.daemon.runtime import Bridge
from bridge.devices.units import show_units
from bridge.loop.pacing import paced
from bridge.routing.route import Route
from bridge.routing.table import RouteTable
from bridge.settings.describe import ROUTE_COLUMNS, TRANSFER_COLUMNS, Describer, how
from bridge.status import statistics
from protocols.model import Address, Fault
from protocols.options import OptionError, integer


def _serving(tables: list[RouteTable], address: Address) -> list[Route]:
    found = (table.pieces(address.area, address.start, 1) for table in tables)
    return list(dict.fromkeys(pieces[0][0] for pieces in found if not isinstance(pieces, Fault)))


class InspectionCommands:
    def __init__(self, bridge: Bridge) -> None:
        self._bridge = bridge

    def commands(self) -> dict[str, ConsoleCommand]:
        config, unit = self._bridge.config, {"unit": integer(0, 255)}
        serves, explains = bool(config.servers), "which route answers, and how"
        tables = {"routes": config.routes, "transfers": config.transfers}
        lists = " and ".join(name for name, rows in tables.items() if rows)
        return {
            "routes": ConsoleCommand("routes", f"the {lists or 'routes'}", self._routes, listed=bool(lists)),
            "clients": ConsoleCommand("clients", "who is connected", self._clients, listed=serves),
            "explain": ConsoleCommand("explain SERVER:ADDRESS", explains, self._explain, 1, 1, unit, listed=serves),
        }

    async def _routes(self, call: Call) -> None:
        config = self._bridge.config
        describer = Describer(config)
        routes = await paced(config.routes, lambda spec: tuple(describer.rows([spec], ROUTE_COLUMNS)[0]))
        if routes or not (call.screen.width and config.transfers):
            await call.out.table(list(ROUTE_COLUMNS), routes)
        if transfers := await paced(config.transfers, lambda spec: tuple(describer.rows([spec], TRANSFER_COLUMNS)[0])):
            await call.out.table(list(TRANSFER_COLUMNS), transfers)

    async def _clients(self, call: Call) -> None:
        rows = [
            [
                each["server"],
                each["peer"],
                each["rights"],
                date(each["since"]),
                f"{each['idle']:.1f}s",
                str(each["requests"]),
            ]
            for each in statistics.clients(self._bridge)
        ]
        await call.out.table(["server", "client", "may", "since", "idle", "requests"], rows)

    async def _explain(self, call: Call) -> None:
        describer = Describer(self._bridge.config)
        try:
            place = describer.servers.find("", call.words[0])
        except OptionError as error:
            raise invalid(error) from None
        server, address = self._bridge.servers.get(place.name), place.address
        if not (server and address):
            raise invalid("add an address, as in scada:40017" if server else f"{place.name} is closed in this mode")
        units = [call.options["unit"]] if "unit" in call.options else list(server.router.tables)
        tables = [table for unit in units if (table := server.router.table(unit))]
        # Some XGT addresses can mean a word or a bit. The bit is meant if a route of bits serves it.
        if ambiguity := describer.servers.ambiguity_of(place):
            bit = describer.servers.prefer_bit(place).at
            mapped = [each for each in _serving(tables, bit) if each.end]
            if any(route.spec.target.at.is_bit for route in mapped):
                address = bit
            else:
                await call.out.text(f"warning: {ambiguity}")
        routes = _serving(tables, address)
        asked = f"{place.name}:{server.spec.notation.format(address)}"
        if not routes and (instead := self._bridge.config.unrouted.get(place.name)):
            return await call.out.text(f"No route serves {asked}, so {instead}")
        if not routes:
            raise CommandError(f"No route serves {asked}")
        for route in routes:
            spec, source = route.spec, route.source_of(address.start, 1) if route.end else address
            at = Address(source.area, source.start, address.is_bit and not spec.conversion)
            record, unit = describer.record(spec), show_units(spec.keys.unit) if spec.keys.unit else "any"
            origin = f"{spec.source.name}:{describer.devices[spec.source.name].notation.format(at)}"
            await call.out.text(f"{asked} (unit {unit}) comes from {origin}: {how(spec)}")
            line = await trio.to_thread.run_sync(spec.locate, None)  # the first time, this goes through the whole file
            await call.out.text(f"  by the route {record['serve']} from {record['from']}, at {line}")
        return None
