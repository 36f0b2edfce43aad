"""Whether any request can meet a policy."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache

from relayauth.policy.action import Action
from relayauth.policy.cedar.files import Policy
from relayauth.policy.cedar.schema import row_types
from relayauth.policy.operation import FIELD_VIEW, ROW_VIEW
from relayauth.review.project import Project
from relayauth.review.search.conditions import Conditions, Origin
from relayauth.review.search.formula import Formula, all_of, negated
from relayauth.review.search.rules import BOUND_TO
from relayauth.review.search.solve import Search

_MOST_FORBIDS = 50


class Reach:
    """A search that ends at its limit counts as a success, so a doubt is never a warning."""

    def __init__(self, project: Project) -> None:
        self._project = project
        self._conditions = cache(self._conditions_of)
        self._applies = cache(self._applies_to)
        self._forbids = cache(self._forbids_of)
        # Every version of a tool counts, not only the highest.
        actions = [project.engine.action(one) for one in project.engine.operations]
        for entity in row_types(project.settings):
            actions += [project.engine.row_action(name, entity) for name in (ROW_VIEW, FIELD_VIEW)]
        self._actions: dict[Policy, list[Action]] = defaultdict(list)
        for action in actions:
            for policy in _covering(action):
                self._actions[policy].append(action)

    def policies_of(self, action: Action) -> list[Policy]:
        return [policy for policy in _covering(action) if self._applies(policy, action)]

    def permits_of(self, action: Action) -> list[Policy]:
        return [policy for policy in self.policies_of(action) if policy.permits]

    def can_apply(self, policy: Policy) -> bool:
        return any(self._applies(policy, action) for action in self._actions[policy])

    def is_overridden(self, permit: Policy) -> bool:
        for action in self._actions[permit]:
            for conditions in self._situations(permit, action):
                goal = all_of([conditions.of(permit), self._forbids(conditions)])
                if self._possible(conditions, goal):
                    return False
        return True

    def _forbids_of(self, conditions: Conditions) -> Formula:
        policies = conditions.action.policies_of(conditions.origin.tenant)
        forbids = [policy for policy in policies if not policy.permits]
        return all_of(negated(conditions.of(policy)) for policy in forbids[:_MOST_FORBIDS])

    def _applies_to(self, policy: Policy, action: Action) -> bool:
        return any(self._possible(one, one.of(policy)) for one in self._situations(policy, action))

    def _situations(self, policy: Policy, action: Action) -> Iterator[Conditions]:
        settings = self._project.settings
        guarded = action.name == FIELD_VIEW
        for tenant in [policy.tenant] if policy.tenant else settings.tenants:
            for field in settings.entities[action.resource_type].guarded if guarded else [None]:
                yield self._conditions(action, tenant, field)

    def _conditions_of(self, action: Action, tenant: str, field: str | None) -> Conditions:
        return Conditions(self._project, action, Origin(tenant, None, (BOUND_TO,)), field)

    def _possible(self, conditions: Conditions, goal: Formula) -> bool:
        return Search([conditions.variables], [conditions.origin.tenant]).may_hold(goal)


def _covering(action: Action) -> Iterator[Policy]:
    return (policy for policies in action.policies.values() for policy in policies)
