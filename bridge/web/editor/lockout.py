"""Whether the user who makes a change can still reach the page after it."""

from collections.abc import Iterator

from bridge.files.toml_limits import Keys
from bridge.links.networks import within
from bridge.settings.config import Config
from bridge.web.calls import Call
from bridge.web.settings import WebSpec, host_is_ours

_LOCKED_OUT = "this would lock you out of the page"


def web_spec(config: Config) -> WebSpec | None:
    specs = (getattr(part, "spec", None) for part in config.parts.values())
    return next((each for each in specs if isinstance(each, WebSpec)), None)


def _still_listens(host: str, reached: str) -> bool:
    if host == "localhost":
        return reached in ("127.0.0.1", "::1")
    return host in (reached, "::") or (host == "0.0.0.0" and ":" not in reached)


def refusals(call: Call, running: Config, config: Config) -> Iterator[tuple[Keys, str]]:
    old, new = web_spec(running), web_spec(config)
    if not old:
        return
    if not new:
        yield (), f"{_LOCKED_OUT}; keep [web]"
        return
    if new.users_file != old.users_file:
        yield ("web", "users_file"), f"users_file: {_LOCKED_OUT}; keep it as it is in force"
    if not within(call.address, new.allow):
        yield ("web", "allow"), f"allow: {_LOCKED_OUT}; add your address, {call.address}"
    if new.listen.host != old.listen.host and not _still_listens(new.listen.host, call.local_address):
        yield ("web", "listen"), f"listen: {_LOCKED_OUT}, which you reach at {call.local_address}"
    if call.host and not host_is_ours(call.host, new):
        yield ("web", "hosts"), f"hosts: {_LOCKED_OUT}; keep the name in {call.host}"


def move(running: Config, config: Config) -> str | None:
    """A warning, if the page will have another address."""
    old, new = web_spec(running), web_spec(config)
    if old and new and (old.listen.port, bool(old.tls_cert)) != (new.listen.port, bool(new.tls_cert)):
        return f"the page moves to port {new.listen.port}, with {'https' if new.tls_cert else 'http'}://; open it there"
    return None
