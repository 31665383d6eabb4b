"""The running bridge, and the one mechanism that moves it from one configuration to another.

Start-up, reload and the console's `apply` all call `Bridge.apply`, which works in four stages:

    plan      `Setup.successor` lists the servers, channels and services that the new configuration needs. It reuses
              every running one that can take the new settings, so what has not changed is not disturbed.
    claim     Ports are released and claimed, and the file is saved. Any failure here undoes the stage.
    switch    `_change_to` ends the built-ins and services that go. Then `_switch` replaces devices and routes at once.
    retire    In the background, removed transfers write their on_exit values, and removed servers and channels finish
              their outstanding requests. So a dead device delays neither the new configuration nor the next reload.

Stopping is a change to an empty configuration.
"""

import logging
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, ExitStack, asynccontextmanager
from functools import partial
from typing import Any

import trio

from bridge.daemon import announcements
from bridge.daemon.setup import Setup, only_in
from bridge.daemon.supervisor import Supervisor, all_within_grace
from bridge.devices.base import Broken, Device, Place
from bridge.devices.spec import BuiltinSpec, DeviceSpec
from bridge.handshakes.registry import Handshakes
from bridge.handshakes.spec import HandshakeSpec, Work
from bridge.links.link import Link, LinkError
from bridge.observe.trace import Tap
from bridge.points.store import PointStore
from bridge.polling.polling import Polling
from bridge.routing.route import Route
from bridge.routing.router import Router
from bridge.servers.server import Server
from bridge.settings.config import Config
from bridge.settings.part import Service, Services
from bridge.steps import Caller
from bridge.traffic.channel import Channel
from bridge.traffic.device import WireDevice
from bridge.transfers.handover import all_done
from bridge.transfers.retirement import Retirement
from bridge.transfers.spec import TransferSpec, without_labels
from bridge.transfers.target import Machine
from bridge.transfers.transfer import Transfer
from bridge.transfers.triggered import TriggeredCopy, by_handshake
from protocols.model import Native

log = logging.getLogger(__name__)
Consoles = Callable[["Bridge", Config], Services]


