"""Modbus/TCP Security, against pymodbus at the other end."""

import datetime
import ssl

import pytest
import trio
import trustme
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from pymodbus.client import ModbusTlsClient
from pymodbus.exceptions import ModbusException

from bridge.links.certificates import load_context
from tests.peers import pymodbus_server
from tests.rig import SCADA, STORE, device, in_thread, route, server

KEYS = {"tls_cert": "own.pem", "tls_key": "own.pem", "tls_ca": "ca.pem"}


def with_role(authority, role):
    """trustme cannot add an extension, so its certificate is signed again."""
    leaf = authority.issue_cert("127.0.0.1")
    old = x509.load_pem_x509_certificate(leaf.cert_chain_pems[0].bytes())
    period = datetime.datetime(2020, 1, 1), datetime.datetime(2999, 1, 1)
    new = x509.CertificateBuilder(
        old.issuer, old.subject, old.public_key(), old.serial_number, *period, list(old.extensions)
    )
    if role:
        oid = x509.ObjectIdentifier("1.3.6.1.4.1.50316.802.1")
        new = new.add_extension(x509.UnrecognizedExtension(oid, bytes([0x0C, len(role)]) + role.encode()), False)
    signed = new.sign(serialization.load_pem_private_key(authority.private_key_pem.bytes(), None), hashes.SHA256())
    return leaf.private_key_pem.bytes() + signed.public_bytes(serialization.Encoding.PEM)


@pytest.fixture
def authority(tmp_path):
    made = trustme.CA()
    made.cert_pem.write_to_path(tmp_path / "ca.pem")
    (tmp_path / "own.pem").write_bytes(with_role(made, None))
    return made


def try_both(rig, certificate):
    context = ssl.create_default_context(cafile=rig.folder / "ca.pem")
    context.check_hostname = False
    if certificate:
        (rig.folder / "client.pem").write_bytes(certificate)
        context.load_cert_chain(rig.folder / "client.pem")
    with ModbusTlsClient("127.0.0.1", port=rig.at["scada"], sslctx=context, retries=0) as client:
        return client.write_register(0, 7).exception_code, client.read_holding_registers(0).exception_code


@pytest.mark.parametrize(
    ("role", "codes"), [("Engineer", (0, 0)), ("Viewer", (1, 0)), ("Guest", (1, 1)), (None, (1, 1))]
)
async def test_the_role_in_a_certificate_decides(rig, authority, role, codes):
    await rig.start(
        STORE, server("scada", roles={"Engineer": "write", "Viewer": "read"}, **KEYS), route("scada", "store")
    )
    assert await in_thread(try_both, rig, with_role(authority, role)) == codes


@pytest.mark.parametrize("stranger", [True, False])
async def test_a_client_without_a_good_certificate_gets_nothing(rig, authority, caplog, stranger):
    await rig.start(STORE, server("scada", **KEYS), route("scada", "store"))
    with pytest.raises((ModbusException, OSError)):
        await in_thread(try_both, rig, stranger and with_role(trustme.CA(), "Engineer"))
    assert await rig.shell("read store:hr0") == "hr0 0"
    assert "TLS with 127.0.0.1 failed" in caplog.text


async def test_a_handshake_has_a_deadline(rig, authority, virtual_time):
    await rig.start(STORE, server("scada", **KEYS), route("scada", "store"))
    assert await (await rig.connect()).ended()
    assert trio.current_time() == pytest.approx(5, abs=0.2)


@pytest.mark.parametrize(("keys", "result"), [({}, [103]), ({"tls_name": "other.example"}, 0x0B)])
async def test_the_bridge_as_a_client_checks_the_servers_name(rig, authority, keys, result):
    await pymodbus_server(rig, "tls", rig.at["meter"])
    await rig.start(SCADA, device("meter", **KEYS, **keys), route("scada", "meter"))
    assert await (await rig.connect()).read(3) == result


def agree(ours, theirs):
    """The suite of a handshake in memory, or None. `ours` and `theirs` are a context and whether it listens."""
    there, back = ssl.MemoryBIO(), ssl.MemoryBIO()
    ends = [
        context.wrap_bio(*pipes, listens, None if listens else "127.0.0.1")
        for (context, listens), pipes in ((ours, (back, there)), (theirs, (there, back)))
    ]
    for end in ends * 4:
        try:
            end.do_handshake()
        except ssl.SSLWantReadError:
            continue
        except ssl.SSLError:
            return None
    return ends[0].cipher()[0]


@pytest.mark.filterwarnings("ignore:ssl.TLSVersion:DeprecationWarning")
@pytest.mark.parametrize("listens", [True, False])
@pytest.mark.parametrize(
    ("version", "suite", "works"),
    [
        ("TLSv1_3", "TLS_AES_256_GCM_SHA384", True),
        *(
            ("TLSv1_2", f"ECDHE-{key}-{cipher}", True)
            for key in ("RSA", "ECDSA")
            for cipher in ("AES128-GCM-SHA256", "AES256-GCM-SHA384", "CHACHA20-POLY1305", "AES128-SHA256")
        ),
        *(("TLSv1_2", each, False) for each in ("AES128-SHA256", "AES128-GCM-SHA256", "NULL-SHA256")),
        *((version, "ECDHE-RSA-AES128-SHA", False) for version in ("TLSv1_2", "TLSv1_1", "TLSv1")),
    ],
)
def test_the_suites_that_the_manual_lists(tmp_path, authority, listens, version, suite, works):
    kind = trustme.KeyType.ECDSA if "ECDSA" in suite else trustme.KeyType.RSA
    authority.issue_cert("127.0.0.1", key_type=kind).private_key_and_cert_chain_pem.write_to_path(tmp_path / "own.pem")
    files = [str(tmp_path / name) for name in KEYS.values()]

    def limited(listens):
        context = load_context(*files, listens=listens)
        context.minimum_version = context.maximum_version = ssl.TLSVersion[version]
        if version != "TLSv1_3":
            context.set_ciphers(f"{suite}:@SECLEVEL=0")
        return context, listens

    assert agree(limited(listens), limited(not listens)) == suite  # so a refusal below is the bridge's own
    assert agree((load_context(*files, listens=listens), listens), limited(not listens)) == (suite if works else None)
