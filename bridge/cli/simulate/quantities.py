"""What is plausible for a value, judging by its unit and its name."""

import re
import unicodedata

import attrs


@attrs.frozen
class Quantity:
    """It swings between `low` and `high`. With a `rate` it is a total, which starts there and rises each second."""

    low: float
    high: float
    rate: float = 0.0

    def times(self, factor: float) -> "Quantity":
        return Quantity(self.low * factor, self.high * factor, self.rate * factor)


UNKNOWN = Quantity(20, 80)
_ENERGY, _POWER = Quantity(1e6, 9e6, rate=100), Quantity(1500, 6000)
_TEMPERATURE, _SHARE = Quantity(18, 32), Quantity(20, 80)
_BY_UNIT = {
    "v": Quantity(227, 233),
    "a": Quantity(8, 24),
    "hz": Quantity(59.9, 60.1),
    **dict.fromkeys(("w", "va"), _POWER),
    "var": _POWER.times(0.3),
    **dict.fromkeys(("wh", "vah", "varh"), _ENERGY),
    **dict.fromkeys(("°c", "degc", "c"), _TEMPERATURE),
    **dict.fromkeys(("°f", "degf", "f"), Quantity(64, 90)),
    "k": Quantity(291, 305),
    **dict.fromkeys(("%", "%rh", "rh"), _SHARE),
    **dict.fromkeys(("°", "deg"), Quantity(10, 25)),
    "pa": Quantity(3e5, 6e5),
    "bar": Quantity(3, 6),
    "psi": Quantity(45, 90),
    **dict.fromkeys(("rpm", "r/min"), Quantity(1700, 1780)),
    "ma": Quantity(6, 18),  # This is a 4-20 mA loop far more often than a load's current.
    "h": Quantity(1000, 9000, rate=0.01),
    "m3": Quantity(1000, 9000, rate=0.01),
}
_PREFIXES = {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "h": 100.0, "m": 1e-3}
# These names tell more than the unit does. Their values are in the unit without a prefix.
_BEFORE_UNIT = (
    (r"power.?factor|\bpf\b|\bcos|역률", ("",), Quantity(0.9, 0.99)),
    (r"\bthd|harmonic|unbalance|고조파|불평형", ("", "%"), Quantity(1, 4)),
    (r"line.?voltage|l\d.?l\d|선간", ("v",), Quantity(393, 404)),
    (r"dc.?(link|bus)", ("v",), Quantity(310, 330)),
    (r"neutral|leak|중성", ("a",), Quantity(0.2, 1.5)),
)
_WITHOUT_UNIT = (
    (r"energy|전력량", _ENERGY.times(1e-3)),
    (r"count|total|number|수량|횟수|누적", Quantity(100, 900, rate=0.5)),
    (r"volt|전압", _BY_UNIT["v"]),
    (r"current|전류", _BY_UNIT["a"]),
    (r"freq|주파수", _BY_UNIT["hz"]),
    (r"power|전력", _POWER),
    (r"temp|온도", _TEMPERATURE),
)
_TROUBLE = r"alarm|fault|error|\btrip|warn|\bfail|emergency|알람|경보|고장|에러|트립|비상"


def _words(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().replace("_", " ")


def tells_of_trouble(name: str) -> bool:
    return bool(re.search(_TROUBLE, _words(name)))


def plausible(name: str, unit: str) -> Quantity:
    words, unit = _words(name), unicodedata.normalize("NFKC", unit).replace(" ", "")
    base, factor = unit.casefold(), 1.0
    if base not in _BY_UNIT and unit[:1] in _PREFIXES and base[1:] in _BY_UNIT:
        base, factor = base[1:], 1 / _PREFIXES[unit[0]]
    for pattern, units, quantity in _BEFORE_UNIT:
        if base in units and re.search(pattern, words):
            return quantity.times(factor)
    if base in _BY_UNIT:
        return _BY_UNIT[base].times(factor)
    named = (quantity for pattern, quantity in _WITHOUT_UNIT if not unit and re.search(pattern, words))
    return next(named, UNKNOWN)
