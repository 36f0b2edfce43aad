"""Whether any request can meet a policy, and whether any needs it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from relayauth.core.expression import Like, Read, SetLiteral, walk
from relayauth.core.policies import Policy, scopes_in, strings_compared_with
from relayauth.core.values import Entity
from relayauth.policy.action import Action
from relayauth.policy.cedar.schema import row_types
from relayauth.policy.operation import FIELD_VIEW, ROW_VIEW
from relayauth.policy.plans.operators import like
from relayauth.policy.plans.words import listed
from relayauth.policy.spelling.comparisons import comparisons_in
from relayauth.review.project import Project
from relayauth.review.solver import terms as t
from relayauth.review.solver.grants import in_tenant
from relayauth.review.solver.query import SolverQuery, UndecidedError
from relayauth.review.solver.request import Unknowns
from relayauth.review.solver.rules import Encoding
from relayauth.review.solver.terms import Term

_SECONDS = 2
FIELD = Read(("context", "field"))
UNGUARDED = "is not among the guarded fields, so all who see a row see it"


def _choosing(project: Project, action: Action) -> Iterator[str]:
    """The ids of the policies that have a say in which scope a call uses.

    Where that matters, for a confirmation or a limit, each policy that names a scope has a say.
    """
    named = {policy: set(scopes_in(policy)) for own in action.policies.values() for policy in own}
    catalog = project.settings.scopes.catalog
    entries = (catalog[name] for names in named.values() for name in names & catalog.keys())
    if action.operation and any(entry.confirm or entry.session_limit for entry in entries):
        yield from (policy.id for policy, names in named.items() if names)


def _guessing(action: Action) -> Iterator[str]:
    """The ids of the policies that may change how a value is spelt.

    A policy that compares two values can change how one of them is spelt, for all policies.
    """
    if action.kinds.inferred or action.spellings.attributes:
        for policy in action.all_policies:
            if any(test.places[1:] for test in comparisons_in([policy], action.input)):
                yield policy.id


def fields_in(policy: Policy) -> list[str]:
    """The literals that a policy holds against `context.field`."""
    return sorted(set(strings_compared_with(policy, FIELD, SetLiteral((FIELD,)))))


def unguarded_fields(project: Project, forbid: Policy) -> Iterator[str]:
    """A warning for each field that a forbid would hide by name, but that is not guarded.

    Cedar is never asked about such a field.
    """
    names = set(fields_in(forbid))
    declared = {name for type_ in project.settings.entities.values() for name in type_.attributes}
    for node in walk(forbid.condition):
        match node:
            case Like(base, pattern) if base == FIELD:
                names.update(name for name in declared if like(name, pattern))
    for name in sorted(names):
        types = {}
        for entity in row_types(project.settings):
            rows = _Situation(
                project, project.engine.row_actions(FIELD_VIEW, entity).described, name
            )
            if forbid in rows.policies and rows.applies(forbid):
                types[entity] = project.settings.entities[entity]
        # Where one type guards it, another is taken to have it only if it says so.
        bare = {entity: type_ for entity, type_ in types.items() if name not in type_.guarded}
        shown = [
            entity for entity, type_ in bare.items() if name in type_.attributes or bare == types
        ]
        if shown:
            yield f'"{name}" of {listed(shown)} {UNGUARDED}'


class _Situation:
    """Asks the solver which policies can apply to one action, or to one guarded field.

    What the solver gives up on counts as possible, so that it causes no warning.
    """

    def __init__(self, project: Project, action: Action, field: str | None) -> None:
        is_highest = action.operation == project.operations.get(action.name)
        schema = project.schemas.get(action.name, {}) if is_highest else {}
        is_binding = action.name not in project.unpinned
        unknowns = Unknowns([project.settings], [schema], is_binding, [action])
        encoding = Encoding(project.engine, action, unknowns, field)
        self.policies = {
            policy.as_written: encoded for policy, encoded in encoding.policies.items()
        }
        self._outside = {p.principal: t.negated(encoding.is_in(p.principal)) for p in self.policies}
        asking = encoding.undeclared_arguments().values()
        self.steering = {*asking, *_choosing(project, action), *_guessing(action)}
        """The ids of the policies that bear on a call by what they ask, whether or not they
        apply."""
        self.forbids = [policy for policy in self.policies if not policy.permits]
        self._allowing: set[Policy] = set()
        tenants = t.any_of(map(in_tenant, project.settings.tenants))
        self._query = SolverQuery([*unknowns.facts, tenants], _SECONDS)

    def possible(self, *goals: Term) -> bool:
        try:
            return self._query.possible(*goals)
        except UndecidedError:
            return True

    def applies(self, policy: Policy, without: Iterable[Policy] = ()) -> bool:
        """Whether some request meets the policy, and none of the policies in `without`.

        A few of those rivals mostly settle it, and many are costly, so they are added in three
        steps.
        """
        own, common, far = list[Term](), list[Term](), dict[Entity | None, list[Term]]()
        for other in without:
            if other.principal not in (None, policy.principal):
                far.setdefault(other.principal, []).append(self.policies[other].applies)
            else:
                (own if other.permits else common).append(self.policies[other].applies)
        goal = [self.policies[policy].applies, t.negated(t.any_of(own))]
        if own and common and not self.possible(*goal):
            return False
        goal.append(t.negated(t.any_of(common)))
        if self.possible(*goal, *map(self._outside.get, far)):
            return True
        rest = (t.negated(t.any_of(rivals)) for rivals in far.values())
        return bool(far) and self.possible(*goal) and self.possible(*goal, *rest)

    def allows(self, permit: Policy) -> bool:
        """Whether some request meets the permit, and no forbid.

        The request that one permit allows often shows the same of others for its principal.
        """
        if permit not in self._allowing and self.applies(permit, self.forbids):
            peers = (policy for policy in self.policies if policy.principal == permit.principal)
            self._allowing.add(permit)
            self._allowing.update(p for p in peers if self._query.met(self.policies[p].applies))
        return permit in self._allowing


class Reach:
    """Says of each policy whether any request can meet it, and whether any request needs it."""

    def __init__(self, project: Project) -> None:
        engine = project.engine
        operations = (*engine.operations, *engine.approvals, *project.variants.values())
        actions = [engine.actions(operation).described for operation in operations]
        for entity in row_types(project.settings):
            actions += [
                engine.row_actions(name, entity).described for name in (ROW_VIEW, FIELD_VIEW)
            ]
        self._of_action: dict[Action, list[_Situation]] = defaultdict(list)
        self._of_policy: dict[Policy, list[_Situation]] = defaultdict(list)
        for action in dict.fromkeys(candidate for candidate in actions if candidate.policies):
            rows = project.settings.entities.get(action.resource_type)
            for field in rows.guarded if rows and action.name == FIELD_VIEW else [None]:
                self._of_action[action].append(situation := _Situation(project, action, field))
                for policy in situation.policies:
                    self._of_policy[policy].append(situation)
        self._gone: set[Policy] = set()

    def policies_of(self, action: Action) -> Iterator[Policy]:
        covering = (policy.as_written for policy in action.all_policies)
        return (
            p
            for p in covering
            if any(situation.applies(p) for situation in self._of_action[action])
        )

    def permits_of(self, action: Action) -> Iterator[Policy]:
        return (policy for policy in self.policies_of(action) if policy.permits)

    def can_apply(self, policy: Policy) -> bool:
        return any(situation.applies(policy) for situation in self._of_policy[policy])

    def takes_effect(self, policy: Policy) -> bool:
        """Whether a policy can apply and, if it is a permit, can do so where no forbid does."""
        if not policy.permits:
            return self.can_apply(policy)
        return any(situation.allows(policy) for situation in self._of_policy[policy])

    def decides(self, policy: Policy) -> bool:
        """Whether a policy is needed for the answer to some request.

        It is needed if it can apply where no other policy gives the same answer, if it steers how a
        call is judged, or if it is a forbid that can fail and so deny.
        """
        for situation in self._of_policy[policy]:
            others = situation.policies if policy.permits else situation.forbids
            if situation.applies(
                policy, (p for p in others if p is not policy and p not in self._gone)
            ):
                return True
            if policy.id in situation.steering or (
                not policy.permits and situation.possible(situation.policies[policy].fails)
            ):
                return True
        return False

    def drop(self, policy: Policy) -> bool:
        """Set a redundant policy aside, and return whether that was done.

        A policy that can fail, and so deny, is not set aside. One that is set aside no longer makes
        another redundant, so of two alike one stays.
        """
        if not any(
            situation.possible(situation.policies[policy].fails)
            for situation in self._of_policy[policy]
        ):
            self._gone.add(policy)
        return policy in self._gone
