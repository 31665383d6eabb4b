"""Sets the counts of the snapshot back to zero. States stay, and so does all that the bridge has learned."""

from bridge.daemon.runtime import Bridge
from bridge.loop.pacing import SharedPace


async def zero_counters(bridge: Bridge) -> None:
    pace = SharedPace()
    for server in list(bridge.servers.values()):
        server.health.zero()
        server.turned_away = 0
        for route in list(server.router.routes):
            await pace()
            route.clamped = 0
    for channel in list(bridge.channels.values()):
        await pace()
        channel.zero_counters()
    for transfer in list(bridge.transfers.values()):
        await pace()
        transfer.health.zero()
        transfer.clamped = transfer.skipped = 0
    for poll in bridge.polling.polls.values():
        poll.skipped = 0
    for copy in bridge.triggered.values():
        copy.clamped = dict.fromkeys(copy.clamped, 0)
    for handshake in bridge.handshakes.running.values():
        handshake.health.zero()
        handshake.confirmed = handshake.failed = 0
