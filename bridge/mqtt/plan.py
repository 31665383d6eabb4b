"""What a configuration asks of MQTT, with its devices and points looked up."""

from collections.abc import Sequence
from pathlib import Path

import attrs

from bridge.files.problems import Section
from bridge.handshakes.spec import HandshakeSpec
from bridge.mqtt.broker import Broker
from bridge.mqtt.publish_keys import PublishKeys
from bridge.mqtt.settings import DRAIN
from bridge.mqtt.topics import Outlet, outlet
from bridge.points.spec import SubscriptionSpec
from bridge.settings import handshakes, selection
from bridge.settings.places import Directory
from bridge.values.points import Point, Points
from protocols.options import OptionError

_REFRESH = 60.0


@attrs.frozen
class Policy:
    """Which rounds are published. The fields are those keys of [[publish]]."""

    on_change: bool
    deadband: float
    refresh: float


@attrs.frozen(cache_hash=True)
class Feed:
    """What one [[publish]] table asks of one device."""

    subscription: SubscriptionSpec
    policy: Policy
    outlets: tuple[Outlet, ...]  # One for all the points, or one for each.
    is_bare: bool = False  # payload = "value"
    retain: bool = False
    handshake: HandshakeSpec | None = None  # With one, the points are read at its trigger, and are not subscribed to.


@attrs.frozen
class Publication:
    """One [[publish]] table."""

    source: str  # A device or a group.
    devices: tuple[str, ...]
    feeds: tuple[Feed, ...]  # One for each device, or none if they are only written.
    writable: tuple[Point, ...]


@attrs.frozen
class MqttPlan:
    broker: Broker
    spool: Path
    spool_size: int
    feeds: tuple[Feed, ...] = ()
    points: dict[str, Points] = attrs.Factory(dict)  # By device, every point that is published or writable.
    writable: dict[str, Points] = attrs.Factory(dict)  # A device that has no writable point is left out.
    drain: int = DRAIN
    backlog: str = "first"

    def topics(self) -> set[str]:
        return {each.topic(self.broker.prefix) for feed in self.feeds for each in feed.outlets}


def _parts(keys: PublishKeys, chosen: tuple[Point, ...]) -> Sequence[str | None]:
    """The point of each message of a round. None stands for all of them."""
    if "{point}" not in keys.topic:
        if keys.payload == "json":
            return [None]
        if len(chosen) > 1:
            advice = 'write topic = "{prefix}/{device}/values/{point}", or name one point'
            raise OptionError("payload", f"a bare value does not say which of {len(chosen):,} points it is; {advice}")
    return [each.name for each in chosen]


def _handshake(section: Section, keys: PublishKeys, devices: Directory, source: str, name: str) -> HandshakeSpec | None:
    member = devices.members(source).get(name)
    shift = member.unit - member.first_unit if member else 0
    found = handshakes.resolve(section, keys, devices, name=name, uses=[name], shift=shift)
    # A device may have several kinds of record, so the trigger is a part of the name.
    return found and attrs.evolve(found, name=f"publish {name} on {found.trigger.text}")


def resolve_publication(section: Section, keys: PublishKeys, devices: Directory, prefix: str) -> Publication:
    """Raises OptionError or AlreadyReported."""
    source = selection.source(devices, keys.from_)
    if set(source) & set("/+#"):
        raise OptionError("from", f"{source!r} cannot stand in a topic; rename the device without /, + or #")
    names = tuple(devices.members(source)) or (source,)
    if "status" in names:
        raise OptionError("from", "the topic status tells whether the bridge is online; rename the device")
    points = selection.points_of(devices, source)
    chosen = selection.matching("points", points, keys.points or ("*",))
    writable = selection.writable(points, keys.writable)
    triggers = {name: _handshake(section, keys, devices, source, name) for name in names}
    if keys.is_only_written:
        return Publication(source, names, (), writable)
    if len(names) > 1 and "{device}" not in keys.topic:
        raise OptionError("topic", f"{source} is a group, and each of its devices needs a topic; put {{device}} in it")
    is_bare, parts = keys.payload == "value", _parts(keys, chosen)
    policy = Policy(keys.on_change, float(keys.deadband or 0), keys.refresh or max(_REFRESH, keys.every))
    feeds = []
    for name in names:
        outlets = tuple(outlet(keys.topic, prefix, name, point) for point in parts)
        subscription = SubscriptionSpec(name, chosen, keys.every)
        feeds.append(Feed(subscription, policy, outlets, is_bare, keys.retain, triggers[name]))
    return Publication(source, names, tuple(feeds), writable)


def feeds_of(publications: list[Publication]) -> tuple[Feed, ...]:
    """Two tables that ask the same of a device make one feed, so that nothing is published twice."""
    return tuple(dict.fromkeys(feed for each in publications for feed in each.feeds))


def by_device(publications: list[Publication], *, only_writable: bool) -> dict[str, Points]:
    found: dict[str, list[Point]] = {}
    for each in publications:
        for device in each.devices:
            found.setdefault(device, []).extend(each.writable)
        for feed in () if only_writable else each.feeds:
            found[feed.subscription.device] += feed.subscription.points
    # The members of a group have the same points, so they share one `Points`, which saves memory.
    shared = {points: Points(points) for points in set(map(tuple, found.values()))}
    return {name: shared[tuple(points)] for name, points in found.items() if points}
