"""Who a client is: from the tenants' config or from dynamic registration."""

import re
from dataclasses import dataclass
from typing import Any, cast

from mcp.server.auth.middleware.client_auth import AuthenticationError, ClientAuthenticator
from mcp.shared.auth import OAuthClientInformationFull
from pydantic import BaseModel
from starlette.requests import Request

from relayauth.config.consent import REGISTERED
from relayauth.config.tenant import Client
from relayauth.consent.oauth.protocol import OAuthError
from relayauth.consent.storage.encrypted import unversioned, versioned
from relayauth.guard.runtime import Runtime
from relayauth.state.store import key_of

_KEPT_AFTER_USE = 90 * 86400
_LONGEST_ID = 256
_LOOPBACK = re.compile(
    r"(http://(?:127\.0\.0\.1|\[::1\]|localhost))(?::([0-9]{1,5}))?((?:[/?][\x21-\x7e]*)?)"
)


class Registered(BaseModel):
    name: str
    redirect_uris: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Known:
    """A client id. Several tenants may have it, each on its own terms."""

    id: str
    name: str
    terms: dict[str, Client]


@dataclass(frozen=True, slots=True)
class Authenticated:
    """`terms` has only the tenants for which the credentials were good."""

    info: OAuthClientInformationFull
    terms: dict[str, Client]

    async def authenticate_request(self, _request: Request) -> OAuthClientInformationFull:
        """Stands in for the SDK's authenticator, whose work is done."""
        return self.info


def is_loopback_uri(uri: str) -> bool:
    match = _LOOPBACK.fullmatch(uri)
    return match is not None and int(match[2] or 0) <= 65535


def redirects_to(client: Client, uri: str) -> bool:
    """Exact, but for the port on loopback, which a native app cannot fix (RFC 8252, 7.3)."""
    return _without_port(uri) in map(_without_port, client.redirect_uris)


def _without_port(uri: str) -> str:
    return _LOOPBACK.sub(r"\1\3", uri, count=1) if is_loopback_uri(uri) else uri


class Clients:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime

    async def find(self, id_: str) -> Known | None:
        settings = self._runtime.serving().settings
        terms = {name: one for name in settings.tenants if (one := settings.client(name, id_))}
        if not terms or len(id_) > _LONGEST_ID:
            return None
        if not id_.startswith(REGISTERED):
            return Known(id_, id_, terms)
        (text,) = await self._runtime.store.read(_key(id_))
        if text is None:
            return None
        record = Registered.model_validate_json(unversioned(text))
        uris = tuple(filter(self.may_register, record.redirect_uris))
        own = next(iter(terms.values())).model_copy(update={"redirect_uris": uris})
        return Known(id_, record.name, dict.fromkeys(terms, own))

    def may_register(self, uri: str) -> bool:
        """Else anyone could make this server redirect to any site, and dress a page as theirs."""
        consent = self._runtime.settings.consent
        listed = consent.registration.redirect_uris if consent and consent.registration else ()
        return uri in listed or (is_loopback_uri(uri) and "#" not in uri)

    async def add(self, id_: str, record: Registered, lasts: float) -> None:
        await self._runtime.store.swap(_key(id_), None, versioned(record.model_dump_json()), lasts)

    async def keep(self, id_: str) -> None:
        """A registration that a person has granted something is worth keeping."""
        store = self._runtime.store
        if id_.startswith(REGISTERED) and (text := (await store.read(_key(id_)))[0]):
            await store.swap(_key(id_), text, text, _KEPT_AFTER_USE)

    async def authenticate(self, request: Request) -> Authenticated:
        """The SDK checks one secret for an id, so it is asked once for each that the id has."""
        try:
            named = await _authenticate(request, None)
        except AuthenticationError as error:
            raise OAuthError("invalid_client", error.message, 401) from None
        known = await self.find(named.client_id)
        by_secret: dict[str | None, dict[str, Client]] = {}
        for tenant, client in known.terms.items() if known else ():
            secret = None if client.secret is None else client.secret.get_secret_value()
            by_secret.setdefault(secret, {})[tenant] = client
        passed: dict[str, Client] = {}
        for secret, terms in by_secret.items():
            try:
                await _authenticate(request, secret)
            except AuthenticationError:
                continue
            passed |= terms
        if not passed:
            raise OAuthError("invalid_client", "the client is unknown, or its secret is wrong", 401)
        return Authenticated(named, passed)


@dataclass(frozen=True, slots=True)
class _AnyClient:
    method: str
    secret: str | None

    async def get_client(self, client_id: str) -> OAuthClientInformationFull:
        return OAuthClientInformationFull(
            client_id=client_id, client_secret=self.secret, token_endpoint_auth_method=self.method
        )


async def _authenticate(request: Request, secret: str | None) -> OAuthClientInformationFull:
    in_header = request.headers.get("authorization", "").startswith("Basic ")
    method = "client_secret_basic" if in_header else "client_secret_post"
    clients = _AnyClient("none" if secret is None else method, secret)
    return await ClientAuthenticator(cast(Any, clients)).authenticate_request(request)


def _key(id_: str) -> str:
    return key_of("consent", "client", id_)
