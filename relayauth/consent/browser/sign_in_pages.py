"""The browser's way to its tenant's provider and back."""

import logging
import secrets
from collections.abc import Collection
from dataclasses import dataclass

from starlette.requests import Request
from starlette.responses import RedirectResponse, Response

from relayauth.consent.browser.pages import FLOW_LASTS, Cookies, render
from relayauth.consent.oauth.protocol import OAuthError, Parameters
from relayauth.consent.server import AuthorizationServer
from relayauth.consent.sign_in import RelyingParty
from relayauth.consent.storage.encrypted import FORMAT, new_secret
from relayauth.consent.storage.records import (
    ConsentRequest,
    PendingSignIn,
    Profile,
    ProviderToken,
    SignIn,
)
from relayauth.errors import TokenRejectedError

logger = logging.getLogger("relayauth")

ANY_PROVIDER = "http://127.0.0.1"
"""For `render`, which lets https through as well: a provider is on https or on loopback."""

_LONGEST_COOKIE = 3900


@dataclass(frozen=True, slots=True, repr=False)
class SignedIn:
    sign_in: SignIn
    profile: Profile
    token: ProviderToken


class SignInPages:
    def __init__(self, server: AuthorizationServer) -> None:
        self._server = server
        self._cookies = Cookies(server.issuer)

    def tenant_or_question(
        self, request: Request, query: Parameters, candidates: Collection[str], *leads_to: str
    ) -> str | Response:
        """The person types the name, since a list would tell anyone who our tenants are."""
        tenants, given = self._server.settings.tenants, query.get("tenant")
        able = [name for name in candidates if tenants[name].can_sign_in]
        if not able:
            logger.warning("consent: nobody can sign in until their tenant has a client_id")
            raise OAuthError("server_error", "signing in is not set up on this server")
        if given is not None:
            alike = [name for name in able if name.casefold() == given.strip().casefold()]
            able = [given] if given in able else alike
        if len(able) == 1 and (given is not None or not self._server.settings.left_out):
            return able[0]
        return render(
            "tenant.html",
            200 if given is None else 400,
            leads_to=(ANY_PROVIDER, *leads_to),
            action=request.scope["path"],
            kept=[(key, value) for key, value in query.pairs if key != "tenant"],
            given=given,
        )

    async def begin(self, request: Request, tenant: str, ask: ConsentRequest | None) -> Response:
        pending, sealed = await self.prepare(tenant, ask)
        return self.with_cookie(request, await self.to_provider(pending), pending, sealed)

    async def prepare(self, tenant: str, ask: ConsentRequest | None) -> tuple[PendingSignIn, str]:
        """With its cookie's value. Nothing is stored yet, since the visitor has not signed in."""
        pending = PendingSignIn(
            flow=secrets.token_hex(16),
            tenant=tenant,
            nonce=new_secret(),
            verifier=new_secret(),
            ask=ask,
            ends=self._server.clock() + FLOW_LASTS,
        )
        sealed = await self._server.records.seal(self._cookies.flow(pending.flow), pending)
        if len(sealed) > _LONGEST_COOKIE:
            raise OAuthError(
                "invalid_request", "state, scope, resource and redirect_uri are too long together"
            )
        return pending, sealed

    def with_cookie(
        self, request: Request, response: Response, pending: PendingSignIn, sealed: str
    ) -> Response:
        self._cookies.clear_old_flows(request, response)
        self._cookies.set(response, self._cookies.flow(pending.flow), sealed, FLOW_LASTS)
        return response

    async def to_provider(self, pending: PendingSignIn) -> Response:
        parameters = self._server.options.sign_in.get(pending.tenant, {})
        url = await self._party(pending.tenant).sign_in_url(pending, parameters)
        return RedirectResponse(url, 303)

    async def in_cookie(self, request: Request, flow: str | None) -> tuple[PendingSignIn, str]:
        name = self._cookies.flow(flow)
        sealed, pending = request.cookies.get(name, ""), None
        if sealed.startswith(f"{FORMAT}."):
            pending = await self._server.records.open(name, sealed, PendingSignIn)
        if pending is None or pending.tenant not in self._server.settings.tenants:
            raise OAuthError(
                "invalid_request",
                "this sign-in has expired, or began in another browser; start again",
            )
        return pending, sealed

    async def pending_of(self, request: Request, query: Parameters) -> PendingSignIn:
        """Only the browser that left can come back, and only from the provider that it went to."""
        pending, _ = await self.in_cookie(request, query.get("state"))
        issuers = (None, *self._server.settings.tenants[pending.tenant].issuer)
        if request.path_params["tenant"] != pending.tenant or query.get("iss") not in issuers:
            raise OAuthError(
                "invalid_request", "the answer is not from the provider that was asked"
            )
        return pending

    async def finish(self, pending: PendingSignIn, query: Parameters) -> SignedIn:
        try:
            if error := query.get("error"):
                detail = f"{error} {query.get('error_description') or ''}"[:300]
                raise TokenRejectedError("inactive", f"the provider answered {detail}")
            party = self._party(pending.tenant)
            return SignedIn(*await party.redeem(pending, query.require("code")))
        except TokenRejectedError as error:
            logger.warning("consent: a sign-in at %s failed: %a", pending.tenant, str(error))
            self._server.runtime.audit.record(
                "sign_in", outcome="refused", tenant=pending.tenant, detail=str(error)
            )
            raise OAuthError("access_denied", "the sign-in did not succeed", 403) from None

    def _party(self, tenant: str) -> RelyingParty:
        version = self._server.runtime.serving()
        verifier = version.tenants.named(tenant)
        return RelyingParty(version.settings, verifier, self._server.clock())
