"""A visit is a browser that is signed in to our own pages. It needs no `consent` section."""

from starlette.requests import Request
from starlette.responses import RedirectResponse, Response

from relayauth.config.limits import VISIT_LASTS
from relayauth.consent.browser.cookies import Cookies
from relayauth.consent.browser.sign_in_pages import SignInPages, is_repeated, with_code_used
from relayauth.consent.oauth.protocol import OAuthError, Parameters
from relayauth.consent.storage.encrypted import EncryptedStore, digest, new_secret
from relayauth.consent.storage.grants import check_tenant
from relayauth.consent.storage.records import Profile, SignIn, Visit
from relayauth.errors import TokenRejectedError
from relayauth.guard.runtime import Runtime
from relayauth.identity.revocation import Watch
from relayauth.store_keys import key_of


class Visits:
    """Begins, finds and ends visits, which are browsers' sign-ins to our own pages."""

    def __init__(self, runtime: Runtime, records: EncryptedStore, sign_ins: SignInPages) -> None:
        self._runtime = runtime
        self._records = records
        self._sign_ins = sign_ins
        self._origin = runtime.settings.origin
        self._cookies = Cookies(self._origin)

    async def current(self, request: Request, *, with_claims: bool = False) -> Visit | None:
        """Return this browser's visit, or None if it has no valid one.

        `with_claims` asks for a visit whose `profile` the provider has not outdated since.
        """
        held = await self._records.get(self._key_in(request), Visit)
        if held is None or (mark := await self._mark_if_valid(held.record.sign_in)) is None:
            return None
        visit = held.record
        has_claims = visit.profile is not None and (mark == visit.claims_mark or not any(mark))
        return visit if has_claims or not with_claims else None

    async def require(
        self, request: Request, query: Parameters, path: str, *, with_claims: bool = False
    ) -> Visit | Response:
        """Return the visit, or else the first step of a sign-in that ends at our own `path`.

        The query may name a `tenant`, and may have `switch` to sign in as someone else.
        """
        visit = await self.current(request, with_claims=with_claims)
        as_another = query.get("switch") is not None
        if visit and not as_another and query.get("tenant") in (None, visit.sign_in.tenant):
            return visit
        tenants = self._runtime.serving().settings.tenants
        tenant = self._sign_ins.tenant_or_question(request, query, tenants)
        if isinstance(tenant, Response):
            return tenant
        pending = self._sign_ins.prepare(request, tenant, None)
        pending = pending.model_copy(update={"return_to": path})
        return await self._sign_ins.begin(request, pending, as_another=as_another)

    async def resume(self, request: Request) -> Response:
        """Take the provider's answer to a sign-in that `require` began.

        The sign-in's cookie stays, so that the person can go back and sign in as someone else.
        """
        query = await Parameters.of(request)
        pending = await self._sign_ins.in_cookie(request, query.get("state"))
        self._sign_ins.check_provider(request, query, pending)
        response = RedirectResponse(self._origin + pending.return_to, 303)
        if not is_repeated(pending, query):
            signed_in = await self._sign_ins.finish(pending, query)
            await self.begin(
                request, response, signed_in.sign_in, signed_in.person, signed_in.profile
            )
            await self._sign_ins.remember(request, response, with_code_used(pending, query))
        return response

    async def begin(
        self,
        request: Request,
        response: Response,
        sign_in: SignIn,
        person: str,
        profile: Profile | None = None,
    ) -> None:
        """Replace the browser's visit. A visit keeps none of the provider's tokens."""
        if (mark := await self._mark_if_valid(sign_in)) is None:  # or they would go round for ever
            raise OAuthError("access_denied", "this sign-in has been revoked", 403)
        await self.end(request)
        secret, ends = new_secret(), self._runtime.clock() + VISIT_LASTS
        visit = Visit(sign_in=sign_in, person=person, profile=profile, claims_mark=mark, ends=ends)
        await self._records.add(_key(secret), visit)
        self._cookies.set(response, self._cookies.visit, secret, VISIT_LASTS)

    async def end(self, request: Request) -> None:
        await self._records.discard(self._key_in(request))

    async def end_if_anothers(self, request: Request, sign_in: SignIn) -> None:
        """End the browser's visit if it is not this person's.

        A browser in which one person signs in does not stay signed in as another.
        """
        held = await self._records.get(self._key_in(request), Visit)
        if held and not held.record.sign_in.is_same_person(sign_in):
            await self._records.take(held)

    async def _mark_if_valid(self, sign_in: SignIn) -> list[str | None] | None:
        """Return the mark of the person's claims, or None if the sign-in is no longer valid.

        The mark changes when the provider says that the person's claims have.
        """
        verified = sign_in.verified()
        try:
            check_tenant(self._runtime.serving().settings, sign_in)
            return await self._runtime.resolver.revocations.check(verified, Watch.of(verified))
        except TokenRejectedError:
            return None

    def _key_in(self, request: Request) -> str:
        return _key(request.cookies.get(self._cookies.visit, ""))


def _key(secret: str) -> str:
    return key_of("consent", "visit", digest(secret))
