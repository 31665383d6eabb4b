"""A simulated device: its memory, and what each kind of fault or quirk does to it.

Faults befall the whole device:

off      no power; the memory is kept        restart  the same, and the memory is wiped
busy     refuses about half of the requests  lossy    about half of the requests or replies are lost
corrupt  garbles about half of the replies   stop     a PLC in STOP, which goes on answering
stall    queues requests, and answers later  freeze   answers the first request late, and drops the rest
blip     loses exactly one reply             hiccup   stalls once, for less than a timeout and its retry
nan      its floats are NaN                  hang     takes connections, and answers nothing

Quirks befall the requests that touch certain cells:

refuses  says that it has no such address    ignores  keeps silent
cuts     answers a read with too few words   picky    ignores a write of one value in three
"""

from tests.simulation.frames import BUSY, ILLEGAL_ADDRESS, ILLEGAL_SIZE, NO_ANSWER
from tests.simulation.plant import BIT_AREAS
from tests.simulation.values import LEFT_OVER, UNASKED


class Device:
    def __init__(self, station, world):
        self.station, self._world = station, world
        self._faults = world.plant.faults_of(station.name)
        self._free_at = self._hiccup_ends = 0.0
        self._memory = {}
        for row in world.plant.rows:
            left_over = 0 if row.kind == "interlock" else 1 if row.target[0].area in BIT_AREAS else LEFT_OVER
            for cell in (*row.target, row.status):
                if cell and cell.station == station.name and cell not in self._memory:
                    self._store(cell, 1 if cell == row.status else left_over, 0.0)
        for fault in world.plant.faults_of(station.name, "restart"):
            world.at(fault.start, self._wipe)

    def _fault(self, now):
        for each in self._faults:
            if each.start <= now < each.end:
                return each
        return None

    def _kind(self, now):
        return (fault := self._fault(now)) and fault.kind

    def powered(self, now):
        return self._kind(now) not in ("off", "restart")

    def lost_power(self, since, now):
        return any(each.kind in ("off", "restart") and since < each.start <= now for each in self._faults)

    def _store(self, cell, value, now, trip=None):
        self._memory[cell] = value
        self._world.history.stores[cell].append((now, value, trip))

    def _wipe(self, now):
        for cell in self._memory:
            self._store(cell, 0, now)

    def _unlucky(self, now, kind, share=0.5):
        return self._kind(now) == kind and self._world.dice.random() < share

    def _quirk(self, trip, now):
        station = self.station
        if not trip.writes and len(trip.cells) > station.size_limit:
            return station.over_size
        for quirk in station.quirks:
            if quirk.start <= now < quirk.end and not quirk.cells.isdisjoint(trip.cells):
                if quirk.kind != "picky":
                    return quirk.kind
                if trip.writes and any(trip.value_of(cell) % 3 == 1 for cell in quirk.cells.intersection(trip.cells)):
                    return "ignores"
        return None

    def _says_no_answer_after(self, kind):
        """How long whatever stands before the device waits, until it says that there was no answer; or 0."""
        return self.station.line.gateway_wait

    def hear(self, request, trip, now, send):
        """Calls `send(reply, now)` later, if there is a reply."""
        station, fault, quirk = self.station, self._fault(now), self._quirk(trip, now)
        kind, line = fault and fault.kind, station.line
        trip.fair = quirk is None

        def lose():
            if wait := self._says_no_answer_after(kind):
                trip.reply = "0B"
                self._world.at(now + wait, lambda later: send(request.refusal(NO_ANSWER, False), later))

        is_deaf = kind in ("off", "restart", "hang") or (kind == "freeze" and self._free_at > now)
        if is_deaf or self._unlucky(now, "lossy", 0.3):
            lose()
            return
        if kind in ("blip", "hiccup") and trip.fair:
            self._faults.remove(fault)
            trip.lone = True
            if kind == "hiccup":
                self._free_at = self._hiccup_ends = now + line.timeout * self._world.dice.uniform(1.05, 1.7)
        trip.lone |= now < self._hiccup_ends
        start = max(fault.end if kind in ("stall", "freeze") else now, self._free_at) + station.turnaround
        self._free_at = start + request.reply_size * line.char_time

        def act(later):
            frame = not self.lost_power(now, later) and self._execute(request, trip, quirk, later)
            if not frame or (kind == "blip" and trip.lone) or self._unlucky(later, "lossy", 0.3):
                lose()
            elif not self._unlucky(later, "corrupt"):
                send(frame, later)
            elif line.gateway_wait:
                lose()
            else:
                trip.reply = "garbled"
                send(self._garble(frame), later)

        self._world.at(start, act)

    def _garble(self, frame):
        if self.station.protocol == "xgt-cnet":
            return frame[:-1] + (b"1" if frame.endswith(b"0") else b"0")
        # TCP has its own checksum, so there it is a device's bug: a wrong function or command.
        at = {"modbus-tcp": 7, "xgt": 20}.get(self.station.protocol) or self._world.dice.randrange(len(frame))
        return frame[:at] + bytes([frame[at] ^ 0x20]) + frame[at + 1 :]

    def _execute(self, request, trip, quirk, now):
        station, asked = self.station, request.cells
        trip.stopped = self._kind(now) == "stop"
        if quirk == "ignores":
            return None
        if not station.is_plc and self._unlucky(now, "busy"):  # A PLC has no such answer.
            trip.reply = "busy"
            return request.refusal(BUSY, trip.stopped)
        if quirk == "refuses":
            trip.reply = "refusal"
            return request.refusal(ILLEGAL_SIZE if len(asked) > station.size_limit else ILLEGAL_ADDRESS, trip.stopped)
        trip.reply = "garbled" if quirk == "cuts" else "good"
        if trip.writes:
            for cell, value in zip(asked, request.values, strict=True):
                self._store(cell, value, now, trip)
        else:
            given = asked[: min(station.size_limit, len(asked) - 1)] if quirk == "cuts" else asked
            trip.values = [self._read(cell, now) for cell in given]
        return request.reply(trip.values, trip.stopped)

    def _read(self, cell, now):
        if cell in self._world.values.sources:
            return self._world.values.at(cell, now)
        return self._memory.get(cell, 0 if cell.area in BIT_AREAS else UNASKED)
