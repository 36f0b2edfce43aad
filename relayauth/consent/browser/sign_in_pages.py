"""The browser's way to its tenant's provider and back. It needs no `consent` section."""

import logging
from collections.abc import Collection
from dataclasses import dataclass

from starlette.requests import Request
from starlette.responses import RedirectResponse, Response

from relayauth.config.settings import Settings
from relayauth.consent.browser.cookies import Cookies
from relayauth.consent.browser.flows import FLOW_LASTS, new_flow, why_sign_in_is_lost
from relayauth.consent.browser.pages import render
from relayauth.consent.oauth.protocol import OAuthError, Parameters
from relayauth.consent.sign_in import RelyingParty
from relayauth.consent.storage.encrypted import FORMAT, EncryptedStore, digest, new_secret
from relayauth.consent.storage.records import (
    ConsentRequest,
    PendingSignIn,
    Profile,
    ProviderToken,
    SignIn,
)
from relayauth.errors import TokenRejectedError
from relayauth.guard.runtime import Runtime

logger = logging.getLogger("relayauth")

ANY_PROVIDER = "http://127.0.0.1"
"""Stands for any provider's URL in `render`'s `leads_to`.

A provider is on loopback or on https, and `render` lets https through as well.
"""

_LONGEST_COOKIE = 3900
"""The longest cookie value. Browsers keep a cookie of up to 4,096 bytes, with its name."""


@dataclass(frozen=True, slots=True, repr=False)
class SignedIn:
    """A finished sign-in: who the person is, what their provider says of them, and its tokens."""

    sign_in: SignIn
    profile: Profile
    token: ProviderToken

    @property
    def person(self) -> str:
        return self.sign_in.name or self.sign_in.subject


def is_repeated(pending: PendingSignIn, query: Parameters) -> bool:
    """Whether the browser brings the provider's answer that it has brought before."""
    return pending.used_code_hash == digest(query.get("code") or "")


def with_code_used(pending: PendingSignIn, query: Parameters) -> PendingSignIn:
    return pending.model_copy(update={"used_code_hash": digest(query.require("code"))})


