"""Every route of the consent server."""

from starlette.middleware.cors import CORSMiddleware
from starlette.routing import Route, request_response

from relayauth.consent.approval import CONSENT, Approval
from relayauth.consent.authority import Authority
from relayauth.consent.authorization import Authorization
from relayauth.consent.endpoints import Endpoint, Endpoints, in_json
from relayauth.consent.pages import as_page
from relayauth.consent.registration import Registrar
from relayauth.consent.round_trip import RoundTrip
from relayauth.consent.sessions import SESSIONS, Sessions
from relayauth.consent.sign_in import CALLBACK


def routes(authority: Authority) -> list[Route]:
    endpoints = Endpoints(authority)
    trip = RoundTrip(authority)
    approval, sessions = Approval(authority), Sessions(authority, trip)
    authorization = Authorization(authority, trip, approval, sessions)
    found = [
        _for_programs("/.well-known/oauth-authorization-server", endpoints.metadata, "GET"),
        _for_programs("/oauth/jwks", endpoints.jwks, "GET"),
        _for_programs("/oauth/token", endpoints.token, "POST"),
        _for_programs("/oauth/revoke", endpoints.revoke, "POST"),
        Route("/oauth/authorize", as_page(authorization.begin), methods=["GET", "POST"]),
        Route(CALLBACK + "{tenant}", as_page(authorization.resume), methods=["GET"]),
        Route(CONSENT, as_page(approval.page), methods=["GET", "POST"]),
        Route(SESSIONS, as_page(sessions.page), methods=["GET", "POST"]),
    ]
    if authority.options.registration:
        found.append(_for_programs("/oauth/register", Registrar(authority).register, "POST"))
    return found


def _for_programs(path: str, endpoint: Endpoint, method: str) -> Route:
    """Open to a client in any site's page, such as MCP Inspector: these read no cookie."""
    app = CORSMiddleware(
        request_response(in_json(endpoint)),
        allow_origins=["*"],
        allow_methods=[method],
        allow_headers=["Authorization", "Content-Type", "MCP-Protocol-Version"],
    )
    return Route(path, app, methods=[method, "OPTIONS"])
