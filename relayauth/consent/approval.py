"""The consent page, and the code that a yes leads to."""

from urllib.parse import urlencode, urlsplit

from starlette.requests import Request
from starlette.responses import RedirectResponse, Response

from relayauth.config.consent import REGISTERED
from relayauth.consent import terms
from relayauth.consent.authority import Authority
from relayauth.consent.browser import FLOW_LASTS, Cookies, csrf_token
from relayauth.consent.clients import is_loopback_uri, redirects_to
from relayauth.consent.grants import about
from relayauth.consent.pages import in_words, render, shown_scopes
from relayauth.consent.protocol import OAuthError, Parameters
from relayauth.consent.records import Ask, Code, Grant, Proposal
from relayauth.consent.redemption import CODE_LASTS, code_key, grant_id
from relayauth.consent.round_trip import Arrival
from relayauth.consent.sign_in import display_name, principal
from relayauth.consent.vault import digest, lock, new_secret, unlock
from relayauth.errors import TokenRejectedError
from relayauth.state.store import key_of

CONSENT = "/oauth/consent"

_GONE = "this request has expired or was answered already; start again from your agent"


def back_to_client(authority: Authority, uri: str, state: str | None, **fields: str) -> Response:
    """With `iss` (RFC 9207). The registered URI stays as it is spelt, own query and all."""
    query = urlencode({**fields, **({"state": state} if state else {}), "iss": authority.issuer})
    return RedirectResponse(f"{uri}{'&' if '?' in uri else '?'}{query}", 303)


class Approval:
    def __init__(self, authority: Authority) -> None:
        self._authority = authority
        self._cookies = Cookies(authority.issuer)

    async def propose(self, flow: str, ask: Ask, arrival: Arrival) -> Response:
        """Fix what will be shown. The answer can only take from it."""
        authority, sign_in = self._authority, arrival.sign_in
        settings, options, now = authority.settings, authority.options, authority.clock()
        caller = principal(settings, sign_in.tenant, arrival.profile).caller
        terms.check_within(caller, settings.client(sign_in.tenant, ask.client), ask.resource)
        # Past max_token_age, the record of an operator's revocation would be gone.
        lasts = min(
            options.refresh_token_ttl or options.access_token_ttl,
            settings.tenants[sign_in.tenant].max_token_age,
        )
        secret = new_secret()
        grant = Grant(
            id=flow,
            sign_in=sign_in,
            client=ask.client,
            client_name=ask.client_name,
            requested=ask.requested,
            scopes=ask.offered,
            resource=ask.resource,
            began=now,
            ends=now + lasts,
            profile=arrival.profile,
            provider_token=lock(arrival.token, secret),
        )
        try:
            grant = grant.model_copy(update={"claims_mark": await authority.grants.check(grant)})
        except TokenRejectedError as error:
            raise OAuthError("access_denied", str(error)) from None
        person = display_name(arrival.profile, sign_in.subject)
        ends = min(now + FLOW_LASTS, grant.ends)
        await authority.vault.add(
            _key(secret), Proposal(ask=ask, grant=grant, person=person, ends=ends)
        )
        response = RedirectResponse(f"{authority.issuer}{CONSENT}?flow={flow}", 303)
        self._cookies.set(response, self._cookies.flow(flow), secret, FLOW_LASTS)
        return response

    async def page(self, request: Request) -> Response:
        form, vault = await Parameters.of(request), self._authority.vault
        cookie = self._cookies.flow(form.get("flow"))
        secret = request.cookies.get(cookie, "")
        held = await vault.get(_key(secret), Proposal)
        if held is None:
            raise OAuthError("invalid_request", _GONE)
        await self._check_client(held.record)
        if request.method != "POST":
            return self._show(held.record, secret)
        self._cookies.check_form(request, form, secret)
        allowed = form.require("decision") == "allow"
        if not await vault.take(held):
            raise OAuthError("invalid_request", _GONE)
        response = await self._answer(held.record, secret, allowed, form.all("grant"))
        self._cookies.clear(response, cookie)
        return response

    async def _check_client(self, proposal: Proposal) -> None:
        """The config may have been changed while the person was away."""
        client = await self._authority.clients.find(proposal.ask.client)
        own = client.terms.get(proposal.grant.sign_in.tenant) if client else None
        if own is None or not redirects_to(own, proposal.ask.redirect_uri):
            raise OAuthError("invalid_client", "this client is no longer registered")

    def _show(self, proposal: Proposal, secret: str) -> Response:
        authority, ask, grant = self._authority, proposal.ask, proposal.grant
        settings, target = authority.settings, urlsplit(ask.redirect_uri)
        client = settings.client(grant.sign_in.tenant, ask.client)
        on_the_web = target.scheme in ("http", "https")
        return render(
            "consent.html",
            leads_to=[ask.redirect_uri],
            action=CONSENT,
            flow=grant.id,
            csrf=csrf_token(secret),
            client=ask.client_name,
            unverified=ask.client.startswith(REGISTERED),
            person=proposal.person,
            tenant=grant.sign_in.tenant,
            server=authority.runtime.server.name,
            url=settings.resource,
            resource=ask.resource,
            lifetime=in_words(grant.ends - grant.began),
            destination=target.netloc if on_the_web else f"{target.scheme}:",
            local=is_loopback_uri(ask.redirect_uri) or not on_the_web,
            scopes=shown_scopes(settings, client, ask.offered, bound=ask.resource is not None),
        )

    async def _answer(
        self, proposal: Proposal, secret: str, allowed: bool, ticked: list[str]
    ) -> Response:
        authority, ask = self._authority, proposal.ask
        scopes = tuple(scope for scope in ask.offered if allowed and scope in ticked)
        token = unlock(proposal.grant.provider_token, secret)
        if not allowed or token is None or (ask.offered and not scopes):
            fields = about(proposal.grant) | {"scopes": (), "session": None}
            authority.runtime.audit.record("consent", outcome="denied", **fields)
            refusal = OAuthError("access_denied", "the person granted nothing")
            return back_to_client(authority, ask.redirect_uri, ask.state, **refusal.fields)
        code, family = new_secret(), new_secret()
        update = {"id": grant_id(family), "scopes": scopes, "provider_token": lock(token, code)}
        grant = proposal.grant.model_copy(update=update)
        authority.runtime.audit.record("consent", outcome="granted", **about(grant))
        ends = min(authority.clock() + CODE_LASTS, grant.ends)
        await authority.vault.add(
            code_key(code), Code(ask=ask, grant=grant, family=family, ends=ends)
        )
        return back_to_client(authority, ask.redirect_uri, ask.state, code=code)


def _key(secret: str) -> str:
    return key_of("consent", "proposal", digest(secret))
