"""Who gets a channel and a session, as asyncua's client finds it."""

import asyncio
import struct
import time

import pytest
from asyncua import ua
from asyncua.crypto import security_policies
from asyncua.ua import uaerrors

from bridge.opcua import trust
from bridge.opcua.server import sessions
from bridge.opcua.server.endpoints import dialable_url
from bridge.users import editing, throttle
from bridge.users.file import Role
from tests.opcua.keys import certificate, key, pem
from tests.opcua.secured import BASIC, ENCRYPT, PASSWORD, SIGN, on_asyncio, read, secured, write

POLICIES = (
    BASIC,
    security_policies.SecurityPolicyAes128Sha256RsaOaep,
    security_policies.SecurityPolicyAes256Sha256RsaPss,
)
HUNG_UP = (ua.UaError, ConnectionError)


async def bare_session(client):
    """CreateSession without the checks that asyncua's client makes by itself."""
    parameters = ua.CreateSessionParameters(ClientNonce=bytes(32), RequestedSessionTimeout=60_000)
    return await client.uaclient.create_session(parameters)


def token(client):
    return client.uaclient.protocol.authentication_token


def take_over(client, other):
    """Let `client` name the session of `other`, as a client does that has connected again."""
    client.uaclient.protocol.authentication_token = token(other)
    client._server_nonce, client._policy_ids = other._server_nonce, other._policy_ids


async def drop(client):
    client.uaclient.protocol.transport.abort()
    await asyncio.sleep(0.05)


@on_asyncio
async def test_it_comes_with_three_encrypted_endpoints_and_no_anonymous_login(tmp_path):
    async with secured(tmp_path) as rig:
        rig.add_user("kim")
        endpoints = await (await rig.channel()).get_endpoints()
        assert [(each.SecurityPolicyUri, each.SecurityMode) for each in endpoints] == [
            (p.URI, ENCRYPT) for p in POLICIES
        ]
        assert {t.TokenType for each in endpoints for t in each.UserIdentityTokens} == {ua.UserTokenType.UserName}
        for policy in POLICIES:
            client = await rig.session(rig.scada, "kim", policy=policy)
            await client.open_secure_channel(renew=True)
            await write(client)
        assert [(each.user, each.policy) for each in rig.security.sessions()] == [
            ("kim", f"{name} encrypt") for name in ("Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss")
        ]
        with pytest.raises(uaerrors.BadIdentityTokenRejected):
            await rig.session(rig.scada)
        with pytest.raises(uaerrors.BadSecurityModeRejected):
            await rig.channel(rig.scada, mode=SIGN)
        with pytest.raises(uaerrors.BadSecurityPolicyRejected):
            await rig.channel(rig.scada, policy=security_policies.SecurityPolicyBasic128Rsa15)


@on_asyncio
async def test_a_plain_channel_gets_only_discovery(tmp_path):
    async with secured(tmp_path, anonymous="write") as rig:
        client = await rig.channel()
        (server,) = await client.find_servers()
        assert server.ApplicationUri == rig.identity.application_uri
        assert server.DiscoveryUrls == [f"opc.tcp://127.0.0.1:{rig.port}"]
        with pytest.raises(uaerrors.BadSecurityPolicyRejected):
            await bare_session(client)
        with pytest.raises(uaerrors.BadSessionIdInvalid):
            await read(client)
        with pytest.raises(uaerrors.BadServiceUnsupported):
            await client.uaclient.register_server(ua.RegisteredServer(ServerNames=[ua.LocalizedText("other")]))
        with pytest.raises(uaerrors.BadServiceUnsupported):
            await client.uaclient.register_server2(ua.RegisterServer2Parameters())
        take_over(client, await rig.session(rig.scada))
        with pytest.raises(uaerrors.BadSecurityPolicyRejected):
            await client.activate_session()


@on_asyncio
async def test_a_refused_certificate_is_kept_and_trust_counts_at_once(tmp_path):
    async with secured(tmp_path, anonymous="read") as rig:
        stranger = certificate("../../x\n\x1b[2J")
        with pytest.raises(uaerrors.BadSecurityChecksFailed):
            await rig.channel(stranger)
        assert f"trust {stranger.thumbprint}" in rig.refusals and rig.refusals.isprintable()
        (kept,) = rig.rejected.iterdir()
        assert (kept.name, kept.read_bytes()) == (f"{stranger.thumbprint}.der", stranger.der)
        kept.rename(rig.trusted / "any name")
        client, bystander = await rig.session(stranger), await rig.session(rig.scada)
        await read(client)
        with pytest.raises(uaerrors.BadUserAccessDenied):
            await write(client)
        trust.Folder(rig.trusted).remove(stranger)
        await rig.security.sweep(time.monotonic())
        assert len(rig.security.sessions()) == 1
        with pytest.raises(HUNG_UP):
            await read(client)
        await read(bystander)


