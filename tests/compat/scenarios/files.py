"""Files that users hold, as `check`, `import` and `profiles` understand them. None of these commands opens a link."""

import io
import shutil
from pathlib import Path

import openpyxl

from tests.compat import outputs
from tests.compat.plant import CONFIG
from tests.compat.releases import ROOT
from tests.compat.scenario import scenario
from tests.compat.scenarios.commands import note_help
from tests.compat.scenarios.tables import POINTS, device, memory, plc, route, server, transfer

TABLES = server("scada") + plc("plc") + device("meter") + memory("store")


def workbook(*rows, merge=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    if merge:
        book.active.merge_cells(merge)
    book.save(data := io.BytesIO())
    return data.getvalue()


@scenario()
def maps(plant):
    korean = "1호기 맵\r\nname;serve;from;count;type;as;scale\r\n설정값;scada:40001;plc:D0;2.0;f32;i16;0,5\r\n"
    plant.write("korean.csv", korean.encode("cp949"))
    plant.write("wide.csv", "serve\tfrom\tunit\tcomment\nscada:00001\tplc:M0010A\t1-3\t'=A1\n".encode("utf-16"))
    header = ["name", "from", "to", "count", "every", "write", "on_fail", "preset", "status", "heartbeat"]
    row = ["전압", "meter:30001", "plc:D1000", 2, "500ms", "on_change", "preset", 7, "plc:M100.0", "plc:D999"]
    plant.write("book.xlsx", workbook(header, row))
    rows = route("scada:hr50", "meter:hr0", 2, type="u32", swap="both", max_age="1s", read_only=True)
    rows += transfer("plc:%DW5", "meter:hr0x10", scale=10, offset=-1, stale_after="5s", comment="one, two")
    plant.write(CONFIG, 'routes = ["korean.csv", "wide.csv"]\ntransfers = "book.xlsx"\n' + TABLES + rows)
    plant.check("routes", layout=True)
    plant.check("transfers", layout=True)


@scenario()
def maps_with_a_users_own_columns(plant):
    plant.write("routes.csv", "serve,from,stride,Data Type\nscada:hr0,store:D100,long,Float\n")
    plant.write("transfers.csv", "from,to,on_exit\nstore:D0,store:D1,call Kim\n")
    plant.write(CONFIG, 'routes = "routes.csv"\ntransfers = "transfers.csv"\n' + TABLES)
    plant.check("routes")


@scenario(quick=False)
def a_workbook_with_an_error_cell(plant):
    plant.write("book.xlsx", workbook(["serve", "from", "Description"], ["scada:hr0", "store:D100", "#N/A"]))
    plant.write(CONFIG, 'routes = "book.xlsx"\n' + TABLES)
    plant.check("routes")


@scenario(quick=False)
def a_workbook_with_merged_cells(plant):
    rows = ["serve", "from", "scale"], ["scada:hr0", "store:D0", 10], ["scada:hr1", "store:D1"]
    plant.write("book.xlsx", workbook(*rows, merge="C2:C3"))
    plant.write(CONFIG, 'routes = "book.xlsx"\n' + TABLES)
    plant.check("routes")


@scenario()
def a_bad_file(plant):
    plant.write(CONFIG, TABLES + route("scada:hr0", "nobody:hr0") + route("scada:hr1", "store:D0", colour="red"))
    plant.check("routes")


@scenario(since="0e9ae55")
def points_files_and_import(plant):
    plant.write("points.csv", POINTS)
    tables = [server("scada"), plc("plc"), device("meter", points="points.csv", units="1 3")]
    tables += [device("drive", profile="ls-s100"), route("scada:hr0", "drive")]
    plant.write(CONFIG, "".join([*tables, transfer("meter", "plc:D1000", stride=50)]))
    plant.check("layout", layout=True)
    note_import(plant, "vendor.csv", "--table hr --base 0 --radix 10 --scale divide")


LISTS = {
    "vendor.csv": "명칭,주소,데이터형,배율,단위,R/W\n출력 주파수,0x0A,UINT16,100,Hz,R\nPower,12,INT32,10,kW,RW\n",
    "kepware.csv": (
        "Tag Name,Address,Data Type,Respect Data Type,Client Access,Scan Rate,Scaling,Raw Low,Raw High,Scaled Low,"
        "Scaled High,Scaled Data Type,Clamp Low,Clamp High,Eng Units,Description,Negate Value\n"
        "Level,40001,Word,1,R/W,100,Linear,0,4000,0,100,Float,0,0,%,tank,0\n"
        "Flow,30003,Float,1,RO,100,,,,,,,,,,,\n"
    ),
    "xg5000.csv": (
        "Remark,Title=CSV File\nRemark,CPU Type=XGK-CPUH\nType,Scope,Variable,Address,DataType,Property,Comment\n"
        "Tag,VariableComment,Start,P00020,BIT,,기동\nTag,VariableComment,Speed,D00100,WORD,,\n"
    ),
    "modpoll.csv": "device,meter,1,,,\npoll,input_register,0,4,BE_LE,\nref,volts,0,float32,r,V\nref,n,2,int16,r,,0.1\n",
}


def note_import(plant, name, options=""):
    plant.write(name, LISTS[name])
    code, out, _ = plant.command(line := f"import {name} {options}".strip())
    plant.note(line, {"exit": code, "table": outputs.csv_table(out)})


@scenario(since="0e9ae55", quick=False)
def more_imports_and_profiles(plant):
    for name in LISTS:
        note_import(plant, name)
    for name in ("eastron-sdm120", "eastron-sdm630", "ls-s100", "smh250", "eztcp-cie"):
        code, out, _ = plant.command(f"profiles {name}")
        plant.note(f"profiles {name}", {"exit": code, "table": outputs.csv_table(out)})
    note_help(plant, "", "import", "profiles", "read", "write", "pulse", "demo")


@scenario(quick=False)
def examples_of_the_first_release(plant):
    shutil.copytree(ROOT / "tests/project/first_release/files", plant.folder, dirs_exist_ok=True)
    for name in ("annotated-map", "csv-map", "eztcp", "hmi-to-meters", "installed", "scada-to-plc", "tcp-to-rtu"):
        plant.check("routes", f"{name}.toml")
    for name in ("meters-to-plc", "smh250-read", "smh250-saved"):
        plant.check("transfers", f"{name}.toml")


@scenario(since="0e9ae55", quick=False)
def examples_of_the_second_release(plant):
    shutil.copytree(Path(__file__).parents[1] / "files", plant.folder, dirs_exist_ok=True)
    plant.check("transfers", "drive.toml")
    plant.check("layout", "twelve-meters.toml")
    plant.check("points", "meters-to-mqtt.toml", layout=True)
    plant.check("routes", "scada-to-xgb-serial.toml")
