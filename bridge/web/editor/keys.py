"""Which keys a change may set. The loader asks `KeyGuard` before it parses them, so a refused file is never opened.

A key's own parser tells whether the key could name a file or a program: it does if it accepts such a name. All such
keys are locked, except those in `RULES` and those that a part has given a kind. So a new key, also one of a plug-in, is
safe until someone gives it a rule.
"""

import os
import re
import stat
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from bridge import storage
from bridge.files.problems import Section
from bridge.files.toml_limits import Keys
from bridge.files.toml_values import Values, in_table, leaves
from bridge.settings.editing import KeyKind
from bridge.web.editor.folder import TABLES, Folder, OutOfReach, parts_in
from protocols.options import Parser, keys_of

ON_THE_BOX = "edit the file on the box"
_PROBES = ("/bin/sh", "/", "../a", "a", "sh", "a.txt", "a.pem", "a.py", "sh -c a")
_PORT_NAME = re.compile(r"/dev/(tty[A-Za-z]+\d+|serial\d|serial/by-(id|path)/[^/.][^/]*)")
_PTY_MAJORS = range(136, 144)
Rule = Callable[[str, Folder], None]  # It raises OutOfReach for a value that it refuses.


def _locked(value: str, folder: Folder) -> None:
    raise OutOfReach("it may name a file or a program")


def _harmless(value: str, folder: Folder) -> None:
    """For names, addresses and prose."""


def _table(value: str, folder: Folder) -> None:
    folder.check_nameable(folder.path / value)


def _profile(value: str, folder: Folder) -> None:
    if "." in value or "/" in value:
        _table(value, folder)


def _address_or_file(value: str, folder: Folder) -> None:
    if "/" in value:
        _locked(value, folder)


def _certificate(value: str, folder: Folder) -> None:
    path = folder.locate(value)
    with suppress(OSError):
        if b"-----BEGIN " in storage.read_small(path, 1 << 20) and not value.lower().endswith(TABLES):
            return
    raise OutOfReach("this is no PEM file in the configuration's folder")


def _new_file(value: str, folder: Folder) -> None:
    """For a file that the bridge makes and overwrites."""
    path = folder.locate(value)
    if path.exists() or folder.is_private(path) or value.lower().endswith(TABLES):
        raise OutOfReach("this name is taken")


def _certificate_or_new(value: str, folder: Folder) -> None:
    """For a server that makes its certificate and key if they are absent."""
    if not value.endswith(".pem") or folder.locate(value).exists():
        _certificate(value, folder)


def _serial_port(value: str, folder: Folder) -> None:
    """It is not opened, since that alone can reset a device or start a watchdog."""
    try:
        status = (folder.path / value).stat()
    except (OSError, ValueError):
        if _PORT_NAME.fullmatch(value):  # The adapter may be plugged in later.
            return
    else:
        major, minor = os.major(status.st_rdev), os.minor(status.st_rdev)
        is_console = major == 5 or (major == 4 and minor < 64)
        is_tty = Path(f"/sys/dev/char/{major}:{minor}/subsystem").resolve().name == "tty"
        if stat.S_ISCHR(status.st_mode) and (major in _PTY_MAJORS or (is_tty and not is_console)):
            return
    raise OutOfReach("this is not a serial port")


def _rules(harmless: str, **others: Rule) -> dict[str, Rule]:
    return dict.fromkeys(harmless.split(), _harmless) | others


