"""How a client speaks each protocol. A reply is a list of words or bits, or Failed with a Modbus exception code.

MELSEC's end codes are passed on as they are.
"""

import struct

from tests.soak import cnet, melsec
from tests.wire import Failed, mbap, read_pdu, registers, rtu, write_pdu, xgt, xgt_read, xgt_write


def _expect(number, found):
    if found != number:
        raise EOFError  # a client that is being dismissed gets no reply to what had not left for its device


class ModbusTcp:
    low_word_first = False

    def frame(self, number, bits, first, count, values):
        """A write if there are values."""
        if bits:
            pdu = struct.pack(">BHH", 5, first, 0xFF00 * values[0]) if values else read_pdu(first, count, 1)
        else:
            pdu = write_pdu(first, *values) if values else read_pdu(first, count)
        return self.wrap(pdu, number)

    def wrap(self, pdu, number):
        return mbap(pdu, number=number)

    async def unwrap(self, peer, number):
        frame = await peer.mbap_frame()
        _expect(number, int.from_bytes(frame[:2]))
        return frame[7:]

    async def reply(self, peer, number, bits, count):
        pdu = await self.unwrap(peer, number)
        if pdu[0] == 1:
            return [pdu[2 + at // 8] >> at % 8 & 1 for at in range(count)]
        return [] if pdu[0] in (5, 16) else registers(pdu)


class ModbusRtu(ModbusTcp):
    def wrap(self, pdu, number):
        return rtu(b"\1" + pdu)

    async def unwrap(self, peer, number):
        frame = await peer.take(3)
        frame += await peer.take(2 if frame[1] & 0x80 else 5 if frame[1] in (5, 16) else frame[2] + 2)
        assert frame == rtu(frame[:-2])
        return frame[1:-2]


class Xgt:
    low_word_first = True

    def frame(self, number, bits, first, count, values):
        if bits:
            names = [f"%MX{at}" for at in range(first, first + count)]
            body = xgt_write({names[0]: bytes(values)}) if values else xgt_read(*names)
        elif values:
            body = xgt_write({f"%DB{2 * first}": struct.pack("<2H", *values)}, True)
        else:
            body = xgt_read(f"%DB{2 * first}", size=2 * count)
        return xgt(body, number)

    async def reply(self, peer, number, bits, count):
        frame = await peer.xgt_frame()
        _expect(number, int.from_bytes(frame[14:16], "little"))
        if frame[26:28] != b"\0\0":
            return Failed(frame[28] ^ 0xE0)
        data = frame[32:]
        return list(data[::3] if bits else struct.unpack(f"<{len(data) // 2}H", data))


class Cnet:
    low_word_first = True

    def frame(self, number, bits, first, count, values):
        if bits:
            names = "".join(cnet.counted(f"%MX{at}") for at in range(first, first + count))
            text = f"SS{count:02X}{names}" + "".join(f"{value:02X}" for value in values or ())
        else:
            text = f"SB{cnet.counted(f'%DW{first}')}{count:02X}" + "".join(f"{value:04X}" for value in values or ())
        return cnet.wrap(cnet.ENQ, ("w" if values else "r") + text)

    async def reply(self, peer, number, bits, count):
        start, text = await cnet.take(peer, "\x03")
        assert start in (cnet.ACK, cnet.NAK) and text[1:3] == ("SS" if bits else "SB"), text
        if start == cnet.NAK:
            return Failed(int(text[3:], 16) ^ 0xE0)
        if text[0] == "w":
            return []
        data = bytes.fromhex(text[3:])
        if bits:
            assert data[0] == count and data[1::2] == b"\1" * count, text
            return list(data[2::2])
        assert data[:2] == bytes([1, len(data) - 2]), text
        return list(struct.unpack(f">{data[1] // 2}H", data[2:]))


class Melsec:
    """Every other request of a burst is 4E."""

    low_word_first = True

    def frame(self, number, bits, first, count, values):
        data = melsec.device(melsec.M if bits else melsec.D, first) + struct.pack("<H", count)
        if values:
            data += melsec.pack_bits(values) if bits else struct.pack(f"<{count}H", *values)
        return melsec.request(melsec.WRITE if values else melsec.READ, bits, data, number if number % 2 else None)

    async def reply(self, peer, number, bits, count):
        head, body = await melsec.take(peer)
        assert head == (struct.pack("<3H", 0xD4, number, 0) if number % 2 else b"\xd0\0"), head
        code, data = int.from_bytes(body[:2], "little"), body[2:]
        if code:
            return Failed(code)
        return melsec.unpack_bits(data, count) if bits else list(struct.unpack(f"<{len(data) // 2}H", data))


FACES = {"modbus-tcp": ModbusTcp(), "modbus-rtu": ModbusRtu(), "xgt": Xgt(), "xgt-cnet": Cnet(), "melsec": Melsec()}
