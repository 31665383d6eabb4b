"""The users file: a line that names the format, then NAME:ROLE:HASH for each user. `#` begins a comment line."""

import codecs
import enum
import re
import unicodedata
from pathlib import Path

import attrs

from bridge import storage
from bridge.users import passwords

HEADER = "fieldbridge users 1"
MAX_NAME = 64
_MAX_BYTES = 1 << 20


class UsersFileError(ValueError):
    """The message begins with the file's name, and with the line if there is one. It never quotes a hash."""


class Role(enum.IntEnum):
    """Each role may do all that the lower ones may."""

    VIEW = 1
    OPERATE = 2
    CONFIGURE = 3

    def __str__(self) -> str:
        return self.name.lower()


ROLES = {str(role): role for role in Role}


@attrs.frozen
class User:
    name: str
    role: Role
    password_hash: str = attrs.field(repr=False)

    @property
    def line(self) -> str:
        return f"{self.name}:{self.role!s}:{self.password_hash}"


def normal_name(name: str) -> str:
    return unicodedata.normalize("NFC", name)


def checked_name(name: str) -> str:
    """Raises ValueError."""
    name = normal_name(name)
    if not 1 <= len(name) <= MAX_NAME:
        raise ValueError(f"a name has 1 to {MAX_NAME} characters")
    if not name.isprintable() or "\ufffd" in name:
        raise ValueError("the name has an invisible character, or is not UTF-8")
    if ":" in name or name.startswith("#") or name != name.strip():
        raise ValueError("a name cannot have a colon, begin with #, or begin or end with a space")
    return name


def _user(line: str) -> User:
    fields = [field.strip() for field in line.split(":")]
    if len(fields) != 3:
        raise ValueError("expected NAME:ROLE:HASH")
    name, role, password_hash = fields
    if role.lower() not in ROLES:
        raise ValueError("the role must be view, operate or configure")
    if not passwords.is_hash(password_hash):
        raise ValueError("the password's hash is damaged; delete this line, then run `fieldbridge user add`")
    return User(checked_name(name), ROLES[role.lower()], password_hash)


def _check_header(line: str) -> None:
    words = " ".join(line.lower().split())
    if words == HEADER:
        return
    if re.fullmatch(r"fieldbridge users \d+", words):
        raise ValueError(f"another version of fieldbridge wrote this file; this one reads `{HEADER}`")
    raise ValueError(f"this is no users file: it must begin with the line `{HEADER}`")


def _text(path: Path) -> str:
    try:
        data = storage.read_small(path, _MAX_BYTES)
    except FileNotFoundError:
        raise UsersFileError(f"{path}: there is no such file; `fieldbridge user add` makes it") from None
    except OSError as error:
        raise UsersFileError(f"{path}: cannot read it ({error.strerror})") from None
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        number = data.count(b"\n", 0, error.start) + 1
        raise UsersFileError(f"{path}:{number}: this is not UTF-8; save the file as UTF-8") from None


def read_lines(path: Path) -> list[str | User]:
    """Each line as its user, or else as its text, so that an edit can keep comments. Raises UsersFileError."""
    lines: list[str | User] = []
    first_seen: dict[str, int] = {}
    has_header = False
    for number, line in enumerate(re.split(r"\r\n|\r|\n", _text(path).rstrip()), 1):
        try:
            if not line.strip() or line.lstrip().startswith("#"):
                lines.append(line)
            elif not has_header:
                _check_header(line)
                has_header = True
                lines.append(HEADER)
            else:
                user = _user(line)
                if first_seen.setdefault(user.name, number) != number:
                    raise ValueError(f"{user.name!r} is also on line {first_seen[user.name]}; delete one of them")
                lines.append(user)
        except ValueError as error:
            raise UsersFileError(f"{path}:{number}: {error}") from None
    if not has_header:
        raise UsersFileError(f"{path}:1: the line `{HEADER}` is missing; `fieldbridge user add` fills an empty file")
    return lines


def read(path: Path) -> dict[str, User]:
    """The users by name. One bad line makes the whole file unusable. Raises UsersFileError."""
    return {line.name: line for line in read_lines(path) if isinstance(line, User)}