_TLS: dict[str, Rule] = dict.fromkeys(("tls_cert", "tls_key", "tls_ca"), _certificate)
_OWN_TLS: dict[str, Rule] = dict.fromkeys(("tls_cert", "tls_key"), _certificate_or_new)
_IDENTITY = "vendor_name product_code revision vendor_url product_name model_name application_name comment"
_OF_KIND: dict[KeyKind, Rule] = {
    KeyKind.PLAIN: _harmless,
    KeyKind.CERTIFICATE: _certificate,
    KeyKind.OWN_CERTIFICATE: _certificate_or_new,
    KeyKind.NEW_FILE: _new_file,
    KeyKind.ADDRESS_OR_FILE: _address_or_file,
}
# The classes are named by their modules, so that none is imported for its rules. Parts state their own kinds.
RULES: dict[str, dict[str, Rule]] = {
    "bridge.links.spec.LinkSpec": _rules("listen connect interface tls_name", serial=_serial_port, **_TLS),
    "bridge.devices.spec.DeviceOptions": _rules("never_read read_whole"),
    "bridge.servers.spec.ServerOptions": _rules("roles"),
    "bridge.devices.mapping.RangeKeys": _rules("from points name comment"),
    "bridge.routing.spec.RouteKeys": _rules("serve"),
    "bridge.transfers.spec.TransferKeys": _rules("to status heartbeat trigger done failed preset"),
    "bridge.settings.config.ConsoleKeys": _rules("", socket=_new_file),
    "bridge.settings.logins.LoginKeys": _rules("on_connect"),
    "bridge.settings.naming.PointsSourceKeys": _rules("", points=_table, profile=_profile),
    "bridge.settings.points.PointKeys": _rules("name address scale_from invalid unit comment encoding states"),
    "bridge.builtins.eztcp.settings.EzTcpSettings": _rules(
        f"inputs outputs analog slaves input_comments output_comments {_IDENTITY}"
    ),
    "bridge.web.settings.WebSpec": _rules("listen hosts name", **_OWN_TLS),
}


def _accepts(parse: Parser[object], value: object) -> bool:
    try:
        parse(value)
    except Exception:  # A parser that fails in any way has not accepted it.
        return False
    return True


def _takes_paths(parse: Parser[object]) -> bool:
    return any(_accepts(parse, form) for each in _PROBES for form in (each, [each], {"a": each}, [{"a": each}]))


@cache
def rules_of(cls: type) -> dict[str, Rule]:
    """The rule of each key that takes free text."""
    listed: dict[str, Rule] = {}
    for base in cls.__mro__:
        listed |= RULES.get(f"{base.__module__}.{base.__qualname__}", {})
    listed |= {name: _OF_KIND[kind] for name, kind in getattr(cls, "editable", {}).items()}
    return {
        name: listed.get(name, _locked)
        for name, field in keys_of(cls).items()
        if name in listed or _takes_paths(field.metadata["parse"])
    }


def _settings(values: Values) -> set[tuple[str | int, str, object]]:
    """Each value with its kind of table and its key. So a table may be renamed or copied with its values."""
    found = set()
    for keys, value in leaves(values):
        found |= {(keys[0], name, value) for name in in_table(keys) if isinstance(name, str)}
    return found


class KeyGuard:
    """`olds` are the values of the configuration as it runs and as it is on disk. Those may stay."""

    def __init__(self, folder: Folder, olds: list[Values], new: Values) -> None:
        self._folder = folder
        now, before = _settings(new), set[tuple[str | int, str, object]]().union(*map(_settings, olds))
        self._kept = {each[1:] for each in now} - {each[1:] for each in now - before}

    def __call__(self, section: Section, cls: type) -> bool:
        rules, is_allowed = rules_of(cls), True
        for name, field in keys_of(cls).items():
            if name not in section.values or (rule := rules.get(name)) is _harmless:
                continue
            given = section.values[name]
            try:
                for value in (each for _, each in leaves(given) if (name, each) not in self._kept):
                    if rule:
                        rule(str(value).strip(), self._folder)
                    # A parser may be so strict about its file that it refuses all the probes.
                    elif _is_path(value) and _accepts(field.metadata["parse"], given):
                        _locked(str(value), self._folder)
            except OutOfReach as error:
                section.error(name, f"{name}: the page cannot set this, since {error}; {ON_THE_BOX}")
                is_allowed = False
        return is_allowed


def _is_path(value: object) -> bool:
    return isinstance(value, str) and (value.lstrip().startswith(("/", "~")) or "../" in value)


def refusals(folder: Folder, old: Values, new: Values) -> Iterator[tuple[Keys, str]]:
    """What shows only when the whole configuration is compared with the old one."""
    for part in parts_in(old | new):
        for keys, why in part.locked_changes(old, new):
            yield keys, f"{keys[-1]}: {why}; {ON_THE_BOX}"
    for name in sorted(folder.private_names - Folder(folder.config, [new]).private_names):
        if os.path.isfile(path := folder.path / name) and os.path.realpath(path).lower().endswith(TABLES):
            yield (), f"the page cannot remove the key that names {name}, since it could then read it; {ON_THE_BOX}"
