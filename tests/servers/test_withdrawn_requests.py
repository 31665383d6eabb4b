"""A client that counts its replies must get none after a request of its own was withdrawn."""

import trio

from tests.fakes import FakeModbus
from tests.rig import device, route, server
from tests.soak import melsec


def _read(word):
    return melsec.request(melsec.READ, False, melsec.device(melsec.D, word) + b"\1\0")


async def test_no_3e_reply_takes_the_place_of_a_withdrawn_request(rig):
    slow = FakeModbus()
    await rig.listen("slow", slow)
    await rig.start(
        server("got", "melsec", cpu="q"),
        device("slow", "modbus-tcp"),
        '[device.quick]\nbuiltin = "memory"\n',
        route("got:D0", "slow:hr0", 1000),
        route("got:D2000", "quick:hr0", 1),
    )
    client = await rig.connect("got")
    await client.send(_read(0))
    await melsec.take(client)
    slow.delay = 0.2
    await client.send(_read(1) + _read(900) + _read(2000))
    await trio.sleep(0.05)
    await client.stream.send_eof()  # The read of D900 has not left yet, and that of D2000 is done.
    assert (await melsec.take(client))[1] == b"\0\0" + slow.words[1].to_bytes(2, "little")
    assert not client.buffer and not await client.stream.receive_some()
