"""A client's view of Modbus, whatever the framing: the PDUs that carry out an operation."""

import struct
from collections.abc import Generator
from functools import partial

import attrs

from protocols import bits
from protocols.adapter import Driver, Exchange, Identity, Notation, Steps
from protocols.modbus import errors, identity
from protocols.modbus.addresses import COIL, HR, NOTATION
from protocols.modbus.functions import FUNCTIONS, MAX_PDU, MAX_READ, MAX_WRITE, READ_FUNCTION, reply_size
from protocols.model import Area, Cause, Fault, Native, Read, Result, Write
from protocols.options import boolean, choice, key
from protocols.switching import Switching, off_first


def _failure(code: int, pdu: bytes) -> Fault:
    if len(pdu) == 2 and pdu[0] == code | 0x80 and pdu[1]:
        return errors.fault_of(pdu[1])
    detail = f"the reply {pdu[:8].hex(' ').upper()} does not fit a request of function {code}"
    if pdu and pdu[0] & 0x7F == code:
        detail += "; if the device means it, set verbatim = true and use a whole-unit route"
        if reply_size(pdu) not in (None, len(pdu)):
            detail += ", or, if its Modbus/TCP length field is wrong, lenient_frames = true"
    return Fault(Cause.BAD_REPLY, detail)


class Verbatim(Exchange):
    """An exchange whose reply need not have its function's shape, which a framer must know."""


def _parse_verbatim(code: int, pdu: bytes) -> Result:
    is_exception = len(pdu) == 2 and pdu[0] & 0x80 and pdu[1]
    return pdu if pdu and pdu[0] & 0x7F == code and not is_exception else _failure(code, pdu)


def _parse_acknowledgement(expected: bytes, pdu: bytes) -> Result:
    return b"" if pdu == expected else _failure(expected[0], pdu)


def _parse_native(request: bytes, pdu: bytes) -> Result:
    code = request[0]
    repeated = {8: 3, 21: MAX_PDU, 22: 7, 43: 2}.get(code, 1)  # The reply begins with this much of the request.
    head = request[:repeated]
    if code == 23:
        head += bytes([request[4] * 2])
    return pdu if pdu.startswith(head) and reply_size(pdu) in (None, len(pdu)) else _failure(code, pdu)


def _acknowledged(pdu: bytes) -> Exchange:
    expected = pdu[: FUNCTIONS[pdu[0]].repeats]
    return Exchange(pdu, partial(_parse_acknowledgement, expected), len(expected), writes=True)


@attrs.frozen
class ModbusDriver(Driver):
    mask_write: bool = key(boolean, False)
    write_function: str = key(choice("keep", "single", "multiple"), "keep")
    verbatim: bool = key(boolean, False)

    @property
    def takes_verbatim(self) -> bool:
        return self.verbatim

    @property
    def notation(self) -> Notation:
        return NOTATION

    def capacity(self, area: Area, writing: bool) -> int:
        if not writing:
            return MAX_READ[area] * area.grain
        return area.grain * (1 if self.write_function == "single" else MAX_WRITE.get(area, 1))

    def read(self, read: Read) -> Exchange:
        code, grain = READ_FUNCTION[read.area], read.area.grain
        count = (read.size + 7) // 8

        def parse(pdu: bytes) -> Result:
            if len(pdu) != 2 + count or pdu[0] != code or pdu[1] != count:
                return _failure(code, pdu)
            return bits.take(pdu[2:], 0, read.size) if grain == 1 else bits.swap_bytes(pdu[2:])

        return Exchange(struct.pack(">BHH", code, read.start // grain, read.size // grain), parse, 2 + count)

    def write(self, write: Write) -> Steps:
        """Write exactly the bits of the mask. A register that is changed only in part needs requests of its own."""
        area = write.area
        if area not in MAX_WRITE:
            return Fault(Cause.READ_ONLY, f"Modbus cannot write the {area.name} table")
        start, size = bits.widen(write.start, write.size, area.grain)
        value = bits.to_int(write.data) << write.start - start
        mask = (bits.ones(write.size) if write.mask is None else write.mask) << write.start - start
        is_bits = area is COIL or any((at | length) % 8 for at, length in bits.runs(mask))
        # Each request's `place` is its offset in the write, from which its mask and value count.
        requests: list[Switching[int]] = []
        if area is HR:
            for at in range(0, size, 16):
                change = mask >> at & 0xFFFF
                if change not in (0, 0xFFFF):
                    requests.append(Switching(at, change, value >> at & change))
                    mask &= ~(change << at)
        for run in bits.runs(mask):
            for at, length in bits.chunks(*run, self.limit(area, True), write.atom):
                requests.append(Switching(at, bits.ones(length), value >> at & bits.ones(length), area is COIL))
        if is_bits and len(requests) > 1:
            requests = off_first(requests)
        for each in requests:
            if area is HR and each.mask & 0xFFFF != 0xFFFF:
                yield from self._change_bits(start + each.place, each.value & each.mask, each.mask)
                continue
            for at, length in bits.runs(each.mask):
                yield self._write_whole(area, start + each.place + at, length, each.value >> at, write.single)
        return b""

    def _change_bits(self, start: int, value: int, change: int) -> Generator[Exchange, bytes, None]:
        """Change some bits of one register: by FC 22 if the device has it, or else by a read and a write."""
        if self.mask_write:
            yield _acknowledged(struct.pack(">BHHH", 22, start // 16, change ^ 0xFFFF, value))
        else:
            data = yield self.read(Read(HR, start, 16))
            yield self._write_whole(HR, start, 16, bits.to_int(data) & ~change | value, None)

    def _write_whole(self, area: Area, start: int, size: int, value: int, single: bool | None) -> Exchange:
        if self.write_function != "keep":
            single = self.write_function == "single"
        first, quantity, data = start // area.grain, size // area.grain, bits.to_bytes(value, size)
        if area is HR:
            data = bits.swap_bytes(data)
        if quantity > 1 or single is False:
            return _acknowledged(struct.pack(">BHHB", 15 if area is COIL else 16, first, quantity, len(data)) + data)
        if area is COIL:
            return _acknowledged(struct.pack(">BHH", 5, first, 0xFF00 * data[0]))
        return _acknowledged(struct.pack(">BH", 6, first) + data)

    def native(self, message: Native) -> Exchange:
        if message.verbatim:
            return Verbatim(message.body, partial(_parse_verbatim, message.body[0]), MAX_PDU, message.writes)
        return Exchange(message.body, partial(_parse_native, message.body), MAX_PDU, message.writes)

    def probe(self) -> Read:
        return Read(HR, 0, 16)

    def identify(self) -> Generator[Native, Result, Identity | Fault]:
        return identity.collect()