class Bridge:
    """Owns everything that runs: servers, channels, devices, transfers and services.

    A channel that a reload removes is first a former channel, while transfers still write their on_exit values over it.
    A later reload may take it back during that time. It is then drained and halted. It counts as retiring throughout,
    as a removed server does, and its successor on the same serial port or address is not started until it has halted.

    Invariant: there is a device for each one in the configuration, and no channel or server is both in use and
    retiring. Only one change runs at a time, under `_lock`.
    """

    config: Config
    reloader: Any  # The `Reloader` sets this. Its module imports this one, so the type cannot be named here.

    def __init__(self, nursery: trio.Nursery, consoles: Consoles) -> None:
        self.nursery = nursery
        self.started = time.time()
        self.overloaded = False
        self.taps: list[Tap] = []
        self.servers: dict[str, Server] = {}
        self.channels: dict[object, Channel] = {}
        self.devices: dict[str, Device] = {}
        self.points = PointStore()
        self.services: dict[object, Service] = {}
        self._consoles = consoles
        self._specs: dict[str, DeviceSpec | BuiltinSpec] = {}
        self._setup, self._supervisor = Setup(), Supervisor(nursery)
        self._lock = trio.Lock()
        self.polling = Polling(nursery, self.points, self._lock)
        self.handshakes = Handshakes(nursery)
        self.triggered: dict[HandshakeSpec, TriggeredCopy] = {}
        self._handshakes_of_parts: dict[HandshakeSpec, Work] = {}
        self._stopping = False
        # These devices have left the configuration, but removed transfers still have on_exit values to write to them.
        self._former_devices: dict[Machine, DeviceSpec] = {}
        self._former_channels: list[Channel] = []  # The same holds for these channels.
        self._retiring: set[Channel | Server] = set()  # These have left the configuration, and have not halted yet.
        # There is one event for each change whose old parts may still be retiring.
        self._retired: list[trio.Event] = []

    def check_invariants(self) -> None:
        """Raise AssertionError if any part is inconsistent. Call it between any two events, in a reload too."""
        assert self.devices.keys() == self._specs.keys(), "the devices are not those of the configuration"
        in_use = {*self.channels.values(), *self.servers.values()}
        assert in_use.isdisjoint(self._retiring), "a channel or server is retiring while it is in use"
        assert self._retiring.issuperset(self._former_channels), "a former channel has halted before its last writes"
        self.points.check_invariants()
        self.polling.check_invariants()
        self.handshakes.check_invariants()
        for channel in (*self.channels.values(), *self._former_channels):
            channel.check_invariants()
            channel.link.check_invariants()
            if channel.connection:
                channel.connection.check_invariants()
        for server in self.servers.values():
            server.check_invariants()

    @property
    def transfers(self) -> dict[TransferSpec, Transfer]:
        return self.polling.transfers

    def device(self, name: str) -> Device:
        return self.devices[name]

    def clients(self, device: str, *, whole: bool = False) -> list[Caller]:
        return [
            session.caller
            for server in self.servers.values()
            if self.devices.get(device) in (server.router.passed_through if whole else server.router.devices)
            for session in server.sessions.values()
            if not server.closing
        ]

    def audience(self, device: str) -> Iterable[tuple[Caller, list[int]]]:
        return announcements.audience(self.servers.values(), self.devices.get(device))

    def _relay(self, device: str, unit: int | None, message: Native, sure: bool) -> None:
        announcements.relay(self.servers.values(), self.devices.get(device), unit, message, sure=sure)

    async def apply(
        self,
        config: Config,
        commit: Callable[[], None] | None = None,
        switches: Iterable[AbstractAsyncContextManager[None]] = (),
    ) -> trio.Event:
        """Change to a configuration, wholly or not at all.

        Everything that can fail comes first, and a failure undoes what went before it. `switches` change things outside
        the bridge, such as the network's settings. `commit` saves the file, and is the last step that can fail.

        It returns once the new configuration is in force. The event is set when the old one has finished retiring.
        """
        async with self._lock:
            if self._stopping:
                raise LinkError("the bridge is stopping")
            setup = self._setup.successor(config, self._wanted_services(config), self._former_channels, self.taps)
            before, after = self._setup.port_owners, setup.port_owners
            for owner in only_in(after, before):
                await owner.prepare()
            await self._try_ports(setup)
            async with AsyncExitStack() as switched:
                for switch in switches:
                    await switched.enter_async_context(switch)
                with ExitStack() as undo:
                    for released in only_in(before, [*after, *self._setup.listeners_kept_open(setup)]):
                        released.release()
                        undo.callback(_reclaim, released)
                    self._free_ports_for(setup)
                    # A library's listener closes its socket in its own task, which needs a moment.
                    await trio.sleep(0.02 if before else 0)
                    for claimed in only_in(after, before):
                        claimed.claim()
                        undo.callback(claimed.release)
                    if commit:
                        await trio.to_thread.run_sync(commit)
                    undo.pop_all()
                return await self._change_to(config, setup)

    def _free_ports_for(self, setup: Setup) -> None:
        """Take the ports that the new setup needs from listeners that are still retiring after an earlier change."""
        wanted = {(at.port, at.udp) for link in setup.links if (at := link.spec.listen)}
        for each in self._retiring:
            if (at := each.link.spec.listen) and (at.port, at.udp) in wanted:
                each.link.release()

    async def _try_ports(self, setup: Setup) -> None:
        """Refuse a change that moves a working device or server to a serial port that cannot be opened.

        A new or failing one is accepted without its port, and waits for it.
        """
        held = {each.spec.identity for each in (*self._setup.links, *(old.link for old in self._retiring))}
        working = {name for channel in self.channels.values() if channel.connection for name in channel.names}
        moved = [channel.link for channel in setup.channels.values() if working.intersection(channel.names)]
        moved += [
            server.link
            for name, server in setup.servers.items()
            if name in self.servers and self.servers[name].health.state == "up"
        ]
        console = self.config.console.serial if held else None
        for link in moved:
            if link.spec.identity not in held and not (console and console.identity == link.spec.identity):
                await link.check_opens()

    def _wanted_services(self, config: Config) -> Services:
        wanted = self._consoles(self, config)
        for part in config.parts.values():
            wanted |= part.services(self)
        return wanted

    async def stop(self) -> None:
        """Retire everything. Writes that have been sent are completed, and their clients get the replies."""
        self._stopping = True
        async with self._lock:
            for server in self.servers.values():
                server.close()
            self.polling.stop_reading()
            await self._change_to(None, Setup())
        for retired in self._retired:
            await retired.wait()

    async def _change_to(self, config: Config | None, setup: Setup) -> trio.Event:
        """The part of a change that cannot be undone. With no `config`, the bridge stops."""
        specs = dict(config.devices) if config else {}
        transfers = config.transfers if config else []
        old_servers = only_in(self.servers.values(), setup.servers.values())
        old_services = only_in(self.services.values(), setup.services.values())
        kept = {
            name: device
            for name, device in self.devices.items()
            if _wire_settings(specs.get(name)) == _wire_settings(self._specs[name])
            and all(setup.machines.get(each) == self._setup.machines[each] for each in (name, *device.bound_to))
        }
        ending = {name: device for name, device in self.devices.items() if name not in kept}
        builtins = {name: device for name, device in ending.items() if not isinstance(device, WireDevice)}
        of_parts = {*self._handshakes_of_parts} if old_services else set()
        held = self.handshakes.hold(lambda spec: spec in of_parts or not spec.devices.isdisjoint(ending))

        # A built-in device ends before its successor is built. So the transfers that write to it must retire now, and
        # not in the background as those on a link do.
        early = builtins if config else ending
        await self.polling.rows.retire_early(early, transfers, setup.machines)
        await all_done(self.polling.rows.retirements(lambda target: target.name in early or not config))
        await self.handshakes.settle(held)
        for server in old_servers:
            server.close()
        await all_within_grace(each.finish for each in builtins.values())
        await all_within_grace(each.finish for each in old_services)
        await self._supervisor.halt([*builtins.values(), *old_services])

        channels = self._note_former(setup)
        self._retiring = {*self._retiring, *self._former_channels, *old_servers} - {*setup.channels.values()}
        self._switch(config, setup, kept)
        self._launch()
        self._switch_handshakes(config)
        retirements = await self.polling.switch(transfers, setup.machines, self.devices)
        retired = trio.Event()
        self._retired = [*(each for each in self._retired if not each.is_set()), retired]
        self.nursery.start_soon(self._retire, retirements, channels, old_servers, retired)
        return retired

    def _switch_handshakes(self, config: Config | None) -> None:
        before, self.triggered, self._handshakes_of_parts = self.triggered, {}, {}
        for spec, rows in by_handshake(config.transfers if config else ()).items():
            self.triggered[spec] = TriggeredCopy(rows, self.devices)
            if spec in before:
                self.triggered[spec].succeed(before[spec])
        for part in config.parts.values() if config else ():
            self._handshakes_of_parts |= part.handshakes(self)

        def is_written(device: Device, bit: Place) -> bool:
            return bool(config) and any(
                self.devices[place.name].identity == device.identity and place.read(size).overlaps(bit.read(1))
                for place, size in self.config.written
            )

        self.handshakes.switch({**self.triggered, **self._handshakes_of_parts}, self.devices, is_written)

    def _note_former(self, setup: Setup) -> list[Channel]:
        """Record the devices and channels that leave, so that removed transfers can still write to them.

        Returns the channels that end, or that lose such a device.
        """
        staying, losing = set(setup.machines.values()), []
        for name, spec in self._specs.items():
            machine = self._setup.machines[name]
            if isinstance(spec, DeviceSpec) and machine not in staying and self.polling.rows.writes_to(machine):
                self._former_devices[machine] = spec
                losing.append(machine[0])
        self._former_devices = {key: spec for key, spec in self._former_devices.items() if key not in staying}
        old = only_in(self.channels.values(), setup.channels.values())
        self._former_channels = only_in([*self._former_channels, *old], setup.channels.values())
        return [each for each in self.channels.values() if each in old or each in losing]

    def _adopt(self, channel: Channel, specs: list[DeviceSpec]) -> None:
        """Give a channel its devices, including the former ones that still await on_exit values."""
        channel.adopt([*specs, *(spec for (link, _), spec in self._former_devices.items() if link is channel)])

    async def _retire(
        self, retirements: list[Retirement], channels: list[Channel], servers: list[Server], retired: trio.Event
    ) -> None:
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(all_done, retirements)
                for server in servers:
                    nursery.start_soon(self._halt, server, server.drain)
                for channel in channels:
                    nursery.start_soon(self._retire_channel, channel)
        except Exception:
            log.exception("internal error while the old configuration was ending; please report it")
        retired.set()

    async def _retire_channel(self, channel: Channel) -> None:
        """Wait until no transfer is retiring on a channel.

        Then drop its former devices, and end it if it has no others.
        """
        while True:
            async with self._lock:  # A reload that is under way may be taking the channel back.
                retirements = self.polling.rows.retirements(lambda target: target.machine[0] is channel)
                if not retirements:
                    former = [machine for machine in self._former_devices if machine[0] is channel]
                    for machine in former:
                        del self._former_devices[machine]
                    if channel in self._former_channels:
                        self._former_channels.remove(channel)
                        break
                    for line, specs in self._setup.lines.items():
                        if former and self.channels[line] is channel:
                            self._adopt(channel, specs)
                    return
            await all_done(retirements)
        why = "the bridge is stopping" if self._stopping else "the bridge is changing this device's settings"
        await self._halt(channel, partial(channel.drain, why))

    async def _halt(self, old: Channel | Server, drain: Callable[[], Awaitable[None]]) -> None:
        await all_within_grace([drain])
        await self._supervisor.halt([old])
        async with self._lock:  # Without the lock, `_launch` could restart what a change under way has just halted.
            self._retiring.discard(old)
            self._launch()

    def _switch(self, config: Config | None, setup: Setup, kept: dict[str, Device]) -> None:
        """Put the new devices and routes in force. It never awaits, so no request sees half of each configuration."""
        self._setup, self._specs = setup, dict(config.devices) if config else {}
        self.servers, self.channels, self.services = setup.servers, setup.channels, setup.services
        devices = dict(kept)
        for line, specs in setup.lines.items():
            self._adopt(setup.channels[line], specs)
            setup.channels[line].units.relay = self._relay
            devices |= {each.name: WireDevice(each, setup.channels[line]) for each in specs if each.name not in kept}
        self.devices = {name: devices.get(name) or self._build(name) for name in self._specs}
        self.points.configure(self.devices, {name: spec.points for name, spec in self._specs.items()})
        if config:
            self.config = config
            for name, server in self.servers.items():
                server.adopt(config.servers[name])
            self._route(config)
            for service in self.services.values():
                service.follow()

    def _build(self, name: str) -> Device:
        spec = self._specs[name]
        assert isinstance(spec, BuiltinSpec)
        try:
            device = spec.settings.build(name, spec.places, self)
            if name in self.devices:
                device.succeed(self.devices[name])
            return device
        except Exception:
            log.exception("%s: internal error, so it refuses every request; please report it", name)
            return Broken()

    def _launch(self) -> None:
        """Start whatever is not running yet.

        A link waits while a retiring one has its serial port or its address, since many devices take only one
        connection.
        """
        held = {each.link.spec.identity for each in self._retiring if not each.link.spec.listen}
        linked: list[Channel | Server] = [*self.channels.values(), *self.servers.values()]
        for each in linked:
            if each not in self._supervisor and each.link.spec.identity not in held:
                try:
                    each.link.listen()
                except LinkError as error:
                    each.health.down(str(error))
                self._supervisor.launch(each, each.start, partial(_claim_anew, each.link))
        for service in self.services.values():
            self._supervisor.launch(service, service.start, partial(_claim_anew, service))
        for device in self.devices.values():
            if not isinstance(device, WireDevice):
                self._supervisor.launch(device, partial(_start_task, device.run))

    def _route(self, config: Config) -> None:
        routes: dict[str, list[Route]] = defaultdict(list)
        for spec in config.routes:
            routes[spec.target.name].append(Route(spec, self.devices[spec.source.name], watched=config.watch_routes))
        for name, server in self.servers.items():
            offered = (part.router(name, routes[name], self) for part in config.parts.values())
            # A part, such as the SMH250's, may bring its own router.
            server.router = next(filter(None, offered), None) or Router(routes[name])


