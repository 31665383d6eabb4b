"""The messages since the spool's last commit, kept so that they outlive the process and may be sent at once.

A commit writes several pages of the database, so one for each message would wear the card. This log is written over
the same few pages again and again and is never flushed, so it seldom leaves the kernel's cache. For that reason it says
nothing after the machine has restarted. It lies in the ledger's file, so that the two cannot be parted.
"""

import marshal
import os
import struct
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from bridge.mqtt.message import Message

_START = 4096  # The ledger has the first page to itself, so that a power cut during a write here cannot tear it.
_LARGEST = 1 << 20
# An entry begins with its length, its CRC, and a mark that tells it from those before the last commit.
_HEAD = struct.Struct("<II8s")
_MARSHAL_VERSION = 2


class Addition(NamedTuple):
    """What the next commit has to store."""

    messages: Sequence[Message]
    seqs: Mapping[str, int]
    newest: Mapping[str, int]  # As for `SpoolStore.note_newest`.


class RecentLog:
    """Every method blocks, and may raise OSError."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._mark, self._used = os.urandom(8), 0
        self._is_empty = False  # An earlier process may have left entries.

    def read(self) -> Iterator[Addition]:
        """What an earlier process has left. An entry that it did not finish was not sent, and is left out."""
        data, at, first_mark = os.pread(self._descriptor, _LARGEST, _START), 0, None
        while at + _HEAD.size <= len(data):
            length, check, mark = _HEAD.unpack_from(data, at)
            at += _HEAD.size + length
            body, first_mark = data[at - length : at], first_mark or mark
            if not length or mark != first_mark or zlib.crc32(body, zlib.crc32(mark)) != check:
                return
            rows, seqs, newest = marshal.loads(body)
            yield Addition([Message(*row) for row in rows], seqs, newest)

    def append(self, addition: Addition) -> bool:
        """Returns whether there was room."""
        messages, seqs, newest = addition
        self._is_empty = False
        body = marshal.dumps((list(map(tuple, messages)), dict(seqs), dict(newest)), _MARSHAL_VERSION)
        entry = _HEAD.pack(len(body), zlib.crc32(body, zlib.crc32(self._mark)), self._mark) + body
        if self._used + len(entry) > _LARGEST or os.pwrite(self._descriptor, entry, _START + self._used) < len(entry):
            return False
        self._used += len(entry)
        return True

    def clear(self) -> None:
        if not self._is_empty and os.fstat(self._descriptor).st_size > _START:
            os.pwrite(self._descriptor, bytes(_HEAD.size), _START)
        self._mark, self._used, self._is_empty = os.urandom(8), 0, True
