"""How long a stop waits on its way from a PLC to a drive, while devices lose power and the file is reloaded.

It runs the installed command ($FIELDBRIDGE, or the one beside this Python) with stock link settings, and judges it from
the devices' memories alone. The exit status is 1 for a wrong value, a false start, or a stop that never arrived.
"""

import argparse
import os
import random
import signal
import socket
import statistics
import struct
import subprocess
import sys
import tempfile
import tty
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import trio

from benchmarks import stop_plant as plant
from benchmarks.stop_plant import DRIVE, METERS, REGISTERS, RUN, STOP, File, Line, Plc
from tests.wire import Failed, Peer

FAILED_TRANSACTION = plant.TIMEOUT + plant.GUARD + 8 * plant.CHARACTER  # T
BOUND = plant.PERIOD + 2 * FAILED_TRANSACTION
GIVE_UP = 120  # seconds, for a stop
AT_RANDOM, IN_RELOAD, JUST_BACK, WHILE_OFF = OCCASIONS = (
    "at a random moment",
    "during a reload",
    "just after the drive is back",
    "while the drive has no power",
)


class Stop(NamedTuple):
    occasion: str
    wait: float
    arrived: bool


async def until(condition: Callable[[], object], seconds: float) -> bool:
    with trio.move_on_after(seconds):
        while not condition():
            await trio.sleep(0.01)
        return True
    return False


class Trial:
    def __init__(self, folder: Path, seed: int) -> None:
        self.stops: list[Stop] = []
        self.counts: Counter[str] = Counter()
        self.wrong: list[str] = []
        self._path, self._log, self._seed = folder / "bridge.toml", folder / "log", seed
        self._plc = Plc()
        self._plc.put("D", plant.COMMAND_WORD, STOP)
        self.line = Line(self._plc, self._chance("line"))
        self._reloading = trio.Lock()

    def _chance(self, purpose: str) -> random.Random:
        return random.Random(f"{self._seed} {purpose}")

    async def run(self, seconds: float) -> None:
        with ExitStack() as closing:
            async with trio.open_nursery() as nursery:
                await self._start(nursery, closing)
                for task in (self._cut_meters, self._reload_now_and_then, self._watch_as_scada):
                    nursery.start_soon(task)
                await self._give_stops(trio.current_time() + seconds)
                nursery.cancel_scope.cancel()

    async def _start(self, nursery: trio.Nursery, closing: ExitStack) -> None:
        master, slave = os.openpty()
        tty.setraw(slave)
        closing.callback(os.close, slave)
        closing.callback((stream := trio.lowlevel.FdStream(master)).close)
        nursery.start_soon(self.line.serve, Peer(stream))
        (listener,) = await trio.open_tcp_listeners(0, host="127.0.0.1")
        nursery.start_soon(trio.serve_listeners, self._plc.serve, [listener])
        with socket.create_server(("127.0.0.1", 0)) as free:
            self._file = File(os.ttyname(slave), listener.socket.getsockname()[1], free.getsockname()[1])
        self._path.write_text(self._file.text())
        command = os.environ.get("FIELDBRIDGE") or Path(sys.executable).with_name("fieldbridge")
        environment = os.environ | {"RUNTIME_DIRECTORY": str(self._path.parent)}
        with self._log.open("w") as log:
            self._bridge = subprocess.Popen([command, "run", self._path], stderr=log, env=environment)
        closing.callback(self._bridge.wait)
        closing.callback(self._bridge.kill)
        await self._logged("ready\n", 1)

    async def _logged(self, words: str, times: int) -> None:
        def has_come() -> bool:
            return self._log.read_text().count(words) >= times

        await until(lambda: has_come() or self._bridge.poll() is not None, GIVE_UP)
        if not has_come():
            raise RuntimeError(f"the bridge never logged {words.strip()!r}:\n{self._log.read_text()[-2000:]}")

    async def _cut_meters(self) -> None:
        chance = self._chance("meters")
        while True:
            await trio.sleep(chance.uniform(2, 8))
            dead = set(chance.sample(METERS, chance.choice((1, 2, 6, 6, 9, 12))))
            self.line.powered -= dead
            self.counts["meter outages"] += 1
            self.counts["most meters dead"] = max(self.counts["most meters dead"], len(dead))
            await trio.sleep(chance.uniform(10, 30))
            self.line.powered |= dead

    async def _reload(self, chance: random.Random, task_status: trio.TaskStatus = trio.TASK_STATUS_IGNORED) -> None:
        """It counts as started once the signal is sent."""
        file = self._file
        edits = file.edit_comments, file.edit_meter_period, file.edit_command_period, file.add_or_remove_meter
        async with self._reloading:
            chance.choice(edits)()
            self._path.write_text(file.text())
            self._bridge.send_signal(signal.SIGHUP)
            self.counts["reloads"] += 1
            task_status.started()
            await self._logged("reload done", self.counts["reloads"])

    async def _reload_now_and_then(self) -> None:
        chance = self._chance("reloads")
        while True:
            await trio.sleep(chance.uniform(10, 30))
            await self._reload(chance)

    async def _give_stops(self, end: float) -> None:
        chance, occasions = self._chance("stops"), []
        async with trio.open_nursery() as reloads:
            while trio.current_time() < end or not self.stops:
                self._plc.put("D", plant.COMMAND_WORD, RUN)
                patience = max(end - trio.current_time(), 0) if self.stops else GIVE_UP
                if not await until(lambda: self.line.command == RUN, patience):
                    break
                await trio.sleep(chance.uniform(0.2, 1.5))
                occasions = occasions or chance.sample([AT_RANDOM, *OCCASIONS], 1 + len(OCCASIONS))
                self.stops.append(await self._give_stop(occasions.pop(), chance, reloads))
                await trio.sleep(chance.uniform(0.2, 1))
            reloads.cancel_scope.cancel()

    async def _give_stop(self, occasion: str, chance: random.Random, reloads: trio.Nursery) -> Stop:
        line = self.line
        if occasion == IN_RELOAD:
            await reloads.start(self._reload, chance)
            await trio.sleep(chance.uniform(0, 0.1))
        elif occasion in (JUST_BACK, WHILE_OFF):
            line.powered.remove(DRIVE)
            self.counts["drive outages"] += 1
            await trio.sleep(chance.uniform(2, 8))
        if occasion == JUST_BACK:
            line.powered.add(DRIVE)
            await trio.sleep(chance.uniform(0, 0.3))
        self._plc.put("D", plant.COMMAND_WORD, STOP)
        if occasion == WHILE_OFF:
            await trio.sleep(chance.uniform(0.2, 4))
            line.powered.add(DRIVE)
        began = trio.current_time()
        arrived = await until(lambda: line.command == STOP, GIVE_UP)
        return Stop(occasion, line.commanded_at - began if arrived else GIVE_UP, arrived)

    async def _watch_as_scada(self) -> None:
        """It reads each meter in turn, both itself and its copy in the PLC."""
        started = trio.current_time() - GIVE_UP  # no copy is older than the bridge
        async with await trio.open_tcp_stream("127.0.0.1", self._file.scada) as stream:
            scada = Peer(stream)
            while True:
                for unit in METERS:
                    first, sent = plant.STRIDE * (unit - 1), trio.current_time()
                    self.judge(await scada.read(first, 2 * len(REGISTERS)), unit, sent, is_copy=False)
                    copy = await scada.read(plant.FIRST_COPY + first, 2 * len(REGISTERS))
                    self.judge(copy, unit, started, is_copy=True)
                    await trio.sleep(0.5)

    def judge(self, words: list[int] | Failed, unit: int, since: float, *, is_copy: bool) -> None:
        if isinstance(words, Failed):
            self.counts["errors"] += 1
            return
        self.counts["answers"] += 1
        # A PLC has the low word of a float first, and holds 0 until the first copy.
        order = "<" if is_copy else ">"
        values = struct.unpack(f"{order}{len(REGISTERS)}f", struct.pack(f"{order}{len(words)}H", *words))
        for register, value in zip(REGISTERS, values, strict=True):
            if not (is_copy and value == 0) and not plant.is_reading(value, unit, register, since, trio.current_time()):
                self.wrong.append(f"{value} for ir{register} of meter {unit}{' in the PLC' if is_copy else ''}")


