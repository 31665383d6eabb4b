"""Devices that keep every frame they get. They answer at once, so a run's frames do not depend on its speed.

A frame's serial number counts all earlier requests, polls included, so it is masked.
"""

import collections
import re
import struct
import threading

from tests.compat import frames

RUN, STOP = 0x0104, 0x0204
SIZES = {"X": 1, "B": 1, "W": 2, "D": 4, "L": 8}


class Device:
    def __init__(self):
        self.heard = []
        self.writes, self.noted = [], 0
        self.answering = threading.Event()
        self.answering.set()

    def hear(self, text, is_write):
        self.heard.append(text)
        if is_write:
            self.writes.append(text)
        self.answering.wait(30)

    def distinct_reads(self):
        """How often a poll has run depends on time. What it asks for does not."""
        return sorted(set(self.heard) - set(self.writes))


class Modbus(Device):
    """Register N holds 1000 + N, and every third bit is set. Addresses from 9000 do not exist."""

    def __init__(self):
        super().__init__()
        self.words = [1000 + at for at in range(9000)]
        self.bits = [int(at % 3 == 0) for at in range(9000)]
        self.exception = None
        self.silent_units = set()

    def serve_tcp(self, wire):
        while True:
            frame = frames.take_mbap(wire.read)
            if reply := self.answer(f"<id> {frame[2:7].hex()} {frame[7:].hex()}", frame[6], frame[7:]):
                wire.write(frame[:2] + frames.mbap(reply, frame[6])[2:])

    def serve_rtu(self, wire):
        while True:
            frame = frames.take_rtu(wire.read)
            if (reply := self.answer(frame.hex(), frame[0], frame[1:-2])) and frame[0]:
                wire.write(frames.rtu(frame[:1] + reply))

    def answer(self, text, unit, pdu):
        self.hear(text, pdu[0] in (5, 6, 15, 16, 22, 23))
        if unit in self.silent_units:
            return None
        reply = self.exception or self.execute(pdu)
        return bytes([pdu[0] | 0x80, reply]) if isinstance(reply, int) else reply

    def execute(self, pdu):
        """The reply, or an exception code."""
        if pdu[0] == 43:
            return bytes.fromhex("2b0e 0101 0000 03") + b"\0\4ACME\1\2M1\2\0031.0"
        if pdu[0] not in (1, 2, 3, 4, 5, 6, 15, 16, 22):
            return 1
        code, at, count = struct.unpack_from(">BHH", pdu)
        if at >= 9000:
            return 2
        if code in (1, 2):
            packed = sum(bit << n for n, bit in enumerate(self.bits[at : at + count]))
            return bytes([code, size := (count + 7) // 8]) + packed.to_bytes(size, "little")
        if code in (3, 4):
            return bytes([code, 2 * count]) + struct.pack(f">{count}H", *self.words[at : at + count])
        if code == 22:
            self.words[at] = self.words[at] & count | int.from_bytes(pdu[5:], "big") & ~count
            return pdu
        if code == 5:
            self.bits[at] = int(bool(count))
        elif code == 6:
            self.words[at] = count
        elif code == 15:
            self.bits[at : at + count] = [pdu[6 + n // 8] >> n % 8 & 1 for n in range(count)]
        else:
            self.words[at : at + count] = struct.unpack(f">{count}H", pdu[6:])
        return pdu[:5]


class Plc(Device):
    """An XGT PLC on FEnet or Cnet. Word N of area D holds 2000 + N, and the other areas hold 0."""

    def __init__(self, cpu="xgk"):
        super().__init__()
        self.cpu, self.mode = cpu, RUN
        self.memory = collections.defaultdict(lambda: bytearray(8192))
        self.memory["D"][:] = struct.pack("<4096H", *range(2000, 6096))

    def word(self, area, at):
        return struct.unpack_from("<H", self.memory[area], 2 * at)[0]

    def set_word(self, area, at, value):
        struct.pack_into("<H", self.memory[area], 2 * at, value)

    def access(self, name, size=None, data=None):
        """Reads a name, after writing `data` to it if there is any."""
        area, kind, digits = self.memory[name[1]], name[2], name[3:]
        if kind == "X":
            number = int(digits[:-1] or 0) * 16 + int(digits[-1], 16) if self.cpu == "xgb" else int(digits)
            start, bit = divmod(number, 8)
            if data:
                area[start] = area[start] & ~(1 << bit) | bool(data[0]) << bit
            return bytes([area[start] >> bit & 1])
        start = int(digits) * SIZES[kind]
        end = start + (len(data) if data else size or SIZES[kind])
        if end > len(area):
            raise IndexError(name)
        if data:
            area[start:end] = data
        return bytes(area[start:end])

    def serve_fenet(self, wire):
        while True:
            frame = frames.take_fenet(wire.read)
            body = frame[20:]
            checksum = "<sum>" if frame[19] == sum(frame[:19]) % 256 else f"{frame[19]:02x}"
            head = f"{frames.show(frame[:14])} <id> {frame[16:19].hex()} {checksum}"
            self.hear(f"{head} {frames.show(body)}", body[0] == 0x58)
            try:
                result = b"\0\0" + self.execute_fenet(body)
            except (IndexError, ValueError):
                result = bytes.fromhex("ffff 0400")
            reply = bytes([body[0] + 1, 0]) + body[2:6] + result
            wire.write(frames.fenet(reply, frame[14:16], 0x11, 0xB0 if self.cpu == "xgb" else 0xA0, self.mode))

    def execute_fenet(self, body):
        if body[0] == 0xB0:
            return frames.sized(struct.pack("<IHHI12x", 0, 0xA001, 0x0110, 1))
        command, kind, _, blocks = struct.unpack_from("<4H", body)
        rest, fields = body[8:], []
        for _ in range(blocks if command == 0x54 else 2 * blocks):
            end = 2 + int.from_bytes(rest[:2], "little")
            fields.append(rest[2:end])
            rest = rest[end:]
        names = [each.decode() for each in fields[:blocks]]
        if command == 0x54:
            size = int.from_bytes(rest, "little") if kind == 0x14 else None
            return body[6:8] + b"".join(frames.sized(self.access(name, size)) for name in names)
        for name, data in zip(names, fields[blocks:], strict=True):
            self.access(name, data=data)
        return body[6:8]

    def serve_cnet(self, wire):
        while True:
            frame = frames.take_cnet(wire.read).decode()
            text = re.match("\x05(.*)\x04", frame)[1]
            self.hear(frame, text[2] in "wW")
            try:
                wire.write(frames.cnet("\x06", text[:5] + self.execute_cnet(text[2:5].upper(), text[5:])))
            except (IndexError, ValueError):
                wire.write(frames.cnet("\x15", text[:5] + "7132"))

    def execute_cnet(self, command, rest):
        def take(count):
            nonlocal rest
            taken, rest = rest[:count], rest[count:]
            return taken

        blocks, reply = 1 if command[2] == "B" else int(take(2), 16), ""
        for _ in range(blocks):
            name = take(int(take(2), 16))
            width, count = SIZES[name[2]], int(take(2), 16) if command[2] == "B" else 1
            # Cnet writes each value with its high byte first.
            if command[0] == "W":
                self.access(name, data=b"".join(bytes.fromhex(take(2 * width))[::-1] for _ in range(count)))
            else:
                data = self.access(name, width * count)
                values = b"".join(data[at : at + width][::-1] for at in range(0, len(data), width))
                reply += f"{len(data):02X}{values.hex().upper()}"
        return f"{blocks:02X}{reply}" if command[0] == "R" else ""
