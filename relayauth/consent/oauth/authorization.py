"""The authorization endpoint: a client's request, up to the consent page."""

import re

from mcp.server.auth.errors import stringify_pydantic_error
from mcp.server.auth.handlers.authorize import AuthorizationRequest
from pydantic import ValidationError
from starlette.requests import Request
from starlette.responses import Response

from relayauth.config.consent import document_host
from relayauth.consent.browser.consent_page import ConsentPage
from relayauth.consent.browser.introduction import Introduction
from relayauth.consent.browser.requests import back_to_client
from relayauth.consent.browser.sign_in_pages import SignInPages
from relayauth.consent.oauth import terms
from relayauth.consent.oauth.clients import NOT_ALLOWED, Known, redirects_to
from relayauth.consent.oauth.protocol import OAuthError, Parameters
from relayauth.consent.server import AuthorizationServer
from relayauth.consent.storage.records import ConsentRequest


class Authorization:
    """The authorization endpoint, which checks a client's request and starts the sign-in.

    The SDK's handler is not used. It leaves `iss` out of errors, normalises redirect URIs before it
    compares them, and reads a missing PKCE method as S256, where RFC 7636 reads it as plain.
    """

    def __init__(
        self, server: AuthorizationServer, sign_ins: SignInPages, consent_page: ConsentPage
    ) -> None:
        self._server = server
        self._sign_ins = sign_ins
        self._introduction = Introduction(server, sign_ins, consent_page)

    async def begin(self, request: Request) -> Response:
        query = await Parameters.of(request)
        if request.method == "POST" and query.get("flow") and not query.get("client_id"):
            return await self._introduction.answer(request, query)
        client = await self._server.clients.find(id_ := query.require("client_id"))
        if client is None:
            raise OAuthError("invalid_client", _why_unknown(id_))
        uri = query.get("redirect_uri") or _only_redirect_uri(client)
        tenants = [name for name, entry in client.terms.items() if redirects_to(entry, uri)]
        if not (tenants or client.is_listed or self._server.clients.may_register(uri)):
            raise OAuthError("invalid_request", f"redirect_uri {uri[:200]} {NOT_ALLOWED}")
        if not tenants:
            raise OAuthError("invalid_request", "redirect_uri is not registered for this client")
        # From here on the address is known to be the client's, so errors go to it.
        try:
            challenge = _challenge(query)
            settings, engine = self._server.settings, self._server.runtime.serving().engine
            requested = terms.requested_scopes(engine, query.get("scope"))
            bound = terms.requested_bound(settings, query.all("resource"))
            tenant = self._sign_ins.tenant_or_question(request, query, tenants, uri)
            if isinstance(tenant, Response):
                return tenant
            wanted = requested or settings.scopes.connect
            offered = terms.under_ceiling(settings, client.terms[tenant], wanted)
            if wanted and not offered:
                raise OAuthError("invalid_scope", "this client may hold none of those scopes")
            terms.check_bound_scopes(settings, offered, bound=bound is not None)
            ask = ConsentRequest(
                client=client.id,
                client_name=client.name,
                redirect_uri=uri,
                redirect_uri_given=query.get("redirect_uri") is not None,
                state=query.get("state"),
                challenge=challenge,
                requested=requested,
                offered=offered,
                resource=bound,
            )
            pending = self._sign_ins.prepare(request, tenant, ask)
            if client.is_listed:
                return await self._sign_ins.begin(request, pending)
            return await self._introduction.show(request, pending, ask)
        except OAuthError as error:
            state = next(iter(query.all("state")), None)
            return back_to_client(self._server, uri, state, **error.fields)


def _why_unknown(id_: str) -> str:
    if host := document_host(id_):
        return f"{host} is not in consent.registration.document_hosts"
    if id_.lower().startswith(("http://", "https://")):
        return "client_id must be a plain https URL with a path, to name a metadata document"
    return "this client is not registered, or its registration has lapsed"


def _only_redirect_uri(client: Known) -> str:
    uris = {uri for entry in client.terms.values() for uri in entry.redirect_uris}
    if len(uris) != 1:
        raise OAuthError("invalid_request", "redirect_uri is missing")
    return uris.pop()


def _challenge(query: Parameters) -> str:
    if query.require("response_type") != "code":
        raise OAuthError("unsupported_response_type", "response_type must be code")
    try:
        parsed = AuthorizationRequest.model_validate(query.single())
    except ValidationError as error:
        detail = stringify_pydantic_error(error).replace("\n", "; ")
        raise OAuthError("invalid_request", detail) from None
    if query.get("code_challenge_method") is None:
        raise OAuthError("invalid_request", "code_challenge_method must be S256")
    if not re.fullmatch(r"[A-Za-z0-9_-]{43}", parsed.code_challenge):
        raise OAuthError("invalid_request", "code_challenge must be a SHA-256 hash in base64url")
    if query.get("response_mode") not in (None, "query"):
        raise OAuthError("invalid_request", "response_mode must be query")
    return parsed.code_challenge
