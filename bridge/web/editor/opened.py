"""A file as the page sees it, and the bytes of its edited text."""

import codecs
import hashlib
from pathlib import Path

import attrs

from bridge.files import text
from bridge.files.problems import BadFile
from bridge.web.editor import diff
from bridge.web.editor.folder import MAX_MEGABYTES, Folder, OutOfReach
from bridge.web.editor.secrets import HiddenText


@attrs.frozen(repr=False)
class Opened:
    name: str
    path: Path
    data: bytes | None  # None for a file that does not exist yet.
    decoded: text.Text
    hidden: HiddenText | None  # Only the configuration has secrets.
    version: str | None

    @property
    def shown(self) -> str:
        return self.hidden.shown if self.hidden else self.decoded.content

    def encode(self, content: str) -> bytes:
        """In the file's own encoding and line ends. Raises BadFile."""
        form = self.decoded
        if self.data is None and not content.isascii():  # Without the mark, Excel reads it in the local code page.
            form = attrs.evolve(form, mark=codecs.BOM_UTF8)
        try:
            content.encode(form.encoding)
        except UnicodeEncodeError as error:
            line = content.count("\n", 0, error.start) + 1
            why = f"the file's encoding, {form.encoding}, has no {content[error.start]!a}"
            raise BadFile(f"{self.path}:{line}: {why}; use another character") from None
        data = form.mark + self._with_line_ends(content).encode(form.encoding)
        if len(data) > MAX_MEGABYTES << 20:
            raise BadFile(f"{self.path}: the page saves no file of more than {MAX_MEGABYTES} MB")
        if text.decode(data, self.path).content != content:
            raise BadFile(f"{self.path}: in {form.encoding}, this text would be read back as another one")
        return data

    def _with_line_ends(self, content: str) -> str:
        """In a file with both kinds of line end, the lines that stay keep theirs."""
        form = self.decoded
        written = (self.data or b"")[len(form.mark) :].decode(form.encoding, "ignore")
        if form.newline != "\r\n" or written.count("\n") == written.count("\r\n"):
            return content.replace("\n", form.newline)
        old, lines = written.split("\n"), content.split("\n")
        pairs = diff.matches(form.content.split("\n")[:-1], lines[:-1])
        bare = {new for at, new in pairs if not old[at].endswith("\r")}
        return "".join(line + ("\n" if at in bare else "\r\n") for at, line in enumerate(lines[:-1])) + lines[-1]


def open_file(folder: Folder, name: str) -> Opened:
    """Raises OutOfReach."""
    data, is_config = folder.read(name), name == folder.config.name
    path = folder.config if is_config else folder.path / name
    if data is None:
        return Opened(name, path, None, text.Text(""), HiddenText("", path) if is_config else None, None)
    try:
        decoded = text.decode(data, path)
    except BadFile as error:
        raise OutOfReach(str(error).removeprefix(str(path)).lstrip(":0123456789 ")) from None
    hidden = HiddenText(decoded.content, path) if is_config else None
    if hidden and hidden.has_secrets:
        # With a digest of the bytes, the page could try every PIN until one matches.
        status = path.stat()
        data_shown = f"{status.st_ino} {status.st_mtime_ns} {hidden.shown}".encode()
    else:
        data_shown = data
    return Opened(name, path, data, decoded, hidden, hashlib.sha256(data_shown).hexdigest()[:32])
