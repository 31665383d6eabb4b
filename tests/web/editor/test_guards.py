"""What the editor may not reach, show or set."""

import logging
import os
from pathlib import Path
from urllib.parse import quote

import attrs
import pytest

from bridge.builtins.eztcp.device import EzTcpBuiltin
from bridge.files.problems import Problems, Section
from bridge.transfers.spec import TransferKeys
from bridge.web.editor import keys
from bridge.web.editor.folder import Folder
from bridge.web.editor.secrets import HiddenText
from bridge.web.settings import WebSpec
from protocols import options
from tests.rig import ROOT, device, server, table
from tests.web.editor.editing import POINTS, editing, new_file

PRIVATE = "name,address\ns3cret,s3cret\n"
MQTT = table(
    "[mqtt]", connect="127.0.0.1:$broker", prefix="p", username="u", password_file="pw.csv", spool="spool/s.db"
)
LOGIN = 'on_connect = [{ to = "hr9", values = [\n  31337,\n] }]\n'


@pytest.fixture
def outside(tmp_path_factory):
    (path := tmp_path_factory.mktemp("outside") / "far.csv").write_text(PRIVATE)
    return path


async def test_no_name_reaches_a_file_outside_or_a_secret(rig, outside, caplog):
    (rig.folder / "link.csv").symlink_to(outside)
    (rig.folder / "linked").symlink_to(outside.parent)
    os.link(outside, rig.folder / "hard.csv")
    os.mkfifo(rig.folder / "pipe.csv")
    rig.write("s3cret\n", name="pw.csv")
    rig.write("-----BEGIN PRIVATE KEY-----\ns3cret\n", name="key.csv")
    for name in ("notes.txt", ".hidden.csv", "passwords.csv"):
        rig.write(PRIVATE, name=name)
    page = await editing(rig, MQTT)
    names = [str(outside), os.path.relpath(outside, rig.folder), "link.csv", "linked/far.csv", "hard.csv", "pipe.csv"]
    names += ["pw.csv", "key.csv", "notes.txt", ".hidden.csv", "passwords.csv", "users", "./pw.csv", "pw.csv/"]
    config = await page.open()
    for name in names:
        status, answer = await page.visitor.get(f"/api/file?name={quote(name)}")
        said = str(answer) + await page.refusal(new_file(name))
        said += await page.refusal(config | {"text": config["text"].replace("points.csv", name)})
        said += await page.refusal(config | {"text": f'routes = "{name}"\n' + config["text"]})
        assert status == 404 and "s3cret" not in said and "argon2" not in said and "header" not in said, name
    odd = ["", "a\0.csv", "a\n.csv", "a\\b.csv", "x" * 300 + ".csv", "no/a.csv", "a.py", "linked/new.csv", "../a.csv"]
    for name in odd:
        await page.refusal(new_file(name))
    await page.refusal(config | {"text": config["text"].replace("points.csv", "bridge.toml")})
    assert [each["name"] for each in (await page.visitor.get("/api/files"))[1]["files"]] == [
        "bridge.toml",
        "points.csv",
    ]
    assert outside.read_text() == PRIVATE and os.listdir(outside.parent) == ["far.csv"] and "s3cret" not in caplog.text
    assert "could then read it" in await page.refusal(await page.edited("password_file = 'pw.csv'", ""))
    assert "password elsewhere" in await page.refusal(await page.edited("$broker", "$other"))


