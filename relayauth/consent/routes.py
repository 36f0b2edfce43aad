"""Adds the consent server, with every one of its routes, to a protected server."""

from starlette.middleware.cors import CORSMiddleware
from starlette.routing import Route, request_response

from relayauth.consent.browser.callback import Callback
from relayauth.consent.browser.consent_page import ConsentPage
from relayauth.consent.browser.cookies import Cookies
from relayauth.consent.browser.pages import as_page
from relayauth.consent.browser.requests import CONSENT
from relayauth.consent.browser.sessions_page import SESSIONS, SESSIONS_LINK, Sessions
from relayauth.consent.browser.sign_in_pages import SignInPages
from relayauth.consent.browser.visits import Visits
from relayauth.consent.oauth.authorization import Authorization
from relayauth.consent.oauth.endpoints import Endpoint, Endpoints, Registrar, in_json
from relayauth.consent.server import AuthorizationServer
from relayauth.consent.sign_in import CALLBACK
from relayauth.guard.install import Installed


def attach(installed: Installed) -> None:
    server = AuthorizationServer(installed.runtime)
    installed.runtime.resolver.own_issuer = server.tokens
    endpoints = Endpoints(server)
    found = [
        _for_programs("/.well-known/oauth-authorization-server", endpoints.metadata, "GET"),
        _for_programs("/oauth/jwks", endpoints.jwks, "GET"),
        _for_programs("/oauth/token", endpoints.token, "POST"),
        _for_programs("/oauth/revoke", endpoints.revoke, "POST"),
        *_pages(server),
    ]
    if server.options.registration:
        found.append(_for_programs("/oauth/register", Registrar(server).register, "POST"))
    installed.verifier.routes += found


def _pages(server: AuthorizationServer) -> list[Route]:
    sign_ins = SignInPages(server.runtime, server.records)
    visits = Visits(server.runtime, server.records, sign_ins)
    consent_page = ConsentPage(server, sign_ins)
    pages: list[tuple[str, Endpoint, list[str]]] = [
        ("/oauth/authorize", Authorization(server, sign_ins, consent_page).begin, ["GET", "POST"]),
        (CALLBACK + "{tenant}", Callback(server, sign_ins, visits).resume, ["GET"]),
        (CONSENT, consent_page.page, ["GET", "POST"]),
        (SESSIONS, Sessions(server, visits).page, ["GET", "POST"]),
    ]
    cookies = Cookies(server.issuer)
    return [
        Route(path, as_page(endpoint, cookies, SESSIONS_LINK), methods=methods)
        for path, endpoint, methods in pages
    ]


def _for_programs(path: str, endpoint: Endpoint, method: str) -> Route:
    """Make a route that a client in any site's page may call, such as MCP Inspector.

    That is safe because these endpoints read no cookie.
    """
    app = CORSMiddleware(
        request_response(in_json(endpoint)),
        allow_origins=["*"],
        allow_methods=[method],
        allow_headers=["Authorization", "Content-Type", "MCP-Protocol-Version"],
    )
    return Route(path, app, methods=[method, "OPTIONS"])
