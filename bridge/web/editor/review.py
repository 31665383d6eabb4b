"""Checks a change in memory, with the loader that `check` and a reload use. It blocks, so it is run in a thread."""

import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import attrs

from bridge.files import text
from bridge.files.journal import ChangedMeanwhile, Edit, Journal, Record
from bridge.files.problems import BadFile, Guard
from bridge.files.toml import Document
from bridge.files.toml_limits import Keys
from bridge.files.toml_values import Values, last_name, leaves, parsed, value_at
from bridge.settings import profiles
from bridge.settings.config import Config
from bridge.settings.load import load_with
from bridge.transfers.spec import without_labels
from bridge.web.calls import Call
from bridge.web.editor import diff, findings, keys, lockout
from bridge.web.editor.findings import Finding, Level
from bridge.web.editor.folder import Folder, OutOfReach, check_content
from bridge.web.editor.opened import Opened, open_file
from bridge.web.editor.secret_spans import IN_URL
from bridge.web.editor.secrets import MOVED, HiddenText, Restored

_DOES_NOT_FIT = re.compile(r"on_connect: write \d+: the value does not fit")
_GIVE_ACCESS = "on the box, give it to the bridge's group and run chmod g+w on it"


@attrs.frozen
class EditedFile:
    name: str
    text: str = attrs.field(repr=False)
    version: str | None  # That of the file when the page read it. None for a new file.


def _known_values(running: Config) -> list[Values]:
    """The values of the configuration in force, and then of the one on disk if that is another."""
    sources = [running.source]
    with suppress(BadFile):  # The loader reports it.
        sources.append(text.read_from_disk(running.path))
    return [values for each in dict.fromkeys(sources) if (values := parsed(each, running.path)) is not None]


def folder_of(running: Config) -> Folder:
    return Folder(running.path, _known_values(running))


