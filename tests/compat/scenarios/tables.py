"""Tables of a configuration file. Timeouts are long and idle reads are off, so a slow run sends the same frames."""

import json


def table(header, **keys):
    lines = [f"{key.rstrip('_')} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items()]
    return "\n".join([header, *lines, ""])


def server(name, protocol="modbus-tcp", **keys):
    link = {} if "serial" in keys else {"listen": f"${name}"}
    return table(f"[server.{name}]", protocol=protocol, **link, **keys)


def device(name, protocol="modbus-tcp", **keys):
    link = {} if "serial" in keys else {"connect": f"${name}"}
    return table(f"[device.{name}]", protocol=protocol, **(link | {"timeout": "20s"} | keys))


def plc(name, cpu="xgk"):
    return device(name, "xgt", cpu=cpu, keep_alive="1h")


def rtu(name, line, **keys):
    return device(name, "modbus-rtu", serial=line, baud=115200, **keys)


def memory(name, **keys):
    return table(f"[device.{name}]", builtin="memory", **keys)


def route(serve, source, count=None, **keys):
    return table("[[route]]", serve=serve, from_=source, **({"count": count} if count else {}), **keys)


def transfer(source, to, **keys):
    return table("[[transfer]]", from_=source, to=to, **keys)


WEB = table("[web]", listen="$web")

POINTS = """\
name,address,type,swap,scale,offset,scale_from,invalid,unit,writable,comment
전압,30001,u32,words,0.001,,,,V,,phase 1
power,hr20,i16,,,,power_sf,0x8000,W,,
power_sf,hr21,i16,,,,,,,,
mode,hr10.4-7,,,,,,,,,
limit,hr30,u16,,0.1,-5,,,%,true,
model,hr40,string(4),,,,,,,,
spare,hr50,u16,,,,,1050,,,
run,coil3,,,,,,,,true,
"""


def with_points(meter):
    """Gives a Modbus device sound values for POINTS."""
    meter.words[21] = 1
    meter.words[40:42] = 0x4142, 0x4344
    return meter
