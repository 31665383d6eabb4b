"""The interface of a part: an optional feature, such as MQTT or the status page, with top-level tables of its own."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractAsyncContextManager, nullcontext
from pathlib import Path
from typing import Any, Self

import attrs
import trio

from bridge.devices.base import Host
from bridge.devices.spec import BuiltinSpec, DeviceSpec
from bridge.files.problems import Section
from bridge.files.toml_limits import Keys
from bridge.files.toml_values import Values
from bridge.handshakes.spec import HandshakeSpec, Work
from bridge.links.spec import LinkSpec
from bridge.observe.health import Health
from bridge.observe.service_status import ServiceStatus
from bridge.points.spec import SubscriptionSpec
from bridge.routing.route import Route
from bridge.routing.router import Router
from bridge.servers.spec import ServerSpec
from bridge.settings.file import File
from bridge.values.points import Point


@attrs.define
class Draft:
    """A configuration that is being read, which parts may add to. A server or device with reported errors is None."""

    file: File
    folder: Path
    servers: dict[str, ServerSpec | None]
    devices: dict[str, DeviceSpec | BuiltinSpec | None]
    device_tables: dict[str, Section]  # Each device's errors are reported against its table here.
    closed_servers: set[str] = attrs.Factory(set)
    # For each server, this describes what answers the requests that no route serves.
    unrouted: dict[str, str] = attrs.Factory(dict)
    # These are the ports that nothing else may take, each with its owner's name and table.
    claims: list[tuple[str, LinkSpec, Section]] = attrs.Factory(list)
    secrets: list[str] = attrs.Factory(list)  # This names the things in the file that other users must not read.
    # What the parts' services will ask of `PointStore.subscribe`. It is listed here so that `check` counts its load.
    subscriptions: list[SubscriptionSpec] = attrs.Factory(list)
    # The parts' handshakes, from `settings.handshakes.resolve`. `Part.handshakes` gives the work of each.
    handshakes: list[HandshakeSpec] = attrs.Factory(list)
    # For each table that lets clients write points: the table, its devices, and those points.
    writable: list[tuple[Section, tuple[str, ...], tuple[Point, ...]]] = attrs.Factory(list)
    has_editor: bool = False  # If this is set, the file may have no device yet: the user adds them from the page.
    watch_routes: bool = False  # If this is set, routes keep their last values for the snapshot.


class Service(ABC):
    """A background task of a part. If a reload releases it and then fails, `claim` is called again."""

    # A service that has a health is listed under the health's name in `status`, on the page and in /api/status.
    # While the health is down, that is shown as a fault, and /healthz reports the bridge as degraded.
    health: Health | None = None

    def status(self) -> ServiceStatus:
        """What is shown beside its health. It is asked for each snapshot, so it must be quick and must not fail."""
        return ServiceStatus()

    async def prepare(self) -> None:  # noqa: B027
        """Do whatever `claim` needs that may take long. Raises LinkError."""

    def claim(self) -> None:  # noqa: B027
        """Take ports and files, before anything changes. Raises LinkError."""

    def release(self) -> None:  # noqa: B027
        """Give back what `claim` took."""

    @abstractmethod
    def start(self, nursery: trio.Nursery) -> None:
        """The nursery is cancelled when the service is retired. If a task in it fails, it is started again."""

    def follow(self) -> None:  # noqa: B027
        """Called as each configuration comes into force, including the first. It must not fail."""

    async def finish(self) -> None:  # noqa: B027
        """Its last work before it is retired, while its tasks and the devices still run. It gets a few seconds."""


Services = dict[object, Callable[[], Service]]


class Part(ABC):
    """What an entry point in the group `fieldbridge.parts` names, once for each top-level name that the part owns.

    A part is its settings and no more: each load makes a new one, so state belongs in its devices and services.
    `Bridge`, `Reloader` and `ConsoleCommand` lie in higher layers, so they are `Any` here; a part annotates its own.
    """

    @classmethod
    @abstractmethod
    def read(cls, draft: Draft) -> Self | None:
        """Read the part's tables, after servers and devices and before routes. Returns None if it reported errors."""

    @classmethod
    def locked_changes(cls, old: Values, new: Values) -> Iterator[tuple[Keys, str]]:
        """The changes between two files that the page's editor must refuse, each with its reason.

        Single keys are guarded by their kinds, in `bridge.settings.editing`. This is for what only a comparison shows.
        """
        return iter(())

    @classmethod
    def private_folders(cls, values: Values) -> list[str]:
        """The folders that a file names for this part, in which the page's editor must neither read nor write."""
        return []

    def resolve(self, draft: Draft) -> Self:
        """Called when every device is known, those of other parts too."""
        return self

    def services(self, bridge: Any) -> Services:
        """A factory for each service, keyed by the settings that it depends on.

        A reload keeps those with equal keys.
        """
        return {}

    def handshakes(self, bridge: Any) -> dict[HandshakeSpec, Work]:
        """The work for each handshake that it has listed in the `Draft`. It must not fail.

        This is asked as each configuration comes into force, after `Service.follow`. A record that is on its way is
        finished with the work that it began with, and before any service is retired.
        """
        return {}

    def router(self, server: str, routes: list[Route], host: Host) -> Router | None:
        """A router to use in place of a server's usual one, or None."""
        return None

    def switch(self, old: Self | None) -> AbstractAsyncContextManager[None]:
        """Encloses a reload or a save, to change something outside the bridge and undo that if the block fails."""
        return nullcontext()

    def statistics(self, bridge: Any) -> dict[str, Any]:
        """Sections of /api/status that belong to no service. Its "causes", if it has any, join the other faults."""
        return {}

    def tables(self) -> list[tuple[tuple[str, ...], list[list[str]]]]:
        """What `check` prints of it: the columns and rows of each table."""
        return []

    def commands(self, bridge: Any, changes: Any) -> dict[str, Any]:
        """Its console commands by name. This is called again for each line that is typed."""
        return {}

    def display(self, bridge: Any) -> str | None:
        """A line that an idle console shows every second."""
        return None
