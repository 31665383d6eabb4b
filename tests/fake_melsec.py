"""A MELSEC PLC for tests, written from the frames' description and without the product's code."""

import struct
from collections import defaultdict

import trio

from tests.fakes import Fake

CODES = {"M": 0x90, "L": 0x92, "F": 0x93, "V": 0x94, "SM": 0x91, "TS": 0xC1, "TC": 0xC0, "CS": 0xC4, "CC": 0xC3}
CODES |= {"X": 0x9C, "Y": 0x9D, "B": 0xA0, "SB": 0xA1}
BIT_DEVICES = set(CODES)
CODES |= {"D": 0xA8, "R": 0xAF, "SD": 0xA9, "TN": 0xC2, "CN": 0xC5, "Z": 0xCC, "W": 0xB4, "SW": 0xB5}
NAMES = {code: name for name, code in CODES.items()}
SD203 = bytes.fromhex("01 04 00 00 CB 00 00 A9 01 00")


class Refused(Exception):
    pass


class FakeMelsec(Fake):
    def __init__(self, cpu="q"):
        super().__init__()
        self.memory = defaultdict(int)  # by device name and wire number
        self.frames = []
        self.refuses = {}  # an end code by command
        self.max_words, self.max_bits = 960, 3584 if cpu == "fx5" else 7168
        self.after = lambda body: None  # called once a request has been carried out

    def put(self, name, first, *values):
        self.memory.update({(name, first + at): value for at, value in enumerate(values)})

    def get(self, name, first, count=1):
        return [self.memory[name, first + at] for at in range(count)]

    def on(self, name):
        return sorted(number for (each, number), value in self.memory.items() if each == name and value)

    async def answer(self, peer):
        head = await peer.take(2)
        head += await peer.take(11 if head[0] == 0x54 else 7)
        return self.reply(head + await peer.take(int.from_bytes(head[-2:], "little")))

    async def serve_udp(self, port, task_status):
        """Its `script` has functions from a reply to the datagrams to send, each with its delay."""

        async def send(delay, data, address):
            await trio.sleep(delay)
            await sock.sendto(data, address)

        with trio.socket.socket(type=trio.socket.SOCK_DGRAM) as sock:
            await sock.bind(("127.0.0.1", port))
            async with trio.open_nursery() as nursery:
                task_status.started()
                while True:
                    frame, address = await sock.recvfrom(9000)
                    reply = self.reply(frame)
                    for delay, data in self.script.pop(0)(reply) if self.script else [(0, reply)]:
                        nursery.start_soon(send, delay, data, address)

    def reply(self, frame):
        size = 13 if frame[0] == 0x54 else 9
        body = frame[size + 2 :]
        self.frames.append(frame)
        self.asked.append(body)
        try:
            rest = b"\0\0" + self.execute(body)
        except Refused as refused:
            rest = struct.pack("<H", *refused.args) + frame[size - 7 : size - 2] + body[:4]
        self.after(body)
        return bytes([frame[0] + 0x80]) + frame[1 : size - 2] + struct.pack("<H", len(rest)) + rest

    def _word(self, name, number, at):
        if name not in BIT_DEVICES:
            return struct.pack("<H", self.memory[name, number + at])
        return struct.pack("<H", sum(on << bit for bit, on in enumerate(self.get(name, number + 16 * at, 16))))

    def _put_words(self, name, number, data):
        words = struct.unpack(f"<{len(data) // 2}H", data)
        self.put(name, number, *([w >> bit & 1 for w in words for bit in range(16)] if name in BIT_DEVICES else words))

    def execute(self, body):
        (command, in_bits), data = struct.unpack_from("<HH", body), body[4:]
        if command in self.refuses:
            raise Refused(self.refuses[command])
        if command == 0x0101:
            return b"FX5U-32MT/ES    \x49\x4a"
        if command in (0x0403, 0x1402):
            return self._random(data, writes=command == 0x1402, in_bits=in_bits)
        name, number, (count,) = NAMES[data[3]], int.from_bytes(data[:3], "little"), struct.unpack_from("<H", data, 4)
        if in_bits and name not in BIT_DEVICES:
            raise Refused(0xC05C)
        if not 0 < count <= (self.max_bits if in_bits else self.max_words):
            raise Refused(0xC051)
        if command == 0x0401 and in_bits:
            return bytes.fromhex("".join(map(str, self.get(name, number, count))) + "0" * (count % 2))
        if command == 0x0401:
            return b"".join(self._word(name, number, at) for at in range(count))
        assert len(data) - 6 == ((count + 1) // 2 if in_bits else 2 * count)
        if in_bits:
            self.put(name, number, *map(int, data[6:].hex()[:count]))
        else:
            self._put_words(name, number, data[6:])
        return b""

    def _random(self, data, *, writes, in_bits):
        sizes, at = ([1] * data[0], 1) if in_bits else ([2] * data[0] + [4] * data[1], 2)
        if len(sizes) > (188 if in_bits else 192) or (writes and not in_bits and 12 * data[0] + 14 * data[1] > 1920):
            raise Refused(0xC054)
        found = b""
        for size in sizes:
            name, number, value = (
                NAMES[data[at + 3]],
                int.from_bytes(data[at : at + 3], "little"),
                data[at + 4 :][:size],
            )
            if name not in BIT_DEVICES if in_bits else name in ("TS", "TC", "CS", "CC"):
                raise Refused(0xC05C)
            at += 4 + size * writes
            if in_bits:
                self.put(name, number, value[0])
            elif writes:
                self._put_words(name, number, value)
            else:
                found += b"".join(self._word(name, number, word) for word in range(size // 2))
        assert at == len(data)
        return found
