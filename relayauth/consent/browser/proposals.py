"""Finds the record of a consent page, which only the browser that signed in can do."""

from dataclasses import dataclass, field

from starlette.requests import Request

from relayauth.consent.browser.cookies import Cookies
from relayauth.consent.server import AuthorizationServer
from relayauth.consent.storage.encrypted import FORMAT, Held, derived, digest
from relayauth.consent.storage.records import Proposal
from relayauth.store_keys import key_of


@dataclass(frozen=True, slots=True)
class ProposalSlot:
    """The one place for a flow's proposal, whoever signs in and however often."""

    server: AuthorizationServer
    flow: str
    secret: str = field(repr=False)
    """The secret that finds the proposal.

    The store has only its hash. It locks the provider's token, and the code stems from it.
    """

    @classmethod
    def of(cls, server: AuthorizationServer, request: Request, flow: str | None) -> "ProposalSlot":
        """Return the slot of a flow, found by a secret from this browser's cookies.

        A proposal with no `pending` has its secret in the flow's cookie, unsealed.
        """
        cookies, flow = Cookies(server.issuer), flow or ""
        in_cookie = request.cookies.get(cookies.flow(flow))
        if in_cookie and not in_cookie.startswith(f"{FORMAT}."):
            return cls(server, flow, in_cookie)
        return cls(server, flow, derived(cookies.browser_secret(request), f"proposal {flow}"))

    async def read(self) -> Held[Proposal] | None:
        return await self.server.records.get(self._key, Proposal)

    async def offer(self, proposal: Proposal) -> None:
        """Store the proposal in place of an unanswered one. An answered one stays as it is."""
        held = await self.read()
        if held is None:
            await self.server.records.add(self._key, proposal)
        elif held.record.answer is None:
            await self.server.records.replace(held, proposal)

    @property
    def _key(self) -> str:
        return key_of("consent", "proposal", digest(self.secret))
