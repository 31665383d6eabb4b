"""Changes to the users file, after which the service can still read it and other users cannot."""

import fcntl
import grp
import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from bridge import storage
from bridge.users import passwords
from bridge.users.file import HEADER, Role, User, UsersFileError, checked_name, normal_name, read_lines

SERVICE_GROUP = "fieldbridge"
_ROOT, _UNCHANGED = 0, -1


def _access_of_new(folder: os.stat_result) -> tuple[int, int, int]:
    """The folder says whose the file is. The package's /etc/fieldbridge belongs to the service, and is set-group-id."""
    mode = 0o640 if folder.st_mode & stat.S_ISGID else 0o600
    if os.geteuid() != _ROOT:
        return mode, _UNCHANGED, _UNCHANGED
    if folder.st_uid != _ROOT:
        return mode, folder.st_uid, folder.st_gid
    if folder.st_gid != _ROOT:
        return 0o640, _ROOT, folder.st_gid
    with suppress(KeyError):
        return 0o640, _ROOT, grp.getgrnam(SERVICE_GROUP).gr_gid
    return 0o600, _ROOT, _ROOT


def _access(path: Path) -> tuple[int, int, int]:
    """The mode, owner and group to save with."""
    old = path.stat() if path.exists() else None
    # The service could read a file that is all root's only as one of the "others", who are about to lose their access.
    if old is None or old.st_uid == old.st_gid == _ROOT:
        return _access_of_new(path.parent.stat())
    return old.st_mode & 0o660, old.st_uid if os.geteuid() == _ROOT else _UNCHANGED, old.st_gid


@contextmanager
def _edited(path: Path, *, create: bool) -> Iterator[list[str | User]]:
    target = Path(os.path.realpath(path))  # A symbolic link must stay a link.
    try:
        with ExitStack() as stack:
            # Two commands at once must not lose a change. The file is replaced, so it is the folder that is locked.
            folder = os.open(target.parent, os.O_RDONLY | os.O_DIRECTORY)
            stack.callback(os.close, folder)
            fcntl.flock(folder, fcntl.LOCK_EX)
            is_blank = not target.exists() or (target.is_file() and target.stat().st_size == 0)
            lines: list[str | User] = [HEADER] if create and is_blank else read_lines(path)
            yield lines
            text = "".join(f"{line.line if isinstance(line, User) else line}\n" for line in lines)
            storage.write_whole(target, text.encode(), *_access(target))
    except OSError as error:
        raise UsersFileError(
            f"{path}: cannot save it ({error.strerror}); you must be able to write its folder"
        ) from None


def _find(lines: list[str | User], name: str) -> User | None:
    return next((line for line in lines if isinstance(line, User) and line.name == name), None)


def add(path: Path, name: str, role: Role, password: str) -> bool:
    """Add a user, or change the one of that name. Returns whether it is new. Raises ValueError or UsersFileError."""
    name, password_hash = checked_name(name), passwords.hashed(password)
    with _edited(path, create=True) as lines:
        old = _find(lines, name)
        if old is None:
            lines.append(User(name, role, password_hash))
        else:
            if passwords.verify(old.password_hash, password):
                password_hash = old.password_hash  # A new hash would end the user's sessions.
            lines[lines.index(old)] = User(name, role, password_hash)
    return old is None


def remove(path: Path, name: str) -> None:
    """Raises UsersFileError."""
    with _edited(path, create=False) as lines:
        user = _find(lines, normal_name(name))
        if user is None:
            raise UsersFileError(f"{path}: no user is called {name!r}; `fieldbridge user list` names them")
        lines.remove(user)
