"""The bridge's own nodes: a folder for each device, a variable for each point, and the variables' properties.

They are not stored in asyncua's address space, where a node costs 7 kB and adding one takes longer the fuller its
folder is. A point keeps only its definition and its value. Its attributes, references and properties are made when a
client asks for them.
"""

from collections.abc import Iterator
from datetime import UTC, datetime

import attrs
from asyncua import ua

from bridge.opcua.messages import DataType, Status, Value, Variable
from bridge.opcua.server.standard import Code, Id
from bridge.opcua.server.units import engineering_units

NAMESPACE_URI = "urn:fieldbridge"
NAMESPACE = 2
# Properties have their ids in the server's own namespace, so that no point's name can collide with one.
PROPERTY_NAMESPACE = 1

_Attribute, _Type = ua.AttributeIds, ua.VariantType
_READ, _READ_AND_WRITE = 1, 3  # The bits of AccessLevel.
_INT64 = range(-(2**63), 2**63)
_VARIANT_TYPES = {each: _Type(each.value) for each in DataType}
_STATUS_CODES = {each: ua.StatusCode(each.value) for each in Status}
_PROPERTY_TYPES = {
    "EngineeringUnits": Id.EUInformation,
    "EnumValues": Id.EnumValueType,
    "ValueAsText": Id.LocalizedText,
    "FalseState": Id.LocalizedText,
    "TrueState": Id.LocalizedText,
}


def bad(code: int) -> ua.DataValue:
    return ua.DataValue(StatusCode=ua.StatusCode(code))


@attrs.define(eq=False)
class Folder:
    name: str
    points: dict[str, "PointNode"] = attrs.Factory(dict)  # by their names

    node_class = ua.NodeClass.Object
    type_definition = Id.FolderType

    @property
    def node_id(self) -> ua.NodeId:
        return ua.NodeId(self.name, NAMESPACE)

    @property
    def browse_name(self) -> ua.QualifiedName:
        return ua.QualifiedName(self.name, NAMESPACE)

    def children(self, name: str = "") -> list["Node"]:
        """All its points, or only the one with this name."""
        if name:
            return [self.points[name]] if name in self.points else []
        return list(self.points.values())

    def read(self, attribute: int, may_write: bool) -> ua.DataValue:
        if attribute == _Attribute.EventNotifier:
            return ua.DataValue(ua.Variant(0, _Type.Byte))
        return _read_common(self, attribute)


@attrs.define(eq=False)
class PointNode:
    """Invariant: `value` is null unless its status is Good. It is replaced and never changed, since queues share it."""

    variable: Variable
    value: ua.DataValue = attrs.field(init=False)

    node_class = ua.NodeClass.Variable

    def __attrs_post_init__(self) -> None:
        now = datetime.now(UTC)
        self.set(None, Status.BadWaitingForInitialData, now, now)

    def set(self, value: Value | None, status: Status, source_time: datetime, now: datetime) -> None:
        variant = ua.Variant(value, _VARIANT_TYPES[self.variable.data_type]) if status == Status.Good else ua.Variant()
        self.value = ua.DataValue(variant, _STATUS_CODES[status], source_time, now)

    @property
    def node_id(self) -> ua.NodeId:
        return ua.NodeId(self.variable.node_id, NAMESPACE)

    @property
    def browse_name(self) -> ua.QualifiedName:
        return ua.QualifiedName(self.variable.name, NAMESPACE)

    @property
    def is_number(self) -> bool:
        return self.variable.data_type not in (DataType.Boolean, DataType.String)

    @property
    def type_definition(self) -> int:
        if self.variable.states:
            return Id.MultiStateValueDiscreteType if self.is_number else Id.TwoStateDiscreteType
        # AnalogItemType would need a range, which points do not have.
        return Id.AnalogUnitType if self.variable.unit and self.is_number else Id.BaseDataVariableType

    def properties(self) -> Iterator["Property"]:
        if self.variable.unit:
            yield Property(self, "EngineeringUnits")
        if self.variable.states:
            for name in ("EnumValues", "ValueAsText") if self.is_number else ("FalseState", "TrueState"):
                yield Property(self, name)

    def read(self, attribute: int, may_write: bool) -> ua.DataValue:
        variable = self.variable
        match attribute:
            case _Attribute.Value:
                return self.value
            case _Attribute.Description:
                variant = ua.Variant(ua.LocalizedText(variable.comment))
            case _Attribute.DataType:
                variant = ua.Variant(ua.NodeId(variable.data_type.value))
            case _Attribute.AccessLevel:
                variant = ua.Variant(_READ_AND_WRITE if variable.writable else _READ, _Type.Byte)
            case _Attribute.UserAccessLevel:
                variant = ua.Variant(_READ_AND_WRITE if variable.writable and may_write else _READ, _Type.Byte)
            case _Attribute.MinimumSamplingInterval:
                variant = ua.Variant(variable.every * 1000, _Type.Double)
            case _:
                return _read_variable(self, attribute)
        return ua.DataValue(variant)


