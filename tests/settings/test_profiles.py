"""Profiles, shipped and the user's own."""

import pytest

from bridge.files.problems import BadFile
from bridge.settings import profiles
from bridge.settings.load import load
from tests.files.workbooks import workbook
from tests.settings.files import MODBUS, XGK


def phases(*names):
    return " ".join(f"{name}_l{phase}" for name in names for phase in (1, 2, 3))


# Users' PLC programs rest on these. Never edit a line: ship a profile with a new name.
METERED = "frequency import_energy export_energy import_reactive_energy export_reactive_energy"
PINNED = {
    "eastron-sdm120": f"voltage_l1 current_l1 power apparent_power reactive_power power_factor {METERED} "
    "energy reactive_energy",
    "eastron-sdm630": phases("voltage", "current", "power", "apparent_power", "reactive_power", "power_factor")
    + f" {phases('phase_angle')} average_voltage average_current total_current power apparent_power reactive_power "
    f"power_factor phase_angle {METERED} demand line_voltage_l1_l2 line_voltage_l2_l3 line_voltage_l3_l1 "
    f"average_line_voltage neutral_current {phases('thd_voltage', 'thd_current')} energy reactive_energy "
    + phases("import_energy", "export_energy", "energy"),
    "eztcp-cie": " ".join(f"{kind}{port}" for kind in ("input", "output") for port in range(8)) + " analog",
    "ls-s100": "target_frequency command current frequency voltage dc_link_voltage power status trips "
    "stopped forward reverse accelerating decelerating at_speed",
    "smh250": " ".join(f"port{port}" for port in range(16)),
}


def device(folder, profile, keys=MODBUS):
    config = load(folder / "f.toml", f'[device.d]\nprofile = "{profile}"\n{keys}'.encode())
    assert config.warnings == []
    return config.devices["d"]


@pytest.mark.parametrize("name", sorted({*PINNED, *profiles.shipped()}))
def test_a_shipped_profile_keeps_its_points_in_number_and_order(tmp_path, name):
    assert [point.name for point in device(tmp_path, name).points] == PINNED[name].split()


def test_the_s100s_addresses_are_sent_less_one(tmp_path):
    numbered = [point for point in device(tmp_path, "ls-s100").points if point.comment.startswith("0h")]
    assert [point.address.start // 16 + 1 for point in numbered] == [5, 6, *range(9, 16)]
    assert [int(point.comment[2:6], 16) for point in numbered] == [5, 6, *range(9, 16)]


def test_the_tables_own_keys_win(tmp_path):
    spec = device(tmp_path, "Eastron-SDM630", MODBUS + "max_hole = 2")
    assert (spec.driver.max_read, spec.options.max_hole) == (80, 2)


def test_a_built_in_takes_only_the_points(tmp_path):
    assert len(device(tmp_path, "smh250", 'builtin = "memory"').points) == 16


async def test_a_printed_profile_works_as_the_users_own(rig, tmp_path):
    assert [line.split()[0] for line in (await rig.command("profiles")).stdout.splitlines()] == list(PINNED)
    (tmp_path / "mine.csv").write_text((await rig.command("profiles", "eastron-sdm630")).stdout)
    mine, shipped = device(tmp_path, "mine.csv"), device(tmp_path, "eastron-sdm630")
    assert (mine, list(mine.points)) == (shipped, list(shipped.points))


@pytest.mark.parametrize(
    "content",
    [
        b"My meter;rev 2\nMax read;8;\nread_whole;ir0..ir1;ir4..ir5\n;;\nname;address;\na;ir0;\n",
        workbook(["max_read", 8], ["read_whole", "ir0..ir1", "ir4..ir5"], ["Name", "Address"], ["a", "ir0"]),
    ],
    ids=["semicolons", "workbook"],
)
def test_a_profile_survives_a_spreadsheet(tmp_path, content):
    (tmp_path / "mine.x").write_bytes(content)
    spec = device(tmp_path, "mine.x")
    assert (spec.driver.max_read, len(spec.read_whole), len(spec.points)) == (8, 2, 1)


@pytest.mark.parametrize(
    ("top", "words"),
    [
        ("max_read,0", "mine.csv:1: max_read: '0' is not"),
        ("# mine\nmax_raed,8", "mine.csv:2: a profile cannot set 'max_raed'; did you mean max_read?"),
        ("connect,127.0.0.2", "cannot set 'connect'"),
        ("max_read = 8", "its value in the second"),
        ("max_read,8\nmax_read,9", "set twice"),
    ],
)
def test_a_bad_key_is_blamed_in_the_profile(tmp_path, top, words):
    (tmp_path / "mine.csv").write_text(f"{top}\nname,address\na,hr0\n")
    with pytest.raises(BadFile) as caught:
        device(tmp_path, "mine.csv")
    (line,) = caught.value.lines
    assert words in line


@pytest.mark.parametrize(
    ("profile", "keys", "words"),
    [
        ("eastron-sdm63", MODBUS, "did you mean eastron-sdm630?"),
        ("smh250", XGK, "smh250 is for Modbus"),
        ("eztcp-cie", XGK, "eztcp-cie is for Modbus"),
        ("smh250", MODBUS + 'points = "p.csv"', "has its own points"),
    ],
)
def test_a_profile_that_cannot_be_used_is_refused_at_its_key(tmp_path, profile, keys, words):
    with pytest.raises(BadFile) as caught:
        device(tmp_path, profile, keys)
    (line,) = caught.value.lines
    assert "f.toml:2: profile: " in line and words in line


def test_keys_in_a_plain_points_file_are_not_passed_over_in_silence(tmp_path):
    (tmp_path / "mine.csv").write_text("read_whole,ir0..ir7\nname,address\na,ir0\n")
    config = load(tmp_path / "f.toml", f'[device.d]\n{MODBUS}points = "mine.csv"'.encode())
    assert config.devices["d"].read_whole == ()
    assert 'write profile = "mine.csv"' in config.warnings[0]
