"""Writing a point, in two requests.

POST /api/write/prepare checks the value, reads the old one, and gives a ticket. It writes nothing. POST /api/write
carries out what the ticket stands for. A ticket is sent to the device once at most: whoever presents it again, by a
double click or a browser's retry, gets the result of the first time.
"""

import secrets

import attrs
import trio

from bridge.daemon.runtime import Bridge
from bridge.observe.health import Record
from bridge.points import named
from bridge.points.store import PointStore
from bridge.points.writes import EncodedValue, PendingWrite, Refusal, WriteRefused
from bridge.steps import PATIENCE
from bridge.users.file import Role
from bridge.web.calls import Answer, Call, GuardedRoute, Refused
from bridge.web.reading import WHO, unit_id
from protocols.model import Fault

CONFIRM_WITHIN = 120  # seconds; after that the old value that the user saw means little
MAX_TICKETS = 256


@attrs.define
class _Ticket:
    session: str
    made: float
    pending: PendingWrite
    summary: str  # for the log
    sending: trio.Lock = attrs.Factory(trio.Lock)
    result: Record | None = None


def routes(bridge: Bridge) -> list[GuardedRoute]:
    writes = _Writes(bridge.points)
    return [
        GuardedRoute("POST", "/api/write/prepare", Role.OPERATE, writes.prepare),
        GuardedRoute("POST", "/api/write", Role.OPERATE, writes.confirm),
    ]


def _shown(encoded: EncodedValue) -> str:
    return encoded.value.detail if isinstance(encoded.value, Fault) else named.with_unit(encoded.point, encoded.value)


def _result(outcome: str, value: str | None = None, reason: str | None = None) -> Record:
    return {"outcome": outcome, "value": value, "reason": reason}


class _Writes:
    def __init__(self, store: PointStore) -> None:
        self._store = store
        self._tickets: dict[str, _Ticket] = {}

    async def prepare(self, call: Call) -> Answer:
        device, name, value = call.text("device"), call.text("point"), call.text("value")
        try:
            unit = unit_id(call)
            pending = self._store.check_write(
                device, {name: value}, lambda _: call.is_still_allowed(), who=WHO, unit=unit, as_text=True
            )
            (old,) = await self._store.read(device, [name], who=WHO, unit=unit)
            (new,) = await pending.prepare(trio.current_time() + PATIENCE)
        except ValueError as error:
            is_reload = isinstance(error, WriteRefused) and error.reason is Refusal.SETTINGS_CHANGED
            raise Refused(409 if is_reload else 400, "not_written", str(error)) from None
        # A point that cannot be read may still be written: it may be a command, or a stop for a silent drive.
        was = None if old.value is None else named.with_unit(old.point, old.value)
        summary = f"{_shown(new)!r} to {device}:{new.point.name} (was {repr(was) if was is not None else 'unknown'})"
        if len(self._tickets) >= MAX_TICKETS:
            del self._tickets[next(iter(self._tickets))]
        ticket = secrets.token_urlsafe(16)
        self._tickets[ticket] = _Ticket(call.session, trio.current_time(), pending, summary)
        return {"ticket": ticket, "device": device, "point": new.point.name, "old": was, "new": _shown(new)}

    async def confirm(self, call: Call) -> Answer:
        ticket = self._tickets.get(call.text("ticket"))
        if not ticket or ticket.session != call.session:
            raise Refused(404, "no_ticket", "the bridge does not know this write; read the point, and start again")
        async with ticket.sending:
            if ticket.result is None:
                # This is set first, so that not even an internal error can lead to a second try.
                ticket.result = _result("unknown", reason="internal error")
                call.audit(f"asked to write {ticket.summary}")
                ticket.result = result = await _send(ticket)
                reason = f" ({result['reason']})" if result["reason"] else ""
                call.audit(f"got the outcome {result['outcome']}{reason} for the write of {ticket.summary}")
        return ticket.result


async def _send(ticket: _Ticket) -> Record:
    if trio.current_time() - ticket.made > CONFIRM_WITHIN:
        return _result("not_written", reason=f"it was not confirmed within {CONFIRM_WITHIN} s")
    if not ticket.pending.is_current():
        return _result("not_written", reason="a reload has changed the point or its device")
    try:
        result = await ticket.pending.carry_out()
    except WriteRefused as refusal:
        return _result("not_written", reason=str(refusal))
    if not result.fault:
        return _result("confirmed", _shown(result.confirmed[0]))
    return _result("unknown" if result.unconfirmed else "not_written", reason=result.fault.detail)
