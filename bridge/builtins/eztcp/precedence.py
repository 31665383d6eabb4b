"""Who decides each output. No I/O and no clock; every number is a set of ports, or their values, one bit each.

Highest first:

1. A macro. Nothing else changes its output.
2. A pulse, for its time. The slaves and a reset only change what the output returns to. A client that may write the
   output can call the pulse off.
3. The slaves, while all of them answer. A client's write that would change an output is refused.
4. A client's write.
5. The reset, once no client and no slave is left.

A pulse's return and a reset are pending until the outputs' device confirms them, or a later write takes their place.
"""

import attrs


def _merge(old: int, new: int, mask: int) -> int:
    return old & ~mask | new & mask


@attrs.define
class Precedence:
    """Invariant: an output that is pulsing has its return recorded, so that no pulse can be left on."""

    ports: int
    macros: int  # the outputs that follow a macro
    macro_values: int | None = None  # None until they are written
    slave_values: int | None = None  # None unless every slave answers
    slave_linked: bool = False  # whether any slave answers
    in_use: bool = False  # whether a client or a slave has been there since the last reset
    pulsing: int = 0
    _pulse_values: int = 0
    _resting: int = 0  # what each output returns to after a pulse, or is reset to
    _awaiting_return: int = 0
    _awaiting_reset: int = 0

    def check_invariants(self) -> None:
        assert not self.pulsing & ~self._awaiting_return, "a pulse would never end"

    @property
    def free(self) -> int:
        return self.ports & ~self.macros

    @property
    def pending_mask(self) -> int:
        """The outputs that have yet to be written, to end a pulse or to reset them."""
        return (self._awaiting_return | self._awaiting_reset) & self.free & ~self.pulsing

    @property
    def pending(self) -> tuple[int, int]:
        """The values that those outputs are to get, and their mask."""
        return self._resting, self.pending_mask

    @property
    def pending_returns(self) -> int:
        return self.pending_mask & self._awaiting_return

    def clear_pending(self, mask: int) -> None:
        self._awaiting_return &= ~mask
        self._awaiting_reset &= ~mask

    def refuses_write(self, values: int, mask: int) -> str | None:
        # A wider write may pass over a macro output, as long as it asks for what the output holds anyway.
        macros = mask & self.macros
        if macros and (macros == mask or self.macro_values is None or (values ^ self.macro_values) & macros):
            return "follows a macro"
        if self.slave_values is not None:
            held = _merge(self.slave_values, self._pulse_values, self.pulsing)
            if (values ^ held) & mask & self.free:
                return "follows the slaves"
        return None

    def written(self, values: int, mask: int) -> None:
        """A client's write has been confirmed."""
        # A register that was read, changed and written back repeats a pulse's value, and must not make it last.
        if mask.bit_count() > 1 or self.slave_values is not None:
            repeats_pulse = self.pulsing & ~(values ^ self._pulse_values)
            mask &= ~repeats_pulse
        self.pulsing &= ~mask
        self.clear_pending(mask)

    def refuses_pulse(self, bit: int) -> str | None:
        if bit & self.macros:
            return "follows a macro"
        if bit & self.pulsing:
            return "is pulsing already"
        return "has yet to return from a pulse, or to be reset" if bit & self.pending_mask else None

    def begin_pulse(self, bit: int, value: bool) -> None:
        self.pulsing |= bit
        self._awaiting_return |= bit
        self._pulse_values = _merge(self._pulse_values, bit if value else 0, bit)
        self._resting = _merge(self._resting, 0 if value else bit, bit)

    def end_pulse(self, bit: int) -> None:
        self.pulsing &= ~bit

    def follow(self, values: int | None, *, linked: bool) -> int:
        """Take a poll's outcome. Returns the outputs that are to get `values` now."""
        self.slave_values, self.slave_linked = values, linked
        self.in_use |= linked
        if values is None:  # a guess at a missing slave's inputs could switch an output
            return 0
        self._resting = values
        return self.free & ~self.pulsing

    def reset(self, initial: int) -> None:
        """No client is left."""
        if self.in_use and not self.slave_linked:
            self._resting, self._awaiting_reset = initial, self.free
            self.in_use = False
