"""The users file, through `fieldbridge user`."""

import os
import pty
import stat
import subprocess
import sys
import unicodedata
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

from bridge.cli.main import main
from bridge.users import editing, file, passwords
from bridge.users.file import Role, UsersFileError

# This is "correct horse" as the first version of the format stores it, and it must verify in every later release.
HASH = "$argon2id$v=19$m=19456,t=2,p=1$mX2f5pa1ecTQZtzFQYqHbA$Gh8Zro1Q1JqWVBRysKqZnnBelfDNW6VA2WdryFCxrnI"
TEXT = f"fieldbridge users 1\n# 운전원\n김철수:operate:{HASH}\n"
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")


def user(*words, password="correct horse\n"):
    return CliRunner().invoke(main, ["user", *map(str, words)], input=password)


def access(path):
    status = path.stat()
    return stat.S_IMODE(status.st_mode), status.st_uid, status.st_gid


def test_add_change_list_and_remove(tmp_path):
    path = tmp_path / "users"
    path.touch()
    assert user("add", path, unicodedata.normalize("NFD", "김철수"), "--role", "view").output.startswith("Added 김철수")
    path.write_text(path.read_text() + "# a comment\n")
    user("add", path, "lee", "--role", "configure", password="비밀번호 여덟 글자\r\n")
    assert user("add", path, "김철수", "--role", "operate").output.startswith("Changed")
    assert user("list", path).output.split() == ["김철수", "operate", "lee", "configure"]
    assert passwords.verify(file.read(path)["lee"].password_hash, unicodedata.normalize("NFD", "비밀번호 여덟 글자"))
    assert user("remove", path, "lee").exit_code == 0
    assert user("remove", path, "lee").exit_code == 2
    assert list(file.read(path)) == ["김철수"]
    assert "# a comment" in path.read_text() and "horse" not in path.read_text()
    assert access(path)[0] & 0o007 == 0 and list(tmp_path.iterdir()) == [path]


def test_a_terminal_is_asked_twice_and_shows_no_password(tmp_path):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "bridge", "user", "add", tmp_path / "users", "kim", "--role", "view"]
    with subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs, start_new_session=True) as process:
        os.close(theirs)
        shown = b""
        for colons in (1, 2):
            while shown.count(b": ") < colons:
                shown += os.read(ours, 1024)
            os.write(ours, b"correct horse\n")
        while b"Added" not in shown:
            shown += os.read(ours, 1024)
    os.close(ours)
    assert process.returncode == 0 and b"horse" not in shown
    assert passwords.verify(file.read(tmp_path / "users")["kim"].password_hash, "correct horse")


@pytest.mark.parametrize(
    ("name", "password", "cause"),
    [("a:b", "long enough", "colon"), ("a\nb", "long enough", "invisible"), ("kim", "", "8 to 128")],
)
def test_a_bad_name_or_password_saves_nothing(tmp_path, name, password, cause):
    result = user("add", tmp_path / "users", name, "--role", "view", password=password)
    assert result.exit_code == 2 and cause in result.output
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        unicodedata.normalize("NFD", TEXT).replace(":", " : ").rstrip().encode(),
    ],
    ids=["as written", "Windows", "UTF-16", "decomposed"],
)
def test_it_opens_as_editors_save_it(tmp_path, data):
    (tmp_path / "users").write_bytes(data)
    assert file.read(tmp_path / "users") == {"김철수": file.User("김철수", Role.OPERATE, HASH)}


def test_a_stored_hash_verifies():
    assert passwords.verify(HASH, "correct horse") and not passwords.verify(HASH, "correct horsf")


@pytest.mark.parametrize(
    ("data", "line", "cause"),
    [
        (TEXT[:-5].encode(), 3, "hash is damaged"),
        (TEXT.replace("m=19456", "m=9999999").encode(), 3, "hash is damaged"),
        (TEXT.replace("operate", "admin").encode(), 3, "role"),
        ((TEXT + f"김철수:view:{HASH}").encode(), 4, "also on line 3"),
        (TEXT.replace("users 1", "users 2").encode(), 1, "another version"),
        (b"[opcua]\n", 1, "no users file"),
        (b"", 1, "is missing"),
        (TEXT.encode("cp949"), 2, "UTF-8"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_damaged_file_names_its_line_and_is_not_overwritten(tmp_path, data, line, cause):
    path = tmp_path / "users"
    path.write_bytes(data)
    with pytest.raises(UsersFileError, match=f"users:{line}: .*{cause}") as caught:
        file.read(path)
    assert "argon2" not in str(caught.value)
    assert user("remove", path, "김철수").exit_code == 2 and path.read_bytes() == data


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "users"
    path.write_text(TEXT)
    monkeypatch.setattr(os, "fsync", full)
    assert "No space left" in user("add", path, "lee", "--role", "view").output
    assert path.read_text() == TEXT and list(tmp_path.iterdir()) == [path]


@as_root
def test_the_service_can_read_what_root_saves_and_others_cannot(tmp_path, monkeypatch):
    monkeypatch.setattr(editing.grp, "getgrnam", lambda name: SimpleNamespace(gr_gid=990))
    monkeypatch.setattr(passwords, "hashed", lambda password: HASH)
    for number, (folder_access, expected) in enumerate(
        [
            ((0o2770, 991, 990), (0o640, 991, 990)),  # as the package makes /etc/fieldbridge
            ((0o755, 0, 0), (0o640, 0, 990)),
            ((0o755, 1000, 100), (0o600, 1000, 100)),
        ]
    ):
        folder = tmp_path / str(number)
        folder.mkdir()
        os.chown(folder, *folder_access[1:])
        folder.chmod(folder_access[0])
        editing.add(folder / "users", "kim", Role.VIEW, "")
        assert access(folder / "users") == expected

    path, link = tmp_path / "0" / "users", tmp_path / "link"
    link.symlink_to(path)
    os.chown(path, 992, 993)
    path.chmod(0o644)
    editing.remove(link, "kim")
    assert access(path) == (0o640, 992, 993) and link.is_symlink()
