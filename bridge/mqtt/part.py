"""What [mqtt] and [[publish]] add to a bridge."""

import os
from collections.abc import Iterator
from functools import partial
from typing import Self

import attrs

from bridge.daemon.runtime import Bridge
from bridge.files.problems import Section
from bridge.files.state import state_path
from bridge.files.toml_limits import Keys
from bridge.files.toml_values import Values, value_at
from bridge.handshakes.spec import KEYS, HandshakeSpec, Work
from bridge.mqtt import topics
from bridge.mqtt.broker import Broker, read_broker
from bridge.mqtt.plan import MqttPlan, Publication, by_device, feeds_of, resolve_publication
from bridge.mqtt.publish_keys import PublishKeys
from bridge.mqtt.settings import MqttKeys
from bridge.observe.wording import first_few
from bridge.settings.part import Draft, Part, Services
from bridge.settings.places import AlreadyReported, Directory
from protocols.options import OptionError, show_duration

_SERVICE = "mqtt"  # The key never depends on the settings, so that no reload interrupts the spool.


def _read_plan(section: Section, draft: Draft) -> MqttPlan | None:
    has_password = "password" in section.values  # This key gets advice of its own, in place of "unknown key".
    section.allow_only(MqttKeys, also=["password"] if has_password else [])
    if has_password:
        section.error("password", "password: put it in a file of its own, and name that in password_file")
    if not (keys := section.read(MqttKeys)):
        return None
    for warning in topics.mangled([keys.prefix]):
        section.warn("prefix", f"prefix: {warning}")
    config = draft.file.document.path
    spool = draft.folder / keys.spool if keys.spool else state_path(config, "spool.db")
    named = (config.absolute(), keys.password_file, keys.tls_ca, keys.tls_cert, keys.tls_key)
    other_files = [draft.folder / each for each in named if each]
    if os.path.exists(spool) and (not os.path.isfile(spool) or spool in other_files):
        section.error("spool", f'spool: {spool} is something else; name a file of its own, like "spool.db"')
    try:
        return MqttPlan(read_broker(keys, draft.folder), spool, keys.spool_size, drain=keys.drain, backlog=keys.backlog)
    except OptionError as error:
        section.refuse(error)
        return None


def _read_publications(draft: Draft, broker: Broker | None) -> list[Publication]:
    found, devices = [], Directory("device", draft.devices)
    prefix = broker.prefix if broker else "PREFIX"
    for section in draft.file.tables("publish"):
        section.allow_only(PublishKeys)
        try:
            if keys := section.read(PublishKeys):
                found.append((section, publication := resolve_publication(section, keys, devices, prefix)))
                _warn(section, keys, publication, broker)
                draft.writable.append((section, publication.devices, publication.writable))
        except OptionError as error:
            section.refuse(error)
        except AlreadyReported:
            continue
    claims = topics.Claims(prefix, {device for _, each in found for device in each.devices})
    for section, publication in found:
        try:
            for feed in publication.feeds:
                for outlet in feed.outlets:
                    claims.add(outlet, is_bare=feed.is_bare)
        except OptionError as error:
            section.refuse(error)
    _warn_of_mixed_topics(found, prefix)
    return [publication for _, publication in found]


def _warn_of_mixed_topics(found: list[tuple[Section, Publication]], prefix: str) -> None:
    polled = {outlet for _, each in found for feed in each.feeds if not feed.handshake for outlet in feed.outlets}
    taken = {outlet.topic(prefix) for outlet in polled}
    for section, publication in found:
        own = (outlet.topic(prefix) for feed in publication.feeds if feed.handshake for outlet in feed.outlets)
        if topic := next((each for each in own if each in taken), None):
            why = f"{topic} also carries polled values, which a reader may take for records"
            section.warn("trigger", f'trigger: {why}; add a topic like "{{prefix}}/{{device}}/record"')


def _warn(section: Section, keys: PublishKeys, publication: Publication, broker: Broker | None) -> None:
    if keys.is_only_written:
        if idle := [name for name in ("every", "topic", "payload", "retain") if name in section.values]:
            advice = f"remove {', '.join(idle)}, or remove points to publish them all"
            section.warn("points", f"points: with [], this table reads and publishes nothing; {advice}")
    elif keys.points == ():
        advice = "remove it, or for a device that is only written, give just from, points = [] and writable"
        section.warn("points", f"points: here [] publishes every point; {advice}")
    if keys.trigger and keys.payload == "value":
        why = "a bare value has no seq, so a reader cannot tell a record that comes again from a new one"
        section.warn("payload", f"payload: {why}; remove this key")
    if keys.retain and broker and not broker.retain:
        section.warn("retain", "retain: nothing is retained, since [mqtt] has retain = false")
    has_points = publication.feeds and "{point}" in keys.topic
    points = [each.name for each in publication.feeds[0].subscription.points] if has_points else []
    for name, parts in (("from", publication.devices), ("topic", [keys.topic, *points])):
        for warning in topics.mangled(parts):
            section.warn(name, f"{name}: {warning}")


