"""The services' share of the snapshot, made from what each says of itself."""

import attrs

from bridge.daemon.runtime import Bridge
from bridge.observe.health import Health, Record
from bridge.observe.service_status import ServiceFault, ServiceStatus
from bridge.status.causes import cause


def names(bridge: Bridge) -> list[str]:
    return [service.health.name for service in bridge.services.values() if service.health]


def summaries(bridge: Bridge) -> Record:
    """What services add to /healthz."""
    return {
        health.name: {"state": health.state, **summary}
        for service in bridge.services.values()
        if (health := service.health) and (summary := service.status().summary)
    }


def _state(health: Health) -> Record:
    return {"state": health.state, "since": health.since, "last_error": health.last_error}


def _row(health: Health, status: ServiceStatus) -> Record:
    return _state(health) | {
        "name": health.name,
        "title": status.title or health.name,
        "address": status.address,
        "notes": [note for note in status.notes if note],
        "details": list(status.details),
        "card": [fact for fact in status.card or status.notes if fact],
        "requests": status.requests,
        "errors": status.errors,
        "metrics": [attrs.asdict(metric) for metric in status.metrics],
    }


def _causes(health: Health, status: ServiceStatus) -> list[Record]:
    faults = list(status.faults)
    if health.state == "down":
        faults.insert(0, ServiceFault(status.address or health.name, health.last_error, health.since))
    return [cause(health.name, fault.subject, fault.message, fault.since) for fault in faults]


def report(bridge: Bridge) -> Record:
    """A section under each service's name, the rows that people see under "services", and the "causes" of trouble."""
    sections: Record = {}
    rows: list[Record] = []
    causes: list[Record] = []
    for service in bridge.services.values():
        if health := service.health:
            status = service.status()
            sections[health.name] = status.fields | _state(health)
            rows.append(_row(health, status))
            causes += _causes(health, status)
    return sections | {"services": rows, "causes": causes}
