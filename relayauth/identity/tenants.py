"""Which tenant a token belongs to."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

from relayauth.config.services import Source
from relayauth.config.settings import Settings
from relayauth.errors import TokenRejectedError, UnavailableError
from relayauth.http_clients import HttpClients
from relayauth.identity.checks import quoted
from relayauth.identity.provider.downstream import ServiceHeaders
from relayauth.identity.token import Jwt
from relayauth.identity.verifier import TenantVerifier
from relayauth.policy.spelling.spellings import AS_WRITTEN, Spellings
from relayauth.sources.batches import Batches
from relayauth.sources.configured import Sources


class Tenants:
    """The tenants of one version of the settings. A verifier is made on its first use."""

    def __init__(
        self,
        settings: Settings,
        clients: HttpClients,
        clock: Callable[[], float],
        previous: "Tenants | None" = None,
        sources: Sources | None = None,
        unavailable: Collection[str] = (),
    ) -> None:
        """The `unavailable` tenants lack their policies. Their events are still received."""
        self.settings = settings
        self.key = object()
        """An object that stands for this version in a cache, without keeping it in memory."""
        self._unavailable = unavailable
        self._clients = clients
        self._clock = clock
        self.sources = sources or open_sources(settings, clients, clock)
        tenants = settings.tenants
        self._by_issuer = {issuer: name for name in tenants for issuer in tenants[name].issuer}
        self._opaque = {name for name, tenant in tenants.items() if "jwt" not in tenant.verify}
        self._verifiers: dict[str, TenantVerifier] = {}
        if previous and _same_mapping(previous.settings, settings):
            # An unchanged tenant keeps its keys and its cached callers across a reload.
            kept = list(previous._verifiers.items())
            self._verifiers = {
                name: verifier
                for name, verifier in kept
                if verifier.tenant == tenants.get(name) and verifier.source is self._source(name)
            }
            for verifier in self._verifiers.values():
                verifier.settings = settings  # so that it does not keep the old ones in memory

    def require_in_service(self, name: str) -> None:
        if name in self._unavailable or name in self.settings.left_out:
            raise held_back(name)

    def named(self, name: str) -> TenantVerifier:
        if (verifier := self._verifiers.get(name)) is None:
            if name in self.settings.left_out:
                raise held_back(name)
            source = self._source(name)
            verifier = TenantVerifier(self.settings, name, self._clients, self._clock, source)
            self._verifiers[name] = verifier
        return verifier

    def _source(self, name: str) -> Batches | None:
        return self.sources.at(("tenants", name)) if self.settings.tenants[name].source else None

    def is_current(self, verifier: TenantVerifier | None) -> bool:
        return verifier is not None and self._verifiers.get(verifier.name) is verifier

    def of_issuer(self, issuer: object) -> TenantVerifier:
        if isinstance(issuer, str) and issuer in self._by_issuer:
            return self.named(self._by_issuer[issuer])
        detail = f"no tenant has the issuer {quoted(issuer)}"
        spelling = str(issuer)[:-1] if str(issuer).endswith("/") else f"{issuer}/"
        if spelling in self._by_issuer:
            detail += "; a configured one differs in the final slash, and they must match exactly"
        require_all_tenants(self.settings, detail)
        raise TokenRejectedError("issuer", detail)

    def of_token(self, parsed: Jwt | None, hint: str | None) -> TenantVerifier:
        """The verifier of the one provider that may see this token. `hint` is X-Tenant's value."""
        if parsed:
            return self.of_issuer(parsed.claims.get("iss"))
        if hint is not None and hint in self.settings.left_out:
            raise held_back(hint)
        if not self._opaque:
            require_all_tenants(self.settings, "the token is not a JWT")
            raise TokenRejectedError("malformed", "the token is not a JWT, and must be one")
        if hint is None and len(self._opaque) == 1:
            if self.settings.one_left_out_may_set("verify", "provider"):
                require_all_tenants(self.settings, "the token is opaque, and has no X-Tenant")
            (hint,) = self._opaque
        if hint is None:
            detail = "several tenants take opaque tokens; name yours in the X-Tenant header"
            raise TokenRejectedError("issuer", detail)
        if hint not in self._opaque:
            raise TokenRejectedError("issuer", "X-Tenant names no tenant that takes opaque tokens")
        return self.named(hint)


def held_back(name: str) -> UnavailableError:
    return UnavailableError(f'tenant "{name}" is held back until its files are mended', 10)


def require_all_tenants(settings: Settings, why: str) -> None:
    """Raise UnavailableError if any tenant is left out because its config cannot be read.

    Call this before refusing what no tenant knows, since it may belong to that tenant.
    """
    if settings.left_out:
        raise UnavailableError(f"{why}, but {held_back(min(settings.left_out))}", 10)


def open_sources(
    settings: Settings,
    clients: HttpClients,
    clock: Callable[[], float],
    previous: Sources | None = None,
    spellings: Spellings = AS_WRITTEN,
    unread: Collection[str] = (),
) -> Sources:
    def connect(name: str, source: Source) -> tuple[Callable[[], Any], ServiceHeaders]:
        return partial(clients.get, source.ca_file), ServiceHeaders(name, source, clients, clock)

    return Sources(settings, connect, clock, previous, spellings, unread)


def _same_mapping(old: Settings, new: Settings) -> bool:
    return all(
        getattr(old, key) == getattr(new, key) for key in ("resource", "principal", "scopes")
    )
