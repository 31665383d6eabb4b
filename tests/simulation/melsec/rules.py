"""The plant's rules, and two for a MELSEC port. Each rule yields (time, what is wrong).

Without these two, a request or a connection that the bridge itself made fail would pass for a fault of the PLC.
"""

import itertools

from tests.simulation import checker, spans
from tests.simulation.evidence import SLACK, Evidence, between
from tests.simulation.melsec.plant import STATE_AREA, STATE_AT, Melsec
from tests.simulation.plant import Cell


def _tells_mode(trip):
    return Cell(trip.station.name, STATE_AREA, STATE_AT) in trip.cells


class MelsecEvidence(Evidence):
    """A MELSEC tells RUN from STOP only in a read of SD203."""

    def completed_by(self, row, trip):
        """A value is known to be a running PLC's only after such a read. The link may not stand idle until then.

        Each period's poll and each FEnet client has a read of its own, which may be queued behind the others'.
        """
        if not (row.fails_on_stop and isinstance(trip.station, Melsec)):
            return trip
        rows = (each for each in self.plant.rows if each.fails_on_stop and each.source[0].station == trip.station.name)
        clients = [each for each in self.plant.clients if each.kind == "xgt" and each.station == trip.station.name]
        readers, last = len({each.setting("every", trip.sent) for each in rows}) + len(clients), trip
        for one, following in itertools.pairwise(between(self.trips[trip.station.name], trip.sent, self.stop)):
            if not readers or following.sent > one.ended + SLACK:
                return last
            if not following.confirmed or following.stopped:
                break
            if _tells_mode(following):
                readers, last = readers - 1, following
        return None

    def mode_told(self, ask):
        """The read of the value counts too, or a bridge that never asks would go unjudged."""
        asked = (each for each in self.trips[ask.client.station] if ask.sent <= each.ended <= ask.ended)
        return [*super().mode_told(ask), *filter(_tells_mode, asked)]


def nothing_is_sent_ahead(seen):
    for station in (each for each in seen.plant.stations.values() if isinstance(each, Melsec)):
        seen.counts["transactions with a MELSEC"] += len(seen.trips[station.name])
        for one, following in itertools.pairwise(seen.trips[station.name]):
            is_same_connection = not spans.touches(seen.history.outages[station.line][1:], one.sent, following.sent)
            if following.sent < one.over - SLACK and is_same_connection:
                yield following.sent, f"a request is sent before this one is answered: {one}"


def a_port_gets_one_connection(seen):
    for when, line in seen.history.second_connections:
        yield when, f"{line.name} is dialled while the bridge holds its only connection"


RULES = (*checker.RULES, nothing_is_sent_ahead, a_port_gets_one_connection)


def check(plant, history):
    return checker.hold_against(RULES, MelsecEvidence(plant, history))
