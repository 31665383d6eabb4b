"""The work of a [[publish]] table that has a trigger: read the points, and put them in the spool as a record."""

from collections.abc import Mapping, Sequence

import attrs
import trio

from bridge.mqtt.intake import uptime_of
from bridge.mqtt.payloads import Composer, Sample
from bridge.mqtt.plan import Feed
from bridge.mqtt.spool import Spool
from bridge.points.reading import Round
from bridge.points.store import PointStore
from protocols.model import Cause, Fault


@attrs.frozen
class PublishRecord:
    """A handshake's `Work`."""

    _feed: Feed
    _store: PointStore
    _spool: Spool

    async def fetch(self) -> Round | Fault:
        spec = self._feed.subscription
        return await self._store.read_round(spec.device, spec.points, who="handshake")

    def values(self, record: object) -> Sequence[object]:
        assert isinstance(record, Round)
        return [(reading.value, reading.quality) for reading in record]

    def on(self, devices: Mapping[str, object]) -> "PublishRecord":
        return self  # The store finds the device by its name at each read.

    async def deliver(self, record: object) -> Fault | None:
        assert isinstance(record, Round)
        sample, composer = Sample(), Composer(self._feed)
        for values, bad in record.by_name():
            sample.add(values, bad)
        time, uptime = record.source_time, uptime_of(record.source_time)
        parts = composer.parts(sample, trio.current_time())
        reason = await self._spool.keep([composer.entry(outlet, part, time, uptime) for outlet, part in parts if part])
        return Fault(Cause.DEVICE, reason) if reason else None
