"""Where each provider puts things. Claims are given as JMESPath expressions."""

from dataclasses import dataclass
from typing import Literal
from urllib.parse import quote, urlsplit

_GOOGLE = "accounts.google.com"

ProviderName = Literal[
    "generic",
    "keycloak",
    "entra",
    "okta",
    "auth0",
    "cognito",
    "zitadel",
    "authentik",
    "duende",
    "dex",
    "hydra",
    "google",
    "github",
]


@dataclass(frozen=True)
class Preset:
    """Where one provider puts each claim, and how its tokens and endpoints differ from others'."""

    subject: str = "sub"
    name: str = "preferred_username || email || name || username"
    client: str = "client_id || azp"
    audience: str = "aud"
    scopes: str = "not_null(scope, scp)"
    roles: str = "roles"
    groups: str = "groups"
    resource: str = "resource"
    actor: str = "act"
    agent_mark: str | None = None
    """The claim that says whether the token's client is an agent, and so its present actor."""
    access_token: str | None = None
    """An expression over `{header, claims}` that is true for this provider's access tokens, and not
    for its ID tokens."""
    token_format: Literal["jwt", "opaque"] | None = None
    """The format of all of the provider's access tokens, if they have only one. A token in the
    other format is then no access token."""
    lightweight_jti: str | None = None
    """How the `jti` begins, as a regular expression, if claims were left for introspection."""
    addressed_to_clients: bool = False
    """Whether the provider's tokens name the client that got them, and can never name this
    server."""
    needs_openid: bool | None = None
    """Whether a client must ask for `openid`. None means that it must if userinfo is asked."""
    client_auth: Literal["client_secret_basic", "client_secret_post"] = "client_secret_basic"
    assertion_audience: Literal["issuer", "token_endpoint", "endpoint"] = "issuer"
    """Whom a `private_key_jwt` assertion is addressed to; `endpoint` is the one that it goes to."""
    assertion_type: str = "JWT"
    """The `typ` of an assertion that is addressed to the issuer."""


PRESETS: dict[ProviderName, Preset] = {
    "generic": Preset(),
    "keycloak": Preset(
        client="azp || client_id",
        roles="realm_access.roles",
        access_token="claims.typ == 'Bearer'",
        lightweight_jti="[a-z]{2}lt[a-z]{2}:",
    ),
    "entra": Preset(
        subject="oid || sub",
        name="preferred_username || upn || unique_name || email || name",
        client="azp || appid",
        agent_mark="xms_act_fct",
        access_token="claims.azp || claims.appid",
        client_auth="client_secret_post",
        assertion_audience="endpoint",
    ),
    "okta": Preset(
        subject="uid || sub",
        name="preferred_username || email || username || uid && sub || name",
        client="cid || client_id",
        access_token="claims.cid && claims.scp",
        assertion_audience="endpoint",
    ),
    "auth0": Preset(),
    "cognito": Preset(
        name='preferred_username || email || username || "cognito:username" || name',
        audience="aud || client_id",
        groups='"cognito:groups"',
        access_token="claims.token_use == 'access'",
    ),
    "zitadel": Preset(roles='"urn:zitadel:iam:org:project:roles"', access_token="claims.jti"),
    # Authentik does not form-decode Basic credentials, so they go in the body. Its introspection
    # answers alike for refresh tokens, which only their format tells apart.
    "authentik": Preset(
        access_token="claims.azp", token_format="jwt", client_auth="client_secret_post"
    ),
    "duende": Preset(
        roles="role",
        access_token="contains(['at+jwt', 'application/at+jwt'], header.typ)",
        assertion_type="client-authentication+jwt",
    ),
    # Dex signs an access token as it does an ID token. Only one that came with a code has c_hash.
    "dex": Preset(
        client="azp || client_id || to_array(aud)[0]",
        access_token="!(claims.c_hash)",
        token_format="jwt",
        addressed_to_clients=True,
        needs_openid=True,
    ),
    # What the consent app adds is under `ext`, but at the top in userinfo.
    "hydra": Preset(
        name="preferred_username || email || ext.preferred_username || ext.email || name",
        roles="not_null(roles, ext.roles)",
        groups="not_null(groups, ext.groups)",
        resource="not_null(resource, ext.resource)",
        actor="not_null(act, ext.act)",
        access_token="claims.client_id",
        assertion_audience="token_endpoint",
    ),
    "google": Preset(token_format="opaque", addressed_to_clients=True, needs_openid=True),
    "github": Preset(
        subject="id || sub",
        name="login || email || name",
        token_format="opaque",
        addressed_to_clients=True,
        needs_openid=False,
    ),
}


def usual_endpoint(provider: ProviderName, issuer: str, key: str, client_id: str) -> str | None:
    """The URL of a provider's endpoint that no metadata names, or None if none is known.

    The URL follows from the issuer, so a token goes to nobody else.
    """
    parts = urlsplit(issuer)
    if provider == "google" and issuer.removeprefix("https://").rstrip("/") == _GOOGLE:
        return (
            "https://oauth2.googleapis.com/tokeninfo" if key == "introspection_endpoint" else None
        )
    if provider != "github" or not parts.netloc:
        return None
    is_hosted = parts.netloc == "github.com" or parts.netloc.endswith(".ghe.com")
    api = f"api.{parts.netloc}" if is_hosted else f"{parts.netloc}/api/v3"
    path = {
        "userinfo_endpoint": "user",
        "introspection_endpoint": f"applications/{quote(client_id, safe='')}/token",
    }.get(key)
    return path and f"{parts.scheme}://{api}/{path}"
