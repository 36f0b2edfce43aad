"""The return from the provider, which makes the proposal that the consent page shows."""

from starlette.requests import Request
from starlette.responses import RedirectResponse, Response

from relayauth.consent.browser.flows import FLOW_LASTS
from relayauth.consent.browser.notices import Notices
from relayauth.consent.browser.proposals import ProposalSlot
from relayauth.consent.browser.refusals import refuse, refused_before
from relayauth.consent.browser.requests import back_to_client, consent_url
from relayauth.consent.browser.sign_in_pages import (
    SignedIn,
    SignInPages,
    is_repeated,
    with_code_used,
)
from relayauth.consent.browser.visits import Visits
from relayauth.consent.oauth import terms
from relayauth.consent.oauth.protocol import OAuthError, Parameters
from relayauth.consent.server import AuthorizationServer
from relayauth.consent.sign_in import principal_with_row
from relayauth.consent.storage.encrypted import lock
from relayauth.consent.storage.records import ConsentRequest, Grant, PendingSignIn, Proposal
from relayauth.errors import TokenRejectedError


class Callback:
    """Handles the browser's return from the provider, and makes the consent page's proposal."""

    def __init__(self, server: AuthorizationServer, sign_ins: SignInPages, visits: Visits) -> None:
        self._server = server
        self._sign_ins = sign_ins
        self._visits = visits
        self._notices = Notices(server.runtime, server.records)

    async def resume(self, request: Request) -> Response:
        query = await Parameters.of(request)
        slot = ProposalSlot.of(self._server, request, query.get("state"))
        if held := await slot.read():
            return await self._sign_in_again(request, query, slot, held.record)
        pending = await self._sign_ins.in_cookie(request, slot.flow)
        if (ask := pending.ask) is None:
            return await self._visits.resume(request)
        self._sign_ins.check_provider(request, query, pending)
        if pending.refusal and query.get("error"):
            return back_to_client(self._server, ask.redirect_uri, ask.state, **pending.refusal)
        if pending.refusal:
            raise refused_before(ask, pending.refusal)
        try:
            await self._propose(request, query, slot, pending, ask)
        except OAuthError as error:
            return await refuse(self._server, self._sign_ins, request, pending, ask, error)
        response = RedirectResponse(consent_url(self._server, slot.flow), 303)
        self._sign_ins.forget(response, pending)  # the proposal holds it from here on
        return response

    async def _sign_in_again(
        self, request: Request, query: Parameters, slot: ProposalSlot, earlier: Proposal
    ) -> Response:
        """Handle a further return from the provider, for a flow that has a proposal already.

        Until the person answers, the latest sign-in counts.
        """
        url, pending = consent_url(self._server, slot.flow), earlier.pending
        if earlier.answer is None and pending and not is_repeated(pending, query):
            self._sign_ins.check_provider(request, query, pending)
            try:
                await self._propose(request, query, slot, pending, earlier.ask)
            except OAuthError as error:
                text = f"This request is still for the person named above: {error.description}."
                return await self._notices.redirect(request, url, earlier.grant.sign_in, text)
        return RedirectResponse(url, 303)

    async def _propose(
        self,
        request: Request,
        query: Parameters,
        slot: ProposalSlot,
        pending: PendingSignIn,
        ask: ConsentRequest,
    ) -> None:
        """Store what the page will show. The person can then grant that or less, never more."""
        signed_in = await self._sign_ins.finish(pending, query)
        await self._visits.end_if_anothers(request, signed_in.sign_in)
        proposal = Proposal(
            ask=ask,
            grant=await self._largest_grant(slot, ask, signed_in),
            person=signed_in.person,
            pending=with_code_used(pending, query),
            ends=self._server.clock() + FLOW_LASTS,
        )
        await slot.offer(proposal)

    async def _largest_grant(
        self, slot: ProposalSlot, ask: ConsentRequest, signed_in: SignedIn
    ) -> Grant:
        server, sign_in = self._server, signed_in.sign_in
        settings, options, now = server.settings, server.options, server.clock()
        verifier = server.runtime.serving().tenants.named(sign_in.tenant)
        caller = (await principal_with_row(settings, verifier, sign_in, signed_in.profile)).caller
        terms.check_within(caller, settings.client(sign_in.tenant, ask.client), ask.resource)
        # Past max_token_age, the record of an operator's revocation would be gone.
        lasts = min(
            options.refresh_token_ttl or options.access_token_ttl,
            settings.tenants[sign_in.tenant].max_token_age,
        )
        grant = Grant(
            id=slot.flow,
            sign_in=sign_in,
            client=ask.client,
            client_name=ask.client_name,
            requested=ask.requested,
            scopes=ask.offered,
            resource=ask.resource,
            person_is_bound=bool(caller.resources),
            began=now,
            ends=now + lasts,
            profile=signed_in.profile,
            provider_token=lock(signed_in.token, slot.secret),
        )
        try:
            return grant.model_copy(update={"claims_mark": await server.grants.check(grant)})
        except TokenRejectedError as error:
            raise OAuthError("access_denied", str(error)) from None
