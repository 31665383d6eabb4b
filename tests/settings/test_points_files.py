"""Points files, and the groups that share them."""

import csv
import io
from pathlib import Path

import attrs
import openpyxl
import pytest

from bridge.devices.spec import Member
from bridge.files.problems import BadFile
from bridge.settings import point_list
from bridge.settings.load import load
from protocols import registry
from protocols.modbus.adapters import TCP, TcpDriver
from protocols.modbus.addresses import NOTATION
from protocols.options import key, text
from tests.files.workbooks import workbook
from tests.settings.files import MODBUS, XGK, load_points

XGI = XGK.replace("xgk", "xgi")
HEADER = "name,address,type,swap,scale,offset,scale_from,invalid,unit,writable\n"


def loaded(folder, rows, device=MODBUS, header=HEADER):
    (folder / "p.csv").write_text(header + rows)
    return load(folder / "f.toml", f'[device.d]\n{device}points = "p.csv"\n'.encode())


def errors(text):
    with pytest.raises(BadFile) as caught:
        load(Path("f.toml"), text.encode())
    return list(caught.value.lines)


@pytest.mark.parametrize(
    ("device", "row", "start", "size", "data", "value"),
    [
        (MODBUS, "a,hr2", 32, 16, "FFFF", 65535),
        (MODBUS, "a,4x0003,S16,,0.1,5", 32, 16, "F6FF", 4),
        (MODBUS, "a,4:0001,DINT", 0, 32, "01000200", 0x10002),
        (MODBUS, "a,3x00001,DINT,CDAB", 0, 32, "01000200", 0x20001),
        (MODBUS, "a,hr10.4-7", 164, 4, "0F", 15),
        (MODBUS, "a,hr10.7-4,i16", 164, 4, "0F", -1),
        (MODBUS, "a,hr10.4,,ABCD", 164, 1, "01", True),
        (MODBUS, "a,0x0010,bool", 9, 1, "01", True),
        (MODBUS, "a,1:0002", 1, 1, "00", False),
        (MODBUS, "a,hr1,bool", 16, 16, "0001", True),
        (MODBUS, "a,hr1,string(3)", 16, 32, "42410043", "ABC"),
        (MODBUS, "a,hr1,bcd16", 16, 16, "3412", 1234),
        (XGK, "a,D10.4-B", 164, 8, "FF", 255),
        (XGK, "a,M00012,bool", 18, 1, "01", True),
        (XGI, "a,%MW10.4-11", 164, 8, "80", 128),
    ],
)
def test_a_row_says_where_a_value_is_and_how_it_is_held(tmp_path, device, row, start, size, data, value):
    config = loaded(tmp_path, row, device)
    point = config.devices["d"].points.get("A")
    assert (point.read.start, point.read.size, point.decode(bytes.fromhex(data))) == (start, size, value)
    assert config.warnings == []


def test_a_scale_factor_may_come_later_and_either_may_be_invalid(tmp_path):
    point = loaded(tmp_path, "w,hr0,i16,,,,SF,0x8000\nsf,hr1,i16,,,,,-32768").devices["d"].points.get("w")
    assert point.decode(bytes.fromhex("7B00 FFFF")) == 12.3
    assert "no reading" in str(point.decode(bytes.fromhex("0080 FFFF")))
    assert "scale factor" in str(point.decode(bytes.fromhex("7B00 0080")))