@on_asyncio
async def test_only_a_trusted_valid_certificate_with_its_key_opens_a_channel(tmp_path):
    async with secured(tmp_path, anonymous="read") as rig:
        for cert, cause in ((certificate("old", (-9, -1)), "expired on"), (certificate("new", (1, 9)), "valid until")):
            rig.trust(cert)
            with pytest.raises(uaerrors.BadCertificateTimeInvalid):
                await rig.channel(cert)
            assert cause in rig.refusals
        rig.trust(weak := certificate("weak", private=key("weak", 1024)))
        with pytest.raises(uaerrors.BadCertificatePolicyCheckFailed):
            await rig.channel(weak, private=key("weak", 1024))
        with pytest.raises(uaerrors.BadSecurityChecksFailed):
            await rig.channel(rig.scada, private=key("server"))

        rig.trust(authority := certificate("CA", private=key("server")))
        issued = certificate("issued", issuer=(authority, key("server")))
        with pytest.raises(uaerrors.BadSecurityChecksFailed):
            await rig.channel(issued)
        (rig.trusted / "issued.pem").write_bytes(pem(issued))
        client = rig.client(issued)
        client.security_policy.host_certificate_chain = [authority.der]
        await client.connect()
        await read(client)


@on_asyncio
async def test_passwords_and_roles_follow_the_users_file(tmp_path):
    async with secured(tmp_path) as rig:
        rig.add_user("김철수")
        rig.add_user("lee", Role.CONFIGURE)
        for name, password in (("김철수", "wrong password"), ("admin", "admin"), ("a\nb", PASSWORD)):
            with pytest.raises(uaerrors.BadUserAccessDenied):
                await rig.session(rig.scada, name, password)
        assert len(rig.refusals.splitlines()) == 3 and "admin" in rig.refusals
        assert rig.security.sessions() == ()
        kim, lee = await rig.session(rig.scada, "김철수"), await rig.session(rig.scada, "lee")
        await write(kim)
        rig.add_user("김철수", Role.VIEW)
        with pytest.raises(uaerrors.BadUserAccessDenied):
            await write(kim)
        await read(kim)
        editing.remove(rig.users, "김철수")
        with pytest.raises(HUNG_UP):
            await read(kim)
        await write(lee)

        rig.users.write_text(rig.users.read_text() + "rubbish\n")
        with pytest.raises(uaerrors.BadUserAccessDenied):
            await rig.session(rig.scada, "lee")
        for _ in range(2):
            await rig.security.sweep(time.monotonic())
        assert rig.security.sessions() == ()
        assert [each.startswith(f"{rig.users}:3: ") for each in rig.warnings] == [True]


@on_asyncio
async def test_a_password_is_encrypted_for_its_session_on_every_endpoint(tmp_path):
    async with secured(tmp_path, security=("sign", "none")) as rig:
        rig.add_user("kim")
        endpoints = await (await rig.channel()).get_endpoints()
        assert {t.SecurityPolicyUri for each in endpoints for t in each.UserIdentityTokens} == {p.URI for p in POLICIES}
        await write(await rig.session(None, "kim"))
        await write(await rig.session(rig.scada, "kim", mode=SIGN))

        first, second = await rig.channel(), await rig.channel()
        await first.create_session()
        await second.create_session()
        for_first, oaep = first._encrypt_password(PASSWORD, BASIC.URI)
        old_padding = second._encrypt_password(PASSWORD, security_policies.SecurityPolicyBasic128Rsa15.URI)
        for secret, cipher in ((PASSWORD.encode(), None), (for_first, oaep), old_padding):
            identity = ua.UserNameIdentityToken(UserName="kim", Password=secret, EncryptionAlgorithm=cipher)
            with pytest.raises(uaerrors.BadIdentityTokenInvalid):
                await second.uaclient.activate_session(ua.ActivateSessionParameters(UserIdentityToken=identity))
        with pytest.raises(uaerrors.BadSessionNotActivated):
            await read(second)


