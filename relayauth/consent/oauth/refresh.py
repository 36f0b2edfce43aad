"""The refresh grant: rotation, the grace in which a used token still serves, and reuse."""

import asyncio
import hmac
from collections.abc import Sequence

from mcp.shared.auth import OAuthToken

from relayauth.config.tenant import Client
from relayauth.consent.oauth.protocol import OAuthError
from relayauth.consent.oauth.terms import under_ceiling
from relayauth.consent.oauth.tokens import Minted
from relayauth.consent.server import AuthorizationServer
from relayauth.consent.sign_in import RelyingParty
from relayauth.consent.storage.encrypted import Held, digest, lock, new_secret, unlock
from relayauth.consent.storage.records import Grant, ProviderToken, Rotation
from relayauth.errors import TokenRejectedError, UnavailableError

_MOST_ROTATIONS = 10
_PAUSE, _TRIES = 0.05, 200


def held_by(refresh_token: str, provider_token: ProviderToken) -> dict[str, str]:
    """Return the fields of a grant whose latest refresh token is this one."""
    return {
        "refresh_hash": digest(refresh_token),
        "provider_token": lock(provider_token, refresh_token),
    }


class Refresh:
    """Answers one request to refresh a grant.

    Other requests for the same grant may be under way, on any replica.
    """

    def __init__(self, server: AuthorizationServer, client: Client, scopes: Sequence[str]) -> None:
        self._server = server
        self._client = client
        self._scopes = scopes
        self._arrived = server.clock()

    async def answer(self, grant_id: str, token: str) -> OAuthToken:
        grants = self._server.grants
        for _ in range(_TRIES):
            if (held := await grants.get(grant_id)) is None:
                raise OAuthError("invalid_grant", "the session has ended")
            if (latest := self._latest(held.record, token)) is None:
                await grants.end(held.record, "refresh_reuse")
                raise OAuthError(
                    "invalid_grant", "the refresh token was used before; its session has ended"
                )
            try:
                if reply := await self._attempt(held, latest, is_repeat=latest != token):
                    return reply
            except TokenRejectedError as error:
                await grants.end(held.record, "refresh")
                raise OAuthError("invalid_grant", f"sign in again: {error}") from None
            await asyncio.sleep(_PAUSE)
        raise UnavailableError("consent: another refresh of this session has not ended")

    def _latest(self, grant: Grant, token: str) -> str | None:
        """Return the grant's latest refresh token, or None if `token` no longer serves.

        It serves if it is the latest, or led to the latest within the grace.
        """
        for rotation in grant.rotations:
            if self._arrived < rotation.grace_ends and _is(token, rotation.used_hash):
                token = _successor(token, rotation.salt)
        return token if _is(token, grant.refresh_hash or "") else None

    async def _attempt(self, held: Held[Grant], latest: str, is_repeat: bool) -> OAuthToken | None:
        """Try once to answer with new tokens. Return None if another request is ahead."""
        grant = held.record
        if (provider_token := unlock(grant.provider_token, latest)) is None:
            if is_repeat:  # the first request is still with the provider
                return None
            raise OAuthError("invalid_grant", "the session cannot be read; sign in again")
        mark = await self._server.grants.check(grant)
        if not is_repeat or (any(mark) and mark != grant.claims_mark):
            return await self._rotate(held, latest, provider_token, mark)
        minted = await self._mint(grant)
        if not await self._server.records.replace(held, minted.noted_in(grant)):
            return None
        self._server.tokens.record("refreshed", grant, minted, self._scopes, source="grace")
        return minted.reply(latest)

    async def _rotate(
        self, held: Held[Grant], token: str, provider_token: ProviderToken, mark: list[str | None]
    ) -> OAuthToken | None:
        server, grant, salt = self._server, held.record, new_secret()
        successor, rotations = _successor(token, salt), self._rotations(grant, token, salt)
        # Claimed before the provider is asked: its own refresh token may be good only once, too.
        claim = grant.model_copy(update={"refresh_hash": digest(successor), "rotations": rotations})
        if (claimed := await server.records.replace(held, claim)) is None:
            return None
        try:
            version = server.runtime.serving()
            verifier = version.tenants.named(grant.sign_in.tenant)
            party = RelyingParty(version.settings, verifier, server.clock())
            provider_token, id_token = await party.renew(provider_token)
            profile = await party.read_again(grant.sign_in, grant.profile, provider_token, id_token)
            minted = await self._mint(grant)
            server.tokens.record("refreshed", grant, minted, self._scopes)
        except UnavailableError:
            # An outage is not the client's doing: its token is good for another try.
            restored = grant.model_copy(update=held_by(token, provider_token))
            await server.records.replace(claimed, restored)
            raise
        update = {"profile": profile, "claims_mark": mark, **held_by(successor, provider_token)}
        update["rotations"] = self._rotations(grant, token, salt)  # the grace runs from the reply
        renewed = minted.noted_in(grant).model_copy(update=update)
        if not await server.records.replace(claimed, renewed):
            raise OAuthError("invalid_grant", "the session has ended")
        return minted.reply(successor)

    def _rotations(self, grant: Grant, token: str, salt: str) -> list[Rotation]:
        if not (grace := self._server.options.refresh_grace):
            return []
        recent = [rotation for rotation in grant.rotations if self._arrived < rotation.grace_ends]
        this = Rotation(used_hash=digest(token), salt=salt, grace_ends=self._server.clock() + grace)
        return [*recent, this][-_MOST_ROTATIONS:]

    async def _mint(self, grant: Grant) -> Minted:
        """Mint a token with those of the scopes that are under the client's present ceiling.

        The ceiling may have been lowered since the person was asked.
        """
        allowed = under_ceiling(self._server.settings, self._client, dict.fromkeys(self._scopes))
        return await self._server.tokens.mint(grant, allowed)


def _successor(token: str, salt: str) -> str:
    """Derive the refresh token that follows this one.

    Neither the store, which has only the salt, nor the token's holder can work it out alone.
    """
    secret = hmac.new(salt.encode(), token.encode(), "sha256").hexdigest()
    return f"{token.partition('.')[0]}.{secret}"


def _is(token: str, hashed: str) -> bool:
    return hmac.compare_digest(digest(token), hashed)
