"""Detects a line that echoes what the bridge sends, as some two-wire RS-485 adapters do. No I/O, and no clock.

An echo is dangerous because some requests are byte for byte the same as their replies: Modbus FC 5 and 6, for example.
A master would take the echo of such a write for its acknowledgement, and a server would take the echo of its
acknowledgement for a new write. Such frames prove nothing by themselves, so both detectors learn from the other frames
whether the line echoes, and apply that to the ambiguous ones.
"""

import enum

from protocols.model import Trouble

FOUND = Trouble(
    "echo", "the line echoes what the bridge sends, which is now dropped; on a serial port, set echo = true"
)
_LONGEST_ECHO_DELAY = 0.25  # An echo comes within this many seconds of the end of its frame.
_TWICE_IN_A_ROW = 2
_MOST_NOISE = 2  # A transceiver that changes direction may put this many stray bytes before the echo.


class RequestEcho:
    """The detector for a master, which shows it every frame that it sends or receives.

    It concludes that the line echoes when a request comes back and cannot be a reply, or when two requests in a row
    each come back twice (the echo, and then the acknowledgement). It concludes the opposite when a reply comes with
    neither an echo nor enough garbage before it to be a damaged one.

    Invariant: at most one copy of each request is dropped, the first.
    """

    def __init__(self) -> None:
        self.echoes = False
        self._sent = b""
        self._copies = 0  # How often the last request has come back.
        self._doubled = 0  # How many requests in a row have come back twice.
        self._garbage = 0  # How many bytes since the last request made no frame.

    def sent(self, frame: bytes) -> None:
        if self._copies < 2:
            self._doubled = 0
        self._sent, self._copies, self._garbage = frame, 0, 0

    def garbled(self, data: bytes) -> None:
        """Note bytes that made no frame. If there are enough of them, they may be a damaged echo."""
        self._garbage += len(data)

    def concerns(self, frame: bytes) -> bool:
        """Whether `is_echo` needs to see the frame. On a line that has never echoed, only a copy of ours matters."""
        return self.echoes or frame == self._sent

    def is_echo(self, frame: bytes, *, may_answer: bool) -> bool:
        """Whether to drop a received frame. `may_answer` says that it could be the awaited reply, or a late one."""
        if frame != self._sent:
            if self.echoes and may_answer and not self._copies:
                may_have_been_damaged = self._garbage > len(self._sent) // 2
                self.echoes = may_have_been_damaged
            return False
        self._copies += 1
        if self._copies == 1:
            if not may_answer:
                self.echoes = True
            return self.echoes
        if self._copies == 2:
            self._doubled += 1
        if self._doubled >= _TWICE_IN_A_ROW:
            self.echoes = True
        return False


class Echo(enum.Enum):
    """What a server knows about its line."""

    UNKNOWN = enum.auto()
    PRESENT = enum.auto()
    ABSENT = enum.auto()


# `strip` runs for each request on a serial line, and a global is read faster than an enum's attribute.
_UNKNOWN, _PRESENT, _ABSENT = Echo.UNKNOWN, Echo.PRESENT, Echo.ABSENT


class ReplyEcho:
    """The detector for a server. It works on bytes, ahead of the framer, since a reply is not framed like a request.

    After each reply it expects that reply's bytes, and what comes next decides:

        what comes                                  UNKNOWN             PRESENT                     ABSENT
        the reply, which no master would send       PRESENT, dropped    dropped                     PRESENT, dropped
        the reply, which could also be a request    dropped if sooner   dropped unless too late     kept
                                                    than a master can   for an echo
        anything else                               ABSENT              ABSENT at the second miss

    Invariant: bytes are held back only while an echo is expected.
    """

    def __init__(self, char_time: float, silence: float) -> None:
        self.state = Echo.UNKNOWN
        self.expected = b""
        self._char_time, self._silence = char_time, silence
        self._held = b""
        self._is_request = False
        self._missed = 0  # How many replies in a row have not come back.
        self._soonest = 0.0  # No master can have sent a whole request of the same length before this time.
        self._latest = 0.0  # No echo comes after this time.

    def check_invariants(self) -> None:
        assert self.expected or not self._held, "bytes are held back for an echo that is not expected"

    def sent(self, frame: bytes, now: float, *, is_request: bool) -> None:
        """Note a reply. `is_request` says that a master might send the very same bytes."""
        on_wire = len(frame) * self._char_time
        self.expected, self._is_request = frame, is_request
        self._soonest, self._latest = now + 2 * on_wire + self._silence, now + on_wire + _LONGEST_ECHO_DELAY

    def strip(self, data: bytes, came: float) -> bytes:
        """Return the received bytes without the echo. Bytes that may be the start of the echo are held back."""
        heard, self._held = self._held + data, b""
        noise, echo, rest = heard.partition(self.expected)
        echoes = self.state is _PRESENT
        if not echo and heard:
            start = heard.lstrip(b"\0\xff") if echoes else heard  # Stray bytes are all zeros or all ones.
            if self.expected.startswith(start):
                self._held = heard
                return b""
        self.expected = b""
        self._missed = 0 if echo else self._missed + 1
        if self._missed >= (_TWICE_IN_A_ROW if echoes else 1):  # A single echo may just have been damaged.
            self.state = _ABSENT
        if not echo or len(noise) > _MOST_NOISE:
            return heard
        if not self._is_request:
            self.state = _PRESENT
            return rest
        too_soon_for_a_master = self.state is _UNKNOWN and self._char_time > 0 and came < self._soonest
        in_time_for_an_echo = echoes and came < self._latest
        return rest if too_soon_for_a_master or in_time_for_an_echo else heard