@on_asyncio
async def test_a_session_moves_only_to_its_own_certificate_and_user(tmp_path):
    async with secured(tmp_path) as rig:
        rig.add_user("kim")
        rig.add_user("lee")
        rig.trust(other := certificate("other"))
        owner = await rig.session(rig.scada, "kim")
        assert len(token(owner).Identifier) == 32
        assert token(owner) != token(await rig.session(rig.scada, "kim"))
        for cert, name, password, error in (
            (other, "kim", PASSWORD, uaerrors.BadSecurityChecksFailed),
            (rig.scada, "kim", "wrong password", uaerrors.BadUserAccessDenied),
            (rig.scada, "lee", PASSWORD, uaerrors.BadIdentityChangeNotSupported),
        ):
            client = await rig.channel(cert)
            take_over(client, owner)
            with pytest.raises(error):
                await client.activate_session(name, password)
            with pytest.raises(uaerrors.BadSessionIdInvalid):
                await read(client)
            with pytest.raises(uaerrors.BadSessionIdInvalid):
                await client.uaclient.protocol.send_request(ua.CloseSessionRequest(), 20)
        await write(owner)

        # A client may come back before the server has noticed that it went, or after.
        again, third = await rig.channel(rig.scada), await rig.channel(rig.scada)
        take_over(again, owner)
        await again.activate_session("kim", PASSWORD)
        await write(again)
        with pytest.raises(HUNG_UP):
            await read(owner)
        take_over(third, again)
        await drop(again)
        await third.activate_session("kim", PASSWORD)
        await write(third)
        assert len(rig.security.sessions()) == 2


@on_asyncio
async def test_the_limit_on_sessions_keeps_the_places_of_trusted_clients(tmp_path):
    async with secured(tmp_path, security=("encrypt", "none"), anonymous="read", sessions=2) as rig:
        await bare_session(await rig.channel())
        for _ in range(2):
            await rig.session()
        with pytest.raises(uaerrors.BadTooManySessions):
            await rig.session()
        first, second = await rig.session(rig.scada), await rig.session(rig.scada)
        with pytest.raises(uaerrors.BadTooManySessions):
            await rig.session(rig.scada)
        assert "2 sessions, which is its limit" in rig.refusals
        await drop(first)
        with pytest.raises(uaerrors.BadTooManySessions):
            await rig.session()
        await rig.session(rig.scada)
        await read(second)

        await drop(second)
        await rig.security.sweep(time.monotonic() + sessions.LONGEST_TIMEOUT - 60)
        assert len(rig.security.sessions()) == 2
        await rig.security.sweep(time.monotonic() + sessions.LONGEST_TIMEOUT + 1)
        assert rig.security.sessions() == ()


@on_asyncio
async def test_connections_with_no_session_are_bounded_and_time_out(tmp_path):
    async def error(reader):
        data = await reader.read()
        assert data[:4] == b"ERRF"
        return int.from_bytes(data[8:12], "little")

    async with secured(tmp_path, anonymous="read") as rig:
        working, arriving = await rig.session(rig.scada), await rig.channel(rig.scada)
        idle = [await asyncio.open_connection("127.0.0.1", rig.port) for _ in range(sessions.MAX_WITHOUT_SESSION)]
        assert await error(idle[0][0]) == ua.StatusCodes.BadTcpServerTooBusy
        await arriving.create_session()
        await arriving.activate_session()
        await read(await rig.session(rig.scada))

        reader, writer = idle[-2]
        writer.write(b"MSGF\x1c\0\0\0" + bytes(20))
        assert await error(reader) == ua.StatusCodes.BadTcpMessageTypeInvalid
        await rig.security.sweep(time.monotonic() + sessions.TIME_TO_LOG_IN + 1)
        assert await error(idle[-1][0]) == ua.StatusCodes.BadTimeout
        await read(working)
        for _, writer in idle:
            writer.close()


@pytest.mark.parametrize(
    ("asked", "local", "url"),
    [
        ("opc.tcp://bridge1:14840/x", "192.0.2.5", "opc.tcp://bridge1:14840/x"),
        ("opc.tcp://bridge1", "192.0.2.5", "opc.tcp://bridge1:4840"),
        ("opc.tcp://0.0.0.0:4840", "192.0.2.5", "opc.tcp://192.0.2.5:4840"),
        (None, "::ffff:192.0.2.5", "opc.tcp://192.0.2.5:4840"),
        ("opc.tcp://[", "2001:db8::5", "opc.tcp://[2001:db8::5]:4840"),
    ],
)
def test_endpoints_name_an_address_that_the_client_can_dial(asked, local, url):
    assert dialable_url(asked, (local, 4840)) == url


def test_a_timeout_is_kept_within_bounds():
    assert [sessions.revised_timeout(each) for each in (1, 20_000, 1e99, 0, float("nan"))] == [5, 20, 600, 60, 60]


@on_asyncio
async def test_wrong_passwords_slow_their_client_and_no_other(tmp_path, monkeypatch):
    monkeypatch.setattr(throttle, "FIRST_WAIT", 30.0)
    async with secured(tmp_path, security=("encrypt", "none")) as rig:
        rig.add_user("kim")
        for password in [*(f"guess {n}" for n in range(throttle.FREE_FAILURES)), PASSWORD]:
            with pytest.raises(uaerrors.BadUserAccessDenied):
                await rig.session(None, "kim", password)
        assert "too many wrong passwords" in rig.refusals
        await write(await rig.session(rig.scada, "kim"))
        monkeypatch.setattr(throttle, "FIRST_WAIT", 0.4)
        await write(await rig.session(None, "kim"))


