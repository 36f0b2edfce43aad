"""The answer to a consent page: it is recorded once, and every repeat reads that record."""

import asyncio
from enum import StrEnum

from starlette.responses import Response

from relayauth.consent.browser.flows import expired
from relayauth.consent.browser.proposals import ProposalSlot
from relayauth.consent.browser.requests import back_to_client
from relayauth.consent.oauth.protocol import OAuthError
from relayauth.consent.oauth.redemption import CODE_LASTS, code_key, grant_id
from relayauth.consent.storage.encrypted import Held, derived, lock, new_secret, unlock
from relayauth.consent.storage.grants import about
from relayauth.consent.storage.records import Code, ConsentAnswer, Proposal

_KEPT_AT_LEAST = 3600
_PAUSE, _TRIES = 0.05, 40


class Standing(StrEnum):
    """What has become of an answer."""

    DENIED = "denied"
    WAITING = "waiting"
    """The client can still redeem the code."""
    ACTIVE = "active"
    LAPSED = "lapsed"
    """The code expired unused."""
    ENDED = "ended"


class Answers:
    """Records the answer to one proposal and carries it out, for one HTTP request.

    Other requests for the same proposal may be under way, on any replica.
    """

    def __init__(self, slot: ProposalSlot) -> None:
        self._slot = slot
        self._server = slot.server

    async def give(self, held: Held[Proposal], scopes: tuple[str, ...] | None) -> Response | None:
        """Record the answer and redirect. None means that the proposal was changed meanwhile."""
        now, grant = self._server.clock(), held.record.grant
        repeat_until = min(now + CODE_LASTS, grant.ends)
        answer = ConsentAnswer(scopes=scopes, salt=new_secret(), repeat_until=repeat_until)
        update = {"id": grant_id(self._derive("family", answer)), "scopes": scopes or ()}
        answered = held.record.model_copy(
            update={
                "answer": answer,
                "grant": grant.model_copy(update=update),
                "ends": max(grant.ends, now + _KEPT_AT_LEAST),
            }
        )
        claimed = await self._server.records.replace(held, answered)
        if claimed is None:
            return None
        await self._carry_out(claimed, answer)
        return self.redirect(answered, answer)

    async def complete(self) -> None:
        """Wait for the request that gave the answer. If that one has failed, do its work."""
        for tries_left in reversed(range(_TRIES)):
            held = await self._slot.read()
            if held is None or held.record.answer is None or held.record.answer.is_carried_out:
                return
            if tries_left:
                await asyncio.sleep(_PAUSE)
            else:
                await self._carry_out(held, held.record.answer)

    async def standing(self, proposal: Proposal, answer: ConsentAnswer) -> Standing:
        server, grant = self._server, proposal.grant
        if answer.scopes is None:
            return Standing.DENIED
        if session := await server.grants.get(grant.id):
            return Standing.ACTIVE if await server.grants.works(session.record) else Standing.ENDED
        if grant.ends <= server.clock() or not await server.grants.works(grant):
            return Standing.ENDED
        code = await server.records.get(code_key(self._derive("code", answer)), Code)
        if code is None:
            return Standing.LAPSED
        return Standing.ACTIVE if code.record.family is None else Standing.WAITING

    def redirect(self, proposal: Proposal, answer: ConsentAnswer) -> Response:
        """Return the redirect to the client, which is the same whenever it is made."""
        if answer.scopes is None:
            fields = OAuthError("access_denied", "the person granted nothing").fields
        else:
            fields = {"code": self._derive("code", answer)}
        return back_to_client(self._server, proposal.ask.redirect_uri, proposal.ask.state, **fields)

    async def _carry_out(self, held: Held[Proposal], answer: ConsentAnswer) -> None:
        """Write the audit line of an answer, store its code if it grants, and mark it as done.

        Each step may be taken twice, which at worst repeats the audit line.
        """
        server, proposal = self._server, held.record
        if answer.scopes is None:
            fields = about(proposal.grant) | {"session": None}
            server.runtime.audit.record("consent", outcome="denied", **fields)
        else:
            server.runtime.audit.record("consent", outcome="granted", **about(proposal.grant))
            await self._store_code(proposal, answer)
        kept = {
            "answer": answer.model_copy(update={"is_carried_out": True}),
            "grant": proposal.grant.model_copy(update={"provider_token": "", "profile": None}),
        }
        await server.records.replace(held, proposal.model_copy(update=kept))

    async def _store_code(self, proposal: Proposal, answer: ConsentAnswer) -> None:
        server, code = self._server, self._derive("code", answer)
        token = unlock(proposal.grant.provider_token, self._slot.secret)
        if token is None:
            raise expired("request")
        grant = proposal.grant.model_copy(update={"provider_token": lock(token, code)})
        await server.grants.add_uncollected(grant, answer.repeat_until)
        family = self._derive("family", answer)
        record = Code(ask=proposal.ask, grant=grant, family=family, ends=answer.repeat_until)
        await server.records.add(code_key(code), record)

    def _derive(self, purpose: str, answer: ConsentAnswer) -> str:
        """Derive a secret, such as the code, from the browser's secret and the answer's salt.

        Neither the store, which has only the salt, nor the browser can work it out alone.
        """
        return derived(self._slot.secret, f"{purpose} {answer.salt}")