async def test_keys_that_name_paths_may_stay_but_not_be_set(rig, outside):
    outside.write_text(POINTS)
    tls, _ = rig.certificates()
    rig.pty("line")
    page = await editing(rig, table("[device.far]", builtin="memory", points=str(outside)))
    mqtt = {"connect": "127.0.0.1:$broker", "prefix": "p"}
    smh250 = server("scada") + table("[smh250]", mode="ethernet-modbus", modbus="scada")
    for key, added in [
        ("socket", table("[console]", socket=str(outside.with_name("socket")))),
        ("socket", table("[console]", socket="users")),
        ("spool", table("[mqtt]", **mqtt, spool="../spool.db")),
        ("spool", table("[mqtt]", **mqtt, spool="own.pem")),
        ("password_file", table("[mqtt]", **mqtt, username="u", password_file="users")),
        ("tls_ca", device("a", tls_ca=str(outside))),
        ("tls_ca", device("a", tls_ca="users")),
        ("profile", device("a", profile=str(outside.with_name("other.csv")))),
        ("serial", table("[device.a]", protocol="modbus-rtu", serial=str(outside))),
        ("serial", table("[device.a]", protocol="modbus-rtu", serial="/dev/null")),
        ("serial", table("[console]", serial="users")),
        ("inputs", smh250 + 'inputs = ["./users"]\n'),
        ("network", smh250 + '[smh250.network]\nip = "192.0.2.9/24"\n'),
        ("users_file", table("[opcua]", users_file="users")),
        ("trusted", table("[opcua]", trusted=".")),
    ]:
        answer = await page.send("check", await page.edited("", added))
        assert any(each["text"].startswith(f"{key}: the page cannot") for each in answer["findings"]), (added, answer)
    assert "users_file: the page cannot" in await page.refusal(await page.edited("'users'", "'points.csv'"))

    allowed = device("a", **tls, profile="eastron-sdm120") + table("[mqtt]", **mqtt, spool="spool.db")
    allowed += table("[device.b]", protocol="modbus-rtu", serial="/dev/serial/by-id/not-plugged-in")
    assert (await page.send("check", await page.edited("", allowed)))["ok"]
    await page.apply(await page.edited("[device.far]", device("c", "modbus-rtu", serial="$line") + "[device.near]"))


async def test_no_new_file_becomes_a_trusted_certificate(rig):
    (rig.folder / "clients").mkdir()
    page = await editing(rig)
    opcua = table("[opcua]", listen="127.0.0.1:$opcua", trusted="clients")
    rig.path.write_text(rig.path.read_text() + rig.fill(opcua))
    assert "trusted certificates" in await page.refusal(new_file("clients/a.csv"))
    made = 'tls_cert = "clients/made.pem"\ntls_key = "key.pem"\nusers_file'
    assert "trusted certificates" in await page.refusal(await page.edited("users_file", made))
    assert "no keys" in await page.refusal(new_file("a.csv", "-----BEGIN CERTIFICATE-----\n"))


async def test_a_typed_password_closes_the_file_to_other_accounts(rig):
    page = await editing(rig)
    rig.path.chmod(0o664)
    await page.apply(await page.edited("", device("a") + LOGIN))
    assert rig.path.stat().st_mode & 0o777 == 0o660


async def test_a_harmless_key_cannot_vouch_for_a_path_in_a_later_change(rig):
    rig.write(PRIVATE, name="notes.txt")
    page = await editing(rig, device("serial", interface="/dev/null"))
    folder = Folder(rig.path, [{"publish": [{"points": ["notes.txt"]}]}])
    assert [name for name, _ in folder.listing()] == ["bridge.toml", "points.csv"]
    port = table("[device.a]", protocol="modbus-rtu", serial="/dev/null")
    assert "not a serial port" in await page.refusal(await page.edited("", port))


def test_a_future_key_is_locked_until_it_has_a_rule(tmp_path):
    def script(value):
        if not str(value).endswith(".lua"):
            raise ValueError("name a script")
        return Path(value)

    @attrs.frozen
    class Future:
        run: str = options.key(options.text, "")
        argv: tuple = options.key(options.listed(options.text), ())
        hook: Path = options.key(script, None)
        speed: str = options.key(options.choice("slow", "fast"), "slow")

    def errors(old, new):
        guard = keys.KeyGuard(Folder(tmp_path / "b.toml", []), [{"future": old}], {"future": new})
        Section(new, str, problems := Problems(guard)).read(Future)
        return [each.partition(":")[0] for each in problems.errors]

    values = {"run": "reboot", "argv": ["rm"], "hook": "/opt/a.lua", "speed": "fast"}
    assert errors({}, values) == ["run", "argv", "hook"]
    assert errors(values, values) == []


def test_harmless_keys_have_their_rules():
    """A key that is harmless, but has been given no rule, would be refused."""

    locked = {
        name
        for cls in (EzTcpBuiltin, TransferKeys, WebSpec)
        for name, rule in keys.rules_of(cls).items()
        if rule is keys._locked
    }
    assert locked == {"users_file"}


