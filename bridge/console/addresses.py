"""Requests by address, which pass the point store by. The page reads through here too, so that it holds no device."""

import trio

from bridge.daemon.runtime import Bridge
from bridge.steps import PATIENCE, Caller, Step, perform
from protocols.model import Cause, Fault, Read


async def ask(step: Step, who: str) -> bytes | Fault:
    """A broadcast gets no reply, which is no fault."""
    result = await perform(step, Caller(who, deadline=trio.current_time() + PATIENCE))
    if isinstance(result, Fault) and result.cause is not Cause.UNANSWERED:
        return result
    return result if isinstance(result, bytes) else b""


async def read_address(bridge: Bridge, device: str, unit: int | None, span: Read, who: str) -> bytes | Fault:
    return await ask(bridge.device(device).reader(unit, span), who)
