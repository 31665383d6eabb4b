"""The keys of [mqtt] and [[publish]]."""

import re
from contextlib import suppress
from typing import ClassVar

import attrs

from bridge.links.files import file_name
from bridge.links.spec import Endpoint, endpoint
from bridge.settings.editing import KeyKind, kinds
from protocols.options import OptionError, boolean, choice, duration, integer, key, listed, text

DRAIN = 250  # Backlog messages a second. It leaves a reader of 500 a second as many again for the current ones.
_BYTES = {"kb": 1 << 10, "mb": 1 << 20, "gb": 1 << 30}


@attrs.frozen(kw_only=True)
class WebSocketUrl(Endpoint):
    is_secure: bool
    path: str

    def __str__(self) -> str:
        return f"{'wss' if self.is_secure else 'ws'}://{Endpoint.__str__(self)}{self.path}"


def _host_and_port(value: object) -> Endpoint:
    if (where := endpoint(value)).host == "0.0.0.0":
        raise ValueError('name the broker\'s host, like "broker:1883"')
    return where


def _broker(value: object) -> Endpoint:
    if not re.search("[@?]|://", str(value)):
        return _host_and_port(value)
    url = re.fullmatch(r"(wss?)://([^/@?#]*)(/[\w.~%$/-]{0,255})?", str(value).strip(), re.ASCII | re.IGNORECASE)
    with suppress(ValueError):
        if url:
            where = _host_and_port(url[2])
            return WebSocketUrl(where.host, where.port, is_secure=url[1].lower() == "wss", path=url[3] or "/mqtt")
    # The message does not quote the value, since a URL may hold a password.
    raise ValueError(
        'write only host and port, like "broker:1883", or for WebSockets "wss://broker:443/mqtt"; '
        "see username, password_file and tls"
    )


def _keep_alive(value: object) -> int:
    if not (seconds := duration(value)).is_integer() or not 1 <= seconds <= 65535:
        raise ValueError(f'{value!r} is not a whole number of seconds from "1s" to "65535s"')
    return int(seconds)


def _protocol_name(value: object) -> str:
    if not re.fullmatch("[!-~]{1,255}", name := text(value)):
        raise ValueError(f'{name!r} is not a protocol\'s name; write it like "x-amzn-mqtt-ca"')
    return name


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
    keep_alive: int = key(_keep_alive, 5)
    qos: int = key(integer(0, 1), 1)
    retain: bool = key(boolean, True)
    drain: int = key(integer(1, 1_000_000), DRAIN)
    backlog: str = key(choice("first", "last"), "first")
    tls: bool | None = key(boolean, None)
    alpn: tuple[str, ...] = key(listed(_protocol_name), ())

    editable: ClassVar[dict[str, KeyKind]] = kinds(
        "connect prefix username client_id alpn",
        spool=KeyKind.NEW_FILE,
        tls_cert=KeyKind.CERTIFICATE,
        tls_key=KeyKind.CERTIFICATE,
        tls_ca=KeyKind.CERTIFICATE,
    )

    @property
    def uses_tls(self) -> bool:
        if isinstance(self.connect, WebSocketUrl):
            return self.connect.is_secure
        return bool(self.tls or self.tls_ca)

    def __attrs_post_init__(self) -> None:
        if self.password_file and not self.username:
            raise OptionError("password_file", "a password needs a user; add username")
        if bool(self.tls_cert) != bool(self.tls_key):
            raise OptionError("tls_cert" if self.tls_cert else "tls_key", "give both tls_cert and tls_key")
        needs_tls = next((name for name in ("tls", "tls_ca", "tls_cert", "alpn") if getattr(self, name)), None)
        if self.tls is False and self.uses_tls:
            raise OptionError("tls", "tls_ca and wss:// turn TLS on; remove them, or this key")
        if needs_tls and not self.uses_tls:
            if isinstance(self.connect, WebSocketUrl):
                raise OptionError(needs_tls, "ws:// has no TLS; write wss:// in connect")
            raise OptionError(
                needs_tls, "add tls_ca, the authority that signed the broker's certificate, or tls = true"
            )
