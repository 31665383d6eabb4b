"""Clients in memory, in place of the bridge's listening sockets."""

import itertools
import struct

import trio

from bridge.links.connection import Connection
from bridge.links.link import Link
from tests.simulation.configuration import BLOCK_AT
from tests.simulation.history import Ask

FITS, TOO_BIG = 500.0, 1e6  # for an inverter's limit, whatever its scale factor is


class ServerLink(Link):
    def __init__(self, world, spec, name):
        super().__init__(spec, name)
        self._world = world

    async def serve(self, user, nursery):
        for unit, client in enumerate(self._world.plant.clients, 1):
            if client.server == self.name:
                nursery.start_soon(self._run_connection, user.use, self.accept(client, unit))
        await trio.sleep_forever()

    def accept(self, client, unit):
        return ClientConnection(self._world, client, unit)


class ClientConnection(Connection):
    def __init__(self, world, client, unit):
        super().__init__(f"client {unit}")
        self.host = "127.0.0.1"
        self._world, self._client, self._unit = world, client, unit
        self._serials = itertools.count(0x8000)  # No two of its writes have the same value.
        self._receive = self._ask = None
        self._errors = 0

    async def pump(self, receive):
        self._receive = receive
        self._world.at(trio.current_time() + self._world.dice.uniform(0.1, min(self._client.every, 4)), self._request)
        await self._ended.wait()

    def _release(self):
        pass

    def _request(self, now):
        client, dice = self._client, self._world.dice
        if self.closed or now >= self._world.plant.stop_at:
            return
        writes = bool(client.writes) and dice.random() < 0.4
        values = [next(self._serials)] if writes else None
        if writes and client.kind == "inverter":
            values.append(dice.choice((FITS, FITS, TOO_BIG)))
        self._ask = Ask(client, writes, values, now)
        self._world.history.asks.append(self._ask)
        self._receive(self._frame(self._ask))

    def _frame(self, ask):
        return self._xgt_request() if self._client.kind == "xgt" else self._modbus_request(ask)

    def _modbus_request(self, ask):
        if self._client.kind != "inverter":
            pdu = struct.pack(">BHH", 6 if ask.writes else 3, ask.cells[0].at, *(ask.values or [len(ask.cells)]))
        elif ask.writes:
            pdu = struct.pack(">BHHBHHf", 16, BLOCK_AT, 4, 8, ask.values[0], 0, ask.values[1])
        else:
            pdu = struct.pack(">BHH", 3, 0, 2)
        return struct.pack(">HHHB", 1, 0, len(pdu) + 1, self._unit) + pdu

    def _xgt_request(self):
        name = b"%%DW%d" % self._client.reads[0].at
        body = struct.pack("<5H", 0x54, 2, 0, 1, len(name)) + name
        head = b"LSIS-XGT" + bytes.fromhex("0000 0000 00 33 0000") + struct.pack("<HB", len(body), 0)
        return head + bytes([sum(head) & 0xFF]) + body

    def send(self, data):
        ask, client, self._ask = self._ask, self._client, None
        assert ask, f"{self.peer} gets a reply that it did not ask for: {data.hex()}"
        ask.ended = now = self._world.agenda.now
        self._note_reply(ask, data)
        self._errors = (self._errors + 1) % client.tries if ask.error is not None else 0
        self._world.at(now + (0.05 if self._errors else client.every), self._request)

    def _note_reply(self, ask, data):
        client = self._client
        if client.kind == "xgt":
            ask.stopped = bool(data[11] & 2)
            if any(data[26:28]):
                ask.error = data[28]
            else:
                ask.values = [int.from_bytes(data[32:34], "little")]
        elif data[7] & 0x80:
            ask.error = data[8]
        elif not ask.writes:
            ask.values = list(struct.unpack(">f" if client.kind == "inverter" else f">{len(ask.cells)}H", data[9:]))