class Review:
    """Call `edit` or `take_back`, once. If no error is found, `config` is what `edits` would put in force."""

    def __init__(self, running: Config, call: Call) -> None:
        self.findings: list[Finding] = []
        self.diffs: dict[str, str] = {}
        self.edits: list[Edit] = []
        self.config: Config | None = None
        self.has_secrets = False
        self._running, self._call, self._path = running, call, running.path
        self._olds = _known_values(running)
        self._folder = Folder(running.path, self._olds)
        self._names = {str(running.path): running.path.name}
        self._read: set[str] = set()  # The real path of each file that the loader has asked for.
        self._restored: Restored | None = None

    @property
    def errors(self) -> list[Finding]:
        return [each for each in self.findings if each.level == "error"]

    def report(self, level: Level, messages: Iterable[str]) -> None:
        """The lines in the messages are those of the texts in the editor."""
        self.findings += [findings.parse(level, each, self._names) for each in messages]

    def _report_loaded(self, level: Level, messages: Iterable[str]) -> None:
        """The lines in the messages are those of the files, with their secrets."""
        for message in messages:
            found = findings.parse(level, message, self._names)
            if self._restored and found.line and found.file == self._path.name:
                found = attrs.evolve(found, line=self._restored.edited_line(found.line))
            self.findings.append(found)

    def edit(self, files: Sequence[EditedFile]) -> None:
        """Raises ChangedMeanwhile."""
        for file in files:
            try:
                self._add(file, open_file(self._folder, file.name))
            except OutOfReach as error:
                self.findings.append(Finding("error", file.name, None, str(error)))
            except BadFile as error:
                if isinstance(error, ChangedMeanwhile):
                    raise
                self.report("error", error.lines)
        try:
            if not self.errors:
                self._check_edits()
        except BadFile as error:
            self._report_loaded("error", error.lines)

    def take_back(self, journal: Journal, record: Record) -> None:
        """The old files were there before the page, so their keys need no guard. Raises ChangedMeanwhile."""
        try:
            for entry in record.entries:
                self._folder.editable(entry.name)
            self.edits = journal.reversed_edits(record)
            document = self._document()
            self._folder = Folder(self._path, [*self._olds, document.values])
            self._accept(self._load(None), document)
        except ChangedMeanwhile:
            raise
        except OutOfReach:
            raise ChangedMeanwhile(entry.name) from None
        except BadFile as error:
            self.report("error", error.lines)

    def _add(self, file: EditedFile, old: Opened) -> None:
        if file.version != old.version:
            raise ChangedMeanwhile(file.name)
        self._names[str(old.path)] = file.name
        content = shown = file.text.replace("\r\n", "\n")
        try:
            if old.hidden:
                shown = old.hidden.hide_typed(content)
                self._restored = old.hidden.restore(content, self._hidden(self._running.source))
                content, shown = self._restored.content, self._restored.shown
        finally:
            self.diffs[file.name] = diff.unified(old.shown, shown)
        if old.data is not None and content == old.decoded.content:
            del self.diffs[file.name]
            return
        if not old.hidden:
            check_content(content.encode())
        if old.data is not None and not os.access(old.path, os.W_OK):
            raise OutOfReach(f"the bridge's account may not write this file; {_GIVE_ACCESS}")
        if old.data is not None and os.geteuid() not in (0, old.path.stat().st_uid):
            self.report("warning", [f"{old.path}: the bridge's account becomes its owner, as it may not give it away"])
        try:
            self.edits.append(Edit(file.name, old.data, old.encode(content)))
        except BadFile as error:
            self._report_loaded("error", error.lines)

    def _hidden(self, source: bytes) -> HiddenText:
        return HiddenText(text.decode(source, self._path).content, self._path)

    def _document(self) -> Document:
        return Document(text.decode(self._reader(self._path), self._path).content, self._path)

    def _check_edits(self) -> None:
        document = self._document()
        if not self._restored:  # The configuration is not edited, but a points file can redirect its secrets.
            hidden = self._hidden(self._reader(self._path))
            self._restored = hidden.restore(hidden.shown, hidden)
        refused = [*keys.refusals(self._folder, self._olds[-1], document.values)]
        for at, value in leaves(document.values):  # The loader's message would quote parts of it.
            if last_name(at) in ("connect", "listen") and any(each.search(f'"{value}') for each in IN_URL):
                refused.append((at, f"{last_name(at)}: an address cannot hold a password; write only host and port"))
        self._refuse(document, refused)
        try:
            config = self._load(keys.KeyGuard(self._folder, self._olds, document.values))
        except BadFile as error:
            raise BadFile(*self._without_hints(document, error.lines)) from None
        self._refuse(document, [(at, f"on_connect: {MOVED}") for at in self._redirected(document.values, config)])
        self._accept(config, document)

    def _kept_logins(self) -> list[Keys]:
        kept = self._restored.kept if self._restored else []
        return [at for at in kept if at[0] == "device" and at[2:3] == ("on_connect",)]

    def _without_hints(self, document: Document, lines: Sequence[str]) -> list[str]:
        """Whether a hidden value fits a point would give it away, to someone who tries one scale after another."""
        places = tuple(f"{document.locate(at[:3])}: " for at in self._kept_logins())
        others = [line for line in lines if not (line.startswith(places) and _DOES_NOT_FIT.search(line))]
        return others or [f"{lines[0].partition(': on_connect')[0]}: on_connect: {MOVED}"]

    def _redirected(self, values: Values, config: Config) -> list[Keys]:
        """The logins that write a hidden value to a point whose address or type is not the one in force."""

        def targets(of: Config, to: str, table: object = None) -> set[object]:
            return {
                (spec.machine, without_labels(point))
                for name, spec in of.devices.items()
                if table in (None, name, getattr(getattr(spec, "member", None), "group", None))
                and (point := spec.points.get(to))
            }

        found = []
        for at in self._kept_logins():
            to = str(value_at(values, (*at[:-1], "to"))).strip()
            now, before = targets(config, to, at[1]), targets(self._running, to)
            if not now <= before or (not now and targets(self._running, to, at[1])):
                found.append(at[:3])
        return found[:1]

    def _refuse(self, document: Document, refused: Iterable[tuple[Keys, str]]) -> None:
        if lines := [f"{document.locate(at) if at else self._path}: {why}" for at, why in refused]:
            raise BadFile(*lines)

    def _load(self, guard: Guard | None) -> Config:
        return load_with(self._reader, self._path, guard=guard)

    def _reader(self, path: Path) -> bytes:
        # The configuration may be asked for only under its own path. As a table, findings would quote its secrets.
        is_config = path is self._path
        self._names.setdefault(str(path), self._folder.name_of(path))
        try:
            if path.parent == profiles.FOLDER:
                return text.read_from_disk(path)
            if not is_config:
                self._folder.check_nameable(path)
            self._read.add(real := os.path.realpath(path))
            if not is_config and real == os.path.realpath(self._path):
                raise OutOfReach("the configuration is not a table")
            for edit in self.edits:
                if os.path.realpath(self._folder.path / edit.name) == real:
                    if edit.new is None:
                        raise OutOfReach("this file would be deleted, but it is still named")
                    return edit.new
            return text.read_from_disk(path) if is_config else self._folder.read_table(path)
        except OutOfReach as error:
            raise BadFile(f"{path}: {error}") from None

    def _accept(self, config: Config, document: Document) -> None:
        self._refuse(document, lockout.refusals(self._call, self._running, config))
        self._report_loaded("warning", config.warnings)
        if moved := lockout.move(self._running, config):
            self._report_loaded("warning", [f"{document.locate(('web', 'listen'))}: {moved}"])
        for edit in self.edits:
            if edit.new is not None and os.path.realpath(self._folder.path / edit.name) not in self._read:
                unused = "the configuration does not name this file, so it is neither checked nor used"
                self.findings.append(Finding("warning", edit.name, None, unused))
        on_disk = next((each.old for each in self.edits if each.name == self._path.name), config.source)
        if on_disk != self._running.source:
            self.report("warning", [f"{self._path}: it was edited on the box and not reloaded; that is applied too"])
        self.config, self.has_secrets = config, self._hidden(config.source).has_secrets
