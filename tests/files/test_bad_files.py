"""Files that could end or stall the bridge are refused in words, and doubtful ones draw a warning."""

import io
import os
import socket
from pathlib import Path

import openpyxl
import pytest

from bridge.cli import report
from bridge.files.problems import BadFile
from bridge.files.tables import workbook
from bridge.links.spec import endpoint
from bridge.routing.spec import RouteKeys
from bridge.settings import maps, save
from bridge.settings.load import load
from protocols.options import text
from tests.rig import device, route, server, transfer
from tests.settings.files import errors
from tests.settings.maps import ENDS, loaded


def book(**cells):
    made, out = openpyxl.Workbook(), io.BytesIO()
    for at, value in ({"B3": "serve", "C3": "from", "B5": "scada:hr0", "C5": "plc:D0"} | cells).items():
        made.active[at] = value
    made.create_sheet("empty")
    made.save(out)
    return out.getvalue()


def warnings(content, about):
    return [each for each in load(Path("f.toml"), content.encode()).warnings if about in each]


@pytest.mark.parametrize(
    "host", ["::ffff:127.0..1", "1::2::3", "fe80::1%", "fe80::1%a..b", "fe80::1%" + "e" * 16, "a..b", "a." * 200, "a%b"]
)
def test_a_mistyped_host_is_refused(host):
    assert "f.toml:3: connect: " in errors(device("d", connect=f"[{host}]:502"))[0]


@pytest.mark.parametrize("host", ["::", "::ffff:127.0.0.1", "fe80::1%eth0.10", "fe80::1%2", "127.0.0.1", "plc."])
def test_a_good_host_is_taken(host):
    assert endpoint(f"[{host}]:502").host == host


def test_a_mistyped_tls_name_is_refused():
    assert "tls_name: 'a..b' is not" in errors(device("d", connect="127.0.0.1", tls_name="a..b"))[0]


@pytest.mark.parametrize("name", ["e" * 16, "a b"])
def test_an_impossible_interface_gets_a_warning(tmp_path, name):
    config = load(tmp_path / "f.toml", device("d", connect="127.0.0.1", interface=name).encode())
    assert f"interface: {name!r} is not" in config.warnings[0]


@pytest.mark.parametrize("value", ["a\0", "a\ud800"])
def test_text_that_no_path_can_hold_is_refused(value):
    with pytest.raises(ValueError, match="cannot stand"):
        text(value)


@pytest.mark.parametrize(("name", "words"), [("pipe", "not a file"), ("huge", "larger than")])
def test_maps_and_certificates_are_regular_files_of_a_sane_size(tmp_path, name, words):
    os.mkfifo(tmp_path / "pipe")
    with open(tmp_path / "huge", "wb") as file:
        file.truncate(1 << 30)
    path = str(tmp_path / name)
    assert words in errors(f'routes = "{path}"\n{ENDS}')[0]
    assert words in errors(device("d", connect="127.0.0.1", tls_cert=path, tls_key=path, tls_ca=path))[0]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("[" + "a." * 100_000 + "a]", "32 deep"),
        ('"a" . ' * 100_000 + "a = 1", "32 deep"),
        ("a = " + "[" * 100_000, "32 deep"),
        ("a = " + ("{" + "a." * 30 + "a = ") * 30 + "1" + "}" * 30, "32 deep"),
        ("a" * 1001 + " = 1", "1,000 characters"),
        ('"' + "a" * 1001 + '" = 1', "1,000 characters"),
        ("a = 0x" + "f" * 9000, "1,000 characters"),
        ("a = " + '"\\' * 100_000, "not valid TOML"),
    ],
    ids=range(8),
)
def test_toml_beyond_the_limits_is_refused_with_its_line(line, words):
    (error,) = errors(f"# title\n{line}")
    assert error.startswith("f.toml:2: ") and words in error


def test_saving_has_the_same_limits():
    with pytest.raises(BadFile, match="32 deep"):
        save.edited(b"a = " + b"[" * 5000, Path("f.toml"), {})


@pytest.mark.parametrize("form", ['"\\"{}\\\\"', "'{}\\'", '"""\n{}\n""""', "'''\n{}''''", '"" # {}'])
def test_texts_and_comments_are_not_held_to_the_limits(form):
    content = ENDS + route("scada:hr0", "plc:D0") + "comment = " + form.format("[{" * 50 + "a." * 50 + "b" * 2000)
    (error,) = errors(content + "\nstray = 1")
    assert error.startswith(f"f.toml:{content.count(chr(10)) + 2}: unknown key")


