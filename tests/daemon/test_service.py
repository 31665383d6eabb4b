"""The process as systemd sees it. `systemd/check-deb` checks the unit and the package."""

import signal
import socket
import subprocess

import pytest
import trio

from tests.fakes import FakeModbus
from tests.rig import COMMAND, SCADA, STORE, device, route, server, together, until


async def test_it_tells_systemd_and_reloads_on_sighup(rig):
    with trio.socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        await systemd.bind(address := f"\0fieldbridge-test-{rig.at['scada']}")

        async def hear(word):
            while word not in (message := await systemd.recv(999)).decode().split("\n"):
                pass
            return message

        first = SCADA, STORE, route("scada:hr0", "store:hr0")
        process = await rig.spawn(*first, NOTIFY_SOCKET="@" + address[1:], WATCHDOG_USEC="300000")
        assert b"STATUS=servers: 1" in await hear("READY=1")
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


@pytest.mark.parametrize("command", ["run", "check --quiet"])
def test_a_bad_file_is_an_error_in_the_journal(tmp_path, command):
    (tmp_path / "f.toml").write_text("nonsense")
    script = f'JOURNAL_STREAM=$(stat -Lc %d:%i /proc/$$/fd/2) exec "$0" {command} f.toml'
    done = subprocess.run(["sh", "-c", script, COMMAND], capture_output=True, text=True, cwd=tmp_path, check=False)
    assert done.returncode == 2 and done.stderr.startswith("<3>f.toml:1: ")


async def test_a_server_waits_for_its_interface_and_follows_it(rig, monkeypatch):
    index = None

    def look_up(name):
        if not index:
            raise OSError("no interface with this name")
        return index

    monkeypatch.setattr(socket, "if_nametoindex", look_up)
    monkeypatch.setattr("bridge.links.listen._INTERFACE_POLL", 0.01)
    routes = route("scada", "store"), route("radio", "store")
    bridge = await rig.start(SCADA, STORE, server("radio", interface="lo"), *routes)
    radio = bridge.servers["radio"]
    await (await rig.connect()).write(0, 5)
    for plugged_in in (7, 8):
        index = None
        await until(lambda: radio.health.state == "down")
        assert "no network interface lo" in radio.health.last_error
        with pytest.raises(OSError, match="connect"):
            await rig.connect("radio")
        index = plugged_in
        await until(lambda: radio.health.state == "up")
        assert await (await rig.connect("radio")).read(0, 1) == [5]
