"""Turns a client's request into a plan: one function that carries the whole request out on the devices.

A request is checked in full before any part of it is sent, so a write is never half done because of a bad address.
"""

from collections.abc import Callable

from bridge.devices.writes import WritePart, block_writer
from bridge.routing.modes import Modes, Plan, between_modes, then_modes
from bridge.routing.route import READ_ONLY, Route
from bridge.routing.spec import by_unit
from bridge.routing.table import RouteTable
from bridge.steps import Caller, Done, Step, constant, sequence
from protocols.model import Cause, Fault, Native, Outcome, Read, Request

MAX_PLAN_BYTES = 32 << 20
# The memory of a plan, and of each transaction in it. These are the most that tracemalloc shows; rows that share a read
# take a quarter of that.
_PLAN_BYTES, _FETCH_BYTES = 2500, 3250


class Router:
    """The routes of one server, with a `RouteTable` for each unit id. A reload replaces it and never changes it.

    Clients repeat the same reads for ever, so the plans of reads are cached in `plans`, where a session looks first.
    The cache is emptied when its estimated size would pass MAX_PLAN_BYTES. Plans of writes are never cached.
    """

    def __init__(self, routes: list[Route]) -> None:
        self.routes = routes
        self.devices = {route.device for route in routes}
        self._modes = Modes(self.devices)
        self.has_plcs = self._modes.has_plcs
        self.asks_modes = bool(self._modes.must_be_asked)
        # A mode may be as old as the values that the strictest route to its PLC accepts.
        asking = (route for route in routes if route.device in self._modes.must_be_asked)
        self._mode_age = min((route.spec.keys.max_age for route in asking), default=0.0)
        self.passed_through = {route.device for route in routes if not route.end}
        self.plans: dict[Request, Plan] = {}
        self._plan_bytes = 0
        self.tables: dict[int | None, RouteTable] = {}
        of_spec = {id(route.spec): route for route in routes}
        for numbers, specs in by_unit(route.spec for route in routes):
            self.tables.update(dict.fromkeys(numbers, RouteTable(of_spec[id(spec)] for spec in specs)))

    def table(self, unit: int | None) -> RouteTable | None:
        """The routes of a unit id, or else those that name no unit."""
        return self.tables.get(unit) or self.tables.get(None)

    def serves(self, unit: int) -> bool:
        return self.table(unit) is not None

    def mode(self, request: Request) -> str | None:
        """The worst mode of the PLCs that a request reaches. It is None if all are in RUN, as far as is known."""
        halted = self._modes.halted()
        table = self.table(request.unit) if halted else None
        if not table:
            return None
        return Modes.worst(halted[device] for device in table.devices(request.operations) if device in halted)

    def with_modes(self, request: Request, plan: Plan) -> Plan:
        """Extend a plan, so that `mode` is true of its outcome also for PLCs that must be asked for their mode."""
        table = self.table(request.unit)
        if not table or request.fault:
            return plan
        is_routed = any(isinstance(table.pieces(each.area, each.start, each.size), list) for each in request.operations)
        plcs = [each for each in table.devices(request.operations) if each in self._modes.must_be_asked]
        if not plcs:
            return plan
        extend = between_modes if is_routed and not request.writes else then_modes
        return extend(plan, plcs, self._mode_age)

    def plan(self, request: Request) -> Plan:
        if request.broadcast:
            return self._broadcast(request)
        found = self.compile(request, request.unit)
        plan = constant(found) if isinstance(found, Fault) else found
        if not request.writes:
            table = self.table(request.unit)
            fetches = sum(map(table.count_fetches, request.operations)) if table else 0
            size = _PLAN_BYTES + _FETCH_BYTES * fetches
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
        # A device that speaks the client's protocol gets the message as it is, so any function code works.
        if whole and message and whole.device.dialect == message.dialect:
            if whole.spec.read_only and message.writes:
                return READ_ONLY
            instead = whole.device.instead_of(message, whole.spec.keys.max_age)
            if not instead:
                return _passing(whole.device.passer(unit, message), message)
            request = Request(request.unit, request.body, tuple(instead), unicast=request.unicast)
        if request.fault:
            return request.fault
        if request.operations and not request.writes:
            reader = table.reader(unit, [each for each in request.operations if isinstance(each, Read)])
            return self._modes.ask_all(self._mode_age) if request.asks_mode and isinstance(reader, Fault) else reader
        if request.unicast and _would_broadcast(table, request, unit):
            return Fault(Cause.UNIT, f"station {unit} would be a broadcast; give the route's device a unit")
        parts: list[WritePart] = []
        readers: list[Step] = []  # A request that does both, such as FC 23, writes first and then reads.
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
        """Send the write to every unit that this server has routes for, and to no other."""
        plans: dict[object, Plan] = {}
        tables = self.tables if request.writes else {}
        for unit, table in tables.items():
            asked = unit or 0
            if table.whole and len(table.whole.spec.keys.unit or ()) > 1:
                asked = 0  # The route leads to a whole bus, so one broadcast there reaches all its units.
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
                # Two unit ids may lead to the same place, which must be written only once.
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
    """A step that runs the plan and always succeeds, so that one failed unit does not stop a broadcast."""

    def run(caller: Caller, done: Done) -> None:
        plan(caller, lambda outcome: done(b""))

    return run
