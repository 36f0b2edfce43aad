"""The page that comes before the provider's, for a client that no tenant lists.

The provider knows only our own client, and may sign a person in without a word. So they must have
said yes to this client before their browser goes there.
"""

from starlette.requests import Request
from starlette.responses import Response

from relayauth.consent.browser.consent_page import about_request, back_to_client
from relayauth.consent.browser.pages import Cookies, csrf_token, render
from relayauth.consent.browser.sign_in_pages import ANY_PROVIDER, SignInPages
from relayauth.consent.oauth.protocol import OAuthError, Parameters
from relayauth.consent.server import AuthorizationServer
from relayauth.consent.storage.records import ConsentRequest


class Introduction:
    def __init__(self, server: AuthorizationServer, sign_ins: SignInPages) -> None:
        self._server = server
        self._sign_ins = sign_ins
        self._cookies = Cookies(server.issuer)

    async def show(self, request: Request, tenant: str, ask: ConsentRequest) -> Response:
        pending, sealed = await self._sign_ins.prepare(tenant, ask)
        page = render(
            "introduction.html",
            leads_to=(ANY_PROVIDER, ask.redirect_uri),
            action=request.scope["path"],
            flow=pending.flow,
            csrf=csrf_token(sealed),
            **about_request(self._server, tenant, ask),
        )
        return self._sign_ins.with_cookie(request, page, pending, sealed)

    async def answer(self, request: Request, form: Parameters) -> Response:
        pending, sealed = await self._sign_ins.in_cookie(request, form.get("flow"))
        self._cookies.check_form(request, form, sealed)
        if form.require("decision") == "continue" or (ask := pending.ask) is None:
            return await self._sign_ins.to_provider(pending)
        refused = OAuthError("access_denied", "the person did not go on")
        response = back_to_client(self._server, ask.redirect_uri, ask.state, **refused.fields)
        self._cookies.clear(response, self._cookies.flow(pending.flow))
        return response
