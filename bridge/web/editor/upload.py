"""Runs `import` on an uploaded list, in a child process that is limited in time and memory."""

import json
import subprocess
import sys
from collections.abc import Sequence

import trio

from bridge import children
from bridge.links.connection import error_text
from bridge.web.editor.folder import MAX_MEGABYTES

MAX_BYTES, MAX_SECONDS, MAX_MEMORY = 8 << 20, 60, 512 << 20
_PROGRAM = "import sys; sys.path[:] = sys.argv[1:]; from bridge.cli.import_child import main; main()"
_ELSEWHERE = "split the list, or run fieldbridge import on a computer"


def _failure(message: str) -> bytes:
    empty: dict[str, list[object]] = {name: [] for name in ("questions", "notes", "columns", "rows")}
    return json.dumps(empty | {"errors": [message], "text": None, "count": 0}).encode()


async def imported(name: str, data: bytes, answers: Sequence[tuple[str, str]]) -> bytes:
    """The JSON for the page: questions, errors or points."""
    limits = {"seconds": MAX_SECONDS, "memory": MAX_MEMORY, "megabytes": MAX_MEGABYTES}
    request = json.dumps({"name": name, "answers": answers, **limits}).encode() + b"\n" + data
    with trio.move_on_after(MAX_SECONDS):
        try:
            done = await trio.run_process(
                [*children.interpreter(), "-c", _PROGRAM, *sys.path],
                stdin=request,
                capture_stdout=True,
                stderr=subprocess.DEVNULL,
                check=False,
                env=children.environment(),
            )
        except OSError as error:
            return _failure(f"{name}: the import cannot start ({error_text(error)})")
        if done.returncode:
            return _failure(f"{name}: the import ended with status {done.returncode}; {_ELSEWHERE}")
        return done.stdout
    return _failure(f"{name}: the import takes more than {MAX_SECONDS} s; {_ELSEWHERE}")
