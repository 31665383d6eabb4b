"""Whether a line hands back what the bridge sends, found out by watching it. No I/O, and no clock of its own.

Some requests equal their replies. Only the others can show an echo, or that there is none.
"""

from protocols.model import Trouble

FOUND = Trouble(
    "echo", "the line echoes what the bridge sends, which is now dropped; on a serial port, set echo = true"
)
_LONGEST_ECHO_DELAY = 0.25  # that an echo comes, after its frame has left
_TWICE_IN_A_ROW = 2


class RequestEcho:
    """A master's view. It is shown every frame that comes."""

    def __init__(self) -> None:
        self.echoes = False
        self._sent = b""
        self._copies = self._doubled = self._garbage = 0

    def sent(self, frame: bytes) -> None:
        self._doubled = self._doubled if self._copies > 1 else 0
        self._sent, self._copies, self._garbage = frame, 0, 0

    def garbled(self, data: bytes) -> None:
        """Bytes that made no frame. Enough of them may be the echo, damaged."""
        self._garbage += len(data)

    def is_echo(self, frame: bytes, *, may_answer: bool) -> bool:
        """`may_answer`: it would pass for the reply that is awaited, or for a late one."""
        if frame != self._sent:
            self.echoes &= bool(self._copies) or not may_answer or self._garbage > len(self._sent) // 2
            return False
        self._copies += 1
        if self._copies == 1:
            self.echoes |= not may_answer
            return self.echoes
        self._doubled += self._copies == 2
        self.echoes |= self._doubled >= _TWICE_IN_A_ROW
        return False


class ReplyEcho:
    """A server's view. It works on bytes, since a reply need not be framed like a request."""

    def __init__(self, char_time: float, silence: float) -> None:
        self.echoes: bool | None = None
        self.expected = b""
        self._char_time, self._silence = char_time, silence
        self._held = b""
        self._is_request = False
        self._missed = 0
        self._soonest = self._latest = 0.0

    def sent(self, frame: bytes, now: float, *, is_request: bool) -> None:
        """`is_request`: a master might send the same bytes."""
        on_wire = len(frame) * self._char_time
        self.expected, self._is_request = frame, is_request
        self._soonest, self._latest = now + 2 * on_wire + self._silence, now + on_wire + _LONGEST_ECHO_DELAY

    def strip(self, data: bytes, came: float) -> bytes:
        """What is left for the framer. Bytes that may begin the echo are held back."""
        heard, self._held = self._held + data, b""
        noise, echo, rest = heard.partition(self.expected)
        if not echo and heard and self.expected.startswith(heard.lstrip(b"\0\xff") if self.echoes else heard):
            self._held = heard
            return b""
        self.expected = b""
        self._missed = 0 if echo else self._missed + 1
        if self._missed >= (_TWICE_IN_A_ROW if self.echoes else 1):  # one echo may just have been damaged
            self.echoes = False
        if not echo or len(noise) > 2:
            return heard
        if not self._is_request:
            self.echoes = True
            return rest
        too_soon = self.echoes is None and self._char_time > 0 and came < self._soonest
        return rest if too_soon or (self.echoes and came < self._latest) else heard
