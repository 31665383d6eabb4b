"""GX Works' exports and lists of a Mitsubishi PLC: each row is a right point, or is left out with a note."""

import csv
import io

import pytest

from bridge.files.problems import BadFile, Problems
from bridge.importing import file_encoding
from bridge.importing.answers import Answers
from bridge.importing.formats import convert
from bridge.importing.questions import Unanswered
from bridge.settings.points import read_points
from protocols.melsec.addresses import MelsecNotation
from protocols.melsec.devices import FAMILIES
from protocols.xgt.addresses import NOTATIONS
from tests.settings.files import load_points

WORKS2 = "Class|Label Name|Data Type|Constant|Device|Address|Comment|Remark"
WORKS3 = (
    "Class|Label Name|Data Type|Constant|Initial Value|Assign (Device/Label)|Address|Comment|Japanese/日本語|English"
)
HEAD = "Name,Address,Type\n"


def export(*lines):
    """As GX Works writes it: the project's name, then quoted cells between tabs."""
    return "".join("\t".join(f'"{cell}"' for cell in line.split("|")) + "\r\n" for line in ("Press", *lines))


def labels(*rows):
    return export(WORKS2, *(f"VAR_GLOBAL|{name}|{kind}||{device}|%MW0.10||" for name, kind, device in rows))


@pytest.fixture
def imported(tmp_path):
    """Each point as one line. All must load on a device of the family `on`."""

    def run(content, saved="utf-16", on="q", **given):
        (path := tmp_path / "list.csv").write_bytes(content.encode(saved))
        text, notes = convert(path, file_encoding.settle(path, Answers(**given)))
        run.notes, run.rows = "\n".join(notes), list(csv.DictReader(io.StringIO(text)))
        (tmp_path / "points.csv").write_text(text)
        notation = MelsecNotation(FAMILIES[on]) if on in FAMILIES else NOTATIONS[0]
        points, warnings = load_points(tmp_path / "points.csv", notation)
        assert (len(points), warnings) == (len(run.rows), [])
        return [f"{row['name']} {row['address']} {row['type']}" for row in run.rows]

    return run


@pytest.mark.parametrize(
    ("kind", "device", "points"),
    [
        ("Bit", "M0", ["v M0 bool"]),
        ("Bit", "D100.A", ["v D100.A bool"]),
        ("Bit", "X0A0", ["v XA0 bool"]),
        ("Bit", "T3", ["v TS3 bool"]),
        ("Word[Signed]", "W1F", ["v W1F i16"]),
        ("Word [Unsigned]/Bit String [16-bit]", "K4M0", ["v K4M0 u16"]),
        ("Double Word [Signed]", "K8M16", ["v K8M16 i32"]),
        ("Double Word[Unsigned]/Bit STRING[32-bit]", "D2", ["v D2 u32"]),
        ("FLOAT [Single Precision]", "R4", ["v R4 f32"]),
        ("FLOAT (Double Precision)", "D8", ["v D8 f64"]),
        ("Time", "D8", ["v D8 i32"]),
        ("DINT", "D8", ["v D8 i32"]),
        ("String(32)", "D8", ["v D8 string(32)"]),
        ("String(4)(0..1)", "D0", ["v[0] D0 string(4)", "v[1] D3 string(4)"]),
        ("String(5)(0..1)", "D0", ["v[0] D0 string(5)", "v[1] D3 string(5)"]),
        ("String [Unicode](4)(0..1)", "D0", ["v[0] D0 string(8)", "v[1] D5 string(8)"]),
        ("Double Word [Signed](1..2)", "W9", ["v[1] W9 i32", "v[2] WB i32"]),
        ("Bit(0..1)", "D0.F", ["v[0] D0.F bool", "v[1] D1.0 bool"]),
        ("Bit(0..1)", "M9", ["v[0] M9 bool", "v[1] M10 bool"]),
        ("Bit(0..1)", "X10", ["v[0] X10 bool", "v[1] X11 bool"]),
        ("Bit(0..1)", "X0F", ["v[0] XF bool", "v[1] X10 bool"]),
        ("Timer", "T5", ["v.S TS5 bool", "v.N TN5 u16"]),
        ("Counter(0..1)", "C5", ["v[0].S CS5 bool", "v[1].S CS6 bool", "v[0].N CN5 u16", "v[1].N CN6 u16"]),
    ],
)
def test_a_label_becomes_its_points(imported, kind, device, points):
    assert imported(labels(("v", kind, device))) == points
    assert "rows skipped: 0" in imported.notes


