"""The parts of an ezTCP stand-in that need no I/O."""

from hypothesis import given
from hypothesis import strategies as st

from bridge.builtins.eztcp.precedence import Precedence
from bridge.builtins.eztcp.step_queue import StepQueue
from bridge.steps import Caller, constant

EVENTS = st.tuples(st.sampled_from(["pulse", "end", "write", "follow", "reset", "confirm"]), *[st.integers(0, 7)] * 2)


@given(st.lists(EVENTS, max_size=30))
def test_whatever_happens_during_a_pulse_its_end_is_pending_afterwards(events):
    outputs = Precedence(ports=7, macros=0)
    for event, values, mask in events:
        bit = 1 << mask % 3
        if event == "pulse" and not outputs.refuses_pulse(bit):
            outputs.begin_pulse(bit, bool(values & 1))
        elif event == "end" and outputs.pulsing & bit:
            outputs.end_pulse(bit)
            assert outputs.pending_returns & bit
        elif event == "write" and not outputs.refuses_write(values, mask):
            outputs.in_use = True
            outputs.written(values, mask)
        elif event == "follow":
            outputs.clear_pending(outputs.follow(values if mask else None, linked=bool(mask)))
        elif event == "reset":
            outputs.reset(values)
        elif event == "confirm":
            outputs.clear_pending(outputs.pending_mask)
        outputs.check_invariants()


def test_steps_wait_for_a_slow_one_and_then_run_in_order_without_recursion():
    queue, slow, results = StepQueue(), [], []
    queue.add(lambda caller, done: slow.append(done), Caller("slow"), results.append)
    for number in range(5000):
        queue.add(constant(b"%d" % number), Caller("quick"), results.append)
    assert results == []
    slow[0](b"slow")
    assert results == [b"slow", *(b"%d" % number for number in range(5000))] and queue.running is None
