"""POST /api/counters/zero."""

from bridge.daemon.runtime import Bridge
from bridge.status.zeroing import zero_counters
from bridge.users.file import Role
from bridge.web.calls import Answer, Call, GuardedRoute


def routes(bridge: Bridge) -> list[GuardedRoute]:
    async def zero(call: Call) -> Answer:
        await zero_counters(bridge)
        call.audit("zeroed the counters")
        return {}

    return [GuardedRoute("POST", "/api/counters/zero", Role.OPERATE, zero)]
