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
        if len(able) == 1:
            return able[0]
        return render(
            "tenant.html",
            200 if given is None else 400,
            # A provider is on https or on loopback.
            leads_to=("http://127.0.0.1", *leads_to),
            action=request.scope["path"],
            kept=[(key, value) for key, value in query.pairs if key != "tenant"],
            given=given,
        )

    async def begin(self, request: Request, tenant: str, ask: ConsentRequest | None) -> Response:
        """Nothing is stored yet, since the visitor has not signed in."""
        server = self._server
        pending = PendingSignIn(
            flow=secrets.token_hex(16),
            tenant=tenant,
            nonce=new_secret(),
            verifier=new_secret(),
            ask=ask,
            ends=server.clock() + FLOW_LASTS,
        )
        name = self._cookies.flow(pending.flow)
        sealed = await server.records.seal(name, pending)
        if len(sealed) > _LONGEST_COOKIE:
            raise OAuthError(
                "invalid_request", "state, scope, resource and redirect_uri are too long together"
            )
        parameters = server.options.sign_in.get(tenant, {})
        url = await self._party(tenant).sign_in_url(pending, parameters)
        response = RedirectResponse(url, 303)
        self._cookies.clear_old_flows(request, response)
        self._cookies.set(response, name, sealed, FLOW_LASTS)
        return response

    async def pending_of(self, request: Request, query: Parameters) -> PendingSignIn:
        """Only the browser that left can come back, and only from the provider that it went to."""
        name = self._cookies.flow(query.get("state"))
        sealed, pending = request.cookies.get(name, ""), None
        if sealed.startswith(f"{FORMAT}."):
            pending = await self._server.records.open(name, sealed, PendingSignIn)
        if pending is None:
            raise OAuthError(
                "invalid_request",
                "this sign-in has expired, or began in another browser; start again",
            )
        tenant = self._server.settings.tenants.get(pending.tenant)
        if (
            tenant is None
            or request.path_params["tenant"] != pending.tenant
            or query.get("iss") not in (None, *tenant.issuer)
        ):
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
