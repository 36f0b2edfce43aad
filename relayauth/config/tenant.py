"""One tenant's settings: its provider, its claim shapes and its clients."""

import re
from collections.abc import Iterator
from functools import cache
from typing import Annotated, Any, Literal, Self, get_args
from zoneinfo import available_timezones

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, model_validator

from relayauth.config.fields import (
    Duration,
    Location,
    Many,
    Scope,
    Section,
    Text,
    Url,
    as_list,
    safe_url,
)
from relayauth.config.presets import PRESETS, Preset, ProviderName, usual_endpoint
from relayauth.config.services import Source
from relayauth.errors import did_you_mean

Method = Literal["jwt", "introspection", "userinfo"]
Algorithm = Literal[
    "RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"
]

_UNDISCOVERED = {
    "hydra": "Hydra has it at /admin/oauth2/introspect, on the admin port",
    "google": "Google's is known only for the issuer https://accounts.google.com",
}
OIDC_SCOPES = ("openid", "profile", "email", "address", "phone", "offline_access")


def _pattern(text: str) -> str:
    if sorted(re.findall(r"\{[^}]*\}", text)) != ["{id}", "{permission}"]:
        raise ValueError('a pattern holds {permission} and {id} once each: "app:{permission}:{id}"')
    return text


def _bound(text: str) -> str:
    if unknown := set(re.findall(r"\{[^}]*\}", text)) - {"{subject}", "{tenant}"}:
        raise ValueError(
            f"{min(unknown)} is unknown; only {{subject}} and {{tenant}} are filled in"
        )
    if "*" in text or ".." in text.split("/"):
        raise ValueError(
            f'"{text}" has * or ..; name the folder, which covers all that is below it'
        )
    return text


class EntitlementClaim(Section):
    """Where one entitlement is in the claims, if not simply a map of id to permissions."""

    claim: Text = Field(description="The claim's exact name, else a JMESPath expression.")
    pattern: Annotated[str, AfterValidator(_pattern)] | None = Field(
        default=None,
        description="If the claim is a list of strings, their form, such as "
        "`firewall:{permission}:{id}`.",
    )
    id: Text = Field(
        default="id", description="If the claim is a list of objects, the key that holds the id."
    )
    permissions: Text = Field(
        default="permissions || roles",
        description="If the claim is a list of objects, the key that holds the permissions.",
    )


def _claim_alone(value: Any) -> Any:
    return {"claim": value} if isinstance(value, str) else value


def _a_time_zone(name: str) -> str:
    """Check that a name is that of an IANA time zone.

    A file such as `localtime` is none, since it would differ from machine to machine.
    """
    if name != "UTC" and name not in _time_zones():
        hint = did_you_mean(name, _time_zones()) if "/" in name else ""
        raise ValueError(f'"{name}" is not an IANA time zone{hint or ", such as Europe/Berlin"}')
    return name


@cache
def _time_zones() -> frozenset[str]:
    return frozenset(available_timezones() - {"localtime"})


class Claims(Section):
    """Where a provider's claims have each fact, as a claim's name or a JMESPath expression."""

    subject: Text | None = Field(
        default=None,
        description="The claim with the user's stable id. Default: the preset's, which is usually "
        "`sub`.",
    )
    name: Text | None = Field(
        default=None,
        description="The claim with what people call the user, for logs and pages. It decides "
        "nothing. Default: the preset's.",
    )
    scopes: Text | None = Field(
        default=None,
        description="The claim with the token's scopes. Default: the preset's, which is usually "
        "`scope` or `scp`.",
    )
    roles: Text | None = Field(
        default=None,
        description="The claim with the user's roles. Default: the preset's, which is usually "
        "`roles`.",
    )
    groups: Text | None = Field(
        default=None,
        description="The claim with the user's groups. Default: the preset's, which is usually "
        "`groups`.",
    )
    resource: Text | None = Field(
        default=None,
        description="The claim with the paths or names that the token is bound to. Default: "
        "`resource`.",
    )
    attributes: dict[str, Text] = Field(
        default={}, description="The claim for each of `principal.attributes`."
    )
    entitlements: dict[
        str,
        Annotated[
            EntitlementClaim,
            BeforeValidator(_claim_alone, json_schema_input_type=str | EntitlementClaim),
        ],
    ] = Field(default={}, description="The claim for each of `principal.entitlements`.")


