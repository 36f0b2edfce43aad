"""What the services behind us are sent: headers, and tokens from a provider. Never the caller's."""

import hashlib
import json
import re
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from pydantic import BaseModel, Field, ValidationError

from relayauth.cache import Cache
from relayauth.config.services import Credentials, Service
from relayauth.config.tenant import Tenant
from relayauth.errors import RelayAuthError, UnavailableError
from relayauth.flight import SingleFlight
from relayauth.http_clients import HttpClients
from relayauth.identity.provider.client import Provider, Reply

_MOST_TOKENS = 10_000
_ACCESS_TOKEN = "urn:ietf:params:oauth:token-type:access_token"
_EARLY_SECONDS = 30


class NoTokenError(RelayAuthError):
    """No token for a downstream service could be had.

    The message is for the caller. `detail` may name hosts and files, and is for the operator.
    """

    def __init__(self, message: str, detail: str = "") -> None:
        super().__init__(message)
        self.detail = detail


@dataclass(frozen=True, slots=True)
class SubjectToken:
    """A caller's token, and the one provider that may see it."""

    provider: Provider
    token: str = field(repr=False)
    is_ours: bool = False
    """Whether the consent server issued the token. Then not even that provider may see it."""

    @property
    def digest(self) -> bytes:
        return hashlib.sha256(self.token.encode()).digest()


class _Issued(BaseModel):
    """A token endpoint's reply."""

    access_token: str = Field(pattern=r"^[\x21-\x7e]+$")
    token_type: str = Field(default="bearer", pattern=r"^(?i:bearer)$")
    expires_in: float = Field(default=60, allow_inf_nan=False)


class _KeptTokens:
    """The downstream tokens that one provider has issued, and the requests under way for more."""

    def __init__(self) -> None:
        self.tokens: Cache[object, tuple[str, float]] = Cache("downstream_tokens", _MOST_TOKENS)
        self.flight: SingleFlight[str] = SingleFlight()


# A reload that changes a tenant makes a new Provider, and the old one's tokens go with it.
_kept: WeakKeyDictionary[Provider, _KeptTokens] = WeakKeyDictionary()


async def token_for(wanted: Credentials, subject: SubjectToken) -> str:
    """A token for a downstream service, from the cache or else from the provider."""
    provider, key = subject.provider, _key(wanted, subject)
    if (kept := _kept.get(provider)) is None:
        kept = _kept[provider] = _KeptTokens()
    token, until = kept.tokens.get(key) or ("", 0)
    if provider.clock() < until:
        return token

    async def ask() -> str:
        asked_at, issued = provider.clock(), await _issue(wanted, subject)
        # Given up early, so that it does not expire on its way to the service.
        lasts = issued.expires_in - min(_EARLY_SECONDS, issued.expires_in / 10)
        kept.tokens.put(key, (issued.access_token, asked_at + lasts))
        return issued.access_token

    return await kept.flight.run(key, ask)


def forget(wanted: Credentials, subject: SubjectToken) -> None:
    """Drop a cached token that the service has refused, so that the next call asks for another."""
    if kept := _kept.get(subject.provider):
        kept.tokens.discard(_key(wanted, subject))


def _key(wanted: Credentials, subject: SubjectToken) -> object:
    # By token, not by user: what is exchanged for a broad token must not serve a narrow one.
    return wanted, subject.digest if wanted.is_delegated else None


def _form(wanted: Credentials, token: str) -> dict[str, str]:
    target = {
        "audience": wanted.audience,
        "resource": wanted.resource,
        "scope": " ".join(wanted.scopes),
    }
    form = {name: value for name, value in target.items() if value}
    match wanted.grant:
        case "client_credentials":
            return form | {"grant_type": "client_credentials"}
        case "token_exchange":
            return form | {
                "grant_type": "urn:ietf:params:oauth:grant-type:token-exchange",
                "subject_token": token,
                "subject_token_type": _ACCESS_TOKEN,
                "requested_token_type": _ACCESS_TOKEN,
            }
        case "on_behalf_of":
            return form | {
                "grant_type": "urn:ietf:params:oauth:grant-type:jwt-bearer",
                "assertion": token,
                "requested_token_use": "on_behalf_of",
            }


async def _issue(wanted: Credentials, subject: SubjectToken) -> _Issued:
    provider = subject.provider
    failed, where = "No downstream token could be had", f'{wanted.grant} for "{provider.name}"'
    if wanted.is_delegated and subject.is_ours:
        why = "only a token that the identity provider issued can be exchanged"
        raise NoTokenError(f"{failed}: {why}", f"{where}: the token is the consent server's")
    if provider.tenant.client_id is None:
        raise NoTokenError(f"{failed}: no client is configured", f"{where} needs a client_id")
    try:
        user = subject.digest if wanted.is_delegated else None
        reply = await provider.post("token_endpoint", _form(wanted, subject.token), user)
        if reply.status != 200:
            raise NoTokenError(f"{failed}: the provider answered {_error_code(reply)}", where)
        issued = _Issued.model_validate(provider.json("token_endpoint", reply))
    except UnavailableError as error:
        raise NoTokenError(f"{failed}: the provider is unavailable", str(error)) from None
    except ValidationError:
        raise NoTokenError(f"{failed}: the provider gave no bearer token", where) from None
    if issued.access_token == subject.token:
        raise NoTokenError(f"{failed}: the provider gave the caller's own token back", where)
    return issued


def _error_code(reply: Reply) -> str:
    """The OAuth error code in a reply, or else its HTTP status.

    The provider's description is left out, since it may quote the token.
    """
    with suppress(ValueError, KeyError, TypeError, RecursionError):
        if code := re.fullmatch(r"[a-z_]{1,40}", json.loads(reply.body)["error"]):
            return code[0]
    return f"HTTP {reply.status}"


class ServiceHeaders:
    """Makes the headers for one service: the fixed ones, and any token from a provider."""

    def __init__(
        self, name: str, service: Service, clients: HttpClients, clock: Callable[[], float]
    ) -> None:
        self._wanted = wanted = service.credentials
        self._fixed = {key: value.get_secret_value() for key, value in service.headers.items()}
        self._own: SubjectToken | None = None
        if wanted and wanted.token_endpoint:
            client = Tenant(
                issuer=(wanted.token_endpoint,),
                token_endpoint=wanted.token_endpoint,
                client_id=wanted.client_id,
                client_secret=wanted.client_secret,
                ca_file=service.ca_file,
            )
            self._own = SubjectToken(Provider(name, client, clients, clock), "")

    @property
    def needs_a_caller(self) -> bool:
        return self._wanted is not None and self._wanted.needs_a_caller

    def holder(self, subject: SubjectToken | None) -> Hashable:
        """A value that is equal for two callers only if the service cannot tell them apart."""
        if not (subject and self._wanted and self.needs_a_caller):
            return None
        return subject.provider.name, subject.digest if self._wanted.is_delegated else None

    async def headers(self, subject: SubjectToken | None) -> dict[str, str]:
        if self._wanted is None:
            return self._fixed
        if (subject := self._own or subject) is None:
            raise NoTokenError(f"The {self._wanted.grant} grant needs a caller's token")
        token = await token_for(self._wanted, subject)
        return {**self._fixed, "Authorization": f"Bearer {token}"}

    def forget(self, subject: SubjectToken | None) -> None:
        if self._wanted and (subject := self._own or subject):
            forget(self._wanted, subject)