@pytest.mark.parametrize(
    "line",
    [
        'password = "s3cret"',
        "network = { 'pass' = '''s3cret\ns3cret''' }",
        'network.pass = "a\\"s3cret" # WiFi',
        'connect = "mqtt://kim:s3cret@broker:1883"',
        'connect = "kim:s3cret@broker"',
        'connect = "wss://broker/mqtt?token=s3cret"',
        '# on_connect = [{ to = "hr1", values = ["s3cret"] }]',
        "# password: s3cret",
        'on_connect = [{ to = "hr1", vaules = ["s3cret"] }]',
        'on_connect = ["s3cret"]',
        'm = { on_connect = [{ to = "hr1", pin = "s3cret" }], unit = 1 }',
        '[[device.a.on_connect]]\nto = "hr1"\nvalues = "s3cret"',
        "password = s3cret s3cret",
        'password = "s3cret',
    ],
)
def test_a_secret_is_hidden_however_it_is_written(line):
    shown = HiddenText(f"[a]\n{line}\n[b]\nc = 1\n", Path("b.toml")).shown
    assert "s3cret" not in shown and "(hidden 1)" in shown and shown.endswith("[b]\nc = 1\n")


def test_ordinary_text_is_not_hidden():
    prose = '# raw value = 100; ask kim@example.com\ncomment = "values = 3"\npassword_file = "a"\n'
    assert HiddenText(prose, Path("b.toml")).shown == prose
    for path in (ROOT / "config").glob("*.toml"):
        lines = zip(path.read_text().split("\n"), HiddenText(path.read_text(), path).shown.split("\n"), strict=True)
        assert all(line == shown or "values =" in line or "pass =" in line for line, shown in lines), path


async def test_secrets_survive_an_edit_and_cannot_be_moved(rig, caplog):
    caplog.set_level(logging.INFO)
    page = await editing(rig, device("meter"), LOGIN, "# (hidden 1) is prose\n")
    hidden, config = '"(hidden 2)"', await page.open()
    said = [config, answer := await page.send("check", await page.edited("", "bad = 1\n"))]
    assert answer["findings"][0]["line"] == config["text"].count("\n") + 1
    for old, new in [
        ("$meter", "$other"),
        ("hr9", "hr10"),
        ("on_connect", "unit = 2\non_connect"),
        ("is prose", hidden),
        ("is prose", "(hidden 2)"),
        ("# (hidden 1)", f'[[transfer]]\nfrom = "store:D0"\nto = "store:D1"\npreset = {hidden}\n#'),
        ("# (hidden 1)", device("thief") + f'on_connect = [{{ to = "hr9", values = {hidden} }}]\n#'),
    ]:
        said.append(refusal := await page.refusal(await page.edited(old, new)))
        assert "cannot be moved" in refusal
    said.append(await page.apply(await page.edited("[device.meter]", '[device.renamed]\ntimeout = "2s"')))
    assert LOGIN in rig.path.read_text()

    said.append(answer := await page.send("check", typed := await page.edited(hidden, "[27182]")))
    assert '+on_connect = [{ to = "hr9", values = "(hidden, new)" }]' in answer["diffs"][0]["diff"]
    said += [await page.apply(typed), await page.open()]
    assert "[27182]" in rig.path.read_text()
    said.append(await page.send("check", url := await page.edited("127.0.0.1:$meter", "tcp://kim:s3cret@127.0.0.1")))
    said.append(await page.refusal(url))
    assert not [each for each in ("31337", "27182", "s3cret") if each in str(said) + caplog.text]


async def test_a_points_file_cannot_redirect_or_measure_a_password(rig):
    rig.write("name,address,writable,offset\npin,hr9,true,0\n", name="meter.csv")
    page = await editing(rig, device("meter", points="meter.csv"), LOGIN.replace("hr9", "pin"))
    changes = [("hr9", "hr10"), ("true,0", "true,31000"), ("true,0", "true,32000")]
    (refusal,) = {await page.refusal(await page.edited(old, new, "meter.csv")) for old, new in changes}
    assert "cannot be moved" in refusal
    await page.apply(await page.edited("", "volts,hr1,,\n", "meter.csv"))


async def test_a_file_that_was_broken_on_the_box_is_mended_with_its_secret(rig):
    page = await editing(rig, device("meter"), LOGIN)
    rig.path.write_text((good := rig.path.read_text()) + "[broken\n")
    assert "31337" not in str(await page.open())
    await page.apply(await page.edited("[broken\n", ""))
    assert rig.path.read_text() == good