def _row(label: str, stops: list[Stop]) -> str:
    waits = [each.wait for each in stops]
    median, longest, late = statistics.median(waits), max(waits), sum(wait > BOUND for wait in waits)
    return f"{label:30}{len(waits):6}{median:9.2f} s{longest:9.2f} s{longest / BOUND:17.2f}{late:12}"


def report(trial: Trial) -> int:
    """Prints the figures, and gives the exit status."""
    counts, stops = trial.counts, trial.stops
    print(f"The bound is period + 2T = {plant.PERIOD} s + 2 x {FAILED_TRANSACTION:.2f} s = {BOUND:.2f} s.")
    print(f"{'stop given':30}{'stops':>6}{'median':>11}{'longest':>11}{'longest / bound':>17}{'over bound':>12}")
    for occasion in OCCASIONS:
        if given := [each for each in stops if each.occasion == occasion]:
            print(_row(occasion, given))
    print(_row("all", stops) if stops else "No stop was given: the drive never got its run command.")
    lost = sum(not each.arrived for each in stops)
    print(f"Stops that had not arrived after {GIVE_UP} s: {lost}. Starts against a stop: {trial.line.false_starts}.")
    print(
        f"Meter outages: {counts['meter outages']}, of up to {counts['most meters dead']} meters. "
        f"Drive outages: {counts['drive outages']}. Reloads: {counts['reloads']}."
    )
    print(f"The SCADA got {counts['answers']} answers and {counts['errors']} errors. Wrong values: {len(trial.wrong)}.")
    for each in trial.wrong[:5]:
        print(f"  {each}")
    return int(bool(lost or trial.wrong or trial.line.false_starts or not stops or not counts["answers"]))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=180, help="for how long stops are given")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        trial = Trial(Path(folder), options.seed)
        trio.run(trial.run, options.seconds)
    return report(trial)


if __name__ == "__main__":
    sys.exit(main())
