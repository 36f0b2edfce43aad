"""Fitting a tenant to one token. A mapping is taken only once it has been tried."""

import json
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import islice
from typing import Any

from pydantic import ValidationError

from relayauth.caller import Caller
from relayauth.cli.suggestions import claims as looks
from relayauth.cli.suggestions.presets import likely_preset
from relayauth.config.fields import as_list, safe_url
from relayauth.config.settings import Settings
from relayauth.config.tenant import Claims as ClaimMapping
from relayauth.config.tenant import Tenant
from relayauth.errors import TokenRejectedError
from relayauth.identity.checks import check_access_token, check_format, has_our_audience, quoted
from relayauth.identity.claim_shapes import lookup, name_of
from relayauth.identity.claims import TokenClaims, is_lightweight, map_claims
from relayauth.identity.token import Jwt

_MOST_TRIED = 200
NEW_TENANT = "new-tenant"
_EDITABLE = "Map only claims that users cannot edit themselves."
_ENTRA_ISSUER = r"https://(?:sts\.windows\.net|login\.microsoftonline\.com)/([\w-]+)/(?:v2\.0)?"
# A provider's own APIs. Every app's tokens name them, so they would tell nothing apart.
_SHARED_AUDIENCE = re.compile(
    r"any|account|(master-)?realm(-management)?|.*/userinfo|.*/resources|.*/api/v2/"
    r"|0000000[23]-0000-0000-c000-000000000000|https://graph\.(microsoft\.com|windows\.net)/?"
)


def is_plain(value: object) -> bool:
    """Whether a value is a text that is fit to be pasted into a config.

    It must not hold `${NAME}`, which would be filled in from the environment there.
    """
    text = value if isinstance(value, str) else ""
    return bool(text.strip()) and text.isprintable() and "${" not in text and len(text) <= 500