@on_asyncio
async def test_an_old_password_that_is_repeated_slows_only_itself(tmp_path, monkeypatch):
    monkeypatch.setattr(throttle, "FIRST_WAIT", 30.0)
    async with secured(tmp_path) as rig:
        rig.add_user("kim")
        for _ in range(throttle.FREE_FAILURES + 1):
            with pytest.raises(uaerrors.BadUserAccessDenied):
                await rig.session(rig.scada, "kim", "old password")
        assert "too many wrong passwords" in rig.refusals
        await write(await rig.session(rig.scada, "kim"))
        rig.add_user("kim", password="old password")
        await write(await rig.session(rig.scada, "kim", "old password"))


@on_asyncio
async def test_sessions_on_one_connection_keep_their_own_rights(tmp_path):
    async with secured(tmp_path) as rig:
        rig.add_user("kim")
        rig.add_user("lee", Role.VIEW)
        client = await rig.session(rig.scada, "kim")
        kim, protocol = token(client), client.uaclient.protocol
        await client.create_session()
        with pytest.raises(uaerrors.BadSessionNotActivated):
            await write(client)
        await client.activate_session("lee", PASSWORD)
        with pytest.raises(uaerrors.BadUserAccessDenied):
            await write(client)
        editing.remove(rig.users, "lee")
        await rig.security.sweep(time.monotonic() + sessions.TIME_TO_LOG_IN + 1)
        await rig.security.sweep(time.monotonic() + sessions.TIME_TO_LOG_IN + 1)
        protocol.authentication_token = kim
        await write(client)
        assert [each.user for each in rig.security.sessions()] == ["kim"]


@on_asyncio
async def test_a_channel_lasts_only_while_it_is_renewed(tmp_path):
    async with secured(tmp_path, anonymous="read") as rig:
        lazy, renewing = await rig.session(rig.scada), await rig.session(rig.scada)
        for client, lifetime in ((lazy, 60_000), (renewing, 60_000), (renewing, 0)):
            client.secure_channel_timeout = lifetime
            await client.open_secure_channel(renew=True)
            await read(client)
        assert renewing.secure_channel_timeout == sessions.LONGEST_CHANNEL_LIFETIME
        await rig.security.sweep(time.monotonic() + 75)
        await read(lazy)
        await rig.security.sweep(time.monotonic() + 91)
        await read(renewing)
        with pytest.raises(HUNG_UP):
            await read(lazy)


@on_asyncio
async def test_requests_sent_ahead_are_all_answered_and_rubbish_is_refused(tmp_path):
    async with secured(tmp_path, security=("none",), anonymous="read") as rig:
        client = await rig.session()
        for data in (
            b"GET / HTTP/1.1\r\n\r\n",
            b"HELF" + bytes(30),
            b"HELF" + struct.pack("<7I", 32, 0, 25, 25, 0, 0, 0),
        ):
            reader, writer = await asyncio.open_connection("127.0.0.1", rig.port)
            writer.write(data)
            assert await reader.read(4) == b"ERRF"
            writer.close()
        assert len(rig.refusals.splitlines()) == 3
        # These all leave before the server has had a turn, and are more than its queue holds.
        answers = [client.uaclient.protocol._send_request(ua.ReadRequest(), 20) for _ in range(700)]
        assert len(await asyncio.wait_for(asyncio.gather(*answers), 20)) == 700


def test_a_client_with_a_new_certificate_at_each_try_pushes_out_only_its_own(tmp_path, monkeypatch):
    monkeypatch.setattr(trust, "MAX_REJECTED", 3)
    kept = [certificate(name) for name in ("scada", *["telegraf"] * 5)]
    for each in kept:
        trust.keep_refused(tmp_path, each)
    found = trust.Folder(tmp_path).refresh().certificates
    assert len(found) == 3 and {kept[0], kept[-1]} <= found


@on_asyncio
async def test_the_buffers_granted_fit_the_clients_own(tmp_path):
    async with secured(tmp_path) as rig:
        for receives, sends in ((8192, 65535), (65535, 8192)):
            reader, writer = await asyncio.open_connection("127.0.0.1", rig.port)
            writer.write(b"HELF" + struct.pack("<7I", 32, 0, receives, sends, 0, 0, 0))
            server_receives, server_sends = struct.unpack("<12x2I8x", await reader.readexactly(28))
            assert 8192 <= server_receives <= sends and 8192 <= server_sends <= receives
            writer.close()