def _wire_settings(spec: DeviceSpec | BuiltinSpec | None) -> object:
    """A device's settings without the names and comments of its points, which a reload may change freely."""
    if not isinstance(spec, BuiltinSpec):
        return spec
    places = {key: (at.name, at.address, at.point and without_labels(at.point)) for key, at in spec.places.items()}
    return spec.protocol, spec.settings, places


def _start_task(run: Callable[[], Awaitable[None]], nursery: trio.Nursery) -> None:
    nursery.start_soon(run)


def _claim_anew(owner: Link | Service) -> None:
    owner.release()
    owner.claim()


def _reclaim(released: Link | Service) -> None:
    try:
        released.claim()
    except Exception as error:
        log.error("%s: %s", "after a failed change", error)


@asynccontextmanager
async def open_bridge(config: Config, consoles: Consoles = lambda bridge, config: {}) -> AsyncIterator[Bridge]:
    """Raises LinkError if something cannot listen. Leaving the block without an error stops the bridge cleanly."""
    failure = None
    async with trio.open_nursery() as nursery:
        bridge = Bridge(nursery, consoles)
        try:
            await bridge.apply(config)
            yield bridge
        except Exception as error:  # It is raised outside the nursery, which would wrap it in an exception group.
            failure = error
        await bridge.stop()
        nursery.cancel_scope.cancel()
    if failure:
        raise failure
