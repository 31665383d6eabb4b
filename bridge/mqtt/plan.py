"""What a file asks of MQTT, resolved."""

import hashlib
import os
from pathlib import Path

import attrs

from bridge.mqtt.broker import Broker
from bridge.mqtt.settings import PublishKeys
from bridge.points.spec import SubscriptionSpec
from bridge.settings.places import Directory
from bridge.values.points import Point, Points
from protocols.options import OptionError

_REFRESH = 60.0


@attrs.frozen
class Policy:
    """When a round is worth a message. It is the purpose of each of this part's subscriptions."""

    on_change: bool
    deadband: float
    refresh: float


@attrs.frozen
class Publication:
    """One [[publish]] table."""

    source: str
    subscriptions: tuple[SubscriptionSpec, ...]  # one for each device
    writable: tuple[Point, ...]


@attrs.frozen
class MqttPlan:
    broker: Broker
    spool: Path
    spool_size: int
    points: dict[str, Points]  # by device: all that is published or writable
    writable: dict[str, Points]  # only of the devices that have some


def default_spool(config: Path) -> Path:
    if folder := os.environ.get("STATE_DIRECTORY"):  # set by systemd
        return Path(folder.partition(":")[0], "spool.db")
    state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    whose = hashlib.sha256(os.fsencode(os.path.abspath(config))).hexdigest()[:8]  # one user may run several bridges
    return Path(state, "fieldbridge", f"spool-{whose}.db")


def _select(key: str, points: Points, patterns: tuple[str, ...]) -> tuple[Point, ...]:
    try:
        return tuple(points.select(patterns))
    except ValueError as error:
        raise OptionError(key, str(error)) from None


def resolve_publication(keys: PublishKeys, devices: Directory) -> Publication:
    """Raises OptionError or AlreadyReported."""
    if ":" in keys.from_:
        raise OptionError("from", 'name only the device here, and its points like points = ["voltage_*"]')
    source = devices.name("from", keys.from_)
    if set(source) & set("/+#"):
        raise OptionError("from", f"{source!r} cannot stand in a topic; rename the device without /, + or #")
    names = list(devices.members(source)) or [source]
    if "status" in names:
        raise OptionError("from", "the topic status tells whether the bridge is online; rename the device")
    if not (points := devices.points(source)):
        raise OptionError("from", f"{source} has no points; give it a points file or a profile")
    chosen = _select("points", points, keys.points)
    writable = _select("writable", points, keys.writable) if keys.writable else ()
    if locked := next((each.name for each in writable if not each.writable), None):
        raise OptionError("writable", f"{locked} is read-only; if the device takes it, set writable in the points file")
    policy = Policy(keys.on_change, float(keys.deadband or 0), keys.refresh or max(_REFRESH, keys.every))
    return Publication(source, tuple(SubscriptionSpec(name, chosen, keys.every, policy) for name in names), writable)


def by_device(publications: list[Publication], *, only_writable: bool) -> dict[str, Points]:
    found: dict[str, list[Point]] = {}
    for each in publications:
        for subscription in each.subscriptions:
            found.setdefault(subscription.device, []).extend(
                each.writable + (() if only_writable else subscription.points)
            )
    alike = {points: Points(points) for points in set(map(tuple, found.values()))}  # a group shares one
    return {name: alike[tuple(points)] for name, points in found.items() if points}
