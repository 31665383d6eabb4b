"""What a person is told about a word that is neither a point nor an address."""

import pytest

from bridge.points.named import find_points, point_to_write
from bridge.settings.load import load

FX5 = '[device.plc]\nprotocol = "melsec"\nconnect = "192.0.2.1:5000"\ncpu = "fx5"\npoints = "plc.csv"\n'


@pytest.fixture
def plc(tmp_path):
    (tmp_path / "plc.csv").write_text("name,address\nspeed,D0\npump1,Y0\n")
    (tmp_path / "plant.toml").write_text(FX5)
    return load(tmp_path / "plant.toml").devices["plc"]


@pytest.mark.parametrize("find", [find_points, point_to_write])
@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["Y8"], "no point is called 'Y8'.*Y is numbered in octal"),
        (["Y8", "4"], "Y is numbered in octal"),
        (["T0"], "write TN for a timer's value"),
        (["D100.10"], "the bit is one hex digit"),
        (["pmp1"], "did you mean pump1"),
        (["sped"], r"did you mean speed\?$"),
    ],
)
def test_the_error_names_the_rule_of_the_address_or_the_nearest_point(plc, find, words, said):
    with pytest.raises(ValueError, match=said):
        find(plc, words)
