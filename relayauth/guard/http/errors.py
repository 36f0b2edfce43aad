"""Answers that are given as an HTTP status: 401, 403 with a challenge, 503, and the limits."""

from collections.abc import Iterable
from dataclasses import dataclass

from starlette.responses import JSONResponse

from relayauth.audit.telemetry import count_unavailable
from relayauth.config.fields import is_scope
from relayauth.config.settings import Settings
from relayauth.config.tenant import Tenant
from relayauth.errors import TokenRejectedError, UnavailableError
from relayauth.identity.token import TenantsTokenRejectedError, VerifiedToken
from relayauth.repeats import outages

_LONGEST_SCOPE_LIST = 4000  # proxies refuse response headers much larger than this


@dataclass(eq=False)
class HttpError(Exception):
    """A refusal that is sent as an HTTP status, with what its challenge and headers need."""

    status: int
    message: str
    error: str | None = None
    """The RFC 6750 error code."""
    reason: str | None = None
    scopes: tuple[str, ...] = ()
    retry_after: int | None = None

    def __str__(self) -> str:
        return self.message

    def challenge(self, metadata_url: str) -> str:
        """Return the value of the `WWW-Authenticate` header.

        Nothing in it is free text, so no claim can add a parameter.
        """
        parameters = {
            "error": self.error,
            "error_description": self.reason,
            "scope": " ".join(filter(is_scope, self.scopes)),
            "resource_metadata": metadata_url,
        }
        return "Bearer " + ", ".join(f'{key}="{v}"' for key, v in parameters.items() if v)

    def response(self, metadata_url: str) -> JSONResponse:
        """Return the HTTP response.

        Its body is a JSON-RPC error, since that is what MCP clients show their users.
        """
        headers = {"Cache-Control": "no-store"}
        if self.status == 401 or self.error:
            headers["WWW-Authenticate"] = self.challenge(metadata_url)
        if self.retry_after:
            headers["Retry-After"] = str(self.retry_after)
        error = {"code": self.status, "message": self.message, "data": self.data}
        return JSONResponse({"jsonrpc": "2.0", "id": None, "error": error}, self.status, headers)

    @property
    def data(self) -> dict[str, object]:
        known = {"error": self.error, "reason": self.reason, "retry_after": self.retry_after}
        return {k: v for k, v in {**known, "scope": " ".join(self.scopes)}.items() if v}


def sign_in_tenant(settings: Settings) -> Tenant | None:
    """Return the tenant at whose provider a standard client signs in, which is the first.

    Return None if clients sign in at our own consent server.
    """
    return None if settings.consent else next(iter(settings.tenants.values()), None)


def scopes_to_ask(tenant: Tenant | None, scopes: Iterable[str]) -> tuple[str, ...]:
    """Return what a client must ask the tenant's provider for, to get these scopes.

    That includes `openid` if we need it to check the token.
    """
    if tenant is None:
        return tuple(scopes)
    openid = ["openid"] if tenant.needs_openid else []
    return tuple(dict.fromkeys((*map(tenant.prefixed, scopes), *openid)))


def _to_connect(settings: Settings, tenant: Tenant | None) -> tuple[str, ...]:
    """Return the scopes to name in a 401: the connect scopes, or none if there are none.

    A client that is told of no scopes asks for all in the metadata. One that is told only of
    `openid` would ask for that alone.
    """
    return scopes_to_ask(tenant, settings.scopes.connect) if settings.scopes.connect else ()


def no_token(settings: Settings) -> HttpError:
    scopes = _to_connect(settings, sign_in_tenant(settings))
    return HttpError(401, "A bearer token is required", scopes=scopes)


def bad_token(settings: Settings, error: TokenRejectedError) -> HttpError:
    message = f"The token was refused: {error}".encode(errors="replace").decode()
    name = error.tenant if isinstance(error, TenantsTokenRejectedError) else None
    tenant = settings.tenants[name] if name else sign_in_tenant(settings)
    return HttpError(401, message, "invalid_token", error.reason, _to_connect(settings, tenant))


def as_http_error(error: HttpError | UnavailableError) -> HttpError:
    if isinstance(error, HttpError):
        return error
    count_unavailable()
    outages.warning("answering 503: %s", error)  # it names files and hosts, so it is not sent
    message = f"Authorization is unavailable; try again in {error.retry_after} s"
    return HttpError(503, message, retry_after=error.retry_after)


def lacking_scopes(settings: Settings, verified: VerifiedToken, needed: Iterable[str]) -> HttpError:
    """Return the 403 for a token that lacks scopes, with a challenge that names them.

    It has no challenge if the client may not have those scopes, since asking would be no use.
    """
    scopes, caller = tuple(dict.fromkeys(needed)), verified.caller
    ceiling = settings.scopes.ceiling(settings.client(caller.tenant, caller.client))
    if beyond := [scope for scope in scopes if ceiling is not None and scope not in ceiling]:
        return HttpError(403, f"This client may not hold the scope {beyond[0]}")
    if not caller.resources and (void := settings.scopes.resource_required.intersection(scopes)):
        return HttpError(403, f"The scope {min(void)} counts only in a token bound to a resource")
    granted = [s for s in verified.scopes if s in caller.scopes and s != "offline_access"]
    asked = spelt_for(settings, verified, scopes)
    message = f"Insufficient scope; this needs: {' '.join(asked)}"
    if settings.scopes.include_granted:
        foreign = [scope for scope in granted if scope in verified.foreign_scopes]
        held = (*spelt_for(settings, verified, [s for s in granted if s not in foreign]), *foreign)
        asked += held if sum(map(len, held)) + len(held) <= _LONGEST_SCOPE_LIST else ()
    # A client that asks for no more than this would otherwise get a token that userinfo refuses.
    if "openid" in verified.scopes and settings.tenants[caller.tenant].needs_openid:
        asked += () if verified.parent else ("openid",)
    return HttpError(403, message, "insufficient_scope", scopes=tuple(dict.fromkeys(asked)))


def spelt_for(
    settings: Settings, verified: VerifiedToken, scopes: Iterable[str]
) -> tuple[str, ...]:
    """Return the scopes as the token's issuer names them. Our own issuer uses no prefix."""
    tenant = settings.tenants[verified.caller.tenant]
    return tuple(scopes if verified.parent else map(tenant.prefixed, scopes))
