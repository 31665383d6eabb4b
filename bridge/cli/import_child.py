"""`import` for the page, as a child process. It reads a line of JSON and then the list, and prints JSON.

It opens no file of the user's: the list's name is only for messages, and for telling its format.
"""

import csv
import io
import itertools
import json
import os
import resource
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import attrs

from bridge.cli import memory_limit
from bridge.files import text
from bridge.files.problems import BadFile
from bridge.importing import file_encoding
from bridge.importing.answers import Answers
from bridge.importing.formats import convert
from bridge.importing.questions import Unanswered
from bridge.observe.logs import printable

_MAX_SHOWN = 1000
_ELSEWHERE = "split the list, or run fieldbridge import on a computer"


def _points(path: Path, answers: Answers, megabytes: int) -> dict[str, Any]:
    points, notes = convert(path, file_encoding.settle(path, answers))
    if len(points.encode()) > megabytes << 20:
        raise BadFile(f"{path}: the page saves no points file of more than {megabytes} MB; {_ELSEWHERE}")
    table = csv.reader(io.StringIO(points))
    columns, rows = next(table, []), list(itertools.islice(table, _MAX_SHOWN))
    return {
        "notes": [printable(each) for each in notes][:_MAX_SHOWN],
        "text": points.replace("\r\n", "\n"),
        "columns": columns,
        "rows": rows,
        "count": len(rows) + sum(1 for _ in table),
    }


def _outcome(request: dict[str, Any], data: bytes) -> dict[str, Any]:
    path, answers = Path(request["name"]), Answers()
    try:
        for option, value in request["answers"]:
            answers = answers.adding(option, value)
    except ValueError as error:
        return {"errors": [printable(str(error))]}
    try:
        with suppress(MemoryError), memory_limit.guarded(), text.reading_with(lambda _: data):
            return _points(path, answers, request["megabytes"])
    except Unanswered as error:
        asked = [each for each in error.questions if each.choices or each.free]
        said = {line for each in asked for line in each.lines()}
        rest = [printable(line) for line in error.lines if line not in said][:_MAX_SHOWN]
        return {"questions": [attrs.asdict(each) for each in asked[:_MAX_SHOWN]], "notes" if asked else "errors": rest}
    except BadFile as error:
        return {"errors": [printable(line) for line in error.lines[:_MAX_SHOWN]]}
    return {"errors": [f"{path}: there is not enough memory for this list; {_ELSEWHERE}"]}


def answer(request: dict[str, Any], data: bytes) -> dict[str, Any]:
    empty: dict[str, Any] = {name: [] for name in ("questions", "errors", "notes", "columns", "rows")}
    return empty | {"text": None, "count": 0} | _outcome(request, data)


def main() -> None:
    os.nice(10)
    request, data = json.loads(sys.stdin.buffer.readline()), sys.stdin.buffer.read()
    # The limit on processor time ends the process even if the bridge has died.
    for kind, most in ((resource.RLIMIT_AS, request["memory"]), (resource.RLIMIT_CPU, int(request["seconds"]) + 1)):
        given = [each for each in resource.getrlimit(kind) if each != resource.RLIM_INFINITY]
        resource.setrlimit(kind, (min([most, *given]),) * 2)
    sys.stdout.write(json.dumps(answer(request, data)))
