"""Encodings, marks, states and the odd kinds of number, as points files, routes and maps give them."""

import csv
import io
import struct

import pytest

from bridge.files.problems import BadFile
from bridge.mqtt import payloads
from bridge.points.writes import WriteRefused, check_values
from bridge.settings import layout_list, maps, point_list
from bridge.settings.load import load
from bridge.transfers.spec import TransferKeys
from bridge.transfers.transfer import meaning
from protocols.modbus.addresses import NOTATION
from tests.settings.files import MODBUS, XGK, load_points

POINTS = """name,address,type,swap,scale,invalid,writable,encoding,states
label,hr0,string(8),,,,true,UTF16,
energy,hr4,mod10k48,words,0.001,,,,
mode,hr7,sm16,,,-9999..-9000;0x8000,true,,-1=역회전;0x10=run
level,hr8.0-11,sm16,,0.1,,,,1000=full
"""
DEVICES = f'[device.d]\n{MODBUS}points = "p.csv"\n[device.plc]\n{XGK}'


def points_of(folder, content):
    (folder / "p.csv").write_text(content, "utf-8")
    return load_points(folder / "p.csv", NOTATION)


def loaded(folder, rest):
    (folder / "p.csv").write_text(POINTS, "utf-8")
    return load(folder / "f.toml", (DEVICES + rest).encode())


def transfer(source, target, keys=""):
    return f'[[transfer]]\nfrom = "{source}"\nto = "{target}"\n{keys}\n'


def test_the_list_of_points_loads_back_the_same(tmp_path):
    config = loaded(tmp_path, "")
    assert list(points_of(tmp_path, point_list.write(config))[0]) == list(config.devices["d"].points)


def test_a_block_holds_plain_types_and_its_layout_ends_in_the_new_columns(tmp_path):
    config = loaded(tmp_path, transfer("d", "plc:D0", 'as_encoding = "cp949"'))
    _, *rows = csv.reader(io.StringIO(layout_list.write(config)))
    assert [(row[1], row[2], *row[11:13]) for row in rows] == [
        ("plc:D0", "string(8)", "cp949", ""),
        ("plc:D4", "f64", "", ""),
        ("plc:D8", "i16", "", "'-1=역회전;16=run"),
        ("plc:D10", "f32", "", "100=full"),
    ]
    meta = payloads.meta(config.devices["d"].points.select(["mode"])).decode()
    assert meta == '{"mode":{"type":"i16","unit":"","comment":"","states":{"-1":"역회전","16":"run"}}}'


@pytest.mark.parametrize(
    ("keys", "held", "fallback"),
    [('type = "mod10k32"\npreset = -5', "i32", "fbffffff"), ('as = "sm16"\npreset = -5', "sm16", "0580")],
)
def test_a_preset_is_written_in_the_targets_type(tmp_path, keys, held, fallback):
    (row,) = loaded(tmp_path, transfer("d:hr20", "plc:D0", keys)).transfers
    assert (row.conversion.target.kind, row.fallback.hex()) == (held, fallback)


@pytest.mark.parametrize(
    ("source", "keys", "why"),
    [
        ("d:hr20", 'encoding = "cp949"', "only a string"),
        ("d:hr20", 'type = "string(3)"\nencoding = "utf-16"', "2 bytes at a time"),
        ("d:hr20", 'type = "string(4)"\nas_encoding = "cp949"', "set encoding too"),
        ("d:label", 'encoding = "cp949"', "write as_encoding"),
        ("d:label", 'as = "u16"', "only to a string"),
        ("d:hr20", 'as = "sm16"\npreset = -32768', "does not fit"),
    ],
)
def test_bad_rows(tmp_path, source, keys, why):
    with pytest.raises(BadFile, match=why):
        loaded(tmp_path, transfer(source, "plc:D0", keys))


@pytest.mark.parametrize(
    ("row", "why"),
    [
        ("a,hr0,u16,U16,", "only a string"),
        ("a,hr0,f32,IEEE754,", "not a text encoding"),
        ("a,hr0,string(4),hex,", "not a text encoding"),
        ("a,hr0,u16,,see the manual", "not one state"),
        ('a,hr0,u16,,"0=off, 1=on"', "not one state"),
        ("a,hr0,u16,,1=on;0x1=run", "both 'on' and 'run'"),
        ("a,hr0,u16,,-1=fault", "does not fit"),
        ("a,hr0.0-1,,,4=high", "does not fit"),
        ("a,hr0,bool,,2=high", "does not fit"),
        ("a,hr0,string(2),,0=none", "no states"),
    ],
)
def test_a_users_own_notes_under_the_new_headings_do_not_stop_the_file(tmp_path, row, why):
    points, (warning,) = points_of(tmp_path, f"name,address,type,encoding,states\n{row}\n# Inputs,,,big,many\n")
    assert "NOT APPLIED" in warning and why in warning
    assert list(points) == list(points_of(tmp_path, f"name,address,type,#,#\n{row}\n")[0])


