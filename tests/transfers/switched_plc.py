"""A PLC whose replies say RUN or STOP."""

from tests.fakes import FakePlc
from tests.wire import ID, hx

RUN, STOP = "0401", "1502"  # as captured from an XGK-CPUE and an XGI-CPUUN


def with_info(frame, info):
    head = hx(ID) + hx(info) + frame[12:19]
    return head + bytes([sum(head) & 0xFF]) + frame[20:]


class SwitchedPlc(FakePlc):
    info = STOP

    async def answer(self, peer):
        return with_info(await super().answer(peer), self.info)