@pytest.mark.parametrize(
    ("device", "rows", "words"),
    [
        (MODBUS, "a,hr0\nA,hr1", "p.csv:2 is called A too"),
        (MODBUS, "hr5,hr6", "hr5 spells another address"),
        (XGK, "P1,D0", "P1 spells another address"),
        (MODBUS, "a,,f32", "address is missing"),
        (MODBUS, ",hr0", "name is missing"),
        (MODBUS, "a,ir0,,,,,,,,yes", "ir0 cannot be written"),
        (MODBUS, "a,hr65535,f32", "past the end"),
        (MODBUS, "a,hr0.4-16", "bits 0 to 15"),
        (XGI, "a,%MD0.8-23", "of one word"),
        (XGI, "a,%MD0", "names 32 bits"),
        (MODBUS, "a,hr0.4-7,f32", "cannot hold f32"),
        (MODBUS, "a,hr0.4-7,,bytes", "renumber the bits"),
        (MODBUS, "a,coil0,u16", "write bool"),
        (MODBUS, "a,0x0010,u16", "as in hr0x10"),
        (MODBUS, "a,hr0,,,0", "scale: 0"),
        (MODBUS, "a,hr0,string(4),,,1", "offset: string(4) is not a number"),
        (MODBUS, "a,hr0,,,,,,0x10000", "does not fit u16"),
        (MODBUS, "a,hr0,,,,,b", "no point is called 'b'"),
        (MODBUS, "a,hr0,,,,,a", "no scale of its own"),
        (MODBUS, "a,hr0,,,,,b\nb,hr2,f32", "must be a whole number"),
        (MODBUS, "a,hr0,,,,,b\nb,hr2,long", "write i32 or i64"),
        (MODBUS, "", "has no points"),
    ],
)
def test_a_bad_row_is_refused_once(tmp_path, device, rows, words):
    with pytest.raises(BadFile) as caught:
        loaded(tmp_path, rows, device)
    (line,) = caught.value.lines
    assert line.startswith(str(tmp_path / "p.csv")) and words in line


@pytest.mark.parametrize(
    ("device", "row", "words"), [(XGK, "a,M00012", "also spells a bit"), (MODBUS, "a,0x0010", "taken as coil9")]
)
def test_an_address_with_two_meanings_gets_a_warning(tmp_path, device, row, words):
    (warning,) = loaded(tmp_path, row, device).warnings
    assert words in warning


def test_a_name_may_spell_its_own_address(tmp_path):
    assert len(loaded(tmp_path, "D5,%DW5\nM00012,M1.2", XGK).devices["d"].points) == 2


def test_names_and_units_stay_text(tmp_path):
    path = tmp_path / "p.xlsx"
    path.write_bytes(workbook(["Name", "Address", "Unit"], ["전압", 40001, "m³"], ["1,000", "hr1", "1,0"]))
    assert [(each.name, each.unit) for each in load_points(path, NOTATION)[0]] == [("전압", "m³"), ("1,000", "1,0")]


def test_a_built_in_has_points_too(tmp_path):
    assert len(loaded(tmp_path, "a,hr0\nb,D5.0-3", 'builtin = "memory"\n').devices["d"].points) == 2


@pytest.mark.parametrize(
    ("device", "rows"),
    [
        (MODBUS, "=a,hr0,f32,CDAB,1.0250,-4,s,nan,°C,yes\ns,hr2.4-7,i16,,,,,-8\nt,hr3,string(5),bytes\nc,coil1"),
        (XGK, "a,D0,i32,ABCD,,,,0x80000000\nb,D2.4-B\nc,D3,,bytes,,,,1"),
        (XGI, "a,%MW10.4-11\nb,%MX3"),
    ],
)
def test_the_listed_points_load_back_the_same(tmp_path, device, rows):
    config = loaded(tmp_path, rows, device)
    listed = list(csv.reader(io.StringIO(point_list.write(config))))
    again = loaded(tmp_path, "\n".join(",".join(row[1:]) for row in listed), device, header="")
    assert {row[0] for row in listed} == {"device", "d"}
    assert list(again.devices["d"].points) == list(config.devices["d"].points)


def test_a_group_is_a_device_for_each_unit(tmp_path):
    devices = loaded(tmp_path, "a,hr0", MODBUS + 'units = "11-12 15"\nfirst_unit = 10\n').devices
    assert {name: (spec.name, spec.options.unit, spec.member) for name, spec in devices.items()} == {
        f"d{unit}": (f"d{unit}", unit, Member("d", unit, 10)) for unit in (11, 12, 15)
    }
    assert devices["d11"].points is devices["d15"].points


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (MODBUS + 'units = "1-3"\nunit = 1', "f.toml:5: unit: units gives"),
        (MODBUS + 'units = "0-3"', "f.toml:4: units: unit 0 lies before first_unit"),
        (MODBUS + "first_unit = 2", "f.toml:4: first_unit: it belongs to a group"),
        (XGK + 'units = "1-3"', "f.toml:5: units: xgt has no unit ids"),
        (MODBUS + 'units = "1-3"\n[device.M2]\n' + MODBUS, "f.toml:4: units: unit 2 would be m2, which [device.M2]"),
        (MODBUS + "units = 11\n[device.m1]\n" + MODBUS + "units = 1", "f.toml:8: units: unit 1 would be m11"),
        (MODBUS + 'units = "1-3"\nretries = -1\n[[transfer]]\nfrom = "m2:hr0"\nto = "m3:hr0"', "f.toml:5: retries"),
    ],
)
def test_a_bad_group_is_refused_once_at_its_line(text, line):
    (found,) = errors("[device.m]\n" + text)
    assert found.startswith(line)