@pytest.mark.parametrize(
    ("cells", "limits", "words"),
    [
        ({"ZZ3": "x", "A140000": "x"}, {}, "too much memory"),
        ({}, {"MAX_SECONDS": 0}, "takes more than"),
        ({}, {"MAX_RESULT": 50}, "MB of cells"),
        ({"C5": "nobody:D0"}, {}, "map.csv:5: from"),
    ],
)
def test_a_bad_workbook_is_refused(tmp_path, monkeypatch, cells, limits, words):
    for name, value in limits.items():
        monkeypatch.setattr(workbook, name, value)
    with pytest.raises(BadFile, match=words):
        loaded(tmp_path, book(**cells))


def test_the_workbooks_reader_imports_nothing_from_the_current_folder(tmp_path, monkeypatch):
    (tmp_path / "json.py").write_text("raise SystemExit(9)")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", ".")
    assert len(loaded(tmp_path, book()).routes) == 1


@pytest.mark.parametrize(
    ("listen", "connect", "own"),
    [
        ("127.0.0.1", "127.0.0.1:502", True),
        ("0.0.0.0", "127.0.0.9", True),
        ("[::]", "LocalHost", True),
        ("localhost", "[0::1]", True),
        ("127.0.0.1", "[::ffff:127.0.0.1]", True),
        ("udp://:502", "udp://box:502", True),
        ("udp://:502", "127.0.0.1", False),
        ("0.0.0.0", "127.0.0.1:503", False),
        ("0.0.0.0", "[::1]", False),
        ("0.0.0.0", "plc", False),
        ("127.0.0.1", "127.0.0.2", False),
    ],
)
def test_a_device_that_is_the_own_server_draws_a_warning(monkeypatch, listen, connect, own):
    monkeypatch.setattr(socket, "gethostname", lambda: "Box.example")
    assert len(warnings(server("s", listen=listen) + device("d", connect=connect), "own server s")) == own


@pytest.mark.parametrize(
    ("row", "warned"),
    [
        (route("scada:hr0", "d:hr0", type="f32"), True),
        (route("scada:hr0", "d:hr0", type="f32", read_only=True), False),
        (route("scada:ir0", "d:hr0", type="f32"), False),
        (route("scada:hr0", "d:hr0", 4, as_="f32"), False),
        (transfer("plc:D0", "d:hr0", as_="i64"), True),
        (transfer("d:hr0", "plc:D0", type="f32"), False),
    ],
)
def test_a_wide_value_for_single_writes_draws_a_warning(row, warned):
    for function, expected in (("single", warned), ("keep", False)):
        content = ENDS + device("d", connect="127.0.0.2", write_function=function) + row
        assert len(warnings(content, "write_function")) == expected


@pytest.mark.parametrize("name", [r"a\u001b[2J", r"\u0000=1", r"=a\r\tb\u009b\u202e", r"_x001B_ _x0009\u0007"])
def test_control_characters_are_exported_as_text_and_load_back(tmp_path, name):
    content = ENDS + route("scada:hr0", "plc:D0", scale="1.5e-70", offset="-1e50") + f'name = "{name}"\n'
    config = load(tmp_path / "f.toml", content.encode())
    written = maps.write((each.keys for each in config.routes), RouteKeys)
    assert written.replace("\r\n", "").isprintable()
    assert loaded(tmp_path, written).routes == config.routes


def test_the_plan_holds_no_control_character(capsys):
    content = ENDS + '[device.d]\nprotocol = "modbus-rtu"\nserial = "/dev/a\\u001b"\n'
    report.print_tables(load(Path("f.toml"), (content + transfer("d:hr0", "plc:D0", 99, every="1ms")).encode()))
    out = capsys.readouterr().out
    assert "cannot keep up" in out and "\x1b" not in out


def test_a_choice_may_be_typed_in_full_width_letters(tmp_path):
    (found,) = loaded(tmp_path, "serve,from,type\nscada:hr0,plc:D0,\uff46\uff13\uff12\n").routes
    assert found.keys.type == "f32"


def test_a_path_that_the_locale_cannot_spell_is_refused(monkeypatch):
    monkeypatch.setattr(os, "fsencode", lambda name: name.encode("ascii"))
    assert "in this locale" in errors('[device.d]\nprotocol = "modbus-rtu"\nserial = "/dev/포트"')[0]
