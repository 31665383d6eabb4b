"""The keys of [smh250] and [smh250.network]. The console checks what is typed with the same parsers."""

import ipaddress
import re
from fractions import Fraction
from pathlib import Path
from typing import ClassVar

import attrs

from bridge.devices.base import Builtin, Device, Host, Place, Resolver
from bridge.devices.units import units
from bridge.settings.editing import KeyKind, kinds
from bridge.smh250.ports import PORTS, AnalogPorts
from bridge.values.kinds import order
from protocols import smh250
from protocols.adapter import Notation
from protocols.modbus.addresses import NOTATION
from protocols.options import OptionError, boolean, choice, integer, key, label, listed, number, period, table_of, text

MODES = ("wifi-fenet", "wifi-modbus", "ethernet-fenet", "ethernet-modbus", "rtu")
PORT_MODES = (range(2), range(8), range(2), range(8), range(8, 16), range(16))
port_mode = integer(0, len(PORT_MODES) - 1)


def mode(value: object) -> str:
    switches = str(value).strip().upper()
    if not re.fullmatch("[HL]{3}", switches):
        return choice(*MODES)(value)
    medium = "wifi" if switches[0] == "H" else "ethernet"
    protocol = "fenet" if switches[1] == "H" else "modbus"
    return f"{medium}-{protocol}" if switches[2] == "H" else "rtu"


def slave(value: object) -> int | str:
    try:
        return "any" if str(value).strip().lower() == "any" else integer(1, 247)(value)
    except ValueError as error:
        raise ValueError(f'{error}, or "any"') from None


def factor(value: object) -> Fraction:
    exact = number(value)
    if not 0 <= exact <= 65535:
        raise ValueError(f"{value!r} is not a factor from 0 to 65535")
    return exact


def _port_set(value: object) -> tuple[int, ...]:
    try:
        if max(ports := units(value)) < PORTS:
            return tuple(sorted(ports))
    except ValueError:
        pass
    raise ValueError(f'{value!r} is not a set of ports from 0 to 15, like "0-3" or [0, 2]')


def ssid(value: object) -> str:
    if not isinstance(value, str) or not value.isprintable() or not 1 <= len(value.encode()) <= 32:
        raise ValueError("a WiFi name has 1 to 32 bytes, and no control characters")
    return value


def passphrase(value: object) -> str:
    if not isinstance(value, str) or not value.isprintable() or not 8 <= len(value.encode()) <= 63:
        raise ValueError("a passphrase is text of 8 to 63 bytes, with no control characters")
    return value


def ip(value: object) -> str:
    """ "dhcp", or an address with its prefix and perhaps a gateway."""
    words = text(value).lower().split()
    if words == ["dhcp"]:
        return "dhcp"
    try:
        own = ipaddress.IPv4Interface(words[0] if "/" in words[0] else f"{words[0]}/24")
        gateways = [ipaddress.IPv4Address(each) for each in words[1:]]
    except ValueError:
        raise ValueError(
            'write an address like "192.0.2.5", "192.0.2.5/24 192.0.2.1" with a gateway, or "dhcp"'
        ) from None
    ends = (own.network.network_address, own.network.broadcast_address) if own.network.prefixlen < 31 else ()
    if own.ip in ends or own.is_multicast or own.is_loopback or own.is_reserved or own.ip.packed[0] == 0:
        raise ValueError(f"{own} cannot be a host's address")
    if len(gateways) > 1 or any(each not in own.network or each == own.ip or each in ends for each in gateways):
        raise ValueError(f"give one gateway, another host in {own.network}")
    return " ".join(map(str, (own, *gateways)))


def mac(value: object) -> str:
    written = text(value).upper().replace(":", "-")
    if not re.fullmatch(r"[0-9A-F]{2}(-[0-9A-F]{2}){5}", written):
        raise ValueError("write six pairs of hex digits, like 02-CA-FE-BA-BE-06")
    if int(written[:2], 16) & 1 or not written.strip("0-"):
        raise ValueError("a multicast or all-zero address cannot be an interface's; begin with 02")
    return written


