"""The server's own certificate, the folders of its clients' certificates, and the console's commands for them."""

import os
import socket
from datetime import UTC, datetime

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import serialization

from bridge.console.syntax import CommandError, Screen
from bridge.opcua import certificates, trust
from bridge.opcua.certificates import CertificateError
from bridge.opcua.commands import commands
from tests.opcua.keys import certificate, key_pem, pem


def test_the_first_start_makes_a_certificate_that_is_then_kept(tmp_path):
    cert, key = tmp_path / "state" / "cert.pem", tmp_path / "state" / "key.pem"
    made = certificates.load_or_make(cert, key, "192.0.2.5")
    parsed = made.certificate.parsed
    assert key.stat().st_mode & 0o777 == 0o600
    assert {socket.gethostname().lower(), "192.0.2.5", "localhost"} <= set(made.hosts)
    assert made.application_uri.startswith("urn:")
    # These hold whatever the box's clock showed.
    assert (parsed.not_valid_before_utc.year, parsed.not_valid_after_utc.year) == (2000, 2099)
    usage = parsed.extensions.get_extension_for_class(x509.KeyUsage).value
    assert usage.digital_signature and usage.content_commitment and usage.key_encipherment and usage.data_encipherment
    assert x509.OID_SERVER_AUTH in parsed.extensions.get_extension_for_class(x509.ExtendedKeyUsage).value
    assert made.warnings("192.0.2.5", datetime.now(UTC)) == made.warnings("0.0.0.0", datetime.now(UTC)) == []

    moved = certificates.load_or_make(cert, key, "192.0.2.6")
    assert moved.certificate == made.certificate
    expired, unnamed = moved.warnings("192.0.2.6", datetime(2100, 1, 2, tzinfo=UTC))
    assert "expired on 2099" in expired and "does not name 192.0.2.6" in unnamed

    cert.unlink()
    renewed = certificates.load_or_make(cert, key, "0.0.0.0")
    assert "127.0.0.1" in renewed.hosts and "0.0.0.0" not in renewed.hosts


def test_files_that_cannot_be_used_are_named_and_left_alone(tmp_path):
    cert, key, own = tmp_path / "cert", tmp_path / "key", certificate("own").der
    for cert_data, key_data, cause in (
        (own, None, "key is missing"),
        (own, key_pem("server"), "not the key of"),
        (own, b"", "no private key"),
        (own, key_pem("client", serialization.BestAvailableEncryption(b"secret")), "encrypted"),
        (own[:-9], key_pem("client"), "no certificate"),
    ):
        cert.write_bytes(cert_data)
        if key_data is not None:
            key.write_bytes(key_data)
        with pytest.raises(CertificateError, match=cause):
            certificates.load_or_make(cert, key, "127.0.0.1")
        assert (cert.read_bytes(), key.read_bytes() if key.exists() else None) == (cert_data, key_data)


def test_a_clock_that_was_never_set_refuses_nobody():
    assert certificate("scada").date_problem(datetime(1970, 1, 1, tzinfo=UTC)) is None


def test_the_trusted_folder_takes_der_and_pem_and_names_what_it_cannot_read(tmp_path):
    one, two, three = map(certificate, "abc")
    (tmp_path / "one.pem").write_bytes(one.der)
    (tmp_path / "both.crt").write_bytes(b"text first\n" + (pem(two) + pem(three)).replace(b"\n", b"\r\n"))
    (tmp_path / "empty.der").touch()
    os.mkfifo(tmp_path / "pipe")
    folder = trust.Folder(tmp_path).refresh()
    assert folder.certificates == {one, two, three}
    assert [each.split(": ")[0] for each in folder.problems] == [str(tmp_path / "empty.der"), str(tmp_path / "pipe")]
    folder.remove(two)
    assert folder.refresh().certificates == {one, three}


def test_refused_certificates_are_bounded_in_count_and_size(tmp_path, monkeypatch):
    monkeypatch.setattr(trust, "MAX_REJECTED", 3)
    (tmp_path / "notes.txt").touch()
    refused = [certificate(str(number)) for number in range(5)]
    for number, each in enumerate(refused):
        trust.keep_refused(tmp_path, each)
        os.utime(tmp_path / f"{each.thumbprint}.der", (number, number))
    with pytest.raises(OSError, match="larger"):
        trust.keep_refused(tmp_path, certificate("large", padding=trust.MAX_CERTIFICATE))
    assert trust.Folder(tmp_path).refresh().certificates == set(refused[2:]) and (tmp_path / "notes.txt").exists()


class Lines(list):
    async def text(self, line):
        self.append(line)

    async def table(self, columns, rows):
        self.extend(" ".join(row) for row in rows)


async def test_one_command_trusts_a_refused_certificate_and_one_undoes_that(tmp_path):
    trusted, rejected = trust.Folder(tmp_path / "trusted"), tmp_path / "rejected"

    async def typed(name, *words):
        command, out = commands(trusted.path, rejected, tmp_path / "cert.pem")[name], Lines()
        await command.run(command.bind(list(words), out, Screen()))
        assert all(line.isprintable() for line in out)
        return "\n".join(out)

    scada, old = certificate("공장\x1b[2J\n"), certificate("old", (-9, -1))
    for each in (scada, old):
        trust.keep_refused(rejected, each)
    assert f"refused {scada.thumbprint}" in await typed("certificates")
    assert "공장" in await typed("trust", scada.thumbprint[:8].upper())
    assert trusted.holds(scada) and not trusted.holds(old)
    assert f"trusted {scada.thumbprint}" in await typed("certificates")
    assert "still refused, because it expired" in await typed("trust", old.thumbprint)
    await typed("distrust", scada.thumbprint)
    assert not trusted.refresh().holds(scada)
    assert f"refused {scada.thumbprint}" in await typed("certificates")
    for name, word in (("trust", "../cert.pem"), ("trust", ""), ("trust", "0" * 40), ("distrust", scada.thumbprint)):
        with pytest.raises(CommandError, match="certificates lists them"):
            await typed(name, word)
