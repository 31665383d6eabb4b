"""The selected server: its own routes first, and then the module's answers."""

from bridge.routing.modes import Plan
from bridge.routing.route import Route
from bridge.routing.router import Router
from bridge.routing.table import RouteTable
from bridge.smh250.ports import AnalogPorts
from bridge.smh250.settings import Smh250
from bridge.steps import then
from protocols import bits, smh250
from protocols.model import Cause, Fault, Request

_SILENCE = Fault(Cause.UNANSWERED, "the module keeps silent")
_ONLY_READS = Fault(Cause.FUNCTION, "the module only reads its ports")


class ModuleRouter(Router):
    def __init__(self, routes: list[Route], module: Smh250, ports: AnalogPorts) -> None:
        super().__init__(routes)
        self._keys, self._active, self._ports = module.keys, module.active, ports
        self._dialect = smh250.FENET if module.keys.server_key == "fenet" else smh250.MODBUS

    def _is_module(self, unit: int | None) -> bool:
        return self._keys.server_key != "rtu" or self._keys.slave in ("any", unit)

    def serves(self, unit: int) -> bool:
        return self._is_module(unit) or unit in self.tables

    def compile(self, request: Request, unit: int | None, table: RouteTable | None = None) -> Plan | Fault:
        if not (request.broadcast or unit is None or self.serves(unit)):
            return _SILENCE
        found = super().compile(request, unit, table)
        if not isinstance(found, Fault) or request.broadcast or not self._is_module(unit):
            return found
        count = smh250.ports_asked(self._dialect, request, len(self._active))
        if isinstance(count, int):
            step = self._ports.ports_reader(self._active[:count])
            swaps_bytes = self._keys.swap == "bytes" and self._dialect == smh250.MODBUS
            return then(step, bits.swap_bytes) if swaps_bytes else step
        if self._keys.silent and found.cause is not Cause.READ_ONLY:
            return _SILENCE
        if count:  # the request is for the ports, and this is the module's reason for refusing it
            return count
        if found.cause is Cause.UNIT:  # no route has this unit, but the module does, so the function is what is wrong
            return request.fault or _ONLY_READS
        return found
