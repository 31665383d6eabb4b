"""Puts ssid, pass, ip and mac to work through NetworkManager."""

import logging
import os
import secrets
import shutil
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import attrs
import trio

from bridge.links.link import LinkError
from bridge.smh250.settings import NetworkKeys, Smh250

log = logging.getLogger(__name__)
PREFIX = "fieldbridge-"
WAIT = 30
_DID_NOT_COME_UP, _NOT_RUNNING = (3, 4), 8  # exit codes of nmcli
CANNOT = "ssid, pass, ip and mac cannot be put to work"


@attrs.frozen
class Profile:
    medium: str
    interface: str | None
    keys: NetworkKeys

    def properties(self, name: str) -> list[str]:
        """For `nmcli connection add`. The passphrase is not among them: any user can read a command line."""
        keys = self.keys
        if not self.interface:
            raise LinkError(f'{CANNOT}: add {self.medium} = "INTERFACE" to [smh250.network]')
        found = ["type", self.medium, "con-name", name, "ifname", self.interface, "connection.autoconnect", "no"]
        if self.medium == "wifi":
            if not (keys.ssid and keys.pass_):
                raise LinkError("WiFi needs both ssid and pass; set them")
            found += ["wifi.ssid", keys.ssid, "wifi-sec.key-mgmt", "wpa-psk"]
        if keys.mac:
            found += [f"{self.medium}.cloned-mac-address", keys.mac.replace("-", ":")]
        # Without this, a profile that gets no IPv4 address could still count as up.
        found += ["ipv4.may-fail", "no"]
        if keys.ip in (None, "dhcp"):
            return [*found, "ipv4.method", "auto"]
        address, _, gateway = str(keys.ip).partition(" ")
        return [
            *found,
            "ipv4.method",
            "manual",
            "ipv4.addresses",
            address,
            *(["ipv4.gateway", gateway] if gateway else []),
        ]

    def secret(self) -> bytes:
        """The passphrase as a line of nmcli's password file, where spaces and backslashes must be escaped."""
        if self.medium != "wifi":
            return b""
        escaped = "".join(c if c.isalnum() and c.isascii() else _octal(c) for c in str(self.keys.pass_))
        return f"802-11-wireless-security.psk:{escaped}\n".encode()


def _octal(character: str) -> str:
    return "".join(f"\\{byte:03o}" for byte in character.encode())


def profile_of(module: Smh250 | None) -> Profile | None:
    """None when there is nothing to set up."""
    if not (module and module.network and module.keys.medium):
        return None
    keys = attrs.evolve(module.network, ethernet=None, wifi=None)
    if module.keys.medium != "wifi":
        keys = attrs.evolve(keys, ssid=None, pass_=None)
    return None if keys == NetworkKeys() else Profile(module.keys.medium, module.interface, keys)


async def _nmcli(*arguments: str, stdin: bytes = b"") -> str:
    program = shutil.which("nmcli")
    if not program:
        raise LinkError(f"{CANNOT}: NetworkManager is not installed")
    with trio.move_on_after(WAIT + 10):
        environment = {**os.environ, "LC_ALL": "C.UTF-8"}
        done = await trio.run_process(
            [program, *arguments], stdin=stdin, capture_stdout=True, capture_stderr=True, check=False, env=environment
        )
        said = " ".join(done.stderr.decode(errors="replace").split())
        if done.returncode == _NOT_RUNNING:
            raise LinkError(f"{CANNOT}: NetworkManager is not running")
        if done.returncode:
            advice = "; check the cable, or ssid and pass" if done.returncode in _DID_NOT_COME_UP else ""
            raise LinkError(f"NetworkManager says: {said or done.returncode}{advice}")
        return done.stdout.decode(errors="replace")
    raise LinkError("NetworkManager does not answer")


async def _listed(field: str, *which: str) -> list[tuple[str, str]]:
    lines = (await _nmcli("--terse", "--fields", f"UUID,{field}", "connection", "show", *which)).splitlines()
    return [(line.partition(":")[0], line.partition(":")[2]) for line in lines]


async def _try(*arguments: str) -> None:
    try:
        await _nmcli(*arguments)
    except LinkError as error:
        log.error("%s: nmcli %s failed: %s", "network", " ".join(arguments), error)


@asynccontextmanager
async def switched_to(profile: Profile | None) -> AsyncIterator[None]:
    """The new profile is up inside the block. If it does not come up, or the block fails, the previous one returns."""
    if not profile:
        yield
        return
    name = PREFIX + secrets.token_hex(4)
    properties = profile.properties(name)
    previous = [uuid for uuid, device in await _listed("DEVICE", "--active") if device == profile.interface]
    older = [uuid for uuid, called in await _listed("NAME") if called.startswith(PREFIX)]
    await _nmcli("connection", "add", *properties)
    try:
        secret = ["passwd-file", "/dev/stdin"] if profile.secret() else []
        await _nmcli("--wait", str(WAIT), "connection", "up", "id", name, *secret, stdin=profile.secret())
        # Autoconnect is turned on last, so that after a power cut during a failed attempt the old profile comes up.
        keep = ("connection.autoconnect", "yes", "connection.autoconnect-priority", "100")
        await _nmcli("connection", "modify", "id", name, *keep)
        yield
    except BaseException:
        with trio.CancelScope(shield=True):
            await _try("connection", "delete", "id", name)
            for uuid in previous:
                await _try("--wait", str(WAIT), "connection", "up", "uuid", uuid)
        raise
    for uuid in older:
        await _try("connection", "delete", "uuid", uuid)