def test_two_columns_of_one_new_heading_do_not_stop_the_file(tmp_path):
    points, (warning,) = points_of(tmp_path, "name,address,states,States\na,hr0,0=off,two\n")
    assert points.get("a").state(0) == "off" and "second column" in warning


def test_a_map_takes_encoding_only_beside_as_encoding(tmp_path):
    def conversion(content):
        (tmp_path / "m.csv").write_text(content)
        return load(tmp_path / "f.toml", f'transfers = "m.csv"\n{DEVICES}'.encode()).transfers[0].conversion

    (tmp_path / "p.csv").write_text(POINTS, "utf-8")
    assert conversion("from,to,encoding\nd:hr20,plc:D0,big endian\n") is None
    assert conversion("from,to,type,encoding,as_encoding\nd:hr20,plc:D0,string(4),cp949,\n").target.encoding == "cp949"


def test_a_writable_string_with_no_encoding_draws_a_warning(tmp_path):
    rows = "a,hr0,string(4),true,\nb,hr2,string(4),,\nc,hr4,string(4),true,ascii\n"
    _, (warning,) = points_of(tmp_path, "name,address,type,writable,encoding\n" + rows)
    assert "a is writable and has none" in warning


def test_a_range_is_no_sign_of_decimal_points(tmp_path):
    header = "name;address;type;scale;invalid\n"
    points, _ = points_of(tmp_path, header + 'a;hr0;f32;1,125;"1,5..2,5;7"\nb;hr2;i16;0,5;1..9\n')
    assert (points.get("a").scale, points.get("a").invalid.numbers) == (1.125, ((1.5, 2.5),))
    for row in ("a;hr0;i16;1.000;1..9", 'a;hr0;i16;;"0;1.000"'):
        with pytest.raises(BadFile, match="decimal or thousands"):
            points_of(tmp_path, header + row)


def written(folder, row, typed):
    """The data of a write by name, in hex."""
    points, _ = points_of(folder, f"name,address,type,encoding,states,writable\n{row},true\n")
    ((point, value),) = check_values(points, {"a": typed}, as_text=True)
    return point.layout.reorder(point.encode(value).data).hex()


@pytest.mark.parametrize(
    ("row", "typed"),
    [
        *((f"a,hr0,string(4),{cell},", "가") for cell in ("cp494", "euc-kt", "완성형", "latn1", "shift-js", "ANSI")),
        *((f"a,hr0,string(4),{cell},", "A") for cell in ("utf-61", "uft-16", "UCS-2", "Unicode", "utf-6")),
        ("a,hr0,string(3),utf-16,", "A"),
        *((f'a,hr0,u16,,"0=9600{sign}1=19200"', "19200") for sign in (",", ":", ".", " ", "\uff1b")),
        ("a,hr0,u16,,0:9600;1:19200", "9600"),
        ("a,hr0,u16,,0=9600 1:19200", "19200"),
        ("a,coil0,bool,,0=on:1=off", "ON"),
    ],
)
def test_a_write_that_depends_on_a_mistyped_cell_is_refused(tmp_path, row, typed):
    with pytest.raises(WriteRefused, match="not applied"):
        written(tmp_path, row, typed)


@pytest.mark.parametrize(
    ("row", "typed", "data"),
    [
        ("a,hr0,string(4),cp494,", "AB", "41420000"),
        ("a,hr0,string(4),see the manual,", "가", "eab08000"),
        ("a,hr0,string(4),UTF-8 text,", "가", "eab08000"),
        ('a,coil0,bool,,"0=off, 1=on"', "on", "01"),
        ("a,coil0,bool,,0=on:1=off", "+1", "01"),
        ('a,hr0,u16,,"0=9600,1=19200"', "1", "0100"),
        ('a,hr0,u16,,"0=9600,1=19200"', "+9600", "8025"),
        ("a,hr0,u16,,1=ratio 1:2;2=at 12:30;3=Alarm 1: hot", "at 12:30", "0200"),
    ],
)
def test_a_write_that_no_mistake_could_change_goes_out(tmp_path, row, typed, data):
    assert written(tmp_path, row, typed) == data


def test_off_is_not_written_as_the_state_that_is_called_on(tmp_path):
    with pytest.raises(WriteRefused, match="not one of its states"):
        written(tmp_path, "a,coil0,bool,,0=on;1=released", "off")