class Fitting:
    """Changes a tenant step by step until it fits a token, and keeps the config lines for that."""

    def __init__(
        self, settings: Settings, name: str | None, parsed: Jwt | None, sources: TokenClaims
    ) -> None:
        self._settings, self._parsed, self._sources = settings, parsed, sources
        self._claims = {**sources.token, **sources.introspection, **sources.about_the_user}
        self.lines: dict[str, Any] = {}
        self.notes: list[str] = []
        issuer = str(self._claims.get("iss"))
        self.name = name or _spelt_otherwise(settings, issuer) or _free_name(settings)
        self._tenant = settings.tenants.get(self.name) or Tenant.model_construct(issuer=(issuer,))
        if name is None:
            others = [i for i in self._tenant.issuer if i.rstrip("/") != issuer.rstrip("/")]
            self.lines["issuer"] = [*others, issuer] if others else issuer
            try:
                safe_url(issuer)
            except ValueError:
                self.notes.append("The issuer is no https URL to discover from, so add jwks_uri.")

    def fit_preset(self, token: str, *, is_accepted: bool) -> bool:
        """Choose the provider's preset, and return whether the token can be an access token.

        If it is none under any fitting preset, no config should mend that.
        """
        parsed, likely = self._parsed, likely_preset(self._header, self._claims)
        # A tenant that works stays as it is: another preset could name its people otherwise.
        if self._tenant.provider == "generic" and likely != "generic" and not is_accepted:
            self.lines, before = {"provider": likely, **self.lines}, self._caller()
            self._tenant = self._tenant.model_copy(update={"provider": likely})
            after, is_known = self._caller(), self.name in self._settings.tenants
            if is_known and before and after and before.subject != after.subject:
                self.notes.append("This preset changes subjects; see to all that names the old.")
        try:
            check_format(self._tenant, token, parsed)
            if parsed:
                check_access_token(self._tenant, parsed)
        except TokenRejectedError:
            self.lines, self.notes = {}, ["No config fits it. Try again with an access token."]
            return False
        if self.lines.get("provider") == "dex":
            self.notes.append("Dex's ID tokens can look like its access tokens, and pass as well.")
        return True

    @property
    def _header(self) -> dict[str, Any]:
        return self._parsed.header if self._parsed else {}

    def fit_audience(self) -> None:
        tenant, resource, own = self._tenant, self._settings.resource, self._sources.own
        if is_lightweight(tenant, self._claims) and "introspection" not in tenant.verify:
            self.notes.append("A lightweight token has its claims only in introspection.")
            self.lines["verify"] = [*tenant.verify, "introspection"]
            if not tenant.client_id:
                self.lines |= {"client_id": "YOUR-CLIENT-ID", "client_secret": "YOUR-CLIENT-SECRET"}
            return
        claimed = own(tenant.preset.audience)
        if has_our_audience(tenant, resource, claimed, own("client_id")):
            return
        if self._may_be_an_id_token():
            self.notes.append("With no scope and no client_id, it may be an ID token. Try another.")
            return
        # Keycloak names every client in which the user has a role, whoever the token is for.
        shared = [self._claims.get("iss"), *as_list(lookup(self._claims, "keys(resource_access)"))]
        named = [
            str(audience)
            for audience in as_list(claimed)
            if is_plain(audience) and audience not in shared
        ]
        named = [audience for audience in named if not _SHARED_AUDIENCE.fullmatch(audience)]
        if not named:
            wanted = quoted((*tenant.audiences(resource), resource)[0])
            self.notes.append(f"No audience in it is ours alone. Have it addressed to {wanted}.")
            return
        self.notes.append("Take this audience only if it stands for this server and no other.")
        best = resource if resource in named else named[0]
        self.lines["audience"] = [*tenant.audience, best] if tenant.audience else best
        if self.name in self._settings.tenants and not tenant.audience:
            self.notes.append("If this tenant has tokens that work now, list their audience too.")
        self._note_others("audience", [best, *(audience for audience in named if audience != best)])

    def _may_be_an_id_token(self) -> bool:
        """Whether nothing in the token shows that it is an access token and not an ID token.

        With its audience in the config, every ID token of that app would be let in.
        """
        preset, own = self._tenant.preset, self._sources.own
        is_marked = preset.access_token or str(self._header.get("typ")).lower().endswith("at+jwt")
        signs = (self._tenant.claims.scopes or preset.scopes, "client_id")
        return not (is_marked or self._sources.introspection or any(map(own, signs)))

    def fit_clients(self) -> None:
        clients, own = self._tenant.clients, self._sources.own
        client = name_of(own(self._tenant.preset.client) or own("client_id"))
        if clients is not None and client not in clients and is_plain(client):
            self.notes.append("This lets the client in with no ceiling; max_scopes sets one.")
            self.lines["clients"] = {client: {}}

    def fit_claims(self) -> None:
        found, principal = looks.every_claim(self._claims), self._settings.principal
        if "verify" in self.lines:
            return
        self._fit(("subject",), looks.subjects(found), lambda caller: caller.subject)
        if self._caller() is None:
            return
        self._fit(("scopes",), looks.names(found, "scopes"), lambda caller: caller.scopes)
        self._fit_scope_prefix()
        roles = looks.names(found, "roles", frozenset(principal.roles))
        self._fit(("roles",), roles, lambda caller: caller.roles)
        self._fit(("groups",), looks.names(found, "groups"), lambda caller: caller.groups)
        for name in principal.attributes:
            self._fit_attribute(name, looks.attributes(found, name))
        for name, declared in principal.entitlements.items():
            self._fit_entitlement(name, looks.entitlements(found, declared.permissions))
        unused = looks.looking_like_entitlements(found)
        if unused and not principal.entitlements and (self.lines or self.notes):
            self.notes.append(f"For principal.entitlements, look at: {quoted(unused[:5])}")

    def _fit_attribute(self, name: str, candidates: list[str]) -> None:
        self._fit(("attributes", name), candidates, lambda c: c.attributes.get(name) is not None)

    def _fit_entitlement(self, name: str, candidates: Iterable[Any]) -> None:
        self._fit(("entitlements", name), candidates, lambda caller: caller.entitlements[name])

    def _fit(
        self, key: tuple[str, ...], candidates: Iterable[Any], read: Callable[[Caller], object]
    ) -> None:
        """If the mapping gives nothing for the key, take the first candidate that gives it all."""

        def gives(caller: Caller | None) -> bool:
            return bool(caller and read(caller) and ".".join(key) not in caller.incomplete)

        if gives(self._caller()):
            return
        distinct = {
            json.dumps(candidate): candidate for candidate in islice(candidates, _MOST_TRIED)
        }
        plain = [candidate for text, candidate in distinct.items() if is_plain(text)]
        if fitting := [
            candidate for candidate in plain if gives(self._caller(self._with(key, candidate)))
        ]:
            self._tenant = self._with(key, fitting[0]) or self._tenant
            _put(self.lines, ("claims", *key), fitting[0])
            self._note_others(".".join(key), fitting)
            if _EDITABLE not in self.notes:
                self.notes.append(_EDITABLE)

    def _fit_scope_prefix(self) -> None:
        caller, scopes = self._caller(), self._settings.scopes
        if self._tenant.scope_prefix or caller is None:
            return
        ours = [*scopes.connect, *scopes.catalog]
        if not caller.scopes.isdisjoint(ours):  # so a prefix would be another API's
            ours = []
        prefixes = [
            held.removesuffix(name)
            for held in sorted(caller.scopes)
            for name in ours
            if held.endswith(f"/{name}")
        ]
        if self.lines.get("provider") == "entra" and is_plain(app := self._sources.own("aud")):
            prefixes.append(f"{app.rstrip('/')}/" if "://" in app else f"api://{app}/")
        if prefixes and is_plain(prefixes[0]):
            self.lines["scope_prefix"] = prefixes[0]
            self.notes.append("Scopes with that prefix will count as ours. It must be this API's.")

    def _with(self, key: tuple[str, ...], source: Any) -> Tenant | None:
        mapping = self._tenant.claims.model_dump()
        _put(mapping, key, source)
        with suppress(ValidationError):
            return self._tenant.model_copy(update={"claims": ClaimMapping(**mapping)})
        return None

    def _caller(self, tenant: Tenant | None = None) -> Caller | None:
        any_client = (tenant or self._tenant).model_copy(update={"clients": None})
        settings = self._settings.model_copy(update={"tenants": {self.name: any_client}})
        with suppress(TokenRejectedError):
            return map_claims(settings, self.name, self._sources).caller
        return None

    def _note_others(self, what: str, fitting: list[Any]) -> None:
        if fitting[1:]:
            self.notes.append(f"For {what}, these would fit too: {quoted(fitting[1:4])}")


def _spelt_otherwise(settings: Settings, issuer: str) -> str | None:
    """The tenant that has this issuer with or without the final slash, or in Entra's other form."""

    def essence(text: str) -> str:
        entra = re.fullmatch(_ENTRA_ISSUER, text)
        return entra[1] if entra else text.rstrip("/")

    tenants = settings.tenants.items()
    return next(
        (n for n, tenant in tenants if essence(issuer) in map(essence, tenant.issuer)), None
    )


def _free_name(settings: Settings) -> str:
    names = (
        NEW_TENANT + suffix for suffix in ("", *(f"-{n + 2}" for n in range(len(settings.tenants))))
    )
    return next(name for name in names if name not in settings.tenants)


def _put(mapping: dict[str, Any], key: tuple[str, ...], value: Any) -> None:
    for name in key[:-1]:
        mapping = mapping.setdefault(name, {})
    mapping[key[-1]] = value