@pytest.mark.parametrize(
    ("kind", "device", "why"),
    [
        ("Bit", "", "no device"),
        ("Bit", "D100", "which bit"),
        ("Bit", "K4M0", "which bit"),
        ("Word [Signed]", "M0", "is a bit"),
        ("Word [Signed]", "K2M0", "K2M0"),
        ("Word [Signed]", "K8M0", "32 bits"),
        ("Double Word [Signed]", "K4M0", "16 bits"),
        ("Word [Signed]", "U0\\G0", "not a MELSEC address"),
        ("Word [Signed]", "D0Z1", "not a MELSEC address"),
        ("Word [Signed]", "ZR100", "ZR is not supported"),
        ("Word [Signed](0..1,0..2)", "D0", "several dimensions"),
        ("Word [Signed](0..999999999)", "D0", "10,000 items"),
        ("String(255)", "D0", "246 bytes"),
        ("stAxis", "D0", "structure"),
        ("Retentive Timer", "ST0", "makes no point"),
        ("Timer", "D0", "like T0"),
    ],
)
def test_a_label_that_makes_no_point_gets_a_note(imported, kind, device, why):
    assert imported(labels(("v", kind, device), ("ok", "Bit", "M1"))) == ["ok M1 bool"]
    assert why in next(line for line in imported.notes.splitlines() if "skipped 'v'" in line)


def test_gx_works3_has_constants_and_a_comment_for_each_language(imported):
    rows = ("VAR_GLOBAL_CONSTANT|most|Word [Signed]|5||||||", "VAR_GLOBAL_RETAIN|wait|Time|||D0|%MD0.0|||Dwell")
    assert imported(export(WORKS3, *rows)) == ["wait D0 i32"]
    assert (imported.rows[0]["unit"], imported.rows[0]["comment"]) == ("ms", "Dwell")
    assert "'most': it is a constant" in imported.notes


@pytest.mark.parametrize("is_unicode", [True, False])
@pytest.mark.parametrize(
    ("code_page", "name", "header", "kind", "comments"),
    [
        (
            "cp932",
            "速度",
            "クラス|ラベル名|データ型|割付け(デバイス/ラベル)",
            "ワード[符号付き]",
            "デバイス名|コメント",
        ),
        ("cp949", "속도", "클래스|라벨명|데이터형|디바이스", "워드[부호 있음]", "디바이스명|코멘트"),
    ],
)
def test_other_languages_need_no_option(imported, is_unicode, code_page, name, header, kind, comments):
    saved = "utf-16" if is_unicode else code_page
    assert imported(export(header, f"VAR_GLOBAL|{name}|{kind}|D7"), saved) == [f"{name} D7 i16"]
    assert imported(export(comments, f"M0|{name}"), saved) == [f"{name} M0 bool"]


def choices(asked):
    return {option for question in asked.value.questions for each in question.choices for option in each.options}


def test_device_comments_ask_only_for_the_type_of_words(imported):
    text = export("Device Name|Comment", "M0|Auto run", "D0|Count", "D2|Flow", "T1|Delay", "P0|Jump")
    with pytest.raises(Unanswered) as asked:
        imported(text)
    assert choices(asked) == {("type", "i16"), ("type", "u16")}
    points = ["Auto_run M0 bool", "Count D0 i16", "Flow D2 f32", "Delay.S TS1 bool", "Delay.N TN1 u16"]
    assert imported(text, type="i16", map=["type:@Flow=f32"]) == points
    assert imported("Device,Label,Comment\nM0,,Auto\nX010,PB1,Start\n", "ascii") == ["Auto M0 bool", "PB1 X10 bool"]


def test_a_column_added_to_device_comments_is_not_lost(imported):
    assert imported(export("Device Name|Comment|Checked by", "M0|run|Kim")) == ["run M0 bool"]
    text = export("Device Name|Comment|Type", "X0|run|Bit", "D0|flow|REAL")
    assert imported(text, column=["name=Comment"]) == ["run X0 bool", "flow D0 f32"]