class Client(Section):
    """An OAuth client that is let in, and its ceiling."""

    max_scopes: Many[Scope] | None = Field(
        default=None,
        description="The only scopes that count in this client's tokens. No challenge asks for "
        "others. Without it, there is no ceiling.",
    )
    allowed_resources: Many[Annotated[Text, AfterValidator(_bound)]] | None = Field(
        default=None,
        description="Each argument under `bind` must be inside one of these. `{subject}` and "
        "`{tenant}` are filled in.",
    )
    denied_resources: Many[Annotated[Text, AfterValidator(_bound)]] = Field(
        default=(), description="Each argument under `bind` must be outside all of these."
    )
    step_up: bool | None = Field(
        default=None, description="Takes the place of `scopes.step_up` for this client."
    )
    redirect_uris: Many[Text] = Field(
        default=(),
        description="Where the consent server may send this client's users. Each is compared "
        "exactly, but for the port on loopback.",
    )
    secret: SecretStr | None = Field(
        default=None,
        description="The secret with which this client authenticates to the consent server. "
        "Without it, the client is public.",
    )
    identity_assertions: bool = Field(
        default=False,
        description="Lets this client redeem the tenant's ID-JAG grants at the consent server, "
        "with no consent page. The client needs a `secret`.",
    )

    @property
    def redeems_assertions(self) -> bool:
        return self.identity_assertions and self.secret is not None


