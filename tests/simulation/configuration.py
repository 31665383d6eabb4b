"""A plant, as a configuration file tells it to the bridge."""

import json

STRIDE = 4
BLOCK_AT = 10  # where an inverter's mode and limit are served


def text(plant, when=0.0):
    """The file that is in force at this time."""
    return as_toml(tables(plant, when))


def tables(plant, when):
    return [*_servers(plant), *_devices(plant, when), *_routes(plant), *_transfers(plant, when)]


def as_toml(found):
    return "".join(
        f"{header}\n" + "".join(f"{key} = {_value(value)}\n" for key, value in keys.items() if value is not None)
        for header, keys in found
    )


def _value(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_value(each)}" for key, each in value.items()) + " }"
    return f"[{', '.join(map(_value, value))}]" if isinstance(value, list) else json.dumps(value)


def duration(seconds):
    return f"{round(seconds * 1000)}ms"


def _servers(plant):
    servers = {each.server: each.server_keys for each in plant.clients}
    for port, name in enumerate(sorted(servers, reverse=True), 5020):
        yield f"[server.{name}]", servers[name] | {"listen": f"127.0.0.1:{port}"}


def _members(plant, group):
    return [each for each in plant.stations.values() if each.group == group]


def _devices(plant, when):
    for station in plant.stations.values():
        if not station.group:
            if when < station.until:
                yield f"[device.{station.name}]", _device(station, when)
        elif station is (members := _members(plant, station.group))[0]:
            units = " ".join(str(each.unit) for each in members if when < each.until)
            keys = {"unit": None, "units": units, "first_unit": station.unit}
            yield f"[device.{station.group}]", _device(station, when) | keys


def _device(station, when):
    line = station.line
    host = f"udp://{line.name}" if line.udp else line.name
    link = {"serial": f"/simulated/{line.name}", "baud": line.baud} if line.baud else {"connect": f"{host}:5000"}
    return {
        **link,
        "protocol": station.protocol,
        **station.keys,
        "unit": station.unit,
        "timeout": duration(line.timeout),
        "retries": station.retries,
        "in_flight": line.in_flight if line.in_flight > 1 else None,
        "max_hole": station.max_hole,
        "never_read": [ban.cell.address for ban in station.never_read if ban.since <= when < ban.until] or None,
        "write_function": "single" if station.single_writes else None,
        "points": station.points and f"points/{station.points}.csv",
    }


def _routes(plant):
    """Each client has a unit id of its own. Plain words are served under the addresses that they have in the device."""
    for unit, client in enumerate(plant.clients, 1):
        server, station = client.server, client.station
        if client.whole_unit:
            routes = [{"serve": server, "from": station}]
        elif client.kind == "inverter":
            routes = [
                {"serve": f"{server}:hr0", "from": f"{station}:amps"},
                {"serve": f"{server}:hr{BLOCK_AT}", "from": station, "points": ["mode", "limit"]},
            ]
        else:
            routes = [
                {"serve": f"{server}:{client.served_as(each[0])}", "from": str(each[0]), "count": len(each)}
                for each in (client.reads, client.writes)
                if each
            ]
        for keys in routes:
            yield "[[route]]", keys | {"unit": unit if client.has_unit else None}


def _transfers(plant, when):
    for row in plant.rows:
        station = plant.stations[row.source[0].station]
        if row.kind == "member":
            if station is _members(plant, station.group)[0]:
                yield (
                    "[[transfer]]",
                    transfer_keys(row, when) | {"from": station.group, "count": None, "stride": STRIDE},
                )
        elif row.since <= when < row.until:
            yield "[[transfer]]", transfer_keys(row, when)


def transfer_keys(row, when):
    on_exit = row.setting("on_exit", when)
    keys = {
        "from": str(min(row.source)),
        "to": str(row.target[0]),
        "count": len(row.source),
        "every": duration(row.setting("every", when)),
        "write": "on_change" if row.on_change else None,
        "refresh": duration(row.refresh) if row.on_change else None,
        "on_fail": row.on_fail,
        "on_exit": None if on_exit == "hold" else on_exit,
        "preset": row.preset if "preset" in (row.on_fail, on_exit) else None,
        "on_plc_stop": "fail" if row.fails_on_stop else None,
        "status": row.status and str(row.status),
        "stale_after": row.stated_stale_after and duration(row.stated_stale_after),
        "heartbeat": row.heartbeat and str(row.heartbeat),
        "name": row.setting("name", when),
        "comment": row.setting("comment", when),
    }
    if row.kind == "float":
        keys |= {"to": f"{row.target[0].station}:speed", "type": "f32", "count": None}
    elif row.kind == "scaled":
        keys |= {"from": f"{row.source[0].station}:amps", "as": "u16", "count": None}
    return keys
