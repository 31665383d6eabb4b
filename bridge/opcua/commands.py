"""The console's commands for certificates. They only move files, and the server follows its folder by itself."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import trio

from bridge import storage
from bridge.console.syntax import Call, CommandError, ConsoleCommand, invalid
from bridge.links.self_signed import MAX_FILE
from bridge.observe.logs import printable
from bridge.opcua.trust import Certificate, Folder, keep_refused, parse_file

_SHORTEST = 6


def commands(trusted: Path, rejected: Path, cert: Path) -> dict[str, ConsoleCommand]:
    return {
        "certificates": ConsoleCommand(
            "certificates", "OPC UA's refused and trusted certificates", partial(_list, trusted, rejected, cert)
        ),
        "trust": ConsoleCommand(
            "trust THUMBPRINT", "lets a refused OPC UA client in", partial(_move, _trust, trusted, rejected), 1, 1
        ),
        "distrust": ConsoleCommand(
            "distrust THUMBPRINT", "shuts an OPC UA client out", partial(_move, _distrust, trusted, rejected), 1, 1
        ),
    }


def _problem(certificate: Certificate) -> str | None:
    return certificate.key_problem or certificate.date_problem(datetime.now(UTC))


def _row(state: str, certificate: Certificate) -> list[str]:
    until = f"{certificate.parsed.not_valid_after_utc:%Y-%m-%d}"
    return [state, certificate.thumbprint, until, certificate.subject, _problem(certificate) or ""]


def _listing(trusted_path: Path, rejected_path: Path, cert: Path) -> tuple[list[list[str]], list[str]]:
    trusted, rejected = Folder(trusted_path).refresh(), Folder(rejected_path).refresh()
    rows, notes = [], [*trusted.problems, *rejected.problems]
    for state, found in (("refused", rejected.certificates - trusted.certificates), ("trusted", trusted.certificates)):
        rows += [_row(state, each) for each in sorted(found, key=lambda each: (each.subject, each.thumbprint))]
    try:
        rows.append(_row("server", parse_file(storage.read_small(cert, MAX_FILE))[0]))
    except (OSError, ValueError):
        notes.append(f"{cert}: the server's certificate cannot be read")
    return rows, [*notes, f"Trusted certificates are in {trusted_path}, and refused ones in {rejected_path}."]


async def _list(trusted: Path, rejected: Path, cert: Path, call: Call) -> None:
    rows, notes = await trio.to_thread.run_sync(_listing, trusted, rejected, cert)
    await call.out.table(["state", "thumbprint", "until", "subject", "problem"], rows)
    for note in notes:
        await call.out.text(printable(note))


def _find(word: str, among: set[Certificate], kind: str) -> Certificate:
    start = re.sub(r"[:\s]", "", word.lower())
    if not re.fullmatch(rf"[0-9a-f]{{{_SHORTEST},40}}", start):
        raise invalid(f"give a thumbprint, or its first {_SHORTEST} digits or more; certificates lists them")
    found = [each for each in among if each.thumbprint.startswith(start)]
    if not found:
        raise invalid(f"no {kind} certificate has that thumbprint; certificates lists them")
    if len(found) > 1:
        raise invalid(f"{len(found)} thumbprints begin like that; give all of it")
    return found[0]


def _trust(trusted: Folder, rejected: Folder, word: str) -> str:
    certificate = _find(word, rejected.certificates | trusted.certificates, "refused")
    if certificate not in trusted.certificates:
        trusted.add(certificate)
    rejected.remove(certificate)
    done = f"Trusted {certificate.thumbprint} ({certificate.subject})."
    problem = _problem(certificate)
    return f"{done} It is still refused, because it {problem}." if problem else done


def _distrust(trusted: Folder, rejected: Folder, word: str) -> str:
    certificate = _find(word, trusted.certificates, "trusted")
    trusted.remove(certificate)
    with suppress(OSError):  # The copy only lets `trust` undo this, and a full disk must not keep a client in.
        keep_refused(rejected.path, certificate)
    return f"Distrusted {certificate.thumbprint} ({certificate.subject}). Its sessions end."


async def _move(move: Callable[[Folder, Folder, str], str], trusted: Path, rejected: Path, call: Call) -> None:
    def work() -> str:
        return move(Folder(trusted).refresh(), Folder(rejected).refresh(), call.words[0])

    try:
        done = await trio.to_thread.run_sync(work)
    except OSError as error:
        raise CommandError(f"Failed ({error.strerror}): the bridge must be able to write {trusted}") from None
    await call.out.text(done)
