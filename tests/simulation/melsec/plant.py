"""A Mitsubishi PLC and an operator panel that speaks its protocol, as the simulation knows them."""

from dataclasses import dataclass

from tests.simulation.plant import Client, Station

CPUS = ("q", "l", "iq-r", "fx5")
STATE_AREA, STATE_AT = "SD:d", 203
_DECIMAL = {0x90: "M", 0x92: "L", 0xA8: "D", 0xAF: "R", 0xA9: "SD"}
_HEX = {0x9C: "X", 0x9D: "Y", 0xA0: "B", 0xB4: "W"}


def areas_of(cpu):
    """By device code. An FX5 numbers X and Y in octal."""
    found = {code: f"{letters}:d" for code, letters in _DECIMAL.items()}
    found |= {code: f"{letters}:X" for code, letters in _HEX.items()}
    return found | {0x9C: "X:o", 0x9D: "Y:o"} if cpu == "fx5" else found


@dataclass(eq=False)
class Melsec(Station):
    cpu: str = "q"
    frame: str = "3e"
    words: str = "D:d"
    bits: str = "M:d"
    # The bridge is told none of the rest.
    has_module: bool = False  # Its Ethernet module says C05E when the CPU does not answer.
    split_share: float = 0.0  # of its replies over TCP, which come in two pieces
    repeat_share: float = 0.0  # of its replies, which come twice

    @property
    def areas(self):
        return self.words, self.bits

    @property
    def keys(self):
        return {"cpu": self.cpu, "frame": self.frame}


@dataclass(eq=False)
class Panel(Client):
    """A client of a MELSEC server of its own. It finds a station's words in `area`, under their own numbers."""

    name: str = "got"
    cpu: str = "q"
    frame: str = "3e"
    area: str = "D:d"

    @property
    def server(self):
        return self.name

    @property
    def server_keys(self):
        return {"protocol": "melsec", "cpu": self.cpu}

    @property
    def has_unit(self):
        return False

    def served_as(self, cell):
        return cell._replace(area=self.area).address
