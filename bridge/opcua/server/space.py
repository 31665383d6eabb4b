"""The address space: the standard's nodes, which asyncua holds, and the bridge's own. It tells watchers of changes."""

import re
from collections.abc import Callable, Iterable
from datetime import UTC, datetime

from asyncua import ua
from asyncua.server.address_space import AddressSpace

from bridge.opcua.messages import Status, Values, Variable
from bridge.opcua.server.nodes import NAMESPACE, PROPERTY_NAMESPACE, Folder, Node, PointNode, bad

Watcher = Callable[[], None]

_Attribute = ua.AttributeIds
_INDEX_RANGE = re.compile(r"([0-9]{1,10})(?::([0-9]{1,10}))?")
# Clients can change nothing in the standard's nodes and get no events from them, whatever asyncua's attributes say.
_STANDARD_OVERRIDES = {
    _Attribute.UserAccessLevel: ua.DataValue(ua.Variant(1, ua.VariantType.Byte)),
    _Attribute.UserWriteMask: ua.DataValue(ua.Variant(0, ua.VariantType.UInt32)),
    _Attribute.UserExecutable: ua.DataValue(ua.Variant(False)),
    _Attribute.EventNotifier: ua.DataValue(ua.Variant(0, ua.VariantType.Byte)),
}
# A watcher of a point's value is kept under the point's string id. These two keys are for all other watchers.
_STANDARD_VALUES, _DEFINITIONS = 0, 1


class Space:
    """Invariant: each point is in `_by_handle`, in `_points` and in its device's folder, and no folder is empty.

    Watchers are kept by id and not by node, so one whose point is removed hears of the point again if it returns.
    """

    def __init__(self, standard: AddressSpace) -> None:
        self.standard = standard
        self.folders: dict[str, Folder] = {}
        self._points: dict[str, PointNode] = {}
        self._by_handle: dict[int, PointNode] = {}
        self._watchers: dict[str | int, dict[Watcher, None]] = {}

    def find(self, node_id: ua.NodeId) -> Node | None:
        """One of the bridge's own nodes."""
        name = node_id.Identifier
        if not isinstance(name, str):
            return None
        if node_id.NamespaceIndex == NAMESPACE:
            return self._points.get(name) or self.folders.get(name)
        if node_id.NamespaceIndex == PROPERTY_NAMESPACE:
            owner, _, name = name.rpartition(".")
            if point := self._points.get(owner):
                return next((each for each in point.properties() if each.name == name), None)
        return None

    def read(self, what: ua.ReadValueId, may_write: bool) -> ua.DataValue:
        """The result may be shared, so the caller must not change it."""
        if node := self.find(what.NodeId):
            value = node.read(what.AttributeId, may_write)
        else:
            value = self.standard.read_attribute_value(what.NodeId, what.AttributeId)
            if value.StatusCode.is_good():
                value = _STANDARD_OVERRIDES.get(what.AttributeId, value)
        if value.StatusCode.is_bad():
            return value
        if what.DataEncoding.Name not in (None, "", "Default Binary"):
            return bad(ua.StatusCodes.BadDataEncodingUnsupported)
        return _part_of(value, what.IndexRange) if what.IndexRange else value

    # What the bridge says

    def define(self, variables: Iterable[Variable]) -> None:
        changed: list[str | int] = [_DEFINITIONS]
        for variable in variables:
            point = PointNode(variable)
            if old := self._by_handle.get(variable.handle):
                if old.variable.data_type == variable.data_type:
                    point.value = old.value
                if (old.variable.device, old.variable.name) != (variable.device, variable.name):
                    self._take_out(old.variable)
            if variable.device not in self.folders:
                self.folders[variable.device] = Folder(variable.device)
            self.folders[variable.device].points[variable.name] = point
            self._by_handle[variable.handle] = self._points[variable.node_id] = point
            changed.append(variable.node_id)
        self._tell(changed)

    def remove(self, handles: Iterable[int]) -> None:
        variables = [self._by_handle[handle].variable for handle in handles]
        for variable in variables:
            self._take_out(variable)
        self._tell([_DEFINITIONS, *(variable.node_id for variable in variables)])

    def _take_out(self, variable: Variable) -> None:
        folder = self.folders[variable.device]
        del self._by_handle[variable.handle], self._points[variable.node_id], folder.points[variable.name]
        if not folder.points:
            del self.folders[variable.device]

    def update(self, values: Values) -> None:
        source_time, now = datetime.fromtimestamp(values.source_time, UTC), datetime.now(UTC)
        for handle, value, status in values.changes:
            if point := self._by_handle.get(handle):
                point.set(value, status, source_time, now)
                self._tell([point.variable.node_id])

    def drop_values(self) -> None:
        """Nothing vouches for the Good values any more."""
        good = [handle for handle, point in self._by_handle.items() if point.value.StatusCode.is_good()]
        self.update(Values(datetime.now(UTC).timestamp(), [(each, None, Status.BadNoCommunication) for each in good]))

    # Watchers

    def watch(self, what: ua.ReadValueId, watcher: Watcher) -> None:
        """Have the watcher called whenever this attribute, which must exist, may have changed."""
        self._watchers.setdefault(_key(what), {})[watcher] = None

    def unwatch(self, what: ua.ReadValueId, watcher: Watcher) -> None:
        key = _key(what)
        del self._watchers[key][watcher]
        if not self._watchers[key]:
            del self._watchers[key]

    def sample_standard_values(self) -> None:
        """asyncua changes the server's time and state by itself, so they are looked at regularly."""
        self._tell([_STANDARD_VALUES])

    def _tell(self, keys: Iterable[str | int]) -> None:
        for key in keys:
            for watcher in self._watchers.get(key, ()):
                watcher()


def _key(what: ua.ReadValueId) -> str | int:
    if what.AttributeId != _Attribute.Value:
        return _DEFINITIONS
    name = str(what.NodeId.Identifier)
    if what.NodeId.NamespaceIndex == NAMESPACE:
        return name
    return name.rpartition(".")[0] if what.NodeId.NamespaceIndex == PROPERTY_NAMESPACE else _STANDARD_VALUES


def _part_of(value: ua.DataValue, index_range: str) -> ua.DataValue:
    """The elements of an array, or the characters of a text, that a range such as `2` or `0:3` names."""
    found = _INDEX_RANGE.fullmatch(index_range)
    if not found or (found[2] and int(found[2]) <= int(found[1])):
        return bad(ua.StatusCodes.BadIndexRangeInvalid)
    whole, first, last = value.Value.Value, int(found[1]), int(found[2] or found[1])
    if not isinstance(whole, list | str | bytes) or first >= len(whole):
        return bad(ua.StatusCodes.BadIndexRangeNoData)
    part = ua.Variant(whole[first : last + 1], value.Value.VariantType)
    return ua.DataValue(part, value.StatusCode, value.SourceTimestamp, value.ServerTimestamp)


def stamped(value: ua.DataValue, wanted: ua.TimestampsToReturn, server_time: datetime | None) -> ua.DataValue:
    """A copy of the value with the timestamps that the client asked for."""
    both = wanted == ua.TimestampsToReturn.Both
    return ua.DataValue(
        value.Value,
        value.StatusCode,
        value.SourceTimestamp if both or wanted == ua.TimestampsToReturn.Source else None,
        server_time if both or wanted == ua.TimestampsToReturn.Server else None,
    )
