"""The sessions page: what a person has granted, and the buttons that take it back."""

from dataclasses import dataclass
from datetime import UTC, datetime

from starlette.requests import Request
from starlette.responses import RedirectResponse, Response

from relayauth.config.consent import REGISTERED, document_host
from relayauth.consent.browser.cookies import Cookies
from relayauth.consent.browser.forms import check_form, form_token, was_shown_to
from relayauth.consent.browser.notices import Notices
from relayauth.consent.browser.pages import PageError, PageLink, in_words, message, render
from relayauth.consent.browser.proposals import ProposalSlot
from relayauth.consent.browser.scopes import ScopeView, ShownScope
from relayauth.consent.browser.visits import Visits
from relayauth.consent.oauth.protocol import Parameters
from relayauth.consent.server import AuthorizationServer
from relayauth.consent.storage.records import Grant, Notice, SignIn, Visit

SESSIONS = "/oauth/sessions"
SESSIONS_LINK = PageLink("Your agent sessions", SESSIONS)

_ALL = "all"


@dataclass(frozen=True, slots=True)
class _Row:
    """One grant as the sessions page shows it."""

    id: str
    client_id: str
    client: str
    unverified: bool
    host: str | None
    exchanged: bool
    asserted: bool
    uncollected: bool
    scopes: list[ShownScope]
    resource: str | None
    began: str
    last_used: str
    left: str


class Sessions:
    """Shows a signed-in person their grants, and revokes those that they pick."""

    def __init__(self, server: AuthorizationServer, visits: Visits) -> None:
        self._server = server
        self._visits = visits
        self._cookies = Cookies(server.issuer)
        self._notices = Notices(server.runtime, server.records)
        self._url = server.issuer + SESSIONS

    async def page(self, request: Request) -> Response:
        form = await Parameters.of(request)
        if request.method == "POST":
            return await self._act(request, form)
        if form.get("flow") and (redirect := await self._from_consent_page(request, form)):
            return redirect
        if form.get("signed_out") and await self._visits.current(request) is None:
            text = (
                "Signing out revokes nothing, so your agents keep the access that they have. "
                "It does not sign you out at your organisation either."
            )
            return message("You are signed out", text, SESSIONS_LINK)
        visit = await self._visits.require(request, form, SESSIONS)
        if isinstance(visit, Response):
            return visit
        return await self._show(request, form, visit)

    async def _from_consent_page(self, request: Request, query: Parameters) -> Response | None:
        """Follow a consent page's link to the sessions of the person whom that page names.

        An open consent page can grant in that person's name, so it serves as their sign-in.
        """
        held = await ProposalSlot.of(self._server, request, query.get("flow")).read()
        if held is None:
            return None
        proposal = held.record
        if proposal.answer:
            await self._visits.end_if_anothers(request, proposal.grant.sign_in)
            return None
        response = RedirectResponse(self._url, 303)
        await self._visits.begin(request, response, proposal.grant.sign_in, proposal.person)
        return response

    async def _act(self, request: Request, form: Parameters) -> Response:
        secret, visit = self._cookies.browser_secret(request), await self._visits.current(request)
        if visit:
            check_form(request, form, self._server.issuer, secret)
        if form.get("sign_out"):
            await self._visits.end(request)
            return RedirectResponse(f"{self._url}?signed_out=1", 303)
        wanted = form.require("revoke")
        if visit is None or not was_shown_to(form, secret, visit.sign_in):
            why = "someone else has signed in here" if visit else "your sign-in has ended"
            raise PageError(
                "Nothing was revoked",
                f"Since that page was shown, {why}. Every agent has the access that it had "
                "before. Sign in to your agent sessions, and revoke again.",
                403,
            )
        if wanted == _ALL:
            text, topic = await self._revoke_all(visit.sign_in), None
        else:
            text, topic = await self._revoke(visit.sign_in, wanted, form)
        return await self._notices.redirect(request, self._url, visit.sign_in, text, topic)

    async def _revoke_all(self, person: SignIn) -> str:
        """Revoke all of a person's grants, and return the notice's text.

        Grants that are not shown go too, since a client that is out of the config may be put back.
        """
        grants = self._server.grants
        names = dict.fromkeys(grant.client_name for grant in await grants.working(person))
        for grant in await grants.of_person(person):
            await grants.end(grant, "person")
        if not names:
            return "All of your sessions had already ended."
        return f"Revoked every session of {', '.join(names)}."

    async def _revoke(self, person: SignIn, id_: str, form: Parameters) -> tuple[str, str | None]:
        """Return the notice's text and the client's id. Another person's id matches nothing."""
        for grant in await self._server.grants.of_person(person):
            if grant.id == id_:
                await self._server.grants.end(grant, "person")
                return f"Revoked a session of {grant.client_name}.", grant.client
        # An ended session leaves no record, so only the form knows whose it was.
        name = form.get("client_name") or "the agent"
        return f"That session of {name} had already ended.", form.get("client")

    async def _show(self, request: Request, query: Parameters, visit: Visit) -> Response:
        working = await self._server.grants.working(visit.sign_in)
        notice = await self._notices.take(request, query, visit.sign_in)
        return render(
            "sessions.html",
            action=SESSIONS,
            csrf=form_token(self._cookies.browser_secret(request), visit.sign_in),
            person=visit.person,
            tenant=visit.sign_in.tenant,
            server=self._server.runtime.server.name,
            notice=f"{notice.text} {_access_left(notice, working)}" if notice else None,
            sessions=[await self._row(grant) for grant in working],
        )

    async def _row(self, grant: Grant) -> _Row:
        settings, now = self._server.settings, self._server.clock()
        is_listed = settings.tenants[grant.sign_in.tenant].client(grant.client) is not None
        used = await self._server.grants.last_use(grant)
        last_used = "Never"
        if used is not None:
            last_used = "Just now" if now - used < 60 else f"{in_words(now - used)} ago"
        return _Row(
            id=grant.id,
            client_id=grant.client,
            client=grant.client_name,
            unverified=grant.client.startswith(REGISTERED),
            host=None if is_listed else document_host(grant.client),
            exchanged=grant.is_exchanged,
            asserted=grant.assertion is not None,
            uncollected=grant.collect_by is not None,
            scopes=ScopeView.of(settings, grant).in_force(grant.scopes),
            resource=grant.resource,
            began=f"{datetime.fromtimestamp(grant.began, UTC):%Y-%m-%d %H:%M} UTC",
            last_used=last_used,
            left=in_words(max(grant.ends - now, 0)),
        )


def _access_left(notice: Notice, working: list[Grant]) -> str:
    """Say who has access from the very list that is shown, so that the two cannot disagree."""
    if notice.topic is None:
        return "The agents below have access." if working else "No agent has access now."
    if any(grant.client == notice.topic for grant in working):
        return "It still has access through another session, which is listed below."
    return "It has no access now."
