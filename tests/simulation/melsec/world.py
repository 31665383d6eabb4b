"""A MELSEC PLC's state and Ethernet port, and the panels that ask the bridge's MELSEC server."""

import itertools
import struct
from dataclasses import dataclass, field

from bridge.links.link import LinkError
from tests.simulation import configuration
from tests.simulation.clients import ClientConnection, ServerLink
from tests.simulation.devices import Device
from tests.simulation.evidence import SLACK
from tests.simulation.frames import BUSY, NO_ANSWER
from tests.simulation.history import History
from tests.simulation.melsec import frames
from tests.simulation.melsec.plant import STATE_AREA, STATE_AT, Melsec, Panel, areas_of
from tests.simulation.service import MAX_WAIT
from tests.simulation.wires import WireConnection, WireLink
from tests.simulation.world import World, run_world

# STOP by the switch, remote STOP, and PAUSE. The bits above the lowest four give the cause.
_NOT_RUNNING = (0x02, 0x22, 0x13)


@dataclass
class MelsecHistory(History):
    second_connections: list = field(default_factory=list)  # (time, line)


class MelsecDevice(Device):
    def _read(self, cell, now):
        if (cell.area, cell.at) != (STATE_AREA, STATE_AT):
            return super()._read(cell, now)
        return _NOT_RUNNING[int(self._fault(now).start) % len(_NOT_RUNNING)] if self._kind(now) == "stop" else 0

    def _says_no_answer_after(self, kind):
        if isinstance(self.station, Melsec) and self.station.has_module and kind in ("hang", "lossy", "blip"):
            return self.station.line.timeout / 2
        return super()._says_no_answer_after(kind)

    def _garble(self, frame):
        return bytes([frame[0] ^ 0x20]) + frame[1:] if isinstance(self.station, Melsec) else super()._garble(frame)


class PortLink(WireLink):
    def connect(self):
        station = self.devices[0].station
        if not isinstance(station, Melsec):
            return super().connect()
        held = self.world.ports.get(self.line)
        if held and not held.closed and not self.line.udp:
            self.world.history.second_connections.append((self.world.agenda.now, self.line))
            raise LinkError(f"cannot connect to {self.spec} (connection refused)")
        self.world.ports[self.line] = PortConnection(self)
        return self.world.ports[self.line]


class PortConnection(WireConnection):
    def __init__(self, link):
        super().__init__(link)
        self._device, self._newest = link.devices[0], None
        self.datagrams, self._clear_at = self._line.udp, 0.0
        self._port, self._port_of = 0, {}  # the bridge's own UDP port, and the one that each trip left from

    def change_port(self):
        self._port += self._line.udp

    def _parse(self, data):
        return self._device, frames.parse(self._device.station, data)

    def _deliver(self, device, request, trip, heard):
        self._newest, self._port_of[trip] = trip, self._port
        super()._deliver(device, request, trip, heard)

    def _carry(self, frame, trip, now):
        station, dice, is_stream = trip.station, self._world.dice, not self._line.udp
        if station.cpu == "fx5" and trip is not self._newest and trip.sent == self._newest.sent:
            return  # Of two requests in one segment, an FX5 answers only the last.
        rest = frame
        if dice.random() < station.repeat_share:
            if is_stream and station.frame == "3e":
                rest += frame  # Were it to come after the next request, no client could tell it from the answer.
            else:
                self._world.at(now + dice.uniform(0.003, 0.02), lambda later: self._arrive(frame, later, trip))
        if is_stream and dice.random() < station.split_share:
            cut = dice.randrange(1, len(frame))
            self._arrive(rest[:cut], now, trip, is_whole=False)
            rest, now = rest[cut:], self._clear_at + 0.001
        self._arrive(rest, now, trip)

    def _arrive(self, data, when, trip, *, is_whole=True):
        """What is sent to a socket that has been closed is lost."""
        self._clear_at = max(when, self._clear_at + 1e-6)

        def arrive(now):
            if not self.closed and self._port_of[trip] == self._port:
                if is_whole:
                    trip.ended = min(trip.ended, now)
                self._receive(data)

        self._world.at(self._clear_at, arrive)


class PanelLink(ServerLink):
    def accept(self, client, unit):
        return PanelConnection(self._world, client, unit) if isinstance(client, Panel) else super().accept(client, unit)


class PanelConnection(ClientConnection):
    def __init__(self, world, client, unit):
        super().__init__(world, client, unit)
        self._numbers, self._number = itertools.count(1), 0

    def _frame(self, ask):
        panel, first, values = self._client, ask.cells[0].at, ask.values or ()
        (code,) = (code for code, area in areas_of(panel.cpu).items() if area == panel.area)
        # The clients of an iQ-R send the long form of a device.
        device = (
            struct.pack("<HIH", 2, first, code) if panel.cpu == "iq-r" else struct.pack("<HI", 0, code << 24 | first)
        )
        body = struct.pack("<HH", 16, frames.WRITE if ask.writes else frames.READ) + device
        self._number = next(self._numbers)
        head = frames.subheader(panel.frame, self._number)
        return frames.wrap(head, body + struct.pack(f"<{1 + len(values)}H", len(ask.cells), *values))

    def _note_reply(self, ask, data):
        body = frames.unwrap(frames.subheader(self._client.frame, self._number, is_reply=True), data)
        if code := int.from_bytes(body[:2], "little"):
            assert len(body) == 11, "an end code is followed by the route, the command and the subcommand"
            # One end code stands for a silent device, and for a request that has waited too long in the queue.
            cause = BUSY if ask.ended - ask.sent >= MAX_WAIT - SLACK else NO_ANSWER
            ask.error = cause if code == frames.CPU_LATE else code
        elif not ask.writes:
            ask.values = list(struct.unpack(f"<{len(ask.cells)}H", body[2:]))


class MelsecWorld(World):
    device_class, history_class = MelsecDevice, MelsecHistory

    def __init__(self, plant, seed, check_every):
        super().__init__(plant, seed, check_every)
        self.ports = {}  # by line: the connection that its port served last

    def make_link(self, spec, name):
        return (PanelLink if spec.listen else PortLink)(self, spec, name)


def simulate(plant, seed, check_every=1):
    texts = [configuration.text(plant, when) for when in (0.0, *plant.reloads)]
    return run_world(MelsecWorld(plant, seed, check_every), seed, texts)
