"""The bridge as a PLC's client on FEnet."""

import struct
from collections.abc import Callable, Generator, Hashable, Sequence
from functools import partial
from typing import ClassVar

import attrs

from protocols import bits
from protocols.adapter import ClientCodec, Exchange, Identity, Reply
from protocols.model import Area, Cause, Fault, Native, Read, Result, Trouble
from protocols.options import choice, key
from protocols.xgt import errors, frames, names, requests
from protocols.xgt.blocks import MAX_BLOCKS, Blocks
from protocols.xgt.bodies import CONTINUOUS, READ, STATUS, WRITE, Access, Block
from protocols.xgt.families import AREAS, DIALECT, FAMILIES, CpuFamily, family_name
from protocols.xgt.frames import HEADER
from protocols.xgt.plc import PlcDriver, access_of

_DATA = HEADER + 10
_STATES = {1: "run", 2: "stop", 4: "error", 8: "debug"}
# Bits of the header's PLC info. LS ELECTRIC's FEnet manual gives bit 6 as the standby of a redundant pair.
_STANDBY, _CPU_FAULT = 0x40, 0x80
# This gives the mode for the high byte of a reply's PLC info. If several bits are set, the worst counts.
_MODES = [next((_STATES[bit] for bit in (4, 2, 8, 1) if state & bit), None) for state in range(256)]


def _failure(command: int, frame: bytes) -> Fault:
    body = frame[HEADER:]
    if len(body) > 8 and body[0] == command + 1 and body[6:8] != b"\0\0":
        return errors.fault_of(bits.to_int(body[8:10]), writing=command == WRITE)
    return Fault(Cause.BAD_REPLY, f"the reply {body[:12].hex(' ').upper()} does not fit the request")


def _head(access: Access) -> tuple[bytes, bytes]:
    """What a good reply holds before and after its reserved word, which real PLCs fill with anything."""
    return struct.pack("<HH", access.command + 1, access.kind), struct.pack("<HH", 0, len(access.blocks))


def _bytes_parser(before: bytes, after: bytes, size: int) -> Callable[[bytes], Result]:
    """A closure, because most replies come through here and `partial` is slower to call."""
    # The fields around the reserved word, and then the data.
    layout = struct.Struct(f"{HEADER}x{len(before)}s2x{len(after)}s{size}s")
    length = layout.size

    def parse(frame: bytes) -> Result:
        if len(frame) == length:
            fields: tuple[bytes, ...] = layout.unpack(frame)
            first, second, data = fields
            if first == before and second == after:
                return data
        return _failure(READ, frame)

    return parse


def _parse_blocks(before: bytes, after: bytes, asked: Blocks, reads: Sequence[Read], frame: bytes) -> Result:
    step, size = 2 + asked.size, struct.pack("<H", asked.size)
    places = range(_DATA, len(frame), step)
    values = [frame[at + 2 : at + step] for at in places]
    shaped = len(frame) == _DATA + step * len(asked.names) and all(frame.startswith(size, at) for at in places)
    if asked.width == 1 and not set(values) <= {b"\0", b"\1"}:
        shaped = False
    if shaped and frame.startswith(before, HEADER) and frame.startswith(after, HEADER + 6):
        return asked.data(reads, values)
    return _failure(READ, frame)


def _parse_acknowledgement(before: bytes, frame: bytes) -> Result:
    # The block count is not checked: failing a write that the PLC has done would invite a second one.
    done = frame.startswith(before, HEADER) and frame.startswith(b"\0\0", HEADER + 6)
    return b"" if done else _failure(WRITE, frame)


def _parse_native(command: int, size: int | None, start: int, frame: bytes) -> Result:
    """The frame from `start` on. `size` is that of a successful reply's body, where the request tells it."""
    body = frame[HEADER:]
    # A real XGI answers a status request with the command code of a read's reply.
    answers = (command + 1, READ + 1) if command == STATUS else (command + 1,)
    if command not in (READ, WRITE):
        whole = True
    elif any(body[6:8]):  # It is an error reply, so its code must follow.
        whole = len(body) > 8
    else:
        whole = len(body) >= 8 and size in (None, len(body))
    return frame[start:] if bits.to_int(body[:2]) in answers and whole else _failure(command, frame)


@attrs.frozen
class _ForHeader(Native):
    """A request of the driver's own, whose result is the whole frame because its header is wanted."""


