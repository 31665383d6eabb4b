"""What a part tells the page's editor about its keys. A key that takes free text, and has no kind here, is locked.

A class of keys lists its kinds in a class attribute, `editable`.
"""

import enum


class KeyKind(enum.Enum):
    PLAIN = enum.auto()  # A name, an address or prose.
    CERTIFICATE = enum.auto()  # A PEM file that must exist.
    OWN_CERTIFICATE = enum.auto()  # A PEM file that the bridge makes if it is absent.
    NEW_FILE = enum.auto()  # A file that the bridge makes and overwrites.
    ADDRESS_OR_FILE = enum.auto()  # Only an address may be set.


def kinds(plain: str = "", **others: KeyKind) -> dict[str, KeyKind]:
    return dict.fromkeys(plain.split(), KeyKind.PLAIN) | others
