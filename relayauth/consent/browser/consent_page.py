"""The consent page, and the code that a yes leads to."""

from typing import Any
from urllib.parse import urlencode, urlsplit

from starlette.requests import Request
from starlette.responses import RedirectResponse, Response

from relayauth.config.consent import document_host
from relayauth.consent.browser.pages import (
    FLOW_LASTS,
    Cookies,
    csrf_token,
    in_words,
    render,
    shown_scopes,
)
from relayauth.consent.browser.sign_in_pages import SignedIn
from relayauth.consent.oauth import terms
from relayauth.consent.oauth.clients import is_loopback_uri, redirects_to
from relayauth.consent.oauth.protocol import OAuthError, Parameters
from relayauth.consent.oauth.redemption import CODE_LASTS, code_key, grant_id
from relayauth.consent.server import AuthorizationServer
from relayauth.consent.sign_in import display_name, principal_with_row
from relayauth.consent.storage.encrypted import digest, lock, new_secret, unlock
from relayauth.consent.storage.grants import about
from relayauth.consent.storage.records import Code, ConsentRequest, Grant, Proposal
from relayauth.errors import TokenRejectedError
from relayauth.state.store import key_of

CONSENT = "/oauth/consent"

_GONE = "this request has expired or was answered already; start again from your agent"


def back_to_client(
    server: AuthorizationServer, uri: str, state: str | None, **fields: str
) -> Response:
    """With `iss` (RFC 9207). The registered URI stays as it is spelt, own query and all."""
    query = urlencode({**fields, **({"state": state} if state else {}), "iss": server.issuer})
    return RedirectResponse(f"{uri}{'&' if '?' in uri else '?'}{query}", 303)


def about_request(server: AuthorizationServer, tenant: str, ask: ConsentRequest) -> dict[str, Any]:
    """Who asks for what, as both pages show it."""
    settings, target = server.settings, urlsplit(ask.redirect_uri)
    on_the_web, client = target.scheme in ("http", "https"), settings.client(tenant, ask.client)
    is_listed = settings.tenants[tenant].client(ask.client) is not None
    return {
        "client": ask.client_name,
        "unverified": not is_listed,
        "host": None if is_listed else document_host(ask.client),
        "tenant": tenant,
        "server": server.runtime.server.name,
        "url": settings.resource,
        "resource": ask.resource,
        "destination": target.netloc if on_the_web else f"{target.scheme}:",
        "local": is_loopback_uri(ask.redirect_uri) or not on_the_web,
        "scopes": shown_scopes(settings, client, ask.offered, bound=ask.resource is not None),
    }


class ConsentPage:
    def __init__(self, server: AuthorizationServer) -> None:
        self._server = server
        self._cookies = Cookies(server.issuer)

    async def propose(self, flow: str, ask: ConsentRequest, signed_in: SignedIn) -> Response:
        """Store what the page will show. The person can then grant that or less, never more."""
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
            profile=signed_in.profile,
            provider_token=lock(signed_in.token, secret),
        )
        try:
            grant = grant.model_copy(update={"claims_mark": await server.grants.check(grant)})
        except TokenRejectedError as error:
            raise OAuthError("access_denied", str(error)) from None
        person = display_name(signed_in.profile, sign_in.subject)
        ends = min(now + FLOW_LASTS, grant.ends)
        await server.records.add(
            _key(secret), Proposal(ask=ask, grant=grant, person=person, ends=ends)
        )
        response = RedirectResponse(f"{server.issuer}{CONSENT}?flow={flow}", 303)
        self._cookies.set(response, self._cookies.flow(flow), secret, FLOW_LASTS)
        return response

    async def page(self, request: Request) -> Response:
        form, records = await Parameters.of(request), self._server.records
        cookie = self._cookies.flow(form.get("flow"))
        secret = request.cookies.get(cookie, "")
        held = await records.get(_key(secret), Proposal)
        if held is None:
            raise OAuthError("invalid_request", _GONE)
        await self._check_client(held.record)
        if request.method != "POST":
            return self._show(held.record, secret)
        self._cookies.check_form(request, form, secret)
        allowed = form.require("decision") == "allow"
        if not await records.take(held):
            raise OAuthError("invalid_request", _GONE)
        response = await self._answer(held.record, secret, allowed, form.all("grant"))
        self._cookies.clear(response, cookie)
        return response

    async def _check_client(self, proposal: Proposal) -> None:
        """The config may have been changed while the person was away."""
        client = await self._server.clients.find(proposal.ask.client)
        own = client.terms.get(proposal.grant.sign_in.tenant) if client else None
        if own is None or not redirects_to(own, proposal.ask.redirect_uri):
            raise OAuthError("invalid_client", "this client is no longer registered")

    def _show(self, proposal: Proposal, secret: str) -> Response:
        ask, grant = proposal.ask, proposal.grant
        return render(
            "consent.html",
            leads_to=[ask.redirect_uri],
            action=CONSENT,
            flow=grant.id,
            csrf=csrf_token(secret),
            person=proposal.person,
            lifetime=in_words(grant.ends - grant.began),
            **about_request(self._server, grant.sign_in.tenant, ask),
        )

    async def _answer(
        self, proposal: Proposal, secret: str, allowed: bool, ticked: list[str]
    ) -> Response:
        server, ask = self._server, proposal.ask
        scopes = tuple(scope for scope in ask.offered if allowed and scope in ticked)
        token = unlock(proposal.grant.provider_token, secret)
        if not allowed or token is None or (ask.offered and not scopes):
            fields = about(proposal.grant) | {"scopes": (), "session": None}
            server.runtime.audit.record("consent", outcome="denied", **fields)
            refused = OAuthError("access_denied", "the person granted nothing")
            return back_to_client(server, ask.redirect_uri, ask.state, **refused.fields)
        code, family = new_secret(), new_secret()
        update = {"id": grant_id(family), "scopes": scopes, "provider_token": lock(token, code)}
        grant = proposal.grant.model_copy(update=update)
        server.runtime.audit.record("consent", outcome="granted", **about(grant))
        ends = min(server.clock() + CODE_LASTS, grant.ends)
        await server.records.add(
            code_key(code), Code(ask=ask, grant=grant, family=family, ends=ends)
        )
        return back_to_client(server, ask.redirect_uri, ask.state, code=code)


def _key(secret: str) -> str:
    return key_of("consent", "proposal", digest(secret))
