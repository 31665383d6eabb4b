"""How the OPC UA server appears in `status`, on the page, in /api/status and in /metrics."""

import time
from collections.abc import Sequence

import attrs

from bridge.observe.logs import printable
from bridge.observe.service_status import Metric, ServiceStatus
from bridge.observe.wording import counted, span
from bridge.opcua.messages import ClientSession

_SESSIONS_ON_CARD = 8


@attrs.frozen(kw_only=True)
class Counts:
    """The names of these attributes are fields of /api/status, which programs rely on."""

    points: int
    requests: int
    notifications: int
    refused: int
    writes_done: int
    writes_failed: int
    restarts: int


def _who(session: ClientSession) -> str:
    return printable(f"{session.user or 'anonymous'} at {session.address}")


def _session_row(session: ClientSession) -> tuple[str, str]:
    watching = f"{counted(session.monitored_items, 'item')} in {counted(session.subscriptions, 'subscription')}"
    facts = [_who(session), printable(session.name[:80]), session.policy, watching]
    return "session", ", ".join([*filter(None, facts), f"for {span(time.time() - session.since)}"])


def _metrics(counts: Counts, sessions: Sequence[ClientSession], is_up: bool) -> list[Metric]:
    items = sum(each.monitored_items for each in sessions)
    return [
        Metric("gauge", "up", "1 while the server takes clients", is_up),
        Metric("gauge", "points", "Points that are exposed", counts.points),
        Metric("gauge", "sessions", "Open sessions", len(sessions)),
        Metric("gauge", "monitored_items", "Items in clients' subscriptions", items),
        Metric("counter", "requests_total", "Requests from clients", counts.requests),
        Metric("counter", "notifications_total", "Changes queued for subscribers", counts.notifications),
        Metric("counter", "refused_total", "Refused connections, logins and requests over a limit", counts.refused),
        Metric("counter", "writes_done_total", "Values that a device confirmed", counts.writes_done),
        Metric("counter", "writes_failed_total", "Values refused or not confirmed", counts.writes_failed),
        Metric("counter", "restarts_total", "Times that the server's process failed", counts.restarts),
    ]


def describe(
    url: str, access: str, counts: Counts, sessions: Sequence[ClientSession], last_refusal: str, *, is_up: bool
) -> ServiceStatus:
    notes = [counted(len(sessions), "session"), counted(counts.points, "point")]
    if counts.refused:
        notes.append(f"{counts.refused:,} refused")
    if counts.restarts:
        notes.append(counted(counts.restarts, "restart"))
    details = [
        ("endpoint", f"{url}, {access}"),
        ("points", f"{counts.points:,} exposed, {counted(counts.notifications, 'change')} for subscribers"),
        ("writes", f"{counts.writes_done:,} done, {counts.writes_failed:,} failed"),
        *map(_session_row, sessions),
    ]
    if counts.refused:
        details.append(("refused", f"{counts.refused:,}, last {printable(last_refusal)}"))
    if counts.restarts:
        details.append(("restarts", f"{counts.restarts:,}"))
    return ServiceStatus(
        title="OPC UA",
        address=url,
        notes=notes,
        details=details,
        card=[*notes, *map(_who, sessions[:_SESSIONS_ON_CARD])],
        requests=counts.requests,
        errors=counts.refused + counts.writes_failed,
        metrics=_metrics(counts, sessions, is_up),
        fields={"endpoint": url, "sessions": [attrs.asdict(each) for each in sessions], **attrs.asdict(counts)},
        summary={"sessions": len(sessions)},
    )
