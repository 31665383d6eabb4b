"""Turns what the program prints into data in which an addition is a new key of a dict, and nothing else is."""

import csv
import io
import re

from prometheus_client.parser import text_string_to_metric_families

TIMED_FIELDS = {"time", "started", "since", "seconds", "latencies", "idle", "age", "bus_load", "mean", "cycle"}
TIMED_METRICS = re.compile(r"_seconds(_sum|_bucket)?$|_bus_load$")
DURATION = re.compile(r"(?<![\w.])\d+(\.\d+)?(us|ms|s|min)\b")
CLOCK = re.compile(r"(\d\d-\d\d )?\d\d:\d\d:\d\d(\.\d+)?")


def table(rows):
    """Scripts take a column by its position or by its name, so both are kept."""
    header, *body = rows or [[]]
    return {
        "columns": {str(at): name for at, name in enumerate(header, 1)},
        "rows": [dict(zip(header, row, strict=True)) for row in body],
    }


def csv_table(text):
    """Rows above the header, such as a profile's keys and comments, are kept as they are."""
    rows = list(csv.reader(io.StringIO(text, newline="")))
    first = next((at for at, row in enumerate(rows) if len(row) == len(rows[-1]) and row[0][:1] != "#"), 0)
    ending = re.search(r"\r?\n|$", text)[0]
    return {"above": rows[:first], "line ending": ending} | table(rows[first:])


def text_table(lines):
    """A table whose cells start where their headings do. Its widths follow its contents, so they are dropped."""
    starts = [found.start() for found in re.finditer(r"\S+( \S+)*", lines[0])]
    spans = list(zip(starts, [*starts[1:], None], strict=True))
    return table([[line[start:end].strip() for start, end in spans] for line in lines])


def help_entries(text):
    """The commands and options that a help text offers. Its sentences are for people."""
    commands = re.findall(r"^  (\w+)  ", text.partition("Commands:")[2], re.MULTILINE)
    options = re.findall(r"--[a-z][a-z-]*", text.partition("Options:")[2])
    return dict.fromkeys(sorted(commands + options), True)


def places(text):
    """The files and lines that errors and warnings point at."""
    return dict.fromkeys(re.findall(r"[\w-]+\.(?:toml|csv|xlsx):\d+", text), True)


def metrics(text):
    """A series is its name and all its labels, so one more label makes another series."""
    found = {}
    for family in text_string_to_metric_families(text):
        found[family.name] = series = {"type": family.type}
        for sample in family.samples:
            labels = dict(sample.labels)
            if (bound := labels.pop("le", None)) is not None:
                series.setdefault("bounds", {})[bound] = True
            key = sample.name.removeprefix(family.name) + "{" + ",".join(map("=".join, sorted(labels.items()))) + "}"
            series[key] = "<timed>" if TIMED_METRICS.search(sample.name) else sample.value
    return found


def without_times(value, timed=False):
    """A time keeps its form: a number stays a number, and a text keeps all but its digits."""
    if isinstance(value, dict):
        return {key: without_times(each, key in TIMED_FIELDS) for key, each in value.items()}
    if isinstance(value, list):
        return [without_times(each, timed) for each in value]
    if not timed or value is None:
        return value
    return re.sub(r"\d", "0", value) if isinstance(value, str) else "<number>"
