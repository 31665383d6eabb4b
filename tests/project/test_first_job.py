"""docs/first-job.md, followed against the demo's devices."""

import os
import re
import subprocess
from pathlib import Path

import trio

from tests.rig import COMMAND, ROOT, until
from tests.web.logins import PASSWORD, Visitor

PAGE = (ROOT / "docs/first-job.md").read_text()
WEB, PLANT = re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)
STEPS = re.compile(r"^\$ (?P<command>.*)\n(?P<shown>(?:(?!\$ |```).*\n)*)|type `(?P<typed>\d+)`", re.MULTILINE)
READING = r"(?<![\w.])\d+\.\d+(?![\w.])"
TALLY = r"(?<![\w.])[\d.]+(?:m?s|%)(?!\w)|(?<=  )\d+(?=  )"


def shows(shown: str, output: str, command: str) -> bool:
    """But for cuts, the widths of columns, a reading's last digits, and the counts and times of `status`."""

    def steady(text: str) -> str:
        if "status" in command:
            text = re.sub(TALLY, "N", text)
        text = re.sub(READING, lambda found: f"{float(found[0]):.1g}", text)
        return re.sub(" +", " ", text.replace("\r", "")).strip()

    parts = re.split(r"\s*\.\.\.\s*", steady(shown))
    return bool(re.fullmatch(".*".join(map(re.escape, parts)), steady(output), re.DOTALL))


async def test_the_page_can_be_followed(rig, demo_ports):
    environment = os.environ | {"PATH": f"{Path(COMMAND).parent}:{os.environ['PATH']}"}
    running: list[subprocess.Popen] = []
    plc = "127.0.0.1:2004"

    def here(text: str) -> str:
        return text.replace("127.0.0.1:2004", plc).replace("127.0.0.1:8080", f"127.0.0.1:{rig.at['web']}")

    async def start(command: str, last_words: str) -> str:
        log = rig.folder / f"log{len(running)}"
        with log.open("w") as out:
            process = subprocess.Popen(
                command.split(), stdin=subprocess.PIPE, stdout=out, stderr=out, cwd=rig.folder, env=environment
            )
        running.append(rig.closing.enter_context(process))
        rig.closing.callback(process.kill)
        await until(lambda: last_words in log.read_text() or process.poll() is not None)
        return log.read_text()

    async def once_it_shows(command: str, shown: str) -> str:
        output = ""
        with trio.move_on_after(20):
            while not shows(shown, output, command):
                done = await trio.run_process(
                    command, shell=True, capture_stdout=True, stderr=subprocess.STDOUT, cwd=rig.folder, env=environment
                )
                output = done.stdout.decode()
        return output

    for step in STEPS.finditer(PAGE):
        command = step["command"]
        if step["typed"]:
            os.write(running[0].stdin.fileno(), f"{step['typed']}\n".encode())
            continue
        if command.startswith("fieldbridge demo"):
            output = await start(command, "Ctrl-C ends.")
            (plc,) = re.findall(r"127\.0\.0\.1:\d+", output)
        elif command.startswith("fieldbridge run"):
            rig.write(here(WEB), name="plant.toml")
            output = await start(command, "ready\n")
            engineer = Visitor(rig)
            assert (await engineer.log_in("kim"))[0] == 200
            _, file = await engineer.get("/api/file?name=plant.toml")
            change = {"name": "plant.toml", "version": file["version"], "text": file["text"] + here(PLANT)}
            assert await engineer.post("/api/files/apply", {"files": [change]}) == (200, {"ok": True, "findings": []})
        elif command.startswith("fieldbridge user"):
            done = await rig.command(*command.split()[1:], stdin=PASSWORD + "\n")
            assert done.returncode == 0, done.stderr
            output = done.stdout
        else:
            output = await once_it_shows(here(command), here(step["shown"]))
        assert shows(here(step["shown"]), output, command), f"{command}\n{output}"

    devices, bridge = running
    bridge.terminate()
    await until(lambda: bridge.poll() is not None)
    assert (await rig.command("read", f"xgt://{plc}", "M100")).stdout.split() == ["M100", "0"]
    devices.terminate()
    await until(lambda: devices.poll() is not None)
    assert (devices.returncode, (rig.folder / "ttyDEMO").is_symlink()) == (0, False)


async def test_the_devices_leave_a_file_with_their_ports_name_alone(rig, demo_ports):
    (rig.folder / "ttyDEMO").write_text("mine")
    done = await rig.command("demo", "--devices", "--seconds", "0")
    assert done.returncode == 1 and "./ttyDEMO exists" in done.stderr
    assert (rig.folder / "ttyDEMO").read_text() == "mine"
