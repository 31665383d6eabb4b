"""The keys of [[publish]]."""

from fractions import Fraction
from typing import ClassVar

import attrs

from bridge.mqtt import topics
from bridge.settings.editing import KeyKind, kinds
from protocols.options import OptionError, boolean, choice, key, listed, number, period, text


def _deadband(value: object) -> Fraction:
    if (band := number(value)) < 0:
        raise ValueError("write 0 or more, in the points' own unit")
    return band


@attrs.frozen
class PublishKeys:
    from_: str = key(text, hint='a device or a group, like from = "meter"')
    points: tuple[str, ...] | None = key(listed(text), None)
    every: float = key(period, 1.0)
    on_change: bool = key(boolean, False)
    deadband: Fraction | None = key(_deadband, None)
    refresh: float | None = key(period, None)
    writable: tuple[str, ...] = key(listed(text), ())
    topic: str = key(topics.template, topics.DEFAULT)
    payload: str = key(choice("json", "value"), "json")
    retain: bool = key(boolean, False)
    trigger: str | None = key(text, None)
    done: str | None = key(text, None)
    failed: str | None = key(text, None)

    editable: ClassVar[dict[str, KeyKind]] = kinds("from points writable topic trigger done failed")

    @property
    def is_only_written(self) -> bool:
        """Release 1.1 took `points = []` for all points. That holds where the table is plainly meant to publish."""
        return self.points == () and bool(self.writable) and not self.on_change

    def __attrs_post_init__(self) -> None:
        if self.trigger:
            self._check_trigger()
        if not self.on_change and (self.deadband is not None or self.refresh):
            raise OptionError("refresh" if self.refresh else "deadband", "add on_change = true, or remove it")
        if self.refresh and self.refresh < self.every:
            raise OptionError("refresh", "make it at least as long as every")

    def _check_trigger(self) -> None:
        filters = {"on_change": self.on_change, "deadband": self.deadband is not None, "refresh": self.refresh}
        if given := next((name for name, is_given in filters.items() if is_given), None):
            why = "with a trigger each record is published once, even if it is the same as the last"
            raise OptionError(given, f"{why}; remove {given}, or trigger")
        if self.points == ():
            raise OptionError("points", "a trigger needs points to publish; name them, or remove points to publish all")