@attrs.frozen
class Property:
    point: PointNode
    name: str

    node_class = ua.NodeClass.Variable
    type_definition = Id.PropertyType

    @property
    def node_id(self) -> ua.NodeId:
        return ua.NodeId(f"{self.point.variable.node_id}.{self.name}", PROPERTY_NAMESPACE)

    @property
    def browse_name(self) -> ua.QualifiedName:
        return ua.QualifiedName(self.name, 0)

    def read(self, attribute: int, may_write: bool) -> ua.DataValue:
        match attribute:
            case _Attribute.Value:
                return self._value()
            case _Attribute.DataType:
                return ua.DataValue(ua.Variant(ua.NodeId(_PROPERTY_TYPES[self.name])))
            case _Attribute.ValueRank if self.name == "EnumValues":
                return ua.DataValue(ua.Variant(ua.ValueRank.OneDimension.value, _Type.Int32))
            case _Attribute.ArrayDimensions if self.name == "EnumValues":
                return ua.DataValue(ua.Variant([0], _Type.UInt32))
        return _read_variable(self, attribute)

    def _value(self) -> ua.DataValue:
        variable, current = self.point.variable, self.point.value
        words = dict(variable.states)
        match self.name:
            case "EngineeringUnits":
                return ua.DataValue(ua.Variant(engineering_units(variable.unit), _Type.ExtensionObject))
            case "FalseState":
                return ua.DataValue(ua.Variant(ua.LocalizedText(words.get(False, "false"))))
            case "TrueState":
                return ua.DataValue(ua.Variant(ua.LocalizedText(words.get(True, "true"))))
            case "EnumValues":
                # The standard's list holds only Int64. The word for any other value still shows in ValueAsText.
                listed = [
                    ua.EnumValueType(int(value), ua.LocalizedText(word), ua.LocalizedText(word))
                    for value, word in variable.states
                    if float(value).is_integer() and int(value) in _INT64
                ]
                return ua.DataValue(ua.Variant(listed, _Type.ExtensionObject))
        if current.StatusCode.is_bad():
            return current
        text = ua.Variant(ua.LocalizedText(words.get(current.Value.Value, "")))
        return ua.DataValue(text, current.StatusCode, current.SourceTimestamp, current.ServerTimestamp)


Node = Folder | PointNode | Property


def _read_variable(node: Node, attribute: int) -> ua.DataValue:
    match attribute:
        case _Attribute.ValueRank:
            variant = ua.Variant(ua.ValueRank.Scalar.value, _Type.Int32)
        case _Attribute.ArrayDimensions:
            variant = ua.Variant(None, _Type.UInt32, is_array=True)
        case _Attribute.AccessLevel | _Attribute.UserAccessLevel:
            variant = ua.Variant(_READ, _Type.Byte)
        case _Attribute.MinimumSamplingInterval:
            variant = ua.Variant(0.0, _Type.Double)
        case _Attribute.Historizing:
            variant = ua.Variant(False)
        case _:
            return _read_common(node, attribute)
    return ua.DataValue(variant)


def _read_common(node: Node, attribute: int) -> ua.DataValue:
    match attribute:
        case _Attribute.NodeId:
            variant = ua.Variant(node.node_id)
        case _Attribute.NodeClass:
            variant = ua.Variant(node.node_class.value, _Type.Int32)
        case _Attribute.BrowseName:
            variant = ua.Variant(node.browse_name)
        case _Attribute.DisplayName:
            variant = ua.Variant(ua.LocalizedText(node.browse_name.Name))
        case _Attribute.Description:
            variant = ua.Variant(ua.LocalizedText(""))
        case _Attribute.WriteMask | _Attribute.UserWriteMask:
            variant = ua.Variant(0, _Type.UInt32)
        case _:
            return bad(Code.BadAttributeIdInvalid)
    return ua.DataValue(variant)
