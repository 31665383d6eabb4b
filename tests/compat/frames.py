"""Frames of each protocol, made and taken apart without the product's code."""

import re
import struct


def show(frame):
    """Hex, with XGT's names left as text so that a difference can be read."""
    parts = re.split(rb"(LSIS-XGT|%[A-Z][XBWDL][0-9A-F.]+)", frame)
    return " ".join(f"'{part.decode()}'" if at % 2 else part.hex() for at, part in enumerate(parts) if part)


def mbap(pdu, unit):
    return struct.pack(">HHHB", 0x1234, 0, len(pdu) + 1, unit) + pdu


def take_mbap(read):
    head = read(6)
    return head + read(int.from_bytes(head[4:], "big"))


def rtu(message):
    crc = 0xFFFF
    for byte in message:
        crc ^= byte
        for _ in range(8):
            crc = (crc >> 1) ^ 0xA001 if crc & 1 else crc >> 1
    return message + crc.to_bytes(2, "little")


def take_rtu(read):
    frame = read(4)
    while rtu(frame[:-2]) != frame:
        frame += read(1)
    # When a CRC ends in 00, the frame without that byte looks whole too.
    return frame + read(1) if len(frame) == 7 and frame[1] in (5, 6, 15, 16) else frame


def fenet(body, invoke=b"\x34\x12", source=0x33, cpu=0xA0, info=0):
    head = b"LSIS-XGT\0\0" + struct.pack("<HBB2sHB", info, cpu, source, invoke, len(body), 0)
    return head + bytes([sum(head) % 256]) + body


def take_fenet(read):
    head = read(20)
    return head + read(int.from_bytes(head[16:18], "little"))


def sized(data):
    return struct.pack("<H", len(data)) + data


def fenet_body(line):
    """`read %DW0 %DW1`, `write %DW0=3412`, or the continuous `read %DB0*8` and `write %DB0*=01020304`."""
    verb, *items = line.split()
    found = [re.fullmatch(r"([^*=]+)(\*?)(\d*)=?(\w*)", item).groups() for item in items]
    name, continuous, size, _ = found[0]
    kind = 0x14 if continuous else "XBWDL".index(name[2])
    body = struct.pack("<4H", 0x54 if verb == "read" else 0x58, kind, 0, len(found))
    body += b"".join(sized(each[0].encode()) for each in found)
    if verb == "write":
        return body + b"".join(sized(bytes.fromhex(each[3])) for each in found)
    return body + (struct.pack("<H", int(size)) if continuous else b"")


def cnet(start, text):
    """A command in lower case asks for a checksum."""
    frame = (start + text + ("\x04" if start == "\x05" else "\x03")).encode()
    return frame + (f"{sum(frame) % 256:02X}".encode() if text[2].islower() else b"")


def take_cnet(read):
    frame = read(4)
    while frame[-1] not in (3, 4):
        frame += read(1)
    return frame + (read(2) if frame[3:4].islower() else b"")
