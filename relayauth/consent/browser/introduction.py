"""The page that comes before the provider's, for a client that no tenant lists.

The provider knows only our own client, and may sign a person in without a word. So they must have
said yes to this client before their browser goes there.
"""

from starlette.requests import Request
from starlette.responses import RedirectResponse, Response

from relayauth.consent.browser.consent_page import ConsentPage
from relayauth.consent.browser.forms import check_form, form_token
from relayauth.consent.browser.pages import render
from relayauth.consent.browser.proposals import ProposalSlot
from relayauth.consent.browser.refusals import refuse, refused_before
from relayauth.consent.browser.requests import about_request, consent_url
from relayauth.consent.browser.scopes import ScopeView
from relayauth.consent.browser.sign_in_pages import ANY_PROVIDER, SignInPages
from relayauth.consent.oauth.protocol import OAuthError, Parameters
from relayauth.consent.server import AuthorizationServer
from relayauth.consent.storage.records import ConsentRequest, PendingSignIn


class Introduction:
    """Shows the page that introduces an unlisted client, and takes the person's answer to it."""

    def __init__(
        self, server: AuthorizationServer, sign_ins: SignInPages, consent_page: ConsentPage
    ) -> None:
        self._server = server
        self._sign_ins = sign_ins
        self._consent_page = consent_page

    async def show(self, request: Request, pending: PendingSignIn, ask: ConsentRequest) -> Response:
        settings = self._server.settings
        client = settings.client(pending.tenant, ask.client)
        view = ScopeView(settings.scopes, client, bound=ask.resource is not None)
        page = render(
            "introduction.html",
            leads_to=(ANY_PROVIDER, ask.redirect_uri),
            action=request.scope["path"],
            flow=pending.flow,
            csrf=form_token(pending.verifier),
            scopes=view.in_force(ask.offered),
            **about_request(self._server, pending.tenant, ask),
        )
        await self._sign_ins.remember(request, page, pending)
        return page

    async def answer(self, request: Request, form: Parameters) -> Response:
        server = self._server
        slot = ProposalSlot.of(server, request, form.get("flow"))
        held = await slot.read()
        pending = held.record.pending if held else None
        pending = pending or await self._sign_ins.in_cookie(request, slot.flow)
        check_form(request, form, server.issuer, pending.verifier)
        goes_on = form.require("decision") == "continue"
        # The person has signed in since, so the consent page's record has the last word.
        if held and goes_on:
            return RedirectResponse(consent_url(server, slot.flow), 303)
        if held:
            return await self._consent_page.submit(request, slot, allowing=None)
        if pending.ask and not goes_on:
            error = OAuthError("access_denied", "the person did not go on")
            return await refuse(server, self._sign_ins, request, pending, pending.ask, error)
        if pending.ask and pending.refusal:
            raise refused_before(pending.ask, pending.refusal)
        return await self._sign_ins.to_provider(pending)
