"""Words from other gateways are answered with what to write."""

from pathlib import Path

import pytest

from bridge.files.problems import BadFile
from bridge.settings.load import load
from protocols.options import meant
from tests.files.workbooks import xlsx
from tests.settings.files import errors

DEVICE = '[device.d]\nprotocol = "modbus-rtu"\n'
SERVER = '[server.s]\nprotocol = "modbus-tcp"\n'
ROUTE, TRANSFER = "[[route]]\n", "[[transfer]]\n"


@pytest.mark.parametrize(
    ("table", "lines", "words"),
    [
        (DEVICE, 'host = "192.0.2.5"\nport = 503', 'write connect = "192.0.2.5:503"'),
        (DEVICE, 'connect = "192.0.2.5:502"\nport = 503', 'write connect = "192.0.2.5:503"'),
        (DEVICE, 'ip = "::1"\nport = 503', 'write connect = "[::1]:503"'),
        (SERVER, "port = 5020", 'write listen = "0.0.0.0:5020"'),
        (DEVICE, 'port = "/dev/ttyS1"', 'write serial = "/dev/ttyS1"'),
        (DEVICE, 'device = "/dev/ttyS1"', 'write serial = "/dev/ttyS1"'),
        (DEVICE, 'parity = "even"\nstop_bits = 2\ndatabits = 7', 'write format = "7E2"'),
        (DEVICE, "baudrate = 19200", "write baud = 19200"),
        (DEVICE, "slave = 7\nslaveId = 7", "write unit = 7"),
        (DEVICE, "timeout_ms = 500", "write timeout, with the unit"),
        (DEVICE, "interval = 5", "for each [[transfer]]"),
        (DEVICE, 'routes = "map.csv"', "above the first table"),
        (DEVICE, "flavour = 1", "docs/configuration.md"),
        (SERVER, "slave_id = 7", "in its [[route]]"),
        (ROUTE, "slave_id = 7", "unit in its [device.NAME]"),
        (ROUTE, "interval = 5", "max_age"),
        (ROUTE, 'device = "d"', 'from = "meter:hr0"'),
        (ROUTE, "port = 502", "listen, connect or serial"),
        (TRANSFER, "interval = 5", "write every"),
        (TRANSFER, "length = 2", "write count, in values"),
        (TRANSFER, 'data_type = "f32"', "write type"),
        (TRANSFER, 'byte_order = "CDAB"', "write swap"),
        (TRANSFER, "function = 4", "ir0 is 4"),
    ],
)
def test_a_foreign_key_gets_advice_that_fits_its_table(table, lines, words):
    said = [line for line in errors(f"{table}{lines}\n") if "unknown key" in line]
    assert said and all(words in line for line in said)


@pytest.mark.parametrize(
    ("word", "known"),
    [
        ("modbus-udp", ["modbus-tcp"]),
        ("xgt", ["xgk", "xgb"]),
        ("write_only", ["read_only"]),
        ("min_age", ["max_age"]),
        ("meter7", ["meter1"]),
    ],
)
def test_a_word_that_means_something_else_is_no_slip(word, known):
    assert meant(word, known) is None


@pytest.mark.parametrize(
    ("content", "words"), [(xlsx({"S": [[1]]}), "a workbook"), (b"serve,from\na,b\n", "a CSV table")], ids=range(2)
)
def test_a_map_given_as_the_configuration_is_recognised(content, words):
    with pytest.raises(BadFile, match=f"this is {words}, not a configuration.*routes ="):
        load(Path("map"), content)
