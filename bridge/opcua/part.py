"""What [opcua] and [[expose]] add to a bridge."""

import importlib.util
import os
from collections.abc import Iterator
from functools import partial
from typing import Any, Self

import attrs

from bridge.daemon.runtime import Bridge
from bridge.files.problems import Section
from bridge.files.toml_limits import Keys
from bridge.files.toml_values import Values, value_at
from bridge.links.networks import is_loopback
from bridge.links.spec import LinkSpec
from bridge.observe.wording import first_few
from bridge.opcua import certificates
from bridge.opcua.plan import Exposure, NodeIds, Plan
from bridge.opcua.service import OpcUa
from bridge.opcua.settings import ExposeKeys, OpcUaKeys, ServerSettings
from bridge.settings.part import Draft, Part, Services
from bridge.settings.places import AlreadyReported, Directory
from bridge.users import file as users
from protocols.options import OptionError, show_duration

_NOT_INSTALLED = "[opcua] needs the library asyncua, which is not installed; run pip install 'fieldbridge[opcua]'"


def _check_files(section: Section, settings: ServerSettings) -> None:
    if settings.users_file:
        try:
            users.read(settings.users_file)
        except users.UsersFileError as error:
            section.error("users_file", f"users_file: {error}")
    if os.path.exists(settings.trusted) and not os.path.isdir(settings.trusted):
        section.error("trusted", f"trusted: {settings.trusted} is not a folder; name the folder of the certificates")
    if os.path.exists(settings.cert):  # Otherwise it is made when the server starts.
        try:
            certificates.load(settings.cert, settings.key)
        except certificates.CertificateError as error:
            section.error("tls_cert", f"tls_cert: {error}")


def _warn_of_access(section: Section, settings: ServerSettings) -> None:
    if settings.anonymous == "none" and not settings.users_file:
        advice = 'add users_file and run fieldbridge user add, or set anonymous = "read"'
        section.warn(None, f"no client can log in to the OPC UA server; {advice}")
    if "none" in settings.security and settings.anonymous == "write" and not is_loopback(settings.listen.host):
        why = f'with security "none", anyone who reaches {settings.listen} can write'
        section.warn("anonymous", f'anonymous: {why}; remove "none", or set anonymous = "read"')


def _read_exposures(draft: Draft, settings: ServerSettings | None) -> list[Exposure]:
    found, devices, node_ids = [], Directory("device", draft.devices), NodeIds()
    for section in draft.file.tables("expose"):
        section.allow_only(ExposeKeys)
        try:
            if not (keys := section.read(ExposeKeys)):
                continue
            node_ids.claim(exposure := Exposure.resolve(keys, devices))
        except OptionError as error:
            section.refuse(error)
            continue
        except AlreadyReported:
            continue
        found.append(exposure)
        draft.writable.append((section, exposure.devices, exposure.writable))
        if exposure.writable and settings and settings.anonymous == "read" and not settings.users_file:
            advice = "add users_file to [opcua], with a user whose role is operate"
            section.warn("writable", f"writable: no client may write; {advice}")
    return found


def _row(exposure: Exposure) -> list[str]:
    devices, names = exposure.devices, [each.name for each in exposure.points]
    folders = devices[0] if len(devices) == 1 else f"{devices[0]} to {devices[-1]}"
    writable = ", ".join(each.name for each in exposure.writable)
    return [exposure.source, f"Objects/{folders}", first_few(names), f"every {show_duration(exposure.every)}", writable]


@attrs.frozen
class OpcUaPart(Part):
    settings: ServerSettings
    certificate: bytes | None  # A reload that finds another in the same file starts the server again.
    exposures: list[Exposure] = attrs.Factory(list)
    plan: Plan = attrs.Factory(Plan)

    @classmethod
    def read(cls, draft: Draft) -> Self | None:
        top = draft.file.top
        if "opcua" not in top.values:
            top.error("expose", "[[expose]] needs a server; add [opcua]")
        if section := draft.file.single("opcua"):
            if not importlib.util.find_spec("asyncua"):
                section.error(None, _NOT_INSTALLED)
            section.allow_only(OpcUaKeys)
            if keys := section.read(OpcUaKeys):
                settings = ServerSettings.of(keys, draft.file.document.path)
                _check_files(section, settings)
                _warn_of_access(section, settings)
                if not top.values.get("expose"):
                    section.warn(None, 'the OPC UA server has no points; add [[expose]], with from = "DEVICE"')
                draft.claims.append(("the OPC UA server", LinkSpec(listen=keys.listen), section))
                return cls(settings, settings.read_certificate())
        _read_exposures(draft, None)  # Their errors are reported too.
        return None

    @classmethod
    def locked_changes(cls, old: Values, new: Values) -> Iterator[tuple[Keys, str]]:
        keys = "opcua", "users_file"
        if "opcua" in new and value_at(old, keys) != value_at(new, keys):
            yield keys, "the page cannot change this"

    @classmethod
    def private_folders(cls, values: Values) -> list[str]:
        """Any file in `trusted` is taken for a client's certificate."""
        trusted = value_at(values, ("opcua", "trusted"))
        return [trusted.strip()] if isinstance(trusted, str) else []

    def resolve(self, draft: Draft) -> Self:
        exposures = _read_exposures(draft, self.settings)
        plan = Plan.of(exposures, {name: spec.machine for name, spec in draft.devices.items() if spec})
        draft.subscriptions += plan.subscriptions
        return attrs.evolve(self, exposures=exposures, plan=plan)

    def services(self, bridge: Bridge) -> Services:
        def in_force() -> tuple[Plan, bytes | None]:
            part = bridge.config.parts[OpcUaPart]
            assert isinstance(part, OpcUaPart)
            return part.plan, part.certificate

        def is_port_ours() -> bool:
            running = (each for each in bridge.services.values() if isinstance(each, OpcUa))
            return any(each.settings.listen.port == self.settings.listen.port for each in running)

        return {("opcua", self.settings): partial(OpcUa, self.settings, bridge.points, in_force, is_port_ours)}

    def commands(self, bridge: Bridge, changes: Any) -> dict[str, Any]:
        from bridge.opcua.commands import commands  # Imported late, so that `check` does not load the console.

        return commands(self.settings.trusted, self.settings.rejected, self.settings.cert)

    def tables(self) -> list[tuple[tuple[str, ...], list[list[str]]]]:
        settings = self.settings
        return [
            ((), [["opcua", settings.url, settings.access, f"trusted {settings.trusted}"]]),
            (("expose", "folder", "points", "how", "writable"), [_row(each) for each in self.exposures]),
        ]