class Tenant(Section):
    """One identity provider and the people who sign in with it."""

    issuer: Many[Text] = Field(
        min_length=1,
        description="The `iss` of the tenant's tokens, compared exactly. Several values are "
        "spellings of one provider.",
    )
    provider: ProviderName = Field(
        default="generic", description="The preset that says where this provider puts its claims."
    )
    audience: Many[Text] | None = Field(
        default=None,
        min_length=1,
        description="A token must name one of these. Default: `resource`; for `dex`, `google` and "
        "`github`, `client_id` or one of `clients`. `any` waives the check.",
    )
    verify: Many[Method] = Field(
        default=("jwt",),
        min_length=1,
        description="How a token is verified. All of these methods must accept it. `google` and "
        "`github` default to `introspection`, or with `audience: any` to `userinfo`.",
    )
    scope_prefix: Scope | None = Field(
        default=None,
        description="What the provider puts before each scope's name. It is added in challenges "
        "and metadata, and taken off the scopes in tokens.",
    )
    jwks_uri: Many[Url] = Field(
        default=(), description="The URLs of the provider's signing keys. Default: from discovery."
    )
    userinfo_endpoint: Url | None = Field(
        default=None, description="The provider's userinfo URL. Default: from discovery."
    )
    introspection_endpoint: Url | None = Field(
        default=None, description="The provider's introspection URL. Default: from discovery."
    )
    token_endpoint: Url | None = Field(
        default=None,
        description="The provider's token URL, for sign-ins and token exchange. Default: from "
        "discovery.",
    )
    authorization_endpoint: Url | None = Field(
        default=None,
        description="The provider's sign-in URL, for relayauth's pages. Default: from discovery.",
    )
    client_id: Text | None = Field(
        default=None,
        description="The id of relayauth's own client at the provider, for introspection, token "
        "exchange and sign-ins.",
    )
    client_secret: SecretStr | None = Field(default=None, description="The secret of that client.")
    client_auth: Literal["client_secret_basic", "client_secret_post", "private_key_jwt"] | None = (
        Field(
            default=None,
            description="How that client authenticates to the provider. Default: the preset's.",
        )
    )
    client_key: Location | None = Field(
        default=None,
        description="A PEM private key, for `private_key_jwt`. If the file holds its certificate "
        "too, assertions name that by `x5t`.",
    )
    client_key_id: Text | None = Field(default=None, description="The `kid` of that key.")
    client_assertion_audience: Literal["issuer", "token_endpoint"] | None = Field(
        default=None,
        description="Whom a `private_key_jwt` assertion is addressed to. Default: `issuer`, "
        "but `entra`, `okta` and `hydra` have their own.",
    )
    algorithms: Many[Algorithm] = Field(
        default=get_args(Algorithm),
        min_length=1,
        description="The signature algorithms that a token may use.",
    )
    shared_secret: SecretStr | None = Field(
        default=None,
        description="For development only: tokens are verified as HS256 with this secret, and no "
        "key set is fetched.",
    )
    jwks_refresh: Duration = Field(
        default=600,
        gt=0,
        description="How long the provider's keys are trusted before they are fetched again.",
    )
    cache_ttl: Duration = Field(
        default=60,
        description="How long a verified token is remembered. With 0, it is verified for each "
        "request.",
    )
    leeway: Duration = Field(
        default=0, le=600, description="How long after its `exp` a token is still accepted."
    )
    max_token_age: Duration = Field(
        default=30 * 86400,
        gt=0,
        description="A token that is older than this is refused, so a revocation need be kept no "
        "longer.",
    )
    timeout: Duration = Field(
        default=5, gt=0, description="The longest that one call to the provider may take."
    )
    timezone: Annotated[Text, AfterValidator(_a_time_zone)] = Field(
        default="UTC", description="The IANA zone of `context.local`, such as `Europe/Berlin`."
    )
    ca_file: Location | None = Field(
        default=None, description="A PEM file with the certificates of a private CA to trust."
    )
    proxy: Text | None = Field(default=None, description="An HTTP proxy for calls to the provider.")
    source: Source | None = Field(
        default=None,
        description="A source of further claims about each user, found by their subject.",
    )
    claims: Claims = Field(
        default=Claims(),
        description="Where the user's roles, groups and entitlements are among the provider's "
        "claims.",
    )
    clients: dict[str, Client] | None = Field(
        default=None,
        description="The OAuth clients that are let in, each by its id. Without it, any client is "
        "let in.",
    )

    @property
    def preset(self) -> Preset:
        return PRESETS[self.provider]

    @property
    def audience_waived(self) -> bool:
        return self.audience == ("any",)

    @property
    def needs_openid(self) -> bool:
        if self.preset.needs_openid is not None:
            return self.preset.needs_openid
        # An address of its own, whose reply has no `sub`, is a plain OAuth provider's profile.
        is_plain = self.userinfo_endpoint and self.claims.subject not in (None, "sub")
        return "userinfo" in self.verify and ("jwt" in self.verify or not is_plain)

    @property
    def can_sign_in(self) -> bool:
        """Whether the consent server can send people to this provider to sign in.

        It cannot send them to GitHub, which issues no ID token.
        """
        return self.client_id is not None and self.provider != "github"

    def audiences(self, resource: str) -> tuple[str, ...]:
        """The audiences of which a token must name one."""
        if self.audience or not self.preset.addressed_to_clients:
            return self.audience or (resource,)
        return tuple(filter(None, (self.client_id, *(self.clients or ()))))

    def endpoint(self, key: str) -> str | tuple[str, ...] | None:
        """The provider's URL for a key such as `jwks_uri`, or None if it is to be discovered."""
        return getattr(self, key, None) or usual_endpoint(
            self.provider, self.issuer[0], key, self.client_id or ""
        )

    def prefixed(self, scope: str) -> str:
        """The name by which a client asks this provider for one of our scopes."""
        return scope if scope in OIDC_SCOPES else f"{self.scope_prefix or ''}{scope}"

    def client(self, name: str | None) -> Client | None:
        return self.clients.get(name) if self.clients and name is not None else None

    @model_validator(mode="before")
    @classmethod
    def _opaque_tokens_need_a_call(cls, given: Any) -> Any:
        if not isinstance(given, dict) or "verify" in given:
            return given
        if not any(
            given.get("provider") == name and preset.token_format == "opaque"
            for name, preset in PRESETS.items()
        ):
            return given
        is_waived = as_list(given.get("audience")) == ["any"]
        return {**given, "verify": "userinfo" if is_waived else "introspection"}

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.audience and "any" in self.audience and not self.audience_waived:
            raise ValueError('audience "any" stands alone')
        if self.shared_secret and len(self.shared_secret.get_secret_value()) < 32:
            raise ValueError("shared_secret needs at least 32 characters")
        if (self.client_secret or self.client_key) and not self.client_id:
            raise ValueError("client_id is missing")
        if self.client_auth == "private_key_jwt" and not self.client_key:
            raise ValueError("private_key_jwt needs client_key")
        if self.proxy and not self.proxy.startswith(("http://", "https://")):
            raise ValueError("proxy must be an http or https URL")
        if fault := next(self._preset_faults(), None):
            raise ValueError(fault)
        given = {
            "jwt": ("jwks_uri", self.jwks_uri or self.shared_secret),
            "userinfo": ("userinfo_endpoint", self.userinfo_endpoint),
            "introspection": ("introspection_endpoint", self.introspection_endpoint),
        }
        for key, value in (given[method] for method in self.verify):
            try:
                _ = value or safe_url(self.issuer[0])
            except ValueError as error:
                raise ValueError(f"give {key}, or an issuer to discover it from: {error}") from None
        return self

    def _preset_faults(self) -> Iterator[str]:
        name, preset, introspects = self.provider, self.preset, "introspection" in self.verify
        waiver = "or let in every app's tokens with audience: any"
        if preset.token_format == "opaque":
            if "jwt" in self.verify:
                yield f"the access tokens of {name} are not JWTs; take jwt out of verify"
            if not (introspects or self.audience_waived):
                yield f"userinfo cannot tell whose app a token is for; use introspection, {waiver}"
        if name == "github" and introspects and not self.client_secret:
            yield f"github needs our client_id and client_secret; give both, {waiver}"
        if preset.addressed_to_clients and not self.audiences(""):
            yield f"a token of {name} names only its client; give that id as audience, {waiver}"
        if name in _UNDISCOVERED and introspects and not self.endpoint("introspection_endpoint"):
            yield f"give introspection_endpoint; {_UNDISCOVERED[name]}"
