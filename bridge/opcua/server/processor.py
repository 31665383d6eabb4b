"""One connection's channel and session. It replaces asyncua's dispatch, so a request reaches only this and `serve`.

A channel opens only for a trusted certificate, or with no security at all. A plain channel gets discovery, and a
session only if "none" is offered. Every other request needs the token of an activated session of this connection.
"""

import asyncio
import logging
import math
import struct
import time
from collections.abc import Callable
from typing import Any

import attrs
from asyncua import ua
from asyncua.common.utils import Buffer, ServiceError
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua.ua_binary import Primitives, nodeid_from_binary, struct_from_binary, struct_to_binary, uatcp_to_binary
from cryptography.exceptions import InvalidSignature

from bridge.observe.logs import printable
from bridge.opcua.certificates import Identity
from bridge.opcua.server.access import Access, Refusal
from bridge.opcua.server.endpoints import MODES, PLAIN, Endpoints, dialable_url, host_and_port
from bridge.opcua.server.registry import Registry, is_logged_in
from bridge.opcua.server.sessions import (
    Session,
    SessionState,
    channel_expiry,
    new_nonce,
    revised_lifetime,
    revised_timeout,
)
from bridge.opcua.server.standard import Code, Id
from bridge.opcua.trust import Certificate

log = logging.getLogger(__name__)
# This is given the processor, and the request's type, header, sequence header and body. It answers now or later.
Serve = Callable[[Any, ua.NodeId, ua.RequestHeader, ua.SequenceHeader, Buffer], None]

MAX_REQUEST_WITHOUT_SESSION = 128 * 1024
_MAX_REFUSALS = 5  # on one connection
_SMALLEST_BUFFER = 8192  # The standard demands it. With less, an answer could take a chunk for each byte.
_MAX_NAME = 100
_TIME_TO_FLUSH = 1.0
_MODE_NAMES = {mode: name for name, mode in MODES.items()}
_REGISTRATIONS = (Id.RegisterServerRequest_Encoding_DefaultBinary, Id.RegisterServer2Request_Encoding_DefaultBinary)


@attrs.frozen
class Shared:
    """What all connections have in common."""

    identity: Identity
    endpoints: Endpoints
    access: Access
    registry: Registry
    serve: Serve
    refused: Callable[[str, str], None]


def _checked_hello(body: Buffer) -> Buffer:
    """asyncua swaps the two buffer sizes in its answer, so both are made the smaller one."""
    hello = struct_from_binary(ua.Hello, body)
    if (size := min(hello.ReceiveBufferSize, hello.SendBufferSize)) < _SMALLEST_BUFFER:
        reason = f"its buffer has {size} bytes, and OPC UA needs {_SMALLEST_BUFFER}"
        raise Refusal(Code.BadTcpNotEnoughResources, reason)
    hello.ReceiveBufferSize = hello.SendBufferSize = size
    return Buffer(struct_to_binary(hello))


