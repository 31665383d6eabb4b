"""The process as systemd sees it. `systemd/check-deb` checks the unit and the package."""

import signal
import socket
import subprocess

import trio

from tests.fakes import FakeModbus
from tests.rig import COMMAND, SCADA, STORE, device, route, together, until


async def test_it_tells_systemd_and_reloads_on_sighup(rig):
    with trio.socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        await systemd.bind(address := f"\0fieldbridge-test-{rig.at['scada']}")

        async def hear(word):
            while word not in (message := await systemd.recv(999)).decode().split("\n"):
                pass
            return message

        first = SCADA, STORE, route("scada:hr0", "store:hr0")
        process = await rig.spawn(*first, NOTIFY_SOCKET="@" + address[1:], WATCHDOG_USEC="300000")
        assert b"STATUS=1 servers" in await hear("READY=1")
        scada = await rig.connect()
        await scada.write(0, 5)
        await hear("WATCHDOG=1")
        for text in (route("scada:hr1", "store:hr0"), "nonsense"):
            rig.write(*first, text)
            process.send_signal(signal.SIGHUP)
            await hear("RELOADING=1")
            await hear("READY=1")
            assert await scada.read(0, 2) == [5, 5]
        assert "reload failed, and the old configuration stays" in process.log.read_text()
        process.terminate()
        await hear("STOPPING=1")


async def test_sigterm_lets_a_sent_write_finish(rig):
    meter = await rig.listen("meter", FakeModbus())
    meter.delay = 0.5
    process = await rig.spawn(SCADA, device("meter", timeout="9s"), route("scada", "meter"))

    async def stop():
        await until(lambda: meter.asked)
        process.terminate()

    assert await together((await rig.connect()).write(0, 5), stop()) == [None, None]
    await until(lambda: process.poll() == 0)


def test_logs_for_the_journal_have_priorities_and_no_time(tmp_path):
    (tmp_path / "f.toml").write_text('server.s = { protocol = "modbus-rtu", serial = "absent" }')
    script = 'JOURNAL_STREAM=$(stat -Lc %d:%i /proc/$$/fd/2) exec "$0" run f.toml'
    with subprocess.Popen(["sh", "-c", script, COMMAND], stderr=subprocess.PIPE, text=True, cwd=tmp_path) as process:
        lines = [process.stderr.readline() for _ in range(4)]
        process.kill()
    assert lines[0].startswith("<4>f.toml:1: no route") and {line[:3] for line in lines} == {"<4>", "<6>"}
