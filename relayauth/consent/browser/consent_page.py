"""The consent page: the question while it is open, and what became of it once it is answered."""

from starlette.requests import Request
from starlette.responses import Response

from relayauth.consent.browser.answers import Answers, Standing
from relayauth.consent.browser.cookies import Cookies
from relayauth.consent.browser.flows import expired, why_request_is_lost
from relayauth.consent.browser.forms import check_form, form_token, was_shown_to
from relayauth.consent.browser.notices import Notices
from relayauth.consent.browser.pages import PageError, in_words, render
from relayauth.consent.browser.proposals import ProposalSlot
from relayauth.consent.browser.requests import CONSENT, about_request, consent_url
from relayauth.consent.browser.scopes import ScopeView
from relayauth.consent.browser.sign_in_pages import SignInPages
from relayauth.consent.oauth.clients import redirects_to
from relayauth.consent.oauth.protocol import Parameters
from relayauth.consent.server import AuthorizationServer
from relayauth.consent.storage.records import ConsentAnswer, Proposal

_SOMEONE_ELSE = (
    "Nothing was allowed: someone else has signed in for this request since that page was shown. "
    "Check the name above, and answer again."
)


class ConsentPage:
    """Shows a proposal to the person, takes their answer, and shows what became of it."""

    def __init__(self, server: AuthorizationServer, sign_ins: SignInPages) -> None:
        self._server = server
        self._sign_ins = sign_ins
        self._cookies = Cookies(server.issuer)
        self._notices = Notices(server.runtime, server.records)

    async def page(self, request: Request) -> Response:
        form = await Parameters.of(request)
        slot = ProposalSlot.of(self._server, request, form.get("flow"))
        held = await slot.read()
        if held is None:
            raise why_request_is_lost(slot.flow, self._cookies.browser_secret(request))
        if request.method == "POST":
            check_form(request, form, self._server.issuer, slot.secret)
            allows = form.require("decision") == "allow"
            return await self.submit(request, slot, form if allows else None)
        proposal = held.record
        if proposal.answer:
            return await self._outcome(slot, proposal, proposal.answer)
        await self._check_open(proposal)
        if form.get("switch") and proposal.pending:
            return await self._sign_ins.to_provider(proposal.pending, as_another=True)
        notice = await self._notices.take(request, form, proposal.grant.sign_in)
        return self._question(slot, proposal, notice.text if notice else None)

    async def submit(
        self, request: Request, slot: ProposalSlot, allowing: Parameters | None
    ) -> Response:
        """Take an answer, be it the first or not. `allowing` is the form, or None for a denial."""
        while held := await slot.read():
            proposal, sign_in = held.record, held.record.grant.sign_in
            scopes = self._chosen(proposal, allowing) if allowing else None
            is_anothers = allowing is not None and not _is_for(allowing, slot, proposal)
            if proposal.answer:
                is_same = scopes == proposal.answer.scopes and not is_anothers
                return await self._repeat(slot, proposal, proposal.answer, is_same)
            await self._check_open(proposal)
            if is_anothers:
                url = consent_url(self._server, slot.flow)
                return await self._notices.redirect(request, url, sign_in, _SOMEONE_ELSE)
            if redirect := await Answers(slot).give(held, scopes):
                return redirect
        raise expired("request")

    def _chosen(self, proposal: Proposal, form: Parameters) -> tuple[str, ...] | None:
        """Return the scopes that the ticks grant. To untick all that is offered is to deny."""
        offered = proposal.ask.offered
        view = ScopeView.of(self._server.settings, proposal.grant)
        scopes = view.granted(offered, form.all("grant"))
        return None if offered and not scopes else scopes

    async def _check_open(self, proposal: Proposal) -> None:
        if proposal.grant.ends <= self._server.clock():
            raise expired("request")
        if not await self._is_registered(proposal):
            raise PageError(
                "This agent is no longer registered",
                f"Nothing was allowed, so this request gives {proposal.ask.client_name} no access.",
            )

    async def _is_registered(self, proposal: Proposal) -> bool:
        """Say whether the client and its redirect URI are still registered.

        The config may have been changed while the person was away.
        """
        client = await self._server.clients.find(proposal.ask.client)
        own = client.terms.get(proposal.grant.sign_in.tenant) if client else None
        return own is not None and redirects_to(own, proposal.ask.redirect_uri)

    def _question(self, slot: ProposalSlot, proposal: Proposal, notice: str | None) -> Response:
        ask, grant = proposal.ask, proposal.grant
        return render(
            "consent.html",
            leads_to=[ask.redirect_uri],
            action=CONSENT,
            flow=slot.flow,
            csrf=form_token(slot.secret, grant.sign_in),
            person=proposal.person,
            can_switch=proposal.pending is not None,
            notice=notice,
            lifetime=in_words(grant.ends - grant.began),
            choices=ScopeView.of(self._server.settings, grant).choices(ask.offered),
            **about_request(self._server, grant.sign_in.tenant, ask),
        )

    async def _repeat(
        self, slot: ProposalSlot, proposal: Proposal, answer: ConsentAnswer, is_same: bool
    ) -> Response:
        answers = Answers(slot)
        await answers.complete()
        standing = await answers.standing(proposal, answer)
        if is_same and await self._can_redirect(proposal, answer, standing):
            return answers.redirect(proposal, answer)
        return await self._outcome(slot, proposal, answer, was_overruled=not is_same)

    async def _can_redirect(
        self, proposal: Proposal, answer: ConsentAnswer, standing: Standing
    ) -> bool:
        """Say whether the redirect to the client may be sent again.

        A used code is never sent again: the client might redeem it, which ends its session.
        """
        if standing not in (Standing.WAITING, Standing.DENIED):
            return False
        return self._server.clock() < answer.repeat_until and await self._is_registered(proposal)

    async def _outcome(
        self,
        slot: ProposalSlot,
        proposal: Proposal,
        answer: ConsentAnswer,
        *,
        was_overruled: bool = False,
    ) -> Response:
        server, grant, answers = self._server, proposal.grant, Answers(slot)
        await answers.complete()
        standing = await answers.standing(proposal, answer)
        working = await server.grants.working(grant.sign_in)
        others = [
            other for other in working if other.client == grant.client and other.id != grant.id
        ]
        has_access = standing in (Standing.WAITING, Standing.ACTIVE)
        return render(
            "answered.html",
            409 if was_overruled else 200,
            leads_to=[proposal.ask.redirect_uri],
            action=CONSENT,
            flow=slot.flow,
            csrf=form_token(slot.secret, grant.sign_in),
            client=grant.client_name,
            person=proposal.person,
            tenant=grant.sign_in.tenant,
            standing=standing,
            was_overruled=was_overruled,
            granted=grant.scopes,
            scopes=ScopeView.of(server.settings, grant).in_force(grant.scopes)
            if has_access
            else [],
            other_sessions=len(others),
            can_return=await self._can_redirect(proposal, answer, standing),
        )


def _is_for(form: Parameters, slot: ProposalSlot, proposal: Proposal) -> bool:
    """Say whether the form showed the proposal's person. With no `pending`, that cannot change."""
    return proposal.pending is None or was_shown_to(form, slot.secret, proposal.grant.sign_in)