class Processor(UaProcessor):
    session: Session | None  # The one whose request is being served.

    def __init__(self, shared: Shared, internal_server: Any, transport: Any, limits: Any) -> None:
        super().__init__(internal_server, transport, limits)
        remote = self.name or ("unknown", 0)  # A connection that was reset at once has no address.
        self.host: str = remote[0]
        self.address = host_and_port(remote)
        self.certificate: Certificate | None = None
        self.sessions: set[Session] = set()
        self.expires = math.inf
        self._shared, self._registry = shared, shared.registry
        self._refusals = 0
        self._services = {
            Id.GetEndpointsRequest_Encoding_DefaultBinary: self._get_endpoints,
            Id.FindServersRequest_Encoding_DefaultBinary: self._find_servers,
            Id.CreateSessionRequest_Encoding_DefaultBinary: self._create_session,
            Id.ActivateSessionRequest_Encoding_DefaultBinary: self._activate_session,
            Id.CloseSessionRequest_Encoding_DefaultBinary: self._close_session,
        }
        self._registry.connected(self)

    def set_policies(self, policies: object) -> None:
        self._connection.set_policy_factories(self._shared.endpoints.policies)

    def close_with(self, status: int, reason: str) -> None:
        """Send an Error message, and hang up."""
        if not self._transport.is_closing():
            self._transport.write(uatcp_to_binary(ua.MessageType.Error, ua.ErrorMessage(ua.StatusCode(status), reason)))
            self._transport.close()
            # Closing waits until all has been sent, which is never if the client does not read.
            asyncio.get_running_loop().call_later(_TIME_TO_FLUSH, self._transport.abort)
        self._registry.disconnected(self)

    def refuse(self, status: int, reason: str) -> None:
        self._shared.refused(self.address, reason)
        self.close_with(status, reason)

    async def close(self) -> None:
        self._registry.disconnected(self)

    # The channel

    async def process(self, header: ua.Header, body: Buffer) -> bool:
        """Take one chunk. asyncua would log a failure and carry on, with the channel in whatever state that left."""
        if self._transport.is_closing():
            return False
        try:
            self._check_chunk(header)
            if header.MessageType == ua.MessageType.Hello:
                body = _checked_hello(body)
            if header.MessageType == ua.MessageType.SecureOpen and not self._connection.is_open():
                return await self._open_channel(header, body)
            return bool(await super().process(header, body))
        except Refusal as refusal:
            status, reason = refusal.status, refusal.reason
        except Exception as error:  # What a bad chunk raises depends on which decoder or cipher meets it.
            status = Code.BadSecurityChecksFailed
            reason = (
                f"its message cannot be decrypted or read ({type(error).__name__}); "
                "it may hold an old certificate of this server"
            )
        self._shared.refused(self.address, reason)
        self.close_with(status, ua.StatusCode(status).doc)
        return False

    def _check_chunk(self, header: ua.Header) -> None:
        kind = header.MessageType
        if self._connection.is_open():
            expected = kind in (ua.MessageType.SecureMessage, ua.MessageType.SecureOpen, ua.MessageType.SecureClose)
        else:
            expected = kind in (ua.MessageType.Hello, ua.MessageType.SecureOpen)
        if not expected or (kind == ua.MessageType.SecureOpen and header.ChunkType != ua.ChunkType.Single):
            raise Refusal(Code.BadTcpMessageTypeInvalid, "it sent a message that does not belong there")
        if not is_logged_in(self) and self._connection._incoming_size + header.body_size > MAX_REQUEST_WITHOUT_SESSION:
            raise Refusal(Code.BadRequestTooLarge, "it sent a large request before it had logged in")

    async def _open_channel(self, header: ua.Header, body: Buffer) -> bool:
        """The certificate is judged first, so that a stranger costs no work with the server's key."""
        asked = struct_from_binary(ua.AsymmetricAlgorithmHeader, body.copy(header.body_size))
        uri, certificate = asked.SecurityPolicyURI or "", None
        if uri != PLAIN:
            if not any(uri == each.cls.URI for each in self._shared.endpoints.policies):
                name = uri.rpartition("#")[2][:_MAX_NAME]
                raise Refusal(Code.BadSecurityPolicyRejected, f"it asked for the policy {name!r}, which is not offered")
            certificate = await self._shared.access.admit_certificate(asked.SenderCertificate)
        carry_on = await super().process(header, body)
        # What counts is the certificate whose key the client has just proved that it holds.
        if certificate and self._connection.security_policy.peer_certificate != certificate.der:
            raise Refusal(Code.BadCertificateInvalid, "it sent no certificate that can be read")
        self.certificate = certificate
        return bool(carry_on)

    def open_secure_channel(self, algohdr: Any, seqhdr: Any, body: Buffer) -> None:
        request = struct_from_binary(ua.OpenSecureChannelRequest, body)
        asked = request.Parameters
        mode = asked.SecurityMode
        if algohdr.SecurityPolicyURI != PLAIN and not self._offers(algohdr.SecurityPolicyURI, mode):
            name = _MODE_NAMES.get(mode, "invalid")
            raise Refusal(Code.BadSecurityModeRejected, f'it asked for the security "{name}", which is not offered')
        asked.RequestedLifetime = revised_lifetime(asked.RequestedLifetime)
        super().open_secure_channel(algohdr, seqhdr, Buffer(struct_to_binary(request)))
        self.expires = channel_expiry(asked.RequestedLifetime, time.monotonic())

    def _offers(self, uri: str, mode: ua.MessageSecurityMode) -> bool:
        return any(uri == each.cls.URI and each.mode == mode for each in self._shared.endpoints.policies)

    def _session_policy(self) -> str:
        """The channel's security, in words. Raises Refusal if it may carry no session."""
        policy = self._connection.security_policy
        if not self._offers(policy.URI, policy.Mode):
            reason = 'it asked for a session with no security, and "none" is not offered'
            raise Refusal(Code.BadSecurityPolicyRejected, reason)
        if self.certificate is None:
            return "none"
        self._shared.access.check_certificate(self.certificate)
        return f"{policy.URI.partition('#')[2]} {_MODE_NAMES[policy.Mode]}"

    # Requests

    async def process_message(self, seqhdr: ua.SequenceHeader, body: Buffer) -> bool:
        typeid = nodeid_from_binary(body)
        header = struct_from_binary(ua.RequestHeader, body)
        kind: Any = typeid.Identifier if typeid.NamespaceIndex == 0 else None
        try:
            if service := self._services.get(kind):
                response = await service(header, body)
                self.send_response(header.RequestHandle, seqhdr, response)
            elif kind in _REGISTRATIONS:
                raise Refusal(Code.BadServiceUnsupported, "it tried to register, but this is no discovery server")
            else:
                await self._check_session(header)
                self._shared.serve(self, typeid, header, seqhdr, body)
            return True
        except Refusal as refusal:
            self._refusals += 1
            self._shared.refused(self.address, refusal.reason)
            status = refusal.status
        except (ServiceError, ua.UaStatusCodeError) as error:
            status = error.code
        except (ua.UaError, ValueError, struct.error):
            status = Code.BadDecodingError
        except Exception:
            log.exception("a request from %s failed", self.address)
            status = Code.BadInternalError
        if not self._transport.is_closing():
            fault = ua.ServiceFault()
            fault.ResponseHeader.ServiceResult = ua.StatusCode(status)
            self.send_response(header.RequestHandle, seqhdr, fault)
        return self._refusals < _MAX_REFUSALS

    def _own_session(self, header: ua.RequestHeader) -> Session:
        session = self._registry.sessions.get(header.AuthenticationToken)
        if session is None or session.processor is not self:
            raise ServiceError(Code.BadSessionIdInvalid)
        return session

    async def _check_session(self, header: ua.RequestHeader) -> None:
        session = self._own_session(header)
        await self._registry.review(session)
        if session.state is not SessionState.ACTIVE:
            raise ServiceError(Code.BadSessionNotActivated)
        self.session, session.last_request = session, time.monotonic()

    async def _get_endpoints(self, header: ua.RequestHeader, body: Buffer) -> Any:
        url = dialable_url(struct_from_binary(ua.GetEndpointsParameters, body).EndpointUrl, self.sockname)
        return ua.GetEndpointsResponse(Endpoints=self._shared.endpoints.describe(url))

    async def _find_servers(self, header: ua.RequestHeader, body: Buffer) -> Any:
        asked = struct_from_binary(ua.FindServersParameters, body)
        server = self._shared.endpoints.application(dialable_url(asked.EndpointUrl, self.sockname))
        wanted = not asked.ServerUris or server.ApplicationUri in asked.ServerUris
        return ua.FindServersResponse(Servers=[server] if wanted else [])

    async def _create_session(self, header: ua.RequestHeader, body: Buffer) -> Any:
        policy = self._session_policy()
        asked = struct_from_binary(ua.CreateSessionParameters, body)
        if self.certificate and len(asked.ClientNonce or b"") < len(new_nonce()):
            raise Refusal(Code.BadNonceInvalid, "its nonce is shorter than 32 bytes")
        name = (asked.ClientDescription.ApplicationName.Text or asked.SessionName or "")[:_MAX_NAME]
        timeout = revised_timeout(asked.RequestedSessionTimeout)
        session = Session(printable(name), self.address, policy, self.certificate, timeout, time.monotonic())
        await self._registry.add(session, self)
        result = ua.CreateSessionResult(
            SessionId=session.session_id,
            AuthenticationToken=session.token,
            RevisedSessionTimeout=timeout * 1000,
            ServerNonce=session.nonce,
            ServerCertificate=self._shared.identity.certificate.der,
            ServerEndpoints=self._shared.endpoints.describe(dialable_url(asked.EndpointUrl, self.sockname)),
            MaxRequestMessageSize=self._limits.max_message_size,
        )
        if self.certificate:
            channel = self._connection.security_policy
            signature = channel.asymmetric_cryptography.signature(self.certificate.der + asked.ClientNonce)
            result.ServerSignature = ua.SignatureData(channel.AsymmetricSignatureURI, signature)
        return ua.CreateSessionResponse(Parameters=result)

    async def _activate_session(self, header: ua.RequestHeader, body: Buffer) -> Any:
        """Nothing changes until every check has passed, so a failed try neither gains a session nor harms one."""
        policy = self._session_policy()
        asked = struct_from_binary(ua.ActivateSessionParameters, body)
        session = self._registry.sessions.get(header.AuthenticationToken)
        if session is None:
            raise ServiceError(Code.BadSessionIdInvalid)
        moves = session.processor is not self
        if moves and not session.is_activated():
            raise ServiceError(Code.BadSecureChannelIdInvalid)
        if (session.certificate, session.policy) != (self.certificate, policy):
            raise Refusal(Code.BadSecurityChecksFailed, "it named a session of another certificate or policy")
        nonce = session.nonce
        self._check_signature(asked.ClientSignature.Signature, nonce)
        encrypted = self._connection.security_policy.Mode == ua.MessageSecurityMode.SignAndEncrypt
        # A trusted client has its own count of wrong passwords, which strangers at its address cannot raise.
        source = (self.host, self.certificate and self.certificate.thumbprint)
        user = await self._shared.access.log_in(asked.UserIdentityToken, nonce, source, encrypted=encrypted)
        if session.state is SessionState.CLOSED or session.nonce != nonce or self._transport.is_closing():
            raise ServiceError(Code.BadSessionIdInvalid)  # This happened while the password was being verified.
        if moves and (user.name if user else "") != session.user_name:
            raise Refusal(Code.BadIdentityChangeNotSupported, "it named a session of another user")
        session.nonce, session.address = new_nonce(), self.address
        self._registry.activate(session, self, user)
        self._refusals = 0
        return ua.ActivateSessionResponse(Parameters=ua.ActivateSessionResult(ServerNonce=session.nonce))

    def _check_signature(self, signature: bytes | None, nonce: bytes) -> None:
        try:
            cryptography = self._connection.security_policy.asymmetric_cryptography
            cryptography.verify(self._shared.identity.certificate.der + nonce, signature or b"")
        except InvalidSignature:
            raise Refusal(Code.BadApplicationSignatureInvalid, "its signature for the session is wrong") from None

    async def _close_session(self, header: ua.RequestHeader, body: Buffer) -> Any:
        await self._registry.close(self._own_session(header), delete_subscriptions=Primitives.Boolean.unpack(body))
        return ua.CloseSessionResponse()
