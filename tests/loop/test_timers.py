"""Alarms, and the queue of timers behind them."""

import trio

from bridge.loop.timers import Alarm, _timer_queue


async def test_an_alarm_fires_once_at_the_earliest_time_asked_for(nursery, autojump_clock):
    fired, start = [], trio.current_time()
    alarm = Alarm(nursery, lambda: fired.append(trio.current_time() - start))
    for seconds in (*range(1000, 4, -1), 50):  # So many are cancelled that the heap is rebuilt.
        alarm.by(start + seconds)
        _timer_queue().check_invariants()
    await trio.sleep(2000)
    _timer_queue().check_invariants()
    assert fired == [5]


async def test_a_closed_alarm_cannot_be_set_again(nursery, autojump_clock):
    fired = []
    alarm = Alarm(nursery, lambda: fired.append(True))
    alarm.by(trio.current_time() + 2)
    alarm.close()
    alarm.by(trio.current_time() + 1)
    await trio.sleep(3)
    assert not fired
