"""The CPU families, and their devices. A device is Mitsubishi's word for one memory, such as D or X."""

import attrs

from protocols.model import Area, Read

DIALECT = "melsec"
POINTS = 1 << 24  # A device number has three bytes.
MAX_WORDS = 960  # in one read or write
MAX_RANDOM_READS = 192  # words and double words together
MAX_RANDOM_BITS = 188
# A random write of words has this much room, and each word or double word takes its share.
RANDOM_WRITE_ROOM, WORD_SHARE, DOUBLE_SHARE = 1920, 12, 14


@attrs.frozen(eq=False)
class Device:
    """`area.grain` is the size of one point, so point n starts at bit n * grain, whatever the radix."""

    name: str
    code: int
    radix: int
    area: Area

    @property
    def is_bit(self) -> bool:
        return self.area.grain == 1

    @property
    def is_contact(self) -> bool:
        """Whether it is a timer's or a counter's contact or coil, which cannot be reached at random in word units."""
        return self.name in ("TS", "TC", "CS", "CC")


def _devices(grain: int, radix: int, **codes: int) -> dict[str, Device]:
    return {name: Device(name, code, radix, Area(name, POINTS * grain, grain)) for name, code in codes.items()}


DEVICES = (
    _devices(1, 10, M=0x90, L=0x92, F=0x93, V=0x94, SM=0x91, TS=0xC1, TC=0xC0, CS=0xC4, CC=0xC3)
    | _devices(16, 10, D=0xA8, R=0xAF, SD=0xA9, TN=0xC2, CN=0xC5, Z=0xCC)
    | _devices(1, 16, X=0x9C, Y=0x9D, B=0xA0, SB=0xA1)
    | _devices(16, 16, W=0xB4, SW=0xB5)
)
BY_CODE = {device.code: device for device in DEVICES.values()}
BY_AREA = {device.area: device for device in DEVICES.values()}
AREAS = {name: device.area for name, device in DEVICES.items()}
STATE = Read(AREAS["SD"], 203 * 16, 16)  # SD203 tells RUN from STOP.


@attrs.frozen
class CpuFamily:
    name: str  # as the key `cpu` has it
    label: str
    max_bits: int = 7168  # in one read or write in bit units
    octal: tuple[str, ...] = ()
    lacks: tuple[str, ...] = ()
    long_devices: bool = False  # It also takes subcommands 2 and 3.

    def radix(self, device: Device) -> int:
        return 8 if device.name in self.octal else device.radix

    def has(self, device: Device) -> bool:
        return device.name not in self.lacks


FAMILIES = {
    family.name: family
    for family in (
        CpuFamily("q", "Q"),
        CpuFamily("l", "L"),
        CpuFamily("iq-r", "iQ-R", long_devices=True),
        CpuFamily("fx5", "FX5", max_bits=3584, octal=("X", "Y"), lacks=("V",)),
    )
}
CPU_HINT = 'cpu = "fx5" (or q, l, iq-r): Y20 is another output on an FX5 than on the others, so it cannot be guessed'