class SignInPages:
    """Sends a browser to its tenant's provider to sign in, and checks what it brings back."""

    def __init__(self, runtime: Runtime, records: EncryptedStore) -> None:
        self._runtime = runtime
        self._records = records
        self._cookies = Cookies(runtime.settings.origin)

    @property
    def _settings(self) -> Settings:
        return self._runtime.serving().settings

    def tenant_or_question(
        self, request: Request, query: Parameters, candidates: Collection[str], *leads_to: str
    ) -> str | Response:
        """Return the tenant to sign in at, or else a page that asks the person for it.

        The person types the name, since a list would tell anyone who our tenants are.
        """
        tenants, given = self._settings.tenants, query.get("tenant")
        able = [name for name in candidates if tenants[name].can_sign_in]
        if not able:
            logger.warning("consent: nobody can sign in until their tenant has a client_id")
            raise OAuthError("server_error", "signing in is not set up on this server")
        if given is not None:
            alike = [name for name in able if name.casefold() == given.strip().casefold()]
            able = [given] if given in able else alike
        if len(able) == 1 and (given is not None or not self._settings.left_out):
            return able[0]
        return render(
            "tenant.html",
            200 if given is None else 400,
            leads_to=(ANY_PROVIDER, *leads_to),
            action=request.scope["path"],
            kept=[(key, value) for key, value in query.pairs if key != "tenant"],
            given=given,
        )

    def prepare(self, request: Request, tenant: str, ask: ConsentRequest | None) -> PendingSignIn:
        """Make a new sign-in. Nothing is stored yet, since the visitor has not signed in."""
        now = self._runtime.clock()
        return PendingSignIn(
            flow=new_flow(self._cookies.browser_secret(request), now),
            tenant=tenant,
            nonce=new_secret(),
            verifier=new_secret(),
            ask=ask,
            ends=now + FLOW_LASTS,
        )

    async def begin(
        self, request: Request, pending: PendingSignIn, *, as_another: bool = False
    ) -> Response:
        response = await self.to_provider(pending, as_another=as_another)
        await self.remember(request, response, pending)
        return response

    async def remember(self, request: Request, response: Response, pending: PendingSignIn) -> None:
        """Put a new or changed sign-in into its cookie."""
        sealed = await self._records.seal(self._cookies.flow(pending.flow), pending)
        is_new = self._cookies.flow(pending.flow) not in request.cookies
        if is_new and len(sealed) > _LONGEST_COOKIE:
            raise OAuthError(
                "invalid_request", "state, scope, resource and redirect_uri are too long together"
            )
        if is_new:
            self._cookies.clear_old_flows(request, response)
        self._cookies.set(response, self._cookies.flow(pending.flow), sealed, FLOW_LASTS)

    def forget(self, response: Response, pending: PendingSignIn) -> None:
        self._cookies.clear(response, self._cookies.flow(pending.flow))

    async def to_provider(self, pending: PendingSignIn, *, as_another: bool = False) -> Response:
        """Redirect the browser to the provider's sign-in page.

        With `as_another`, the provider is asked not to reuse the sign-in that it has.
        """
        options = self._runtime.settings.for_pages
        parameters = dict(options.sign_in.get(pending.tenant, {})) if options else {}
        if as_another:
            is_google = self._settings.tenants[pending.tenant].provider == "google"
            prompts = set(parameters.get("prompt", "").split()) - {"none"}
            prompts.add("select_account" if is_google else "login")
            parameters["prompt"] = " ".join(sorted(prompts))
        url = await self._party(pending.tenant).sign_in_url(pending, parameters)
        return RedirectResponse(url, 303)

    async def in_cookie(self, request: Request, flow: str | None) -> PendingSignIn:
        """Return a flow's pending sign-in from its cookie, or raise if the cookie is no good.

        So only the browser that left for the provider can come back.
        """
        name = self._cookies.flow(flow)
        sealed, pending = request.cookies.get(name, ""), None
        if sealed.startswith(f"{FORMAT}."):
            pending = await self._records.open(name, sealed, PendingSignIn)
        if pending is None:
            browser_secret, now = self._cookies.browser_secret(request), self._runtime.clock()
            raise why_sign_in_is_lost(flow, browser_secret, now, has_cookie=bool(sealed))
        self._check_tenant(pending)
        return pending

    def check_provider(self, request: Request, query: Parameters, pending: PendingSignIn) -> None:
        """Refuse an answer from any provider but the one that the browser was sent to."""
        self._check_tenant(pending)
        issuers = (None, *self._settings.tenants[pending.tenant].issuer)
        if request.path_params["tenant"] != pending.tenant or query.get("iss") not in issuers:
            raise OAuthError(
                "invalid_request", "the answer is not from the provider that was asked"
            )

    async def finish(self, pending: PendingSignIn, query: Parameters) -> SignedIn:
        try:
            if error := query.get("error"):
                detail = f"{error} {query.get('error_description') or ''}"[:300]
                raise TokenRejectedError("inactive", f"the provider answered {detail}")
            party = self._party(pending.tenant)
            return SignedIn(*await party.redeem(pending, query.require("code")))
        except TokenRejectedError as error:
            logger.warning("consent: a sign-in at %s failed: %a", pending.tenant, str(error))
            self._runtime.audit.record(
                "sign_in", outcome="refused", tenant=pending.tenant, detail=str(error)
            )
            raise OAuthError("access_denied", "the sign-in did not succeed", 403) from None

    def _check_tenant(self, pending: PendingSignIn) -> None:
        if pending.tenant not in self._settings.tenants:
            raise OAuthError("invalid_request", "your organisation cannot sign in here at present")

    def _party(self, tenant: str) -> RelyingParty:
        version = self._runtime.serving()
        verifier = version.tenants.named(tenant)
        return RelyingParty(version.settings, verifier, self._runtime.clock())
