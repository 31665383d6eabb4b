"""One piece of work for a link."""

import math

import attrs

from bridge.devices.spec import DeviceSpec
from bridge.devices.unit import Unit
from bridge.steps import Caller, Done
from protocols.adapter import Exchange, Steps
from protocols.model import Fault, Read, Write


@attrs.frozen(eq=False)
class Task:
    """The part of a job that is prepared once. With neither `read` nor `write`, it is a native message."""

    device: DeviceSpec
    unit: Unit
    exchange: Exchange | None = None  # a write's exchanges come from its driver, one by one
    read: Read | None = None
    write: Write | None = None
    limit: int = 0  # how large a read may grow by sharing; 0 if it must go alone
    cached: bool = False
    writes: bool = False
    exclusive: bool = False  # it may read, change and write, so nothing else may use the link meanwhile


class Job:
    """A task, run once for one caller."""

    exchange: Exchange
    steps: Steps | None = None
    entry: "tuple[int, int, Job] | None" = None  # its place in the queue's index
    waiting = False
    begun = False  # part of it has left, so the rest must follow
    attempts = 0
    bad: Fault | None = None  # what was wrong with the reply that came, if one did
    unanswered_since = math.inf  # when an attempt was sent that met only silence
    queued = sent = due = 0.0
    epoch = generation = 0

    def __init__(self, task: Task, caller: Caller, done: Done) -> None:
        self.task = task
        self.caller = caller
        self.done = done
        self.deadline = caller.deadline
