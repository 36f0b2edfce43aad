"""The sessions page: what a person has granted, and the buttons that take it back."""

from dataclasses import dataclass
from datetime import UTC, datetime

from starlette.requests import Request
from starlette.responses import RedirectResponse, Response

from relayauth.config.consent import REGISTERED, document_host
from relayauth.consent.browser.pages import (
    Cookies,
    ShownScope,
    csrf_token,
    in_words,
    notice,
    render,
    shown_scopes,
)
from relayauth.consent.browser.sign_in_pages import SignedIn, SignInPages
from relayauth.consent.oauth.protocol import OAuthError, Parameters
from relayauth.consent.server import AuthorizationServer
from relayauth.consent.sign_in import display_name
from relayauth.consent.storage.encrypted import Held, digest, new_secret
from relayauth.consent.storage.grants import check_tenant
from relayauth.consent.storage.records import Grant, Visit
from relayauth.errors import TokenRejectedError
from relayauth.identity.revocation import Watch
from relayauth.state.store import key_of

SESSIONS = "/oauth/sessions"
VISIT_LASTS = 900


@dataclass(frozen=True, slots=True)
class _Row:
    id: str
    client: str
    unverified: bool
    host: str | None
    exchanged: bool
    scopes: list[ShownScope]
    resource: str | None
    began: str
    last_used: str
    left: str


class Sessions:
    def __init__(self, server: AuthorizationServer, sign_ins: SignInPages) -> None:
        self._server = server
        self._sign_ins = sign_ins
        self._cookies = Cookies(server.issuer)

    async def admit(self, signed_in: SignedIn) -> Response:
        """The provider's tokens are dropped here: this page needs only to know who it is."""
        server, secret = self._server, new_secret()
        person = display_name(signed_in.profile, signed_in.sign_in.subject)
        visit = Visit(sign_in=signed_in.sign_in, person=person, ends=server.clock() + VISIT_LASTS)
        if not await self._is_valid(visit):  # or the page would send them round again, for ever
            raise OAuthError("access_denied", "this sign-in has been revoked", 403)
        await server.records.add(_key(secret), visit)
        response = RedirectResponse(server.issuer + SESSIONS, 303)
        self._cookies.set(response, self._cookies.visit, secret, VISIT_LASTS)
        return response

    async def page(self, request: Request) -> Response:
        form = await Parameters.of(request)
        secret = request.cookies.get(self._cookies.visit, "")
        held = await self._server.records.get(_key(secret), Visit)
        if held and not await self._is_valid(held.record):
            held = None
        if request.method == "POST":
            if held is None:
                text = "Your sign-in has expired. Open your agent sessions and try again."
                return notice("Nothing was revoked", text, 403)
            self._cookies.check_form(request, form, secret)
            return await self._act(held, form)
        if held and form.get("tenant") in (None, held.record.sign_in.tenant):
            return await self._show(held.record, secret, form.get("revoked") is not None)
        tenant = self._sign_ins.tenant_or_question(request, form, self._server.settings.tenants)
        if isinstance(tenant, Response):
            return tenant
        return await self._sign_ins.begin(request, tenant, None)

    async def _is_valid(self, visit: Visit) -> bool:
        verified = visit.sign_in.verified()
        try:
            check_tenant(self._server.settings, visit.sign_in)
            await self._server.runtime.resolver.revocations.check(verified, Watch.of(verified))
        except TokenRejectedError:
            return False
        return True

    async def _act(self, held: Held[Visit], form: Parameters) -> Response:
        server = self._server
        if form.get("sign_out"):
            await server.records.take(held)
            response = notice("Signed out", "You are still signed in at your organisation.")
            self._cookies.clear(response, self._cookies.visit)
            return response
        wanted, outcome = form.require("revoke"), ""
        # Found through the person's own list, so that another's id matches nothing. "All" takes
        # in those that are not shown: a client that is out of the config may be put back.
        for grant in await server.grants.of_person(held.record.sign_in):
            if wanted in ("all", grant.id):
                await server.grants.end(grant, "person")
                outcome = "?revoked=1"
        return RedirectResponse(server.issuer + SESSIONS + outcome, 303)

    async def _show(self, visit: Visit, secret: str, revoked: bool) -> Response:
        grants = self._server.grants
        live = [one for one in await grants.of_person(visit.sign_in) if await grants.works(one)]
        return render(
            "sessions.html",
            action=SESSIONS,
            csrf=csrf_token(secret),
            person=visit.person,
            tenant=visit.sign_in.tenant,
            server=self._server.runtime.server.name,
            revoked=revoked,
            sessions=[await self._row(grant) for grant in live],
        )

    async def _row(self, grant: Grant) -> _Row:
        settings, now = self._server.settings, self._server.clock()
        client = settings.client(grant.sign_in.tenant, grant.client)
        is_listed = settings.tenants[grant.sign_in.tenant].client(grant.client) is not None
        used = await self._server.grants.last_use(grant)
        last_used = "Never"
        if used is not None:
            last_used = "Just now" if now - used < 60 else f"{in_words(now - used)} ago"
        return _Row(
            id=grant.id,
            client=grant.client_name,
            unverified=grant.client.startswith(REGISTERED),
            host=None if is_listed else document_host(grant.client),
            exchanged=grant.profile is None,
            scopes=shown_scopes(settings, client, grant.scopes, bound=grant.resource is not None),
            resource=grant.resource,
            began=f"{datetime.fromtimestamp(grant.began, UTC):%Y-%m-%d %H:%M} UTC",
            last_used=last_used,
            left=in_words(max(grant.ends - now, 0)),
        )


def _key(secret: str) -> str:
    return key_of("consent", "visit", digest(secret))
