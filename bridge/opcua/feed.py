"""Keeps one server process's nodes and values in step with the plan and the point store."""

import itertools
import time
from collections.abc import Iterable

import attrs
import trio

from bridge.opcua import mapping
from bridge.opcua.intake import Intake, Source
from bridge.opcua.messages import PING_PERIOD, Define, Listen, Ping, Remove, Status, Value, Values, Variable
from bridge.opcua.plan import Plan, composed, node_id
from bridge.opcua.process import ServerProcess
from bridge.points.reading import Quality, Reading
from bridge.points.spec import SubscriptionSpec
from bridge.points.store import PointStore
from bridge.transfers.spec import without_labels
from bridge.values.points import Point

# The points that are handled before the bridge's other work gets a turn. They take about a millisecond.
_SLICE = 120
_WAITING = None, Status.BadWaitingForInitialData


@attrs.define(eq=False)
class Node:
    device: str
    machine: object
    point: Point
    variable: Variable
    shown: tuple[Value | None, Status] | None = _WAITING  # What the server has. It is None if that is not known.

    def means_the_same_as(self, other: "Node") -> bool:
        if self.machine != other.machine:
            return False
        return self.point == other.point or without_labels(self.point) == without_labels(other.point)


class Feed:
    """Invariant: the server has been sent each node's variable and its `shown`, and is sent only what differs.

    One task does all the sending, the pings too. So if the values stop for any reason, the pings stop with them, and
    the server makes its values Bad.
    """

    def __init__(self, store: PointStore, intake: Intake, process: ServerProcess) -> None:
        self.nodes: dict[int, Node] = {}  # By handle.
        self._store, self._intake, self._process = store, intake, process
        self._plan: Plan | None = None
        self._handles = itertools.count(1)
        self._of_source: dict[Source, list[Node]] = {}  # In the order of the source's points.
        self._must_resend = True
        self._next_ping = self._next_check = 0.0

    def resend(self) -> None:
        """The server has dropped its values."""
        self._must_resend = True
        self._intake.changed.notify_all()

    async def run(self) -> None:
        intake = self._intake
        await self._define()
        await self._catch_up()
        self._process.send(Listen())
        while True:
            with trio.move_on_at(min(self._next_ping, self._next_check)):
                await intake.changed.wait_for(self._has_work)
            await self._catch_up()

    def _has_work(self) -> bool:
        return bool(self._intake.waiting) or self._must_resend or self._plan is not self._intake.plan

    async def _catch_up(self) -> None:
        intake = self._intake
        await self._pause()
        if self._plan is not intake.plan:
            await self._define()
        if self._must_resend:
            await self._rewind()
        for source in list(intake.waiting):
            if source in self._of_source:  # Any other is of a reload that has come since `_define`.
                intake.waiting.pop(source, None)
                await self._send_rounds(source)
        if trio.current_time() >= self._next_check:
            await self._check_staleness()
        self._process.flush()

    async def _pause(self) -> None:
        await self._process.room()
        if (now := trio.current_time()) >= self._next_ping:
            self._next_ping = now + PING_PERIOD
            self._process.send(Ping())

    # Nodes

    async def _define(self) -> None:
        plan, sources = self._intake.plan, list(self._intake.sources.items())
        old = {node.variable.node_id: node for node in self.nodes.values()}
        await self._remove_all_but(old, [spec for spec, _ in sources])
        self._of_source = {}
        for spec, source in sources:
            nodes = self._of_source[source] = []
            for at in range(0, len(spec.points), _SLICE):
                nodes += self._define_some(plan, spec, spec.points[at : at + _SLICE], old)
                await self._pause()
        self._plan = plan

    async def _remove_all_but(self, nodes: dict[str, Node], specs: list[SubscriptionSpec]) -> None:
        """This comes before any node is added, since a new folder or variable may take an old one's node id."""
        unwanted = dict(nodes)
        for spec in specs if nodes else ():
            for at in range(0, len(spec.points), 10 * _SLICE):
                for point in spec.points[at : at + 10 * _SLICE]:
                    node = nodes.get(node_id(spec.device, point.name))
                    if node and node.device == spec.device:
                        del unwanted[node.variable.node_id]
                await self._pause()
        for id, node in unwanted.items():
            del nodes[id], self.nodes[node.variable.handle]
        if unwanted:
            self._process.send(Remove(tuple(node.variable.handle for node in unwanted.values())))

    def _define_some(
        self, plan: Plan, spec: SubscriptionSpec, points: Iterable[Point], old: dict[str, Node]
    ) -> list[Node]:
        nodes, changed, outdated = [], [], []
        for point in points:
            before = old.get(id := node_id(spec.device, point.name))
            variable = Variable(
                handle=before.variable.handle if before else next(self._handles),
                node_id=id,
                device=composed(spec.device),
                name=composed(point.name),
                data_type=mapping.data_type(point),
                every=spec.every,
                writable=plan.may_write(spec.device, point),
                unit=point.unit,
                comment=point.comment,
                states=mapping.states(point),
            )
            node = self.nodes[variable.handle] = Node(spec.device, plan.machines[spec.device], point, variable)
            nodes.append(node)
            if not before or before.variable != variable:
                changed.append(variable)
            if before and before.means_the_same_as(node):
                node.shown = before.shown
            elif before:  # Its value was read from another machine or address, or by another scale.
                outdated.append(variable.handle)
        if changed:
            self._process.send(Define(tuple(changed)))
        if outdated:
            self._process.send(Values(time.time(), [(handle, *_WAITING) for handle in outdated]))
        return nodes

    # Values

    async def _rewind(self) -> None:
        self._must_resend = False
        for source, nodes in self._of_source.items():
            for node in nodes:
                if node.shown and node.shown[1] is Status.Good:
                    node.shown = None
            source.rewind()
            await self._pause()

    async def _send_rounds(self, source: Source) -> None:
        nodes = self._of_source[source]
        for _ in range(len(source.rounds)):
            round, expires = source.rounds.popleft()
            if trio.current_time() >= expires:
                continue
            changes, source.shown = round.changes_since(source.shown), round
            while some := [(nodes[at], reading) for at, reading in itertools.islice(changes, _SLICE)]:
                self._send_values(some)
                await self._pause()
                if trio.current_time() >= expires:  # The server or the bridge has stalled, and the rest is too old.
                    source.rewind()
                    return

    async def _check_staleness(self) -> None:
        """While a source has no fresh round, as on an overloaded line, the store judges its points one by one."""
        now = trio.current_time()
        self._next_check = now + PING_PERIOD
        for source, nodes in self._of_source.items():
            if source.expires > now:
                self._next_check = min(self._next_check, source.expires)
                continue
            source.shown = None
            for at in range(0, len(nodes), _SLICE):
                if self._plan is not self._intake.plan:  # The store's points may no longer be those of the nodes.
                    self._next_check = now
                    return
                self._send_values([(node, self._latest(node)) for node in nodes[at : at + _SLICE]])
                await self._pause()

    def _latest(self, node: Node) -> Reading:
        reading = self._store.latest(node.device, node.point.name)
        # Just after a reload, the store may still have the value of the point as it was.
        return reading if reading.point == node.point else Reading(node.point, None, Quality.WAITING, None)

    def _send_values(self, readings: list[tuple[Node, Reading]]) -> None:
        by_time: dict[float | None, list[tuple[int, Value | None, Status]]] = {}
        for node, reading in readings:
            shown = value, status = mapping.value_and_status(reading)
            if shown != node.shown:
                node.shown = shown
                source_time = None if value is None else reading.source_time
                by_time.setdefault(source_time, []).append((node.variable.handle, value, status))
        for source_time, changes in by_time.items():
            self._process.queue(Values(source_time or time.time(), changes))
