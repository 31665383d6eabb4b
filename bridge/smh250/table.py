"""Reads [smh250], and fits the servers that it names."""

from pathlib import Path
from typing import Any

import attrs

from bridge.devices.spec import BuiltinSpec
from bridge.files.problems import Section
from bridge.servers.spec import ServerSpec
from bridge.settings.places import Directory
from bridge.smh250.ports import NAME
from bridge.smh250.settings import ModeKeys, NetworkKeys, PortKeys, Smh250
from bridge.values.points import fold
from protocols import smh250
from protocols.options import OptionError, keys_of

_DIALECTS = {"fenet": smh250.FENET, "modbus": smh250.MODBUS, "rtu": smh250.MODBUS}


def _read_network(section: Section) -> NetworkKeys | None:
    values = section.values.get("network")
    if not isinstance(values, dict):
        if values is not None:
            section.error("network", "write [smh250.network] above its keys")
        return None
    inner = Section(values, lambda name: section.locate(f"network.{name}" if name else "network"), section.problems)
    inner.allow_only(NetworkKeys)
    return inner.read(NetworkKeys)


def read_smh250(
    section: Section, servers: dict[str, ServerSpec | None], devices: dict[str, Any], folder: Path
) -> Smh250 | None:
    """Also adds the ports to `devices`."""
    section.allow_only(ModeKeys, PortKeys, also=["network"])
    keys, ports, network = section.read(ModeKeys), section.read(PortKeys), _read_network(section)
    if NAME in map(fold, devices):
        section.error(None, f"the module's ports are the device {NAME}; rename [device.{NAME}]")
    devices[NAME] = ports and BuiltinSpec(NAME, NAME, attrs.evolve(ports, folder=folder))
    if not (keys and ports):
        return None
    names = {}
    for server_key, dialect in _DIALECTS.items():
        try:
            if written := getattr(keys, server_key):
                names[server_key] = Directory("server", servers).name(server_key, written)
                if (spec := servers[names[server_key]]) and spec.dialect != dialect:
                    raise OptionError(
                        server_key, f"{spec.name} speaks {spec.protocol}; name a server that speaks {dialect}"
                    )
            elif server_key == keys.server_key:
                raise OptionError("mode", f'{keys.mode} needs a server; add {server_key} = "NAME" to [smh250]')
        except OptionError as error:
            section.refuse(error)
    if not (spec := servers.get(names.get(keys.server_key, ""))):
        return None
    module = Smh250(keys, ports, network, tuple(names.values()), spec.name)
    if module.interface and not spec.link.serial:
        spec = attrs.evolve(spec, link=attrs.evolve(spec.link, interface=module.interface))
    if "plc_info" in keys_of(type(spec.face)):
        changes: dict[str, Any] = {"plc_info": getattr(spec.face, "plc_info", None) or 0}  # as the module sends it
        spec = attrs.evolve(spec, face=attrs.evolve(spec.face, **changes))
    servers[spec.name] = spec
    if without_input := [str(port) for port in module.active if not any(ports.inputs[port : port + 1])]:
        section.warn("inputs", f"active ports with no input read 0: {', '.join(without_input)}")
    return module
