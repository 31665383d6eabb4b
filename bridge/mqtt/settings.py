"""The keys of [mqtt] and [[publish]]."""

import re
from fractions import Fraction

import attrs

from bridge.links.files import file_name
from bridge.links.spec import Endpoint, endpoint
from protocols.options import OptionError, boolean, choice, key, listed, number, period, text

_BYTES = {"kb": 1 << 10, "mb": 1 << 20, "gb": 1 << 30}


def _broker(value: object) -> Endpoint:
    if re.search("@|://", str(value)):  # The message does not quote it, since a URL may hold a password.
        raise ValueError('write only host and port, like "broker:1883"; see username, password_file and tls_ca')
    if (where := endpoint(value)).host == "0.0.0.0":
        raise ValueError('name the broker\'s host, like "broker:1883"')
    return where


def _word(value: object) -> str:
    if not (word := text(value)).isprintable() or len(word) > 256:
        raise ValueError("write up to 256 printable characters")
    return word


def _prefix(value: object) -> str:
    prefix = _word(value)
    if re.search(r"[+#]|^\$|/$", prefix):
        raise ValueError(f"{prefix!r} cannot begin a topic; use no + or #, no $ at the start and no / at the end")
    return prefix


def _size(value: object) -> int:
    found = re.fullmatch(r"(\d{1,7})\s*([kmg]b)", str(value).strip().lower(), re.ASCII)
    if not found or (size := int(found[1]) * _BYTES[found[2]]) < 64 << 10:
        raise ValueError(f'{value!r} is not a size of 64kB or more; write it like "256MB" or "2GB"')
    return size


def _deadband(value: object) -> Fraction:
    if (band := number(value)) < 0:
        raise ValueError("write 0 or more, in the points' own unit")
    return band


@attrs.frozen
class MqttKeys:
    connect: Endpoint = key(_broker, hint='the broker, like connect = "broker:1883"')
    prefix: str = key(_prefix, hint='the start of every topic, like prefix = "plant/line1"')
    spool: str | None = key(file_name, None)
    spool_size: int = key(_size, 256 << 20)
    username: str | None = key(_word, None)
    password_file: str | None = key(file_name, None)
    client_id: str | None = key(_word, None)
    tls_ca: str | None = key(file_name, None)
    tls_cert: str | None = key(file_name, None)
    tls_key: str | None = key(file_name, None)
    version: str = key(choice("3.1.1", "5"), "3.1.1")

    def __attrs_post_init__(self) -> None:
        if self.password_file and not self.username:
            raise OptionError("password_file", "a password needs a user; add username")
        if bool(self.tls_cert) != bool(self.tls_key):
            raise OptionError("tls_cert" if self.tls_cert else "tls_key", "give both tls_cert and tls_key")
        if self.tls_cert and not self.tls_ca:
            raise OptionError("tls_cert", "add tls_ca, the authority that signed the broker's certificate")


@attrs.frozen
class PublishKeys:
    from_: str = key(text, hint='a device or a group, like from = "meter"')
    points: tuple[str, ...] = key(listed(text), ())
    every: float = key(period, 1.0)
    on_change: bool = key(boolean, False)
    deadband: Fraction | None = key(_deadband, None)
    refresh: float | None = key(period, None)
    writable: tuple[str, ...] = key(listed(text), ())

    def __attrs_post_init__(self) -> None:
        if not self.on_change and (self.deadband is not None or self.refresh):
            raise OptionError("refresh" if self.refresh else "deadband", "add on_change = true, or remove it")
        if self.refresh and self.refresh < self.every:
            raise OptionError("refresh", "make it at least as long as every")