class XgtClient(ClientCodec):
    def __init__(self, family: CpuFamily, company: bytes = frames.LSIS) -> None:
        self.framer = frames.XgtFramer()
        self._family = family
        self._requests = frames.RequestWrapper(company, family.cpu_info)
        self._invoke = 0

    def encode(self, unit: int, exchange: Exchange) -> tuple[Hashable, bytes]:
        invoke = self._invoke = self._invoke + 1 & 0xFFFF
        return invoke, self._requests.wrap(exchange.body, invoke)

    def decode(self, frame: bytes) -> Reply:
        if frame[19] not in (0, sum(frame[:19]) & 0xFF):
            return Reply(None, None, frame, Trouble("checksum", "a reply has a wrong BCC"))
        if frame[13] != frames.FROM_SERVER:
            return Reply(None, None, frame, Trouble("framing", "the other end sends requests; make it a [server]"))
        trouble = None
        if frame[12] not in (0, self._family.cpu_info):
            trouble = Trouble(
                "identity",
                f'the PLC calls itself {family_name(frame[12])} but cpu = "{self._family.name}"; '
                "check its model, since bit addresses depend on it (an XGB may call itself XGK)",
            )
        invoke = frame[14] | frame[15] << 8
        mode = "error" if frame[10] & _CPU_FAULT else _MODES[frame[11]]
        return Reply(invoke, None, frame, trouble, mode, frame[10] & _STANDBY != 0)


@attrs.frozen
class XgtDriver(PlcDriver):
    company_id: str = key(choice("lsis-xgt", "lgis-glofa"), "lsis-xgt", shared=True)

    tells_mode: ClassVar[bool] = True

    @property
    def tells_standby(self) -> bool:
        return self.cpu == "xgr"

    def codec(self) -> ClientCodec:
        return XgtClient(FAMILIES[self.cpu], frames.LSIS if self.company_id == "lsis-xgt" else frames.GLOFA)

    def capacity(self, area: Area, writing: bool) -> int:
        return MAX_BLOCKS if area.grain == 1 else FAMILIES[self.cpu].max_bytes * 8

    def read(self, read: Read) -> Exchange:
        if read.area.grain == 1 and (contacts := self.gather([read])):
            return contacts
        size = read.size // 8
        access = Access(READ, CONTINUOUS, (Block(names.byte_name(read.area, read.start), size),))
        before, after = _head(access)
        return Exchange(access.encode(), _bytes_parser(before, after + struct.pack("<H", size), size), 12 + size)

    def writing(self, access: Access) -> Exchange:
        return Exchange(access.encode(), partial(_parse_acknowledgement, _head(access)[0]), 10, writes=True)

    def gathering(self, access: Access, asked: Blocks, reads: Sequence[Read]) -> Exchange:
        parse = partial(_parse_blocks, *_head(access), asked, reads)
        return Exchange(access.encode(), parse, 10 + (2 + asked.size) * len(asked.names))

    def native(self, message: Native) -> Exchange | Fault:
        access, size = access_of(message), None
        if access and access.size > self.limit(AREAS["M"], message.writes):
            return requests.refusal(0x05)
        if access and access.command == READ:
            size = 10 + sum(2 + block.size for block in access.blocks)
        start = 0 if isinstance(message, _ForHeader) else HEADER
        parse = partial(_parse_native, bits.to_int(message.body[:2]), size, start)
        return Exchange(message.body, parse, size or (10 if access else 1400), message.writes)

    def wire_size(self, body_size: int) -> int:
        return HEADER + body_size

    def identify(self) -> Generator[Native, Result, Identity | Fault]:
        # Every reply's header tells family and state, and an XGB has no status command: so start with a read.
        frame = yield _ForHeader(DIALECT, self.read(self.probe()).body, writes=False)
        if isinstance(frame, Fault):
            return frame
        info = bits.to_int(frame[10:12])
        found = [
            ("family", family_name(frame[12]) + (" (an XGB may say so too)" if frame[12] == 0xA0 else "")),
            ("state", ", ".join(name for bit, name in _STATES.items() if info >> 8 & bit) or "not reported"),
            ("CPU fault", "yes" if info & _CPU_FAULT else "no"),
            ("redundancy", "standby" if info & _STANDBY else "master or single"),
            ("position", f"base {frame[18] >> 4}, slot {frame[18] & 15}"),
        ]
        if frame[12] not in (FAMILIES["xgb"].cpu_info, FAMILIES["xec"].cpu_info):
            body = yield Native(DIALECT, struct.pack("<HHH", STATUS, 0, 0), writes=False)
            if isinstance(body, bytes) and len(body) >= 36:
                _, cpu, _, _, faults, warnings, version = struct.unpack_from("<IHHIIIH", body, 12)
                found += [("CPU type", f"{cpu:04X}"), ("version", f"{version:04X}")]
                found += [("errors", f"{faults:08X}"), ("warnings", f"{warnings:08X}")]
        return found
