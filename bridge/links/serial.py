"""Serial ports: pyserial opens and configures one, and Trio waits on its descriptor."""

import errno
import fcntl
import os
import termios
import time
from contextlib import suppress

import serial
import trio

from bridge.links.connection import Connection, FileConnection, Receiver, error_text
from bridge.links.direction import RtsSwitch, enable_rs485
from bridge.links.link import DialledLink, LinkError
from bridge.links.spec import LinkSpec

_IN_USE = "another program has it open; stop that, or go through the running bridge's console"
_ADVICE = {
    errno.ENOENT: "plug the adapter in, and see its name with ls /dev/serial/by-id",
    errno.EACCES: "add this user to the port's group (sudo usermod -aG dialout USER) and log in again",
    errno.EBUSY: _IN_USE,
    errno.EAGAIN: _IN_USE,
}
_ECHO_WAIT = 0.1  # A USB adapter may hold received bytes back for this long.
_LEAD = 0.0005  # Timers wake late. So the line is declared free this much early, and `send` busy-waits for the rest.
_TIOCNXCL = 0x540D
_ADDRB = 0x20000000


class SerialConnection(FileConnection):
    """An open serial port.

    It keeps `quiet_at` at the end of the silence that must follow the last byte sent or received; its user waits for
    that before sending. With `echo = true`, it drops everything up to the end of each frame's echo. With `rts`, it
    switches the transceiver's direction around each write.
    """

    reason = "the port went away"

    def __init__(self, port: serial.Serial, spec: LinkSpec, nursery: trio.Nursery) -> None:
        super().__init__(port.fileno(), str(spec.serial), nursery)
        self._port = port
        self._spec = spec
        self._char_time, self._silence = spec.char_time, spec.silence - _LEAD
        self._echo = b""  # This is the frame whose echo is awaited.
        self._heard = b""  # These are the last bytes received while waiting for it.
        self._echo_until = 0.0
        self._sent_at = 0.0  # When the last byte written will have left the wire.
        self._rts = RtsSwitch(self.descriptor, spec.rts, spec.char_time) if spec.rts and not spec.rs485 else None

    async def pump(self, receive: Receiver) -> None:
        def hear(data: bytes) -> None:
            now = trio.current_time()
            self.quiet_at = now + self._silence
            if self._echo:
                data = self._after_echo(data, now)
                if not data:
                    self.quiet_at = max(self.quiet_at, self._sent_at + self._silence)
            receive(data)

        await super().pump(hear)

    def _after_echo(self, data: bytes, now: float) -> bytes:
        heard = self._heard + data
        _, echo, rest = heard.partition(self._echo)
        if not echo and now < self._echo_until:
            self._heard = heard[-len(self._echo) :]
            return b""
        # If the echo has not come in time, it was damaged. What came in its place is dropped, since part of that could
        # be taken for a reply.
        self._echo = self._heard = b""
        return rest if echo else data

    def send(self, data: bytes) -> None:
        end = time.perf_counter() + min(self.quiet_at + _LEAD - trio.current_time(), _LEAD)
        while time.perf_counter() < end:
            pass
        super().send(data)
        now = trio.current_time()
        line_is_busy = self.quiet_at > now
        starts_at = max(now, self._sent_at) if line_is_busy else now
        self._sent_at = starts_at + len(data) * self._char_time
        self.quiet_at = self._sent_at + self._silence
        if self._spec.echo:
            self._echo, self._heard, self._echo_until = data, b"", self._sent_at + _ECHO_WAIT

    def _write(self, data: bytes | bytearray) -> int:
        if not self._rts:
            return super()._write(data)
        try:
            self._rts.assert_rts()
        except OSError as error:
            self.close(f"cannot switch RTS: {error_text(error)}")
            return 0
        written = super()._write(data)
        self._rts.wrote(written, more=written < len(data))
        return written

    def retract(self) -> None:
        with suppress(OSError):
            if not self.closed and (self._backlog or self._port.out_waiting):
                self.close("the port does not send; check the flow control")

    def _close_file(self) -> None:
        if self._rts:
            self._rts.close()
        _close(self._port)


def _close(port: serial.Serial) -> None:
    with suppress(OSError, termios.error):
        if port.out_waiting:  # Otherwise closing would wait up to 30 s for a port that cannot send.
            termios.tcflush(port, termios.TCOFLUSH)
        fcntl.ioctl(port, _TIOCNXCL)
    with suppress(OSError):
        port.close()


def _make_raw(port: serial.Serial, *, checks_parity: bool) -> None:
    """Make the port pass every byte as it is, whatever its last user left set.

    pyserial clears only the flags that it knows. Among the others, BRKINT flushes both queues at a break on the line,
    and IGNPAR drops a damaged character. So the input, output and local flags are replaced whole.
    """
    _, _, control, _, input_speed, output_speed, characters = termios.tcgetattr(port)
    # pyserial sends parity but does not check it. With INPCK alone a character that fails the check reads as 0, so its
    # frame keeps its length and fails its checksum.
    input_flags = termios.INPCK if checks_parity else 0
    control &= ~(termios.CIBAUD | _ADDRB)  # These give the receiver a speed of its own, and add an address bit.
    characters[termios.VMIN] = 1  # At 0, as pyserial leaves it, an idle read looks like the end of the file.
    termios.tcsetattr(port, termios.TCSANOW, [input_flags, 0, control, 0, input_speed, output_speed, characters])


def _open(spec: LinkSpec) -> serial.Serial:
    data, parity, stop = tuple(spec.format)
    if os.path.realpath(str(spec.serial)).startswith("/dev/pts/"):
        # A pseudo-terminal has neither setting, and newer C libraries report other values as an error.
        data, parity = "8", "N"
    port = serial.Serial(None, spec.baud, int(data), parity, int(stop), rtscts=spec.rtscts, exclusive=True)
    port.port = spec.serial
    if spec.rts or spec.rs485:  # Opening a port sets RTS, which must not switch the transmitter on.
        port.rts = spec.rts == "low"
    port.open()
    try:
        if spec.rs485:
            enable_rs485(port.fileno(), spec.rts)
        fcntl.ioctl(port, termios.TIOCEXCL)
        _make_raw(port, checks_parity=spec.format[1] != "N")
    except BaseException:
        port.close()
        raise
    with suppress(OSError, ValueError):
        port.set_low_latency_mode(True)
    return port


class SerialLink(DialledLink):
    async def check_opens(self) -> None:
        _close(await self._open_port())

    async def open(self, nursery: trio.Nursery) -> Connection:
        return SerialConnection(await self._open_port(), self.spec, nursery)

    async def _open_port(self) -> serial.Serial:
        try:
            return await trio.to_thread.run_sync(_open, self.spec)
        except (OSError, ValueError, termios.error) as error:
            number = getattr(error, "errno", None)
            why = os.strerror(number).lower() if number else error_text(error)
            advice = _ADVICE.get(number or 0, "check that it is a serial port, and that it supports these settings")
            raise LinkError(f"cannot open {self.spec.serial} ({why}); {advice}") from None
