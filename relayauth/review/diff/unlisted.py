"""Actions that a server may have beside those that review can list.

Nothing is known of their arguments or tags, so the solver cannot be asked. They are judged alike
only if all that can bear on them is the same.
"""

from collections.abc import Iterator
from typing import get_args

from relayauth.config.settings import Kind
from relayauth.core.policies import Policy
from relayauth.policy.cedar.validation import named_actions
from relayauth.review.project import Project

_HARMLESS = {"step_up": True, "catalog": {"__all__": {"description", "high_risk"}}}


def uncompared(old: Project, new: Project) -> list[str]:
    """Why actions that cannot be listed may be allowed on one side alone."""
    reasons = [*_reasons(old), *_reasons(new)]
    if not reasons or _bearing_on_them(old) == _bearing_on_them(new):
        return []
    return [f"there may be more actions than were compared: {reason}" for reason in reasons]


def _reasons(project: Project) -> Iterator[str]:
    permits = [policy for policy in project.engine.policies.policies if policy.permits]
    for permit in permits:
        for name in _unlisted_in(project, permit):
            yield f'{permit.id} names "{name}", which no snapshot has'
    if any(policy.covers_unnamed_actions for policy in permits):
        yield from project.unseen


def _unlisted_in(project: Project, policy: Policy) -> list[str]:
    settings, names = project.settings, sorted(named_actions(policy) - project.operations.keys())
    return [n for n in names if settings.may_appear_later(n) and not settings.is_optional_tool(n)]


def _bearing_on_them(project: Project) -> tuple[object, ...]:
    settings, listed = project.settings, {(op.kind, op.name) for op in project.engine.operations}
    policies = {
        (policy.tenant, policy.permits, policy.tree.action, repr(policy.condition))
        for policy in project.engine.policies.policies
        if policy.covers_unnamed_actions or _unlisted_in(project, policy)
    }
    entries = {
        (kind, key): entry
        for kind in get_args(Kind)
        for key, entry in settings.declared(kind).items()
        if (kind, key) not in listed
    }
    scopes = settings.scopes.model_dump(exclude=_HARMLESS, warnings=False)  # type: ignore[arg-type]
    clients = {name: tenant.clients for name, tenant in settings.tenants.items()}
    return policies, entries, scopes, clients, settings.principal, project.entity_types
