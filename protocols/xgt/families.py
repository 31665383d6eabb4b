"""The CPU families and their memory areas."""

import attrs

from protocols.model import Area

DIALECT = "xgt"
# Sizes differ by model, so the PLC judges the range; this bound only keeps names within 16 characters.
# R is one block of W, which an XGK or XGB calls ZR. The letter W on the wire comes from LS ELECTRIC's test paper
# for its extended protocol.
AREAS = {letter: Area(letter, 16 << 24, grain=8, overlaid=letter in "RW") for letter in "PMKFTCLNDRUZSIQWA"}
CONTACTS = {letter: Area(f"{letter} contacts", 1 << 24, grain=1) for letter in "TC"}


@attrs.frozen
class CpuFamily:
    name: str
    cpu_info: int
    cpu_type: int
    iec: bool
    max_bytes: int = 1400
    hex_bits: bool = False  # If set, %MX172C is word 172, bit C. Otherwise a bit's number is word * 16 + bit.
    user_flags: int | None = None  # The user's part of area F starts at this word, if that is the same for every model.
    monitor_slots: int = 32  # of its Cnet port

    @property
    def letters(self) -> str:
        return "IQMRWAKLNFU" if self.iec else "PMKFTCLNDRUZSW"


# The bit numbers of the XGK and XGI follow LS ELECTRIC's manuals and captures of real PLCs. Those of the XGR and XEC
# are inferred from the XGI. The manuals do not state the XGB's rule. It rests on a third party's hardware tests and on
# three other implementations, which differ about area D.
FAMILIES = {
    family.name: family
    for family in (
        CpuFamily("xgk", 0xA0, 1, iec=False, user_flags=1024),
        CpuFamily("xgb", 0xB0, 2, iec=False, max_bytes=512, hex_bits=True, monitor_slots=16),
        CpuFamily("xec", 0xB4, 2, iec=True, max_bytes=512, monitor_slots=16),
        CpuFamily("xgi", 0xA4, 5, iec=True),
        CpuFamily("xgr", 0xA8, 1, iec=True),
    )
}
DEFAULT = FAMILIES["xgk"]  # A server with no `cpu` key is of this family.


def family_name(cpu_info: int) -> str:
    return next((name.upper() for name, each in FAMILIES.items() if each.cpu_info == cpu_info), f"{cpu_info:02X}")
