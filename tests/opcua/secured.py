"""The server's security in this process, with no address space, so that each test can afford a server of its own."""

import asyncio
import functools
import inspect
from contextlib import asynccontextmanager, suppress
from unittest import mock

from asyncua import Client, Server, ua
from asyncua.crypto import security_policies
from asyncua.server import binary_server_asyncio

from bridge.opcua import certificates, trust
from bridge.opcua.messages import Limits, Log, Refused, Start
from bridge.opcua.server.connection import Connection
from bridge.opcua.server.security import secure
from bridge.users import editing
from bridge.users.file import Role
from tests.opcua.keys import certificate, key, key_pem

PASSWORD = "correct horse"
ENCRYPT, SIGN = ua.MessageSecurityMode.SignAndEncrypt, ua.MessageSecurityMode.Sign
BASIC = security_policies.SecurityPolicyBasic256Sha256


def on_asyncio(test):
    @functools.wraps(test)
    def run(*arguments, **fixtures):
        asyncio.run(test(*arguments, **fixtures))

    del run.__wrapped__  # Otherwise pytest-trio would take it for its own.
    run.__signature__ = inspect.signature(test)
    return run


def _serve(processor, typeid, header, seqhdr, body):
    if typeid.Identifier == ua.ObjectIds.WriteRequest_Encoding_DefaultBinary:
        status = ua.StatusCodes.Good if processor.session.may_write else ua.StatusCodes.BadUserAccessDenied
        response = ua.WriteResponse(Results=[ua.StatusCode(status)])
    else:
        response = ua.ReadResponse(Results=[ua.DataValue(ua.Variant(0, ua.VariantType.Int32))])
    processor.send_response(header.RequestHandle, seqhdr, response)


async def read(client):
    return await client.nodes.server_state.read_value()


async def write(client):
    await client.nodes.server_state.write_value(1)


class Secured:
    def __init__(self, folder):
        self.users, self.trusted, self.rejected = folder / "users", folder / "trusted", folder / "rejected"
        self.sent, self.clients = [], []

    @property
    def refusals(self):
        return "\n".join(each.reason for each in self.sent if isinstance(each, Refused))

    @property
    def warnings(self):
        return [each.text for each in self.sent if isinstance(each, Log)]

    def trust(self, cert):
        trust.Folder(self.trusted).add(cert)

    def add_user(self, name, role=Role.OPERATE, password=PASSWORD):
        editing.add(self.users, name, role, password)

    def client(self, cert=None, user=None, password=PASSWORD, policy=BASIC, mode=ENCRYPT, private=None):
        """With no certificate, its channel is plain."""
        client = Client(f"opc.tcp://127.0.0.1:{self.port}", timeout=20, watchdog_intervall=600)
        if cert:
            server = self.identity.certificate.parsed
            client.security_policy = policy(server, cert.parsed, private or key("client"), mode)
            client.uaclient.set_security(client.security_policy)
        self.clients.append(client)
        client.login = {"username": user, "password": password} if user else {}
        return client

    async def channel(self, *arguments, **options):
        return await open_channel(self.client(*arguments, **options))

    async def session(self, *arguments, **options):
        client = await self.channel(*arguments, **options)
        await client.create_session()
        await client.activate_session(**client.login)
        return client


async def open_channel(client):
    await client.connect_socket()
    await client.send_hello()
    await client.open_secure_channel()
    return client


@asynccontextmanager
async def secured(folder, security=("encrypt",), anonymous="none", sessions=32, users=True):
    rig = Secured(folder)
    cert, private = folder / "cert.pem", folder / "key.pem"
    private.write_bytes(key_pem("server"))
    rig.identity = certificates.load_or_make(cert, private, "127.0.0.1")
    rig.scada = certificate("scada")
    rig.trust(rig.scada)
    start = Start(
        host="127.0.0.1", port=0, security=security, anonymous=anonymous, users_file=str(rig.users) if users else None,
        trusted=str(rig.trusted), rejected=str(rig.rejected), cert=str(cert), key=str(private), limits=Limits(sessions),
    )  # fmt: skip
    server = Server()
    server.set_application_uri = mock.AsyncMock()  # It writes to the address space.
    with mock.patch.multiple(binary_server_asyncio, UaProcessor=None, OPCUAProtocol=Connection):
        with mock.patch.object(certificates, "load", return_value=rig.identity):  # Checking a key again is slow.
            rig.security = await secure(server, start, rig.sent.append, _serve)
        listener = binary_server_asyncio.BinaryServer(server.iserver, "127.0.0.1", 0, server.limits)
        await listener.start()
        rig.port = listener.port
        try:
            yield rig
        finally:
            for client in rig.clients:
                with suppress(Exception):
                    client.disconnect_socket()
            await listener.stop()