def test_the_family_is_asked_where_it_moves_a_point(imported):
    text = labels(("v", "Bit(0..1)", "Y7"))
    with pytest.raises(Unanswered) as asked:
        imported(text)
    assert choices(asked) == {("cpu", each) for each in FAMILIES}
    assert imported(text, cpu="q")[1] == "v[1] Y8 bool"
    assert imported(text, cpu="fx5", on="fx5")[1] == "v[1] Y10 bool"
    assert 'only with cpu = "fx5"' in imported.notes
    assert imported(labels(("v", "Bit", "Y20"), ("w", "Bit", "Y18")), cpu="fx5", on="fx5") == ["v Y20 bool"]


@pytest.mark.parametrize("given", [{"header": "2"}, {"cpu": "xgi"}, {"column": ["address=Address"]}])
def test_no_option_makes_labels_a_list_of_an_ls_plc(imported, given):
    with pytest.raises(BadFile, match="a GX Works export"):
        imported(labels(("v", "Bit", "D10.0")), **given)


@pytest.mark.parametrize("notation", [*NOTATIONS, MelsecNotation(FAMILIES["q"])])
@pytest.mark.parametrize("text", [labels(("v", "Bit", "M0")), export("Device Name|Comment", "M0|run")])
def test_an_export_is_no_points_file(tmp_path, notation, text):
    (path := tmp_path / "list.csv").write_text(text, "utf-16")
    assert read_points(path, notation, problems := Problems()) is None
    assert "fieldbridge import" in problems.errors[-1]


@pytest.mark.parametrize(
    ("text", "mitsubishi", "ls"),
    [
        ("Name,Address\nv,M0", "v M0 bool", "v M0 u16"),
        (HEAD + "v,M10001,Bit", "v M10001 bool", "v M1000.1 bool"),
        ("Name,Address,Comment\nv,M0,LS on", "v M0 bool", "v M0 u16"),
        ("LS inputs\nName,Address\nv,M0\nv,X0", "v_M0 M0 bool", "v M0 u16"),
    ],
)
def test_a_table_that_fits_both_makers_is_asked_about(imported, text, mitsubishi, ls):
    with pytest.raises(Unanswered) as asked:
        imported(text, type="u16")
    assert {("cpu", "fx5"), ("cpu", "xgk")} <= choices(asked)
    assert imported(text, type="u16", cpu="fx5", on="fx5")[0] == mitsubishi
    assert imported(text, type="u16", cpu="xgk", on="xgk") == [ls]


@pytest.mark.parametrize(
    ("text", "on", "points"),
    [
        (HEAD + "v,M10001,Bit\nw,X1F,Bit\nn,M5,INT", "q", ["v M10001 bool", "w X1F bool"]),
        ("MELSEC list\n" + HEAD + "v,M0,Bit\nw,T1,INT\nn,K8M0,INT", "q", ["v M0 bool", "w TN1 i16"]),
        ("Name,Device,Type\nv,Y0,Bit\nw,W10,REAL", "q", ["v Y0 bool", "w W10 f32"]),
        (HEAD + "v,D100.A,Bit\nw,D101,INT", "q", ["v D100.A bool", "w D101 i16"]),
        ("XGK-CPUH\n" + HEAD + "v,M10001,Bit", "xgk", ["v M1000.1 bool"]),
        ("Name,Address (LS)\nv,M0", "xgk", ["v M0 u16"]),
        ("Name,Address,PLC\nv,M0,XGB\nw,M1,XGB", "xgk", ["v M0 u16", "w M1 u16"]),
        (HEAD + "v,M10001,Bit\nw,P00020,Bit", "xgk", ["v M1000.1 bool", "w P2.0 bool"]),
        (HEAD + "v,M10,WORD", "xgk", ["v M10 u16"]),
        ("Device,Label,Comment\nM0,v,\nM1.A,w,", "xgk", ["v M0 u16", "w M1.A bool"]),
    ],
)
def test_a_table_that_shows_its_maker_is_not(imported, text, on, points):
    assert imported(text, on=on, type="u16") == points


def test_modbus_registers_of_a_mitsubishi_product_stay_registers(tmp_path):
    (path := tmp_path / "list.csv").write_text(f"Mitsubishi meter\n{HEAD}v,hr10,u16\n")
    assert convert(path, Answers())[0].split()[1] == "v,hr10,u16"
