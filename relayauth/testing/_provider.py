"""The provider's endpoints, and the tokens that it knows."""

import secrets
import time
from collections import Counter
from collections.abc import Iterable
from typing import Any, Self

import jwt
from cryptography.hazmat.primitives.asymmetric import ec
from jwt.algorithms import ECAlgorithm

from relayauth.testing._assertion_exchange import ASSERTION_LASTS, GRANT_TYPE, ID_JAG, exchange
from relayauth.testing._code_flow import CodeFlow, FakeSignIn
from relayauth.testing._server import LoopbackServer, ReceivedRequest, ServedReply

_ABOUT_THE_TOKEN = {
    "iss",
    "aud",
    "exp",
    "iat",
    "nbf",
    "jti",
    "scope",
    "client_id",
    "sid",
    "resource",
}


class IdentityProvider:
    """A stand-in identity provider on loopback.

    It serves discovery, a key set, userinfo, introspection, a code flow and ID-JAG grants.
    Its sign-in page offers every user that `set_claims` has named, and asks for no password.
    It trusts whoever asks, so it is for tests alone. Use it in a `with` block, or call `close`.
    """

    def __init__(self) -> None:
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._kid = secrets.token_hex(4)
        self._tokens: dict[str, dict[str, Any]] = {}
        self._id_tokens: dict[str, dict[str, Any]] = {}
        self._users: dict[str, dict[str, Any]] = {}
        self.requests: Counter[str] = Counter()
        """How often each path was asked for: `/jwks`, `/userinfo`, `/introspect`, `/token`."""
        self._flow = CodeFlow(self._users, self._tokens_for)
        self._server = LoopbackServer(self._answer)
        self.issuer: str = self._server.url

    def token(
        self,
        subject: str,
        *,
        audience: str,
        scopes: str | Iterable[str] = (),
        expires_in: float = 3600,
        opaque: bool = False,
        **claims: Any,
    ) -> str:
        """An access token. Further claims are added to it; one given as None is left out."""
        claims = self._claims(subject, audience, scopes, expires_in, claims)
        token = secrets.token_urlsafe(32) if opaque else self._sign(claims, "at+jwt")
        self._tokens[token] = claims
        return token

    def identity_assertion(
        self,
        subject: str,
        *,
        audience: str,
        scopes: str | Iterable[str] = (),
        expires_in: float = ASSERTION_LASTS,
        **claims: Any,
    ) -> str:
        """An ID-JAG for the authorization server `audience`. Further claims are as for `token`.

        It has nothing from `set_claims`. A client can also get one at `/token`, for an ID token.
        """
        claims = self._claims(subject, audience, scopes, expires_in, claims)
        return self._sign(claims, "oauth-id-jag+jwt")

    def id_token(self, subject: str, *, client_id: str, **claims: Any) -> str:
        """An ID token, as if the user had signed in to that client. It lasts for an hour."""
        now = time.time()
        usual = {
            "iss": self.issuer,
            "sub": subject,
            "aud": client_id,
            "iat": now,
            "exp": now + 3600,
        }
        claims = usual | {name: value for name, value in claims.items() if value is not None}
        token = self._sign(claims, "JWT")
        self._id_tokens[token] = claims
        return token

    def set_claims(self, subject: str, **claims: Any) -> None:
        """Change what userinfo and introspection say of a user, for tokens already issued too."""
        self._users.setdefault(subject, {}).update(claims)

    def revoke(self, token: str) -> None:
        """Have userinfo and introspection refuse a token from now on. Its signature stays good."""
        self._tokens.pop(token, None)

    def sign_out(self, subject: str) -> None:
        """End the user's sign-ins: their refresh tokens and ID tokens are refused from now."""
        for token, claims in list(self._id_tokens.items()):
            if claims["sub"] == subject:
                self._id_tokens.pop(token, None)
        self._flow.sign_out(subject)

    def close(self) -> None:
        self._server.stop()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    def _claims(
        self,
        subject: str,
        audience: str,
        scopes: str | Iterable[str],
        expires_in: float,
        further: dict[str, Any],
    ) -> dict[str, Any]:
        now = time.time()
        standard = {
            "iss": self.issuer,
            "sub": subject,
            "aud": audience,
            "client_id": "app1",
            "scope": scopes if isinstance(scopes, str) else " ".join(scopes),
            "iat": now,
            "exp": now + expires_in,
            "jti": secrets.token_hex(8),
        }
        return {name: value for name, value in (standard | further).items() if value is not None}

    def _sign(self, claims: dict[str, Any], kind: str) -> str:
        return jwt.encode(claims, self._key, "ES256", {"kid": self._kid, "typ": kind})

    def _tokens_for(self, sign_in: FakeSignIn) -> dict[str, Any]:
        subject, client = sign_in.subject, sign_in.client
        about = {**self._users[subject], "sid": sign_in.sid}
        claims = {"client_id": client, **about}
        return {
            "access_token": self.token(
                subject, audience=self.issuer, scopes=sign_in.scope, **claims
            ),
            "id_token": self.id_token(
                subject, client_id=client, sid=sign_in.sid, nonce=sign_in.nonce
            ),
            "token_type": "Bearer",
            "expires_in": 3600,
        }

    def _claims_of(self, token: str) -> dict[str, Any] | None:
        claims = self._tokens.get(token)
        if claims is None or claims.get("exp", float("inf")) <= time.time():
            return None
        return claims | self._users.get(claims.get("sub", ""), {})

    def _answer(self, request: ReceivedRequest) -> ServedReply:
        self.requests[request.path] += 1
        match request.path:
            case "/.well-known/openid-configuration":
                return ServedReply(200, self._metadata())
            case "/authorize":
                return self._flow.authorize(request, self.issuer)
            case "/token" if request.form.get("grant_type") == GRANT_TYPE:
                return exchange(request, self._id_tokens, self.identity_assertion)
            case "/token":
                return self._flow.token(request)
            case "/jwks":
                key = ECAlgorithm.to_jwk(self._key.public_key(), as_dict=True)
                return ServedReply(200, {"keys": [{**key, "kid": self._kid, "use": "sig"}]})
            case "/userinfo":
                if claims := self._claims_of(request.authorization.removeprefix("Bearer ")):
                    return ServedReply(
                        200, {k: v for k, v in claims.items() if k not in _ABOUT_THE_TOKEN}
                    )
                return ServedReply(401, {"error": "invalid_token"})
            case "/introspect":
                claims = self._claims_of(request.form.get("token", ""))
                return ServedReply(200, {**(claims or {}), "active": claims is not None})
        return ServedReply(404, {"error": "not_found"})

    def _metadata(self) -> dict[str, Any]:
        return {
            "issuer": self.issuer,
            "authorization_endpoint": f"{self.issuer}/authorize",
            "token_endpoint": f"{self.issuer}/token",
            "response_types_supported": ["code"],
            "code_challenge_methods_supported": ["S256"],
            "jwks_uri": f"{self.issuer}/jwks",
            "userinfo_endpoint": f"{self.issuer}/userinfo",
            "introspection_endpoint": f"{self.issuer}/introspect",
            "identity_chaining_requested_token_types_supported": [ID_JAG],
        }