def test_an_outside_adapter_keeps_keys_that_it_had_first(monkeypatch):
    @attrs.frozen
    class Driver(TcpDriver):
        points: str = key(text)
        profile: str = key(text)
        units: str = key(text)

    monkeypatch.setattr(registry, "find_adapter", lambda name: attrs.evolve(TCP, driver=Driver))
    config = load(Path("f.toml"), f'[device.d]\n{MODBUS}points = "all"\nprofile = "B"\nunits = "metric"'.encode())
    driver = config.devices["d"].driver
    assert (driver.points, driver.profile, driver.units) == ("all", "B", "metric")


def test_a_name_with_no_address_is_warned_of_unless_it_is_marked_as_a_heading(tmp_path):
    (warning,) = loaded(tmp_path, "# Phases\na,hr0\nb,\nc,hr2\n").warnings
    assert "p.csv:4: 'b' has no address, and is skipped" in warning


@pytest.mark.parametrize("column", ["Bit", "Function", "Register Type", "Decimal places"])
def test_a_column_that_would_change_a_point_is_not_passed_over_as_any_other(tmp_path, column):
    warning, *_ = loaded(tmp_path, "a,hr0,3\n", header=f"name,address,{column}\n").warnings
    assert "NOT APPLIED" in warning


def test_a_profile_keeps_its_keys_under_a_header_in_other_words(tmp_path):
    (tmp_path / "p.csv").write_text("max_read,many\n이름,주소\na,hr0\n")
    (error,) = errors(f'[device.d]\n{MODBUS}profile = "{tmp_path}/p.csv"\n')
    assert "p.csv:1: max_read" in error


def test_swapping_bytes_is_not_advised_as_swapping_words():
    route = '[[transfer]]\nfrom = "d:hr0"\nto = "d:hr9"\nbyte_swap = true\n'
    assert 'swap = "bytes"' in errors(f"[device.d]\n{MODBUS}{route}")[0]


def test_bit_10_held_as_a_number_is_not_taken_for_bit_1(tmp_path):
    book = openpyxl.Workbook()
    for row in (["name", "address"], ["a", "40001.1"], ["b", 40001.10], ["c", 40001.11]):
        book.active.append(row)
    book.save(tmp_path / "p.xlsx")
    with pytest.raises(BadFile, match=r"^\S+:3: as a number, 40001.1 could be bit 1 or bit 10.*$"):
        load_points(tmp_path / "p.xlsx", NOTATION)


def test_a_shared_file_is_parsed_once_for_each_spelling_and_anew_at_each_load(tmp_path):
    (tmp_path / "p.csv").write_text("name,address,type\nlamp,Y20,bool\n")
    cpus = {"a": "q", "b": "fx5", "c": "q"}
    table = '[device.{}]\nprotocol = "melsec"\ncpu = "{}"\nconnect = "127.0.0.1:{}"\npoints = "p.csv"\n'
    source = "".join(table.format(*each, port) for port, each in enumerate(cpus.items(), 5000)).encode()
    a, b, c = (each.points for each in load(tmp_path / "f.toml", source).devices.values())
    assert a is c and (a.get("lamp").address.start, b.get("lamp").address.start) == (32, 16)
    (tmp_path / "p.csv").write_text("name,address,type\nlamp,Y21,bool\n")
    assert load(tmp_path / "f.toml", source).devices["a"].points.get("lamp").address.start == 33