def _bits(publication: Publication) -> str:
    """Like "trigger plc:M10.0, done plc:M10.1". For a group, it has the first unit's bits and the last one's."""
    ends = publication.feeds[0].handshake, publication.feeds[-1].handshake
    texts = {key: dict.fromkeys(place.text for each in ends if (place := getattr(each, key))) for key in KEYS}
    return ", ".join(f"{key} {' to '.join(places)}" for key, places in texts.items() if places)


def _row(prefix: str, publication: Publication) -> list[str]:
    writable = ", ".join(each.name for each in publication.writable)
    if not publication.feeds:
        return [publication.source, "", "", "only written", writable]
    feed = publication.feeds[0]
    policy, how = feed.policy, f"every {show_duration(feed.subscription.every)}"
    if feed.handshake:
        how = f"{_bits(publication)}, read {how}"
    if policy.on_change:
        how += " on change"
        if policy.deadband:
            how += f" over {policy.deadband:g}"
        how += f", refresh {show_duration(policy.refresh)}"
    if feed.is_bare:
        how += ", bare values"
    if feed.retain:
        how += ", retained"
    first, last = feed.outlets[0], publication.feeds[-1].outlets[-1]
    shown = first.topic(prefix)
    if last is not first:
        shown += f" to {last.topic(prefix) if last.stored else last.device}"
    return [publication.source, shown, first_few([each.name for each in feed.subscription.points]), how, writable]


@attrs.frozen
class MqttPart(Part):
    plan: MqttPlan
    publications: list[Publication] = attrs.Factory(list)

    @classmethod
    def read(cls, draft: Draft) -> Self | None:
        if "mqtt" not in draft.file.top.values:
            draft.file.top.error("publish", "[[publish]] needs a broker; add [mqtt], with connect and prefix")
        section = draft.file.single("mqtt")
        if plan := section and _read_plan(section, draft):
            return cls(plan)
        _read_publications(draft, None)  # Their errors are reported too.
        return None

    @classmethod
    def locked_changes(cls, old: Values, new: Values) -> Iterator[tuple[Keys, str]]:
        if all(value_at(each, ("mqtt", "password_file")) for each in (old, new)):
            for name in ("connect", "tls", "tls_ca"):
                if value_at(old, ("mqtt", name)) != value_at(new, ("mqtt", name)):
                    yield ("mqtt", name), "this would send the broker's password elsewhere"

    def resolve(self, draft: Draft) -> Self:
        found = _read_publications(draft, self.plan.broker)
        feeds = feeds_of(found)
        draft.subscriptions += [feed.subscription for feed in feeds if not feed.handshake]
        draft.handshakes += [feed.handshake for feed in feeds if feed.handshake]
        points, writable = by_device(found, only_writable=False), by_device(found, only_writable=True)
        return type(self)(attrs.evolve(self.plan, feeds=feeds, points=points, writable=writable), found)

    def services(self, bridge: Bridge) -> Services:
        from bridge.mqtt.service import Mqtt  # Imported late, so that `check` loads neither paho nor SQLite.

        def in_force() -> MqttPlan:
            part = bridge.config.parts[MqttPart]
            assert isinstance(part, MqttPart)
            return part.plan

        return {_SERVICE: partial(Mqtt, self.plan, in_force, bridge.points)}

    def handshakes(self, bridge: Bridge) -> dict[HandshakeSpec, Work]:
        from bridge.mqtt.service import Mqtt

        service = bridge.services[_SERVICE]
        assert isinstance(service, Mqtt)
        return service.handshakes()

    def tables(self) -> list[tuple[tuple[str, ...], list[list[str]]]]:
        broker = self.plan.broker
        how = f"MQTT {broker.version} over TLS" if broker.tls else f"MQTT {broker.version}"
        return [
            ((), [["broker", str(broker.at), how, f"spool {self.plan.spool}"]]),
            (
                ("publish", "topic", "points", "how", "writable"),
                [_row(broker.prefix, each) for each in self.publications],
            ),
        ]
