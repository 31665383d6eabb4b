"""Links in memory, in place of the bridge's serial ports and sockets."""

import math

import trio

from bridge.links.connection import Connection
from bridge.links.link import DialledLink, LinkError
from tests.simulation.frames import PARSERS, unit_of
from tests.simulation.history import Trip

DIALLING, DIALLING_IN_VAIN = 0.001, 3.0


class WireLink(DialledLink):
    def __init__(self, world, spec, name):
        super().__init__(spec, name)
        self.world = world
        called = spec.serial.rpartition("/")[2] if spec.serial else spec.connect.host
        self.devices = [each for each in world.devices if each.station.line.name == called]
        self.line = self.devices[0].station.line
        self.outages = world.history.outages[self.line]
        self.connection = None
        self.clear_at = 0.0  # when the last reply has left the wire

    async def open(self, nursery):
        await trio.sleep(DIALLING)
        if self.line.direct and not self.devices[0].powered(trio.current_time()):
            await trio.sleep(self.world.dice.choice((0, DIALLING_IN_VAIN)))
            raise LinkError(f"cannot connect to {self.spec}")
        self.outages[-1][1] = trio.current_time()
        self.connection = self.connect()
        return self.connection

    def connect(self):
        return WireConnection(self)


class WireConnection(Connection):
    def __init__(self, link):
        super().__init__(link.line.name)
        self._link, self._line, self._world = link, link.line, link.world
        self._opened = trio.current_time()
        self._receive = None
        if self._line.direct:
            # A device that goes down may say so. If not, the bridge finds out when it next sends.
            for fault in self._world.plant.faults_of(link.devices[0].station.name, "restart"):
                if fault.start > self._opened and self._world.dice.random() < 0.5:
                    self._world.at(fault.start, self._reset)

    async def pump(self, receive):
        self._receive = receive
        await self._ended.wait()

    def _reset(self, now):
        self.close("connection reset by peer")

    def _release(self):
        self._link.outages.append([trio.current_time(), math.inf])

    def _addressee(self, data):
        devices = self._link.devices
        unit = unit_of(devices[0].station.protocol, data)
        return next(each for each in devices if each.station.unit == unit)

    def _parse(self, data):
        device = self._addressee(data)
        return device, PARSERS[device.station.protocol](device.station.name, data)

    def send(self, data):
        if self.closed:
            return
        now, line = self._world.agenda.now, self._line
        device, request = self._parse(data)
        heard = now + len(data) * line.char_time + line.silence
        due = heard + request.reply_size * line.char_time + line.timeout
        trip = Trip(device.station, request.cells, request.values is not None, request.values, now, due)
        self._world.history.trips[line].append(trip)
        self.quiet_at = heard
        self._deliver(device, request, trip, heard)

    def _deliver(self, device, request, trip, heard):
        now, line = trip.sent, self._line
        if not line.direct or not device.lost_power(self._opened, now):
            device.hear(request, trip, heard, lambda frame, later: self._carry(frame, trip, later))
        elif device.powered(now):
            self._world.at(now + DIALLING, self._reset)

    def _carry(self, frame, trip, now):
        """Late replies wait for each other. Were they to collide, they could not be mistaken for punctual ones."""
        link, line = self._link, self._line
        link.clear_at = max(now, link.clear_at + line.silence) + len(frame) * line.char_time

        def arrive(later):
            connection = link.connection if line.baud else self  # a port that was opened again hears the same wire
            if not connection.closed:
                trip.ended, connection.quiet_at = later, max(connection.quiet_at, later + line.silence)
                connection._receive(frame)

        self._world.at(link.clear_at, arrive)
