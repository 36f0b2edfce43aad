"""Where each provider puts things. Claims are given as JMESPath expressions."""

from dataclasses import dataclass
from typing import Literal

ProviderName = Literal[
    "generic", "keycloak", "entra", "okta", "auth0", "cognito", "zitadel", "authentik", "duende"
]


@dataclass(frozen=True)
class Preset:
    subject: str = "sub"
    client: str = "client_id || azp"
    audience: str = "aud"
    scopes: str = "not_null(scope, scp)"
    roles: str = "roles"
    groups: str = "groups"
    resource: str = "resource"
    access_token: str | None = None
    """True of `{header, claims}` for this provider's access tokens and not for its ID tokens."""
    client_auth: Literal["client_secret_basic", "client_secret_post"] = "client_secret_basic"
    assertion_audience: Literal["issuer", "endpoint"] = "issuer"
    """Whom a `private_key_jwt` assertion is addressed to."""


PRESETS: dict[ProviderName, Preset] = {
    "generic": Preset(),
    "keycloak": Preset(
        client="azp || client_id", roles="realm_access.roles", access_token="claims.typ == 'Bearer'"
    ),
    "entra": Preset(
        subject="oid || sub",
        client="azp || appid",
        access_token="claims.azp || claims.appid",
        client_auth="client_secret_post",
        assertion_audience="endpoint",
    ),
    "okta": Preset(
        subject="uid || sub",
        client="cid || client_id",
        access_token="claims.cid && claims.scp",
        assertion_audience="endpoint",
    ),
    "auth0": Preset(),
    "cognito": Preset(
        audience="aud || client_id",
        groups='"cognito:groups"',
        access_token="claims.token_use == 'access'",
    ),
    "zitadel": Preset(roles='"urn:zitadel:iam:org:project:roles"', access_token="claims.jti"),
    # Authentik does not form-decode Basic credentials, so they go in the body.
    "authentik": Preset(access_token="claims.azp", client_auth="client_secret_post"),
    "duende": Preset(
        roles="role", access_token="contains(['at+jwt', 'application/at+jwt'], header.typ)"
    ),
}
