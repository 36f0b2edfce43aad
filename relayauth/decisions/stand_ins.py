"""Lets a subject search skip the users whom the policies cannot tell from a denied user.

A policy can only compare a user's id with other values. So a user whose id is in no policy, not in
the question and in no entity that was read gets the answer of a stand-in: someone with the same
claims and an id that is nowhere. This can only spare a denial. Every result is still evaluated.
"""

import secrets
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cache, partial

from relayauth.config.tenant import Tenant
from relayauth.core.expression import Like, Read, constants, walk
from relayauth.core.policies import Policy, Slice
from relayauth.decisions.answers import EvaluationAnswer
from relayauth.decisions.asker import Asker
from relayauth.decisions.evaluation import evaluate
from relayauth.decisions.messages import Evaluation
from relayauth.decisions.subjects import Subjects
from relayauth.identity.claims import is_mapped
from relayauth.policy.action import Action
from relayauth.policy.history.effects import NO_EFFECTS
from relayauth.policy.plans.entities import Row

_THE_ID = (Read(("principal",)), Read(("principal", "subject")))
_WORTH_A_STAND_IN = 3
"""How many users with the same claims are evaluated before a stand-in is."""


class StandIns:
    """Evaluates made-up users for one subject search, to skip real users who would be denied."""

    def __init__(
        self,
        asker: Asker,
        subjects: Subjects,
        action: Action,
        question: Callable[[str], Evaluation],
    ) -> None:
        self._asker, self._subjects, self._question = asker, subjects, question
        policies = [
            policy for reading in action.readings for policy in reading.policies_of(asker.tenant)
        ]
        self._is_mapped = cache(partial(is_mapped, _as_far_as_it_is_read(asker, policies)))
        asked = question("?")
        literals = [value for policy in policies for value in constants(policy.condition)]
        parts = (asked.action.model_dump(), asked.resource.model_dump())
        self._named = _text_of([literals, *parts, asker.tenant])
        self._met = Counter[Hashable]()
        self._named_in_denial: dict[Hashable, str | None] = {}
        """For each set of claims, all the text that its stand-in's denial rested on.

        The value is None if the stand-in was not denied.
        """
        self.answers: list[EvaluationAnswer] = []

    async def without_the_denied(self, ids: Sequence[str | int]) -> list[str | int]:
        rows, kept = await self._subjects.rows([str(id_) for id_ in ids]), []
        for id_ in ids:
            row = rows.get(str(id_))
            named = await self._named_for(row) if isinstance(row, dict) else None
            if named is None or str(id_) in named:
                kept.append(id_)
        return kept

    async def _named_for(self, row: Row) -> str | None:
        claims = self._claims_in(row)
        if claims not in self._named_in_denial:
            self._met[claims] += 1
            if self._met[claims] <= _WORTH_A_STAND_IN:
                return None
            self._subjects.stand_ins[id_ := secrets.token_hex(16)] = row
            (answer,) = await evaluate(self._asker, self._subjects, [self._question(id_)])
            self.answers.append(answer)
            read = _text_of([_claims_of(answer), answer.decision.evidence])
            is_denied = answer.who and answer.decision.outcome in ("deny", "hidden", "challenge")
            self._named_in_denial[claims] = self._named + read if is_denied else None
        return self._named_in_denial[claims]

    def _claims_in(self, row: Row) -> Hashable:
        """Return a key that is equal for users whose claims the policies cannot tell apart.

        If no policy gets to see a text, the key says only whether that text is empty.
        """
        return repr(
            [
                (name, bool(value) if type(value) is str and not self._is_mapped(name) else value)
                for name, value in row.items()
                if name != "id" or self._is_mapped(name)
            ]
        )


def only_compares_ids(action: Action, tenant: str) -> bool:
    """Say whether an action can only compare a user's id, so that stand-ins may be used for it.

    It must be a declared action, because a tool's own code may look at who is calling.
    """
    if action.operation is None or action.operation.kind != "action":
        return False
    if action.effects is not NO_EFFECTS:  # each user has a history of their own
        return False
    for reading in action.readings:
        spellings = reading.spellings
        if "User" in spellings.ids or "subject" in spellings.attributes:
            return False
        nodes = (node for policy in reading.policies_of(tenant) for node in walk(policy.condition))
        matched = (part for node in nodes if isinstance(node, Like) for part in walk(node))
        if any(part in _THE_ID for part in matched):
            return False
    return True


def _as_far_as_it_is_read(asker: Asker, policies: Sequence[Policy]) -> Tenant:
    """Return the asker's tenant, without the mapping of any attribute that no policy reads."""
    tenant, read = asker.version.settings.tenants[asker.tenant], Slice(tuple(policies))
    mapped = tenant.claims.attributes
    attributes = {name: mapped[name] for name in mapped.keys() & read.attribute_names}
    claims = tenant.claims.model_copy(update={"attributes": attributes})
    return tenant.model_copy(update={"claims": claims})


def _claims_of(answer: EvaluationAnswer) -> object:
    """Return the claims of an answer's subject, as they were mapped.

    The row alone would not do: a mapping's expression can make a text that the row does not have.
    """
    caller = answer.who.request.caller if answer.who else None
    if caller is None:
        return None
    return [caller.attributes, caller.entitlements, caller.roles, caller.groups, caller.actors]


def _text_of(value: object) -> str:
    return "\0".join(_texts_in(value)) + "\0"


def _texts_in(value: object) -> Iterator[str]:
    if isinstance(value, Mapping):
        value = list(value.items())
    if isinstance(value, list | tuple | set | frozenset):
        for item in value:
            yield from _texts_in(item)
    else:
        yield str(value)
