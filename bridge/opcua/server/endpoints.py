"""What the server offers: its security policies, the ways to log in, and an address that the asking client can dial."""

from urllib.parse import urlsplit

from asyncua import ua
from asyncua.crypto import security_policies
from asyncua.crypto.security_policies import SecurityPolicyFactory

from bridge.opcua.certificates import Identity
from bridge.opcua.messages import Start

PLAIN = security_policies.SecurityPolicyNone.URI
MODES = {
    "encrypt": ua.MessageSecurityMode.SignAndEncrypt,
    "sign": ua.MessageSecurityMode.Sign,
    "none": ua.MessageSecurityMode.None_,
}
_POLICIES = (
    security_policies.SecurityPolicyBasic256Sha256,
    security_policies.SecurityPolicyAes128Sha256RsaOaep,
    security_policies.SecurityPolicyAes256Sha256RsaPss,
)
_LEVELS = {(policy, mode): level for policy, mode, level in security_policies.SECURITY_POLICY_TYPE_MAP.values()}
_TRANSPORT = "http://opcfoundation.org/UA-Profile/Transport/uatcp-uasc-uabinary"
_MAX_URL = 4096


def host_and_port(address: tuple[str, int]) -> str:
    host = address[0].removeprefix("::ffff:")
    return f"[{host}]:{address[1]}" if ":" in host else f"{host}:{address[1]}"


def dialable_url(asked: str | None, local: tuple[str, int]) -> str:
    """The URL that the client says it dialled, which also works through NAT; or else the address that it reached."""
    try:
        url = urlsplit((asked or "")[:_MAX_URL])
        if url.hostname not in (None, "0.0.0.0", "::"):
            return f"opc.tcp://{host_and_port((url.hostname or '', url.port or local[1]))}{url.path}"
    except ValueError:
        pass
    return f"opc.tcp://{host_and_port(local)}"


class Endpoints:
    def __init__(self, start: Start, identity: Identity) -> None:
        self._start, self._identity = start, identity
        self.policies = [
            SecurityPolicyFactory(policy, mode, identity.certificate.parsed, identity.key)
            for name, mode in MODES.items()
            if name in start.security
            for policy in ((security_policies.SecurityPolicyNone,) if name == "none" else _POLICIES)
        ]

    def application(self, url: str) -> ua.ApplicationDescription:
        return ua.ApplicationDescription(
            ApplicationUri=self._identity.application_uri,
            ProductUri="urn:fieldbridge",
            ApplicationName=ua.LocalizedText("fieldbridge"),
            ApplicationType=ua.ApplicationType.Server,
            DiscoveryUrls=[url],
        )

    def _tokens(self, policy: str) -> list[ua.UserTokenPolicy]:
        tokens = []
        if self._start.anonymous != "none":
            tokens.append(ua.UserTokenPolicy(PolicyId="anonymous", TokenType=ua.UserTokenType.Anonymous))
        if self._start.users_file:
            # Naming a policy here makes the client encrypt the password for the server's key, even on a plain channel.
            cipher = _POLICIES[0].URI if policy == PLAIN else policy
            name = f"username_{cipher.partition('#')[2]}"
            tokens.append(ua.UserTokenPolicy(name, ua.UserTokenType.UserName, SecurityPolicyUri=cipher))
        return tokens

    def describe(self, url: str) -> list[ua.EndpointDescription]:
        return [
            ua.EndpointDescription(
                EndpointUrl=url,
                Server=self.application(url),
                ServerCertificate=self._identity.certificate.der,
                SecurityMode=each.mode,
                SecurityPolicyUri=each.cls.URI,
                UserIdentityTokens=self._tokens(each.cls.URI),
                TransportProfileUri=_TRANSPORT,
                SecurityLevel=_LEVELS[each.cls, each.mode],
            )
            for each in self.policies
        ]
