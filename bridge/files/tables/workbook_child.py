"""The program that reads a workbook on its standard input. It imports nothing of the bridge.

It prints lines of JSON: for each sheet an object, with its name and how many rows follow, and then [number, cells] for
each row that holds something. More facts about a sheet belong in its object, and about a cell in an object in its
place. An object with "error" ends the output.
"""

import io
import json
import resource
import runpy
import signal
import sys
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

NO_MEMORY, TOO_MUCH = 3, 4  # exit statuses
Rows = dict[int, list[object]]  # counted from 0


def _confine(memory: int, seconds: int) -> None:
    for kind, most in ((resource.RLIMIT_AS, memory), (resource.RLIMIT_CORE, 0)):
        given = [each for each in resource.getrlimit(kind) if each != resource.RLIM_INFINITY]
        resource.setrlimit(kind, (min([most, *given]),) * 2)
    signal.alarm(seconds + 1)  # This ends the process even if its parent has died.
    # If the machine runs out of memory first, the kernel must kill this process and not the bridge.
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")


def _cell(value: object) -> object:
    return value if isinstance(value, str | int | float) else {"moment": str(value)}


def _filled_rows(sheet: Any) -> Rows:
    top, left = sheet.start or (0, 0)
    rows = {at: row for at, row in enumerate(sheet.to_python(), top) if row.count("") < len(row)}
    for at, row in rows.items():
        while row[-1] == "":
            row.pop()
        rows[at] = [""] * left + [_cell(each) for each in row]
    return rows


def _put(row: list[object], column: int, value: object) -> None:
    row += [""] * (column + 1 - len(row))
    row[column] = value


def _merge(rows: Rows, spans: list[Any]) -> dict[str, object]:
    """Repeats each merged cell down its first column, in the rows that hold something of their own.

    Not across, or a title over the table would stand in every column.
    """
    numbers = sorted(rows)
    carried, wide = defaultdict(list), defaultdict(list)
    for (top, left), (bottom, right) in spans:
        value = rows[top][left] if left < len(rows.get(top, ())) else ""
        if value == "":
            continue
        for at in numbers[bisect_left(numbers, top) : bisect_right(numbers, bottom)]:
            if at > top:
                _put(rows[at], left, value)
                carried[at + 1].append(left)
            if right > left:
                wide[at + 1].append((left, right))
    return {"carried": list(carried.items()), "wide": list(wide.items())}


def _records(data: bytes) -> Iterator[object]:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    details = runpy.run_path(str(Path(__file__).with_name("workbook_xml.py")))["Details"](data)
    for about in book.sheets_metadata:
        sheet = book.get_sheet_by_name(about.name)
        rows, spans = _filled_rows(sheet), sheet.merged_cell_ranges or details.spans[about.name]
        del sheet  # Otherwise two sheets would be in memory at once.
        for (at, column), shown in details.faults[about.name].items():
            _put(rows.setdefault(at, []), column, {"fault": shown[:60]})
        hidden = about.visible != SheetVisibleEnum.Visible
        yield {"name": about.name, "rows": len(rows), "format": details.format, "hidden": hidden, **_merge(rows, spans)}
        for at in sorted(rows):
            yield at + 1, rows.pop(at)


def main(library: str, memory: int, seconds: int, room: int) -> int:
    _confine(memory, seconds)
    sys.path.append(library)
    try:
        for record in _records(sys.stdin.buffer.read()):
            line = json.dumps(record, ensure_ascii=False, separators=(",", ":")).encode() + b"\n"
            if (room := room - len(line)) < 0:
                return TOO_MUCH
            sys.stdout.buffer.write(line)
    except MemoryError:
        return NO_MEMORY
    except BaseException as error:  # damaged archives raise many kinds, and a panic in Rust is no Exception
        sys.stdout.buffer.write(json.dumps({"error": str(error)[:200]}).encode() + b"\n")
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1], *map(int, sys.argv[2:])))