def between_points(folder, old, new, keys=""):
    content = f"name,address,type,encoding,states,scale,writable\nold,hr0,{old},\nnew,hr10,{new},true\n"
    (folder / "p.csv").write_text(content, "utf-8")
    return load(folder / "f.toml", (DEVICES + transfer("d:old", "d:new", keys)).encode()).transfers[0]


@pytest.mark.parametrize(
    ("old", "new", "held", "sent"),
    [
        ("cp949", "", "b0a10000", "b0a10000"),
        ("utf-16", "", "ac000000", "eab08000"),
        ("cp949", "cp494", "41420000", "41420000"),
        ("cp949", "cp494", "b0a10000", None),
        ("latn1", "utf-8", "3835b043", None),
        ("", "utf-61", "41420000", None),
        ("utf-61", "ascii", "00410000", None),
        ("utf-61", "utf-61", "00410000", "00410000"),
    ],
)
def test_text_between_points_is_never_encoded_by_a_guess(tmp_path, old, new, held, sent):
    conversion = between_points(tmp_path, f"string(4),{old},,", f"string(4),{new},,").conversion
    result, _ = conversion.forward(conversion.source.reorder(bytes.fromhex(held)))
    assert conversion.target.reorder(result).hex() == sent if sent else "not applied" in result.detail


@pytest.mark.parametrize(
    ("old", "new", "keys", "fallback"),
    [
        ("u16,,1=stop,", "u16,,5=stop,", 'preset = "STOP"', "0500"),
        ("u16,,,", "sm16,,-2=slow reverse,", 'preset = "slow reverse"', "0280"),
        ("u16,,,", "u16,,1000=full,0.1", 'preset = "full"', "e803"),
        ("u16,,,", "bool,,0=열림;1=닫힘,", 'preset = "닫힘"', "0100"),
        ("u16,,3=stop,", "u16,,,", 'preset = "stop"\nscale = 2', "0600"),
        ("u16,,,", "u16,,0=9600;1=19200,", "preset = 19200", "0100"),
        ("u16,,,", "u16,,1=2;2=4,", "preset = 2", "0200"),
    ],
)
def test_a_preset_may_be_a_states_word(tmp_path, old, new, keys, fallback):
    assert between_points(tmp_path, old, new, keys).fallback.hex() == fallback


@pytest.mark.parametrize(
    ("old", "new", "why"),
    [
        ("u16,,1=stop,", "u16,,0=stopp,", "did you mean stopp"),
        ("u16,,1=stop,", "u16,,0:stop,", "not applied"),
        ("u16,,,", "u16,,0=stop;1=stop,", "write the number"),
        ("i16,,-1=stop,", "u16,,,", "does not fit"),
        ("string(2),,,", "string(2),,,", "not a number"),
    ],
)
def test_a_preset_word_that_gives_no_one_value_is_refused(tmp_path, old, new, why):
    with pytest.raises(BadFile, match=why):
        between_points(tmp_path, old, new, 'preset = "stop"')


def test_a_blocks_presets_mix_words_and_numbers_and_load_back_from_a_map(tmp_path):
    keys = 'points = ["energy", "mode", "level"]\npreset = [1.5, "역회전", "full"]'
    rows = loaded(tmp_path, transfer("d", "plc:D0", keys)).transfers
    assert [row.fallback for row in rows] == [struct.pack("<d", 1.5), b"\xff\xff", struct.pack("<f", 100)]
    (tmp_path / "m.csv").write_text(maps.write([rows[0].keys], TransferKeys), "utf-8")
    again = load(tmp_path / "f.toml", f'transfers = "m.csv"\n{DEVICES}'.encode()).transfers
    assert [row.fallback for row in again] == [row.fallback for row in rows]


def test_a_reload_keeps_a_row_whose_target_changes_only_in_its_own_marks(tmp_path):
    def meaning_with(mark, factors_mark):
        rows = f"a,hr0,i16,sf,{mark},true\nsf,hr1,i16,,{factors_mark},\n"
        (tmp_path / "p.csv").write_text("name,address,type,scale_from,invalid,writable\n" + rows)
        (row,) = load(tmp_path / "f.toml", (DEVICES + transfer("plc:D0", "d:a")).encode()).transfers
        return meaning(row, "plc", "d")

    assert meaning_with("0x8000", "") == meaning_with("0x8000;9", "") != meaning_with("0x8000", "0")


def test_a_misspelt_encoding_adds_no_swap_to_the_list_of_points(tmp_path):
    (tmp_path / "p.csv").write_text("name,address,type,encoding\nlabel,hr0,string(8),utf-61\n")
    header, row = point_list.rows(load(tmp_path / "f.toml", DEVICES.encode()))
    assert row[header.index("swap")] == ""
