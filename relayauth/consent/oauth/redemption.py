"""Codes, refresh tokens and their revocation: what the SDK's handlers ask of a provider."""

import math

from mcp.server.auth.provider import AccessToken, AuthorizationCode, RefreshToken
from mcp.shared.auth import OAuthToken
from pydantic import AnyUrl

from relayauth.consent.oauth.clients import Authenticated
from relayauth.consent.oauth.protocol import OAuthError, Parameters
from relayauth.consent.oauth.refresh import Refresh, held_by
from relayauth.consent.oauth.terms import requested_bound, under_ceiling
from relayauth.consent.server import AuthorizationServer
from relayauth.consent.storage.encrypted import Held, digest, new_secret, unlock
from relayauth.consent.storage.records import Code, Grant
from relayauth.errors import TokenRejectedError
from relayauth.identity.tenants import held_back
from relayauth.identity.token import parse
from relayauth.store_keys import key_of

CODE_LASTS = 120


def code_key(code: str) -> str:
    return key_of("consent", "code", digest(code))


def grant_id(family: str) -> str:
    """Return the id of the grant whose refresh tokens have this family.

    A refresh token is `family.secret`. The family shows that an old token was truly ours. The
    grant's id is in logs and access tokens, and the family cannot be had from it.
    """
    return digest(family)[:32]


class Redemption:
    """Redeems codes and refresh tokens, and revokes tokens, for the SDK's handlers.

    A Redemption is made for one request of one authenticated client.
    """

    _code: Held[Code]
    _named: Grant

    def __init__(
        self, server: AuthorizationServer, client: Authenticated, form: Parameters
    ) -> None:
        self._server = server
        self._client = client
        self._form = form

    async def load_authorization_code(self, _client: object, code: str) -> AuthorizationCode:
        held = await self._server.records.get(code_key(code), Code)
        if held is None or not self._owns(held.record.grant):
            raise OAuthError("invalid_grant", "the code is unknown, or has expired")
        self._code, ask, given = held, held.record.ask, self._form.get("redirect_uri")
        # The SDK compares normalised URLs.
        if given != ask.redirect_uri and (given or ask.redirect_uri_given):
            raise OAuthError("invalid_grant", "redirect_uri is not the one that the code went to")
        return AuthorizationCode(
            code=code,
            scopes=list(held.record.grant.scopes),
            expires_at=math.inf,  # the store has judged that, by our clock
            client_id=ask.client,
            code_challenge=ask.challenge,
            redirect_uri=AnyUrl(ask.redirect_uri),
            redirect_uri_provided_explicitly=given is not None,
        )

    async def exchange_authorization_code(
        self, _client: object, code: AuthorizationCode
    ) -> OAuthToken:
        """Spend a code, store its grant, and return the tokens.

        The SDK has checked the PKCE verifier, so a stranger with the code cannot get here.
        """
        server, record = self._server, self._code.record
        grant, spent = record.grant, _spent(record)
        self._check_resource(grant)
        if record.family is not None:  # first, since a second use of the code ends the grant
            await self._still_good(grant)
        if record.family is None or not await server.records.replace(self._code, spent):
            await server.grants.end(grant, "code_reuse")
            raise OAuthError("invalid_grant", "the code was used before; its session has ended")
        # The ceiling may have been lowered since the person was asked.
        client = self._client.terms[grant.sign_in.tenant]
        minted = await server.tokens.mint(
            grant, under_ceiling(server.settings, client, grant.scopes)
        )
        refresh_token, update = None, {"provider_token": ""}
        if server.options.refresh_token_ttl:
            if (provider_token := unlock(grant.provider_token, code.code)) is None:
                raise OAuthError("invalid_grant", "the session cannot be read; sign in again")
            refresh_token = f"{record.family}.{new_secret()}"
            update = held_by(refresh_token, provider_token)
        await server.grants.add(minted.noted_in(grant).model_copy(update=update))
        await server.clients.keep(grant.client)
        server.tokens.record("issued", grant, minted, grant.requested)
        return minted.reply(refresh_token)

    async def load_refresh_token(self, _client: object, token: str) -> RefreshToken | None:
        held = await self._server.grants.get(grant_id(token.partition(".")[0]))
        if held is None or held.record.refresh_hash is None or not self._owns(held.record):
            return None
        self._named = held.record
        return RefreshToken(
            token=token, client_id=held.record.client, scopes=list(held.record.scopes)
        )

    async def exchange_refresh_token(
        self, _client: object, token: RefreshToken, scopes: list[str]
    ) -> OAuthToken:
        grant = self._named
        self._check_resource(grant)
        refresh = Refresh(self._server, self._client.terms[grant.sign_in.tenant], scopes)
        return await refresh.answer(grant.id, token.token)

    async def load_access_token(self, token: str) -> AccessToken | None:
        try:
            parsed = parse(token)
            grant = await self._server.tokens.grant_of(parsed) if parsed else None
        except TokenRejectedError:
            return None
        if grant is None or not self._owns(grant):
            return None
        self._named = grant
        return AccessToken(token=token, client_id=grant.client, scopes=list(grant.scopes))

    async def revoke_token(self, _token: AccessToken | RefreshToken) -> None:
        await self._server.grants.end(self._named, "client")

    def _owns(self, grant: Grant) -> bool:
        client = self._client
        if grant.sign_in.tenant in self._server.settings.left_out:
            raise held_back(grant.sign_in.tenant)
        return grant.client == client.info.client_id and grant.sign_in.tenant in client.terms

    def _check_resource(self, grant: Grant) -> None:
        """Raise if the request's `resource` names another bound than the grant's.

        MCP clients name the server in every request. That leaves the grant's bound as it is.
        """
        bound = requested_bound(self._server.settings, self._form.all("resource"))
        if bound not in (None, grant.resource):
            raise OAuthError("invalid_target", "resource is not the one that was granted")

    async def _still_good(self, grant: Grant) -> None:
        try:
            mark = await self._server.grants.check(grant)
        except TokenRejectedError as error:
            raise OAuthError("invalid_grant", f"sign in again: {error}") from None
        # The notice that the claims changed expires, and a token made now could outlive it.
        if any(mark) and mark != grant.claims_mark:
            raise OAuthError("invalid_grant", "sign in again: the user's claims have changed")


def _spent(code: Code) -> Code:
    grant = code.grant.model_copy(update={"provider_token": ""})
    return code.model_copy(update={"family": None, "grant": grant})
