"""Adding the consent server, with every one of its routes, to a protected server."""

from starlette.middleware.cors import CORSMiddleware
from starlette.routing import Route, request_response

from relayauth.consent.browser.consent_page import CONSENT, ConsentPage
from relayauth.consent.browser.pages import as_page
from relayauth.consent.browser.sessions_page import SESSIONS, Sessions
from relayauth.consent.browser.sign_in_pages import SignInPages
from relayauth.consent.oauth.authorization import Authorization
from relayauth.consent.oauth.endpoints import Endpoint, Endpoints, Registrar, in_json
from relayauth.consent.server import AuthorizationServer
from relayauth.consent.sign_in import CALLBACK
from relayauth.guard.install import Installed


def attach(installed: Installed) -> None:
    server = AuthorizationServer(installed.runtime)
    installed.runtime.resolver.own_issuer = server.tokens
    endpoints = Endpoints(server)
    sign_ins = SignInPages(server)
    consent_page, sessions = ConsentPage(server), Sessions(server, sign_ins)
    authorization = Authorization(server, sign_ins, consent_page, sessions)
    found = [
        _for_programs("/.well-known/oauth-authorization-server", endpoints.metadata, "GET"),
        _for_programs("/oauth/jwks", endpoints.jwks, "GET"),
        _for_programs("/oauth/token", endpoints.token, "POST"),
        _for_programs("/oauth/revoke", endpoints.revoke, "POST"),
        Route("/oauth/authorize", as_page(authorization.begin), methods=["GET", "POST"]),
        Route(CALLBACK + "{tenant}", as_page(authorization.resume), methods=["GET"]),
        Route(CONSENT, as_page(consent_page.page), methods=["GET", "POST"]),
        Route(SESSIONS, as_page(sessions.page), methods=["GET", "POST"]),
    ]
    if server.options.registration:
        found.append(_for_programs("/oauth/register", Registrar(server).register, "POST"))
    installed.verifier.routes += found


def _for_programs(path: str, endpoint: Endpoint, method: str) -> Route:
    """Open to a client in any site's page, such as MCP Inspector: these read no cookie."""
    app = CORSMiddleware(
        request_response(in_json(endpoint)),
        allow_origins=["*"],
        allow_methods=[method],
        allow_headers=["Authorization", "Content-Type", "MCP-Protocol-Version"],
    )
    return Route(path, app, methods=[method, "OPTIONS"])
