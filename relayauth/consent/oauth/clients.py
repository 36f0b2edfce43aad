"""Who a client is: from the tenants' config, dynamic registration or its metadata document."""

import base64
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

from mcp.server.auth.middleware.client_auth import AuthenticationError, ClientAuthenticator
from mcp.shared.auth import OAuthClientInformationFull
from starlette.requests import Request

from relayauth.config.consent import REGISTERED
from relayauth.config.tenant import Client
from relayauth.consent.oauth.documents import Documents
from relayauth.consent.oauth.protocol import OAuthError, replayed
from relayauth.consent.storage.encrypted import unversioned, versioned
from relayauth.consent.storage.records import Registered
from relayauth.guard.runtime import Runtime
from relayauth.identity.tenants import require_all_tenants
from relayauth.store_keys import key_of

NOT_ALLOWED = "is neither on loopback nor in consent.registration.redirect_uris"

_KEPT_AFTER_USE = 90 * 86400
_LONGEST_ID = 256
_LOOPBACK = re.compile(
    r"(http://(?:127\.0\.0\.1|\[::1\]|localhost))(?::([0-9]{1,5}))?((?:[/?][\x21-\x7e]*)?)"
)


@dataclass(frozen=True, slots=True)
class Known:
    """A client id that is known here. Several tenants may have it, each on its own terms."""

    id: str
    name: str
    terms: dict[str, Client]
    is_listed: bool = True
    """Whether a tenant's config lists the client. If not, the client has described itself."""


@dataclass(frozen=True, slots=True)
class Authenticated:
    """A client that has authenticated. `terms` has only the tenants that took its credentials."""

    info: OAuthClientInformationFull
    terms: dict[str, Client]

    async def authenticate_request(self, _request: Request) -> OAuthClientInformationFull:
        """Return the client, in place of the SDK's authenticator, whose work is done."""
        return self.info


def is_loopback_uri(uri: str) -> bool:
    match = _LOOPBACK.fullmatch(uri)
    return match is not None and int(match[2] or 0) <= 65535


def redirects_to(client: Client, uri: str) -> bool:
    """Say whether a URI is one of the client's redirect URIs.

    The match is exact, but for the port on loopback, which a native app cannot fix (RFC 8252, 7.3).
    """
    return _without_port(uri) in map(_without_port, client.redirect_uris)


def _without_port(uri: str) -> str:
    """Return a loopback URI without its port, and any other URI as it is.

    An empty path becomes `/`, which is how a registration's is stored.
    """
    match = _LOOPBACK.fullmatch(uri)
    return f"{match[1]}/{match[3].removeprefix('/')}" if match and is_loopback_uri(uri) else uri


