"""The pages on which a person reads and answers requests, after a sign-in at their provider."""

import secrets
from dataclasses import replace
from typing import cast

from starlette.requests import Request
from starlette.responses import RedirectResponse, Response
from starlette.routing import Route

from relayauth.access.offload import offload
from relayauth.approvals import views
from relayauth.approvals.answering import Answering, AnsweringPerson, in_words
from relayauth.approvals.records import Verdict
from relayauth.approvals.requests import PAGES, Requests, could_be_of
from relayauth.config.limits import COMMENT_LENGTH
from relayauth.consent.browser.cookies import Cookies
from relayauth.consent.browser.forms import check_form, form_token, was_shown_to
from relayauth.consent.browser.notices import Notices
from relayauth.consent.browser.pages import PageError, PageLink, as_page, message, render
from relayauth.consent.browser.sign_in_pages import SignInPages
from relayauth.consent.browser.visits import Visits
from relayauth.consent.oauth.protocol import Parameters
from relayauth.consent.sign_in import CALLBACK, principal_with_row
from relayauth.consent.storage.records import Visit
from relayauth.errors import TokenRejectedError
from relayauth.guard.request import McpRequest

_INBOX = PageLink("Requests that wait for you", PAGES)
_LARGE = 20_000


class Pages:
    """The web pages on which a signed-in person lists, reads and answers requests."""

    def __init__(self, requests: Requests) -> None:
        self._requests = requests
        self._runtime = runtime = requests.runtime
        self._origin = runtime.settings.origin
        self._cookies = Cookies(self._origin)
        self._notices = Notices(runtime, requests.records)
        self._visits = Visits(runtime, requests.records, SignInPages(runtime, requests.records))

    @property
    def routes(self) -> list[Route]:
        pages = [
            (PAGES, self._inbox, ["GET", "POST"]),
            (PAGES + "/{id}", self._request, ["GET", "POST"]),
        ]
        if self._runtime.settings.consent is None:  # or else its callback takes our sign-ins too
            pages.append((CALLBACK + "{tenant}", self._visits.resume, ["GET"]))
        return [
            Route(path, as_page(endpoint, self._cookies, _INBOX), methods=methods)
            for path, endpoint, methods in pages
        ]

    async def _inbox(self, request: Request) -> Response:
        form = await Parameters.of(request)
        if request.method == "POST":
            return await self._sign_out(request, form)
        if form.get("signed_out") and await self._visits.current(request) is None:
            text = "Your answers stand. You are still signed in at your organisation."
            return message("You are signed out", text, _INBOX)
        visit = await self._visits.require(request, form, PAGES, with_claims=True)
        if isinstance(visit, Response):
            return visit
        found, after = await (await self._answering(visit)).inbox(form.get("after"))
        rows = [views.summary(seen, self._runtime.clock()) for seen in found]
        return self._render(request, "approvals.html", visit, PAGES, rows=rows, after=after)

    async def _sign_out(self, request: Request, form: Parameters) -> Response:
        if await self._visits.current(request):
            check_form(request, form, self._origin, self._cookies.browser_secret(request))
            await self._visits.end(request)
        return RedirectResponse(f"{self._origin}{PAGES}?signed_out=1", 303)

    async def _request(self, request: Request) -> Response:
        id_, form = request.path_params["id"], await Parameters.of(request)
        names = self._runtime.serving().settings.tenant_names
        if not (tenants := [name for name in names if could_be_of(name, id_)]):
            raise PageError("There is no such request", "Check that the link is whole.", 404)
        if request.method == "POST":
            return await self._answer(request, form, id_)
        path = f"{PAGES}/{id_}"
        if len(tenants) == 1:
            others = tuple(pair for pair in form.pairs if pair[0] != "tenant")
            form = Parameters((*others, ("tenant", tenants[0])))
        visit = await self._visits.require(request, form, path, with_claims=True)
        if isinstance(visit, Response):
            return visit
        if (seen := await (await self._answering(visit)).find(id_)) is None:
            return _not_theirs(visit, path, "")
        notice = await self._notices.take(request, form, visit.sign_in)

        def page() -> Response:
            shown = views.details(seen, self._runtime.clock())
            text = notice.text if notice else None
            return self._render(request, "approval.html", visit, path, shown=shown, notice=text)

        return await offload(page, when=len(seen.call.shown) > _LARGE)

    async def _answer(self, request: Request, form: Parameters, id_: str) -> Response:
        path, secret = f"{PAGES}/{id_}", self._cookies.browser_secret(request)
        check_form(request, form, self._origin, secret)
        verdict, comment = form.get("decision"), (form.get("comment") or "").replace("\r\n", "\n")
        visit = await self._visits.current(request, with_claims=True)
        if visit is None:
            return _not_recorded("You were no longer signed in.", comment, path, 401)
        if not was_shown_to(form, secret, visit.sign_in):
            why = f"That page was for someone else. You are now signed in as {visit.person}."
            return _not_recorded(why, comment, path, 409)
        if verdict not in ("approve", "deny"):
            return _not_recorded("The form said neither yes nor no.", comment, path, 400)
        if len(comment) > COMMENT_LENGTH:
            return _not_recorded(
                f"A comment has at most {COMMENT_LENGTH:,} characters.", comment, path, 400
            )
        answering = await self._answering(visit)
        if (answered := await answering.answer(id_, cast(Verdict, verdict), comment)) is None:
            return _not_theirs(visit, path, "Your answer was not recorded. ")
        text = in_words(*answered, visit.sign_in.subject, self._runtime.clock())
        return await self._notices.redirect(request, self._origin + path, visit.sign_in, text)

    async def _answering(self, visit: Visit) -> Answering:
        """The Answering for the person who is signed in on the pages.

        The person's claims go through today's mapping, as those of a relayed token would.
        """
        assert visit.profile is not None
        version, sign_in = self._runtime.serving(), visit.sign_in
        try:
            verifier = version.tenants.named(sign_in.tenant)
            mapped = await principal_with_row(version.settings, verifier, sign_in, visit.profile)
        except TokenRejectedError as error:
            raise PageError(
                "You cannot answer requests", f"Your sign-in was refused: {error}.", 403
            ) from None
        if mapped.caller.subject != sign_in.subject:
            raise PageError("You cannot answer requests", "Sign out, and sign in again.", 403)
        caller = replace(mapped.caller, scopes=frozenset([self._requests.options.scope]))
        # With a parent, no source takes the empty token for one of the provider's.
        verified = replace(sign_in.verified(), caller=caller, parent=sign_in.verified())
        principal = await version.principal(verified, "")
        own = McpRequest(
            self._runtime.audit,
            version,
            verified,
            principal,
            secrets.token_hex(8),
            "",
            store=self._runtime.store,
            clock=self._runtime.clock,
        )
        return Answering(
            self._requests, AnsweringPerson(own, sign_in, visit.claims_mark, visit.person)
        )

    def _render(
        self, request: Request, template: str, visit: Visit, path: str, **values: object
    ) -> Response:
        return render(
            template,
            200,
            leads_to=(),
            action=path,
            inbox=_INBOX,
            csrf=form_token(self._cookies.browser_secret(request), visit.sign_in),
            person=visit.person,
            tenant=visit.sign_in.tenant,
            server=self._runtime.server.name,
            **values,
        )


def _not_theirs(visit: Visit, path: str, opening: str) -> Response:
    text = (
        f"{opening}You are signed in as {visit.person}, and this request is not yours to answer, "
        "or else it ended over a day ago."
    )
    return message(
        "You cannot see this request",
        text,
        PageLink("Sign in as someone else", f"{path}?switch=1"),
        404,
    )


def _not_recorded(why: str, comment: str, path: str, status: int) -> Response:
    text = f"{why} Your comment was: {comment}" if comment else why
    return message(
        "Your answer was not recorded", text, PageLink("Open the request again", path), status
    )
