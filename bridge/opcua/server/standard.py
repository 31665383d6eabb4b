"""The standard's status codes and node ids, by their names. asyncua's tables are untyped to us, so this says `int`."""

from typing import Protocol

from asyncua import ua


class _Numbers(Protocol):
    def __getattr__(self, name: str) -> int: ...


Code: _Numbers = ua.StatusCodes
Id: _Numbers = ua.ObjectIds