class Clients:
    """Finds and authenticates OAuth clients, and stores those that register themselves."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._documents = Documents(runtime)

    async def find(self, id_: str) -> Known | None:
        """Return the client with this id, with the addresses that it may be sent to, or None."""
        terms, tenants = self._terms(id_), self._runtime.serving().settings.tenants
        listed = {name: entry for name, entry in terms.items() if tenants[name].client(id_)}
        if listed or not terms:  # an id that the operator has listed is never fetched
            return Known(id_, id_, listed) if listed else None
        is_registered = id_.startswith(REGISTERED)
        said = await (self._registered(id_) if is_registered else self._documents.read(id_))
        if said is None:
            return None
        uris = tuple(filter(self.may_register, said.redirect_uris))
        own = next(iter(terms.values())).model_copy(update={"redirect_uris": uris})
        return Known(id_, said.name, dict.fromkeys(terms, own), is_listed=False)

    def may_register(self, uri: str) -> bool:
        """Say whether a client that no tenant lists may use this redirect URI.

        Without this check, anyone could make this server redirect to any site, and dress a page as
        theirs.
        """
        consent = self._runtime.settings.consent
        if is_loopback_uri(uri) and "#" not in uri:
            return True
        return bool(consent and consent.registration and consent.registration.lists(uri))

    async def add(self, id_: str, record: Registered, lasts: float) -> None:
        await self._runtime.store.swap(_key(id_), None, versioned(record.model_dump_json()), lasts)

    async def keep(self, id_: str) -> None:
        """Keep a client's registration for longer, since a person has granted it something."""
        store = self._runtime.store
        if id_.startswith(REGISTERED) and (text := (await store.read(_key(id_)))[0]):
            await store.swap(_key(id_), text, text, _KEPT_AFTER_USE)

    async def authenticate(self, request: Request, form: Mapping[str, str]) -> Authenticated:
        """Authenticate the client of a request.

        Raises OAuthError if that fails. Basic credentials are read in two ways: `+` is a space (RFC
        6749, 2.3.1), but curl means it as it stands.
        """
        request = _with_usual_scheme(request)
        if _has_basic(request) and "client_secret" in form:  # RFC 6749, 2.3 and 5.2
            raise OAuthError(
                "invalid_request", "send the secret by Basic or as client_secret, and not both"
            )
        readings = filter(None, (_with_plus_as_space(request), request))
        passed: list[Authenticated] = []
        for reading in readings:
            try:
                passed.append(await self._authenticate(replayed(reading, form)))
            except OAuthError:
                if reading is request and not passed:
                    # A client that is told it is unknown throws its tokens away.
                    require_all_tenants(self._runtime.settings, "the client is not known")
                    raise
        info = passed[0].info
        same = (other.terms for other in passed if other.info.client_id == info.client_id)
        return Authenticated(info, {name: entry for terms in same for name, entry in terms.items()})

    def _terms(self, id_: str) -> dict[str, Client]:
        settings = self._runtime.serving().settings
        names = settings.tenants if len(id_) <= _LONGEST_ID else ()
        return {name: entry for name in names if (entry := settings.client(name, id_))}

    async def _registered(self, id_: str) -> Registered | None:
        (text,) = await self._runtime.store.read(_key(id_))
        return None if text is None else Registered.model_validate_json(unversioned(text))

    async def _authenticate(self, request: Request) -> Authenticated:
        """Check a request's credentials against each tenant's secret for the client.

        The SDK checks one secret for an id, so it is asked once for each that the id has. No
        document is fetched: a grant shows that it was good, and its host may be down now.
        """
        try:
            named = await _check_secret(request, None)
        except AuthenticationError as error:
            raise OAuthError("invalid_client", error.message, 401) from None
        id_ = named.client_id
        has_lapsed = id_.startswith(REGISTERED) and not await self.find(id_)
        by_secret: dict[str | None, dict[str, Client]] = {}
        for tenant, client in () if has_lapsed else self._terms(id_).items():
            secret = None if client.secret is None else client.secret.get_secret_value()
            by_secret.setdefault(secret, {})[tenant] = client
        passed: dict[str, Client] = {}
        for secret, terms in by_secret.items():
            try:
                await _check_secret(request, secret)
            except AuthenticationError:
                continue
            passed |= terms
        if not passed:
            raise OAuthError("invalid_client", "the client is unknown, or its secret is wrong", 401)
        return Authenticated(named, passed)


@dataclass(frozen=True, slots=True)
class _AnyClient:
    """Tells the SDK's authenticator that any client id exists, and has this secret."""

    method: str
    secret: str | None

    async def get_client(self, client_id: str) -> OAuthClientInformationFull:
        return OAuthClientInformationFull(
            client_id=client_id, client_secret=self.secret, token_endpoint_auth_method=self.method
        )


def _has_basic(request: Request) -> bool:
    return request.headers.get("authorization", "").startswith("Basic ")


def _with_usual_scheme(request: Request) -> Request:
    """Return the request with its Basic scheme spelt `Basic`, as the SDK needs it.

    A scheme may be in any case (RFC 9110, 11.1).
    """
    scheme, _, encoded = request.headers.get("authorization", "").partition(" ")
    return _with_basic(request, encoded.strip()) if scheme.lower() == "basic" else request


def _with_basic(request: Request, encoded: str) -> Request:
    headers = request.headers.mutablecopy()
    headers["authorization"] = f"Basic {encoded}"
    return Request({**request.scope, "headers": headers.raw})


def _with_plus_as_space(request: Request) -> Request | None:
    """Return the request with each `+` in its Basic credentials as a space, or None if none.

    The SDK decodes only percent signs.
    """
    scheme, _, encoded = request.headers.get("authorization", "").partition(" ")
    try:
        pair = base64.b64decode(encoded) if scheme == "Basic" else b""
    except ValueError:
        return None
    if b"+" not in pair:
        return None
    return _with_basic(request, base64.b64encode(pair.replace(b"+", b"%20")).decode())


async def _check_secret(request: Request, secret: str | None) -> OAuthClientInformationFull:
    method = "client_secret_basic" if _has_basic(request) else "client_secret_post"
    clients = _AnyClient("none" if secret is None else method, secret)
    return await ClientAuthenticator(cast(Any, clients)).authenticate_request(request)


def _key(id_: str) -> str:
    return key_of("consent", "client", id_)