def _interface(value: object) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,14}", name := text(value), re.ASCII):
        raise ValueError(f'{value!r} is not an interface name, like "eth0"')
    return name


def _swap(value: object) -> str:
    found = {"none": "none", "abcd": "none", "bytes": "bytes", "badc": "bytes"}.get(order(value))
    if not found:
        raise ValueError("each value is one word; use none (AB) or bytes (BA)")
    return found


@attrs.frozen
class NetworkKeys:
    ethernet: str | None = key(_interface, None)
    wifi: str | None = key(_interface, None)
    ssid: str | None = key(ssid, None)
    pass_: str | None = key(passphrase, None)
    ip: str | None = key(ip, None)
    mac: str | None = key(mac, None)

    def __repr__(self) -> str:
        return "NetworkKeys(...)"  # keeps the passphrase out of tracebacks


@attrs.frozen
class PortKeys(Builtin):
    """The ports as a device. They go on sampling while the mode changes."""

    inputs: tuple[str, ...] = key(listed(label), ())
    scale: tuple[Fraction, ...] = key(listed(factor), ())
    every: float = key(period, 0.1)
    samples: int = key(integer(1, 500), 1)
    folder: Path = Path()

    editable: ClassVar[dict[str, KeyKind]] = kinds(inputs=KeyKind.ADDRESS_OR_FILE)

    def __attrs_post_init__(self) -> None:
        for name in ("inputs", "scale"):
            if len(getattr(self, name)) > PORTS:
                raise OptionError(name, f"the module has {PORTS} ports; remove the rest")

    @property
    def notation(self) -> Notation:
        return NOTATION

    @property
    def dialect(self) -> str:
        return smh250.MODBUS

    @property
    def factors(self) -> list[Fraction]:
        return [*self.scale, *[Fraction(1)] * (PORTS - len(self.scale))]

    def resolve(self, place: Resolver) -> dict[str, Place]:
        return {each: place("inputs", each, bits=False, count=1) for each in self.inputs if each and "/" not in each}

    def build(self, name: str, places: dict[str, Place], host: Host) -> Device:
        # An input is an address on a device, or else a file. An empty one leaves its port unused.
        inputs = [(places.get(each) or self.folder / each) if each else None for each in self.inputs]
        return AnalogPorts(inputs, self.factors, self.every, self.samples, host)


@attrs.frozen
class ModeKeys:
    mode: str = key(mode, hint=f"mode = one of {', '.join(MODES)}")
    fenet: str | None = key(text, None)
    modbus: str | None = key(text, None)
    rtu: str | None = key(text, None)
    slave: int | str = key(slave, 1)
    pmode: int = key(port_mode, 1)
    port_sets: tuple[tuple[int, tuple[int, ...]], ...] = key(table_of(port_mode, _port_set), ())
    swap: str = key(_swap, "none")
    silent: bool = key(boolean, False)

    editable: ClassVar[dict[str, KeyKind]] = kinds("fenet modbus rtu")

    @property
    def server_key(self) -> str:
        """The key that names the server which this mode opens."""
        return self.mode.rpartition("-")[2]

    @property
    def medium(self) -> str:
        return self.mode.rpartition("-")[0]

    def active_in(self, pmode: int) -> tuple[int, ...]:
        return dict(self.port_sets).get(pmode) or tuple(PORT_MODES[pmode])


@attrs.frozen
class Smh250:
    keys: ModeKeys
    ports: PortKeys
    network: NetworkKeys | None
    servers: tuple[str, ...]
    selected: str

    @property
    def closed_servers(self) -> tuple[str, ...]:
        return tuple(name for name in self.servers if name != self.selected)

    @property
    def active(self) -> tuple[int, ...]:
        return self.keys.active_in(self.keys.pmode)

    @property
    def interface(self) -> str | None:
        return getattr(self.network, self.keys.medium, None)
