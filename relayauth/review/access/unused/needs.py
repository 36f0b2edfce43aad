"""Finding the grants that one use needed, by deciding it again with fewer."""

from collections.abc import Sequence
from dataclasses import dataclass

from relayauth.access.principal import Principal
from relayauth.cache import Cache
from relayauth.review.access.unused.grants import Privilege
from relayauth.review.access.unused.holdings import Holding
from relayauth.review.access.unused.ledger import Kept, Ledger
from relayauth.review.access.unused.uses import Use

_KEPT_GRANTS = 200_000
_UNSURE = "without it, a decision would rest on an entity that its line does not have"


@dataclass(frozen=True, slots=True)
class Accounts:
    """The ledgers that one line is entered in. A scope counts only if both keep it."""

    holding: Holding
    person: Ledger
    client: Ledger | None

    @property
    def ledgers(self) -> list[Ledger]:
        return [self.person, self.client] if self.client else [self.person]

    @property
    def revision(self) -> tuple[int, int]:
        return self.person.revision, self.client.revision if self.client else 0

    def kept(self) -> frozenset[Privilege]:
        kept = self.holding.grants.intersection(self.person.kept)
        if self.client is None:
            return kept
        ceiling = self.holding.in_force(self.client.kept)
        scopes = (grant for grant in self.holding.in_force(kept) if grant.kind == "scope")
        others = frozenset(grant for grant in kept if grant.kind != "scope")
        return others | ceiling.intersection(scopes, self.holding.grants)

    def keep(self, grant: Privilege, kept: Kept, line: int) -> None:
        self.person.keep(grant, kept, line)
        if self.client and grant.kind == "scope":
            self.client.keep(grant, kept, line)


class NeedFinder:
    """Finds the grants that each use needed, and keeps them in the ledgers.

    It searches only when what is kept so far is not enough, so at most once for each grant.
    """

    def __init__(self) -> None:
        self._narrowed: Cache[object, tuple[Principal, int]] = Cache(
            "narrowed_callers", _KEPT_GRANTS, weight=lambda entry: 50 + entry[1]
        )

    async def keep_enough(self, accounts: Accounts, use: Use, why: str, line: int) -> None:
        """Keep more grants until the use is allowed with only the kept ones.

        The use must be allowed with all that the caller held.
        """
        while await use.answer(self._with_the_kept(accounts)) != "allowed":
            before = accounts.revision
            for part in use.parts():
                if await part.answer(self._with_the_kept(accounts)) != "allowed":
                    await _keep_more(accounts, part, why, line)
            if accounts.revision == before:  # together, its rows need more than may be loaded
                await _keep_more(accounts, use, why, line)

    def _with_the_kept(self, accounts: Accounts) -> Principal:
        key = (accounts.holding.key, accounts.revision)
        if (entry := self._narrowed.get(key)) is None:
            kept, holding = accounts.kept(), accounts.holding
            principal = holding.principal if kept == holding.grants else holding.with_only(kept)
            entry = self._narrowed.put(key, (principal, len(kept)))
        return entry[0]


async def _keep_more(accounts: Accounts, use: Use, why: str, line: int) -> None:
    holding, kept, texts = accounts.holding, accounts.kept(), use.texts()

    # Of a thousand entitlements, a line names few. Those are tried first, without the others.
    likely = frozenset(
        grant for grant in holding.grants if grant.kind != "entitlement" or grant.name in texts
    )
    more: list[Privilege] = []
    if likely != holding.grants and await _is_enough(holding, use, likely):
        more = await _fewest(holding, use, kept & likely, holding.narrowest_first(likely - kept))
    if not more:
        more = await _fewest(holding, use, kept, holding.narrowest_first(holding.grants - kept))

    for grant in more or holding.grants - kept:
        without = await use.answer(holding.with_only(holding.without(grant)))
        if without == "unsure":
            accounts.keep(grant, Kept("cannot tell", _UNSURE), line)
        else:
            accounts.keep(grant, Kept("needed", why, is_a_choice=without == "allowed"), line)


async def _fewest(
    holding: Holding, use: Use, given: frozenset[Privilege], candidates: Sequence[Privilege]
) -> list[Privilege]:
    """Return a subset of the candidates that allows the use with `given`, with none to spare.

    All of them together must be enough. The search halves them, and prefers the earlier ones.
    """
    if not candidates or await _is_enough(holding, use, given):
        return []
    if len(candidates) == 1:
        return list(candidates)
    middle = len(candidates) // 2
    first, second = candidates[:middle], candidates[middle:]
    of_second = await _fewest(holding, use, given.union(first), second)
    of_first = await _fewest(holding, use, given.union(of_second), first)
    return of_first + of_second


async def _is_enough(holding: Holding, use: Use, grants: frozenset[Privilege]) -> bool:
    return await use.answer(holding.with_only(grants)) == "allowed"
