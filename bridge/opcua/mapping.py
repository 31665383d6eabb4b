"""A point's type, value and quality in OPC UA's terms."""

import sys

from bridge.opcua.messages import DataType, Status, Value
from bridge.points.reading import Quality, Reading
from bridge.values.points import Point

_DATA_TYPES = {
    "bool": DataType.Boolean,
    "i16": DataType.Int16,
    "u16": DataType.UInt16,
    "bcd16": DataType.UInt16,
    "i32": DataType.Int32,
    "u32": DataType.UInt32,
    "bcd32": DataType.UInt32,
    "i64": DataType.Int64,
    "u64": DataType.UInt64,
    "f32": DataType.Float,
    "f64": DataType.Double,
}

STATUSES = {
    Quality.GOOD: Status.Good,
    Quality.WAITING: Status.BadWaitingForInitialData,
    Quality.INVALID: Status.BadSensorFailure,
    Quality.BAD_REPLY: Status.BadCommunicationError,
    **dict.fromkeys(
        (Quality.STALE, Quality.EXPIRED, Quality.UNIT, Quality.TIMEOUT, Quality.OFFLINE, Quality.UNANSWERED),
        Status.BadNoCommunication,
    ),
    **dict.fromkeys(
        (Quality.FUNCTION, Quality.READ_ONLY, Quality.AREA, Quality.ADDRESS, Quality.VALUE, Quality.DEVICE),
        Status.BadDeviceFailure,
    ),
    Quality.BUSY: Status.BadDeviceFailure,
}

_GOOD = Quality.GOOD  # Looking a member up in its enum is slow enough to show at thousands of changes a second.


def data_type(point: Point) -> DataType:
    if point.layout.is_text:
        return DataType.String
    # A Float has seven digits, so it would round a scaled counter such as a meter's energy.
    return DataType.Double if point.is_scaled else _DATA_TYPES[point.travels_as]


def states(point: Point) -> tuple[tuple[bool | int | float, str], ...]:
    pairs = point.states.pairs if point.states else ()
    return tuple((float(value), word) for value, word in pairs) if point.is_scaled else pairs


def value_and_status(reading: Reading) -> tuple[Value | None, Status]:
    point, value, quality, _, _ = reading
    if quality is not _GOOD:
        return None, STATUSES[quality]
    if point.is_scaled and isinstance(value, int):
        if abs(value) > sys.float_info.max:
            return None, Status.BadSensorFailure
        value = float(value)
    return value, Status.Good
