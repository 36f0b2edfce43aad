"""A client's request as the pages show it, and the two places that it sends a browser to."""

from typing import Any
from urllib.parse import urlencode, urlsplit

from starlette.responses import RedirectResponse, Response

from relayauth.config.consent import document_host
from relayauth.consent.oauth.clients import is_loopback_uri
from relayauth.consent.server import AuthorizationServer
from relayauth.consent.storage.records import ConsentRequest

CONSENT = "/oauth/consent"


def consent_url(server: AuthorizationServer, flow: str) -> str:
    return f"{server.issuer}{CONSENT}?flow={flow}"


def back_to_client(
    server: AuthorizationServer, uri: str, state: str | None, **fields: str
) -> Response:
    """Redirect the browser to the client, with these fields, `state` and `iss` (RFC 9207).

    The registered URI stays as it is spelt, with any query of its own.
    """
    query = urlencode({**fields, **({"state": state} if state else {}), "iss": server.issuer})
    return RedirectResponse(f"{uri}{'&' if '?' in uri else '?'}{query}", 303)


def about_request(server: AuthorizationServer, tenant: str, ask: ConsentRequest) -> dict[str, Any]:
    """Return who asks for what, as the introduction and the consent page both show it."""
    settings, target = server.settings, urlsplit(ask.redirect_uri)
    on_the_web = target.scheme in ("http", "https")
    is_listed = settings.tenants[tenant].client(ask.client) is not None
    return {
        "client": ask.client_name,
        "unverified": not is_listed,
        "host": None if is_listed else document_host(ask.client),
        "tenant": tenant,
        "server": server.runtime.server.name,
        "url": settings.resource,
        "resource": ask.resource,
        "destination": target.netloc if on_the_web else f"{target.scheme}:",
        "local": is_loopback_uri(ask.redirect_uri) or not on_the_web,
    }
