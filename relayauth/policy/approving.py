"""The `approve:` actions. Each has the resource and the arguments of the call that it is about."""

from collections.abc import Iterator, Sequence

from relayauth.config.approvals import APPROVE
from relayauth.config.settings import Settings
from relayauth.core.expression import APPROVALS, Has, Read, walk
from relayauth.core.policies import Policy
from relayauth.errors import Finding
from relayauth.policy.cedar.schema import tags_of
from relayauth.policy.cedar.validation import applies, named_actions
from relayauth.policy.operation import Operation


def approvals_among(
    settings: Settings, operations: Sequence[Operation], policies: Sequence[Policy]
) -> Iterator[Operation]:
    """The `approve:` operations that the policies bear on.

    There is one for each operation whose calls can wait for an approval, or whose `approve:` action
    a policy names.
    """
    if settings.approvals is None:
        return
    named = {name for policy in policies for name in named_actions(policy)}
    waiting = [policy for policy in policies if APPROVALS in walk(policy.condition)]
    for operation in (operation for operation in operations if operation.kind != "action"):
        tags, shared = tags_of(settings, operation), operation.under_shared_name
        actions = [operation.action, *([shared.action] if shared else ())]
        can_wait = any(applies(policy, name, tags) for policy in waiting for name in actions)
        if can_wait or any(APPROVE + name in named for name in actions):
            yield operation.approval


def may_judge_an_answer(policy: Policy, approval: Operation) -> bool:
    """Whether a policy counts for an `approve:` action: a permit does only if it names that action.

    A permit for every action must not make everyone a manager.
    """
    return not policy.permits or approval.action in named_actions(policy)


def check_approvals(
    settings: Settings, operations: Sequence[Operation], policies: Sequence[Policy]
) -> Iterator[Finding]:
    if settings.approvals:
        for operation in operations:
            if operation.action.startswith(APPROVE):
                text = f'"{operation.name}" would pose as the action that answers a request'
                yield settings.finding(operation.config_key(settings), text)
        return
    for policy in policies:
        for test in policy.denying_tests:
            if isinstance(test, Has) and Read(test.path) in (
                APPROVALS,
                Read(("context", "requester")),
            ):
                text = "the config has no `approvals` section, so this test never holds"
                yield policy.finding(text, near=test.path[-1])
