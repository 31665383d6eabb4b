"""A server's routes. A request is checked whole, and becomes one step, before any part of it is sent."""

from collections.abc import Callable

from bridge.devices.writes import WritePart, block_writer
from bridge.routing.modes import Modes
from bridge.routing.route import READ_ONLY, Route
from bridge.routing.spec import by_unit
from bridge.routing.table import RouteTable
from bridge.steps import Caller, Done, Step, constant, sequence
from protocols.model import Cause, Fault, Native, Outcome, Read, Request

Plan = Callable[[Caller, Callable[[Outcome], None]], None]
MAX_PLAN_BYTES = 32 << 20
_PLAN_BYTES, _FETCH_BYTES = 2000, 3200  # the most that tracemalloc shows; rows that share a read take a quarter of it


class Router:
    def __init__(self, routes: list[Route]) -> None:
        self.routes = routes
        self.devices = {route.device for route in routes}
        self._modes = Modes(self.devices)
        self.has_plcs = self._modes.has_plcs
        self.passed_through = {route.device for route in routes if not route.end}
        self.plans: dict[Request, Plan] = {}  # of reads, which clients repeat for ever
        self._plan_bytes = 0
        self.tables: dict[int | None, RouteTable] = {}
        of_spec = {id(route.spec): route for route in routes}
        for numbers, specs in by_unit(route.spec for route in routes):
            self.tables.update(dict.fromkeys(numbers, RouteTable(of_spec[id(spec)] for spec in specs)))

    def table(self, unit: int | None) -> RouteTable | None:
        return self.tables.get(unit) or self.tables.get(None)

    def serves(self, unit: int) -> bool:
        return self.table(unit) is not None

    def mode(self, request: Request) -> str | None:
        """The worst mode of the PLCs that a request reaches; None while all run, as far as is known."""
        if not (halted := self._modes.halted()) or not (table := self.table(request.unit)):
            return None
        return Modes.worst(halted[device] for device in table.devices(request.operations) if device in halted)

    def plan(self, request: Request) -> Plan:
        if request.broadcast:
            return self._broadcast(request)
        found = self.compile(request, request.unit)
        plan = constant(found) if isinstance(found, Fault) else found
        if not request.writes:
            table = self.table(request.unit)
            size = _PLAN_BYTES + _FETCH_BYTES * (sum(map(table.count_fetches, request.operations)) if table else 0)
            if self._plan_bytes + size > MAX_PLAN_BYTES:
                self.plans.clear()
                self._plan_bytes = 0
            self._plan_bytes += size
            self.plans[request] = plan
        return plan

    def compile(self, request: Request, unit: int | None, table: RouteTable | None = None) -> Plan | Fault:
        table = table or self.table(unit)
        if not table:
            if unit is None:
                return request.fault or Fault(Cause.AREA, "the server has no routes")
            return Fault(Cause.UNIT, f"unit {unit} has no routes")
        whole = table.whole
        message = whole.device.native_of(unit, request) if whole else None
        if whole and message and whole.device.dialect == message.dialect:
            if whole.spec.read_only and message.writes:
                return READ_ONLY
            if not (instead := whole.device.instead_of(message, whole.spec.keys.max_age)):
                return _passing(whole.device.passer(unit, message), message)
            request = Request(request.unit, request.body, tuple(instead), unicast=request.unicast)
        if request.fault:
            return request.fault
        if request.operations and not request.writes:
            return table.reader(unit, [each for each in request.operations if isinstance(each, Read)])
        if request.unicast and _would_broadcast(table, request, unit):
            return Fault(Cause.UNIT, f"station {unit} would be a broadcast; give the route's device a unit")
        parts: list[WritePart] = []
        readers: list[Step] = []  # a request that does both reads after it has written
        for operation in request.operations:
            found = table.reader(unit, [operation]) if isinstance(operation, Read) else table.parts(unit, operation)
            if isinstance(found, Fault):
                return found
            if isinstance(found, list):
                parts += found
            else:
                readers.append(found)
        return sequence([block_writer(parts), *readers], commits=True)

    def _broadcast(self, request: Request) -> Plan:
        """Every unit that this server stands for gets the write, and no other."""
        plans: dict[object, Plan] = {}
        for unit, table in self.tables.items() if request.writes else ():
            asked = unit or 0
            if table.whole and len(table.whole.spec.keys.unit or ()) > 1:
                asked = 0  # a whole bus, which has a broadcast of its own
            plan = self.compile(request, asked, table)
            destinations = tuple(
                (
                    route.device,
                    route.device.unit_for(asked),
                    route.source_of(part.start, part.size) if route.end else part,
                )
                for write in request.operations
                if isinstance(pieces := table.pieces(write.area, write.start, write.size), list)
                for route, part in pieces
            )
            if not isinstance(plan, Fault):
                whole = table.whole and (table.whole.device, table.whole.device.unit_for(asked))
                plans.setdefault(destinations or whole, plan)
        return sequence([_ignoring(plan) for plan in plans.values()], commits=True)


def _would_broadcast(table: RouteTable, request: Request, unit: int | None) -> bool:
    for each in request.operations:
        pieces = table.pieces(each.area, each.start, each.size)
        if isinstance(pieces, list) and any(route.device.takes_as_broadcast(unit) for route, _ in pieces):
            return True
    return False


def _passing(step: Step, message: Native) -> Plan:
    def run(caller: Caller, done: Callable[[Outcome], None]) -> None:
        step(caller, lambda result: done(result if isinstance(result, Fault) else Native(message.dialect, result)))

    return run


def _ignoring(plan: Plan) -> Step:
    def run(caller: Caller, done: Done) -> None:
        plan(caller, lambda outcome: done(b""))

    return run
