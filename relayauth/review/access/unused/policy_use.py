"""Which policies decided something in the period, and of which the log cannot tell."""

from collections.abc import Iterable, Sequence

from relayauth.access.hiding import why_hidden
from relayauth.access.principal import Principal
from relayauth.cache import Cache
from relayauth.core.expression import And, Has, Read, operands_of, walk
from relayauth.core.policies import Policy
from relayauth.policy.action import Action
from relayauth.policy.cedar.schema import row_types
from relayauth.review.access.unused.holdings import Holding
from relayauth.review.project import Project
from relayauth.review.recorded import JudgedRow

_KEPT_CALLERS = 50_000
_OF_THE_CALLER = ((), ("token",), ("scopes",))
_LEAVES_NO_TRACE = "it may have kept rows or fields back, which the log does not name"
_MAY_HAVE_HIDDEN = "it may have hidden a tool from a list of someone whose claims the log lacks"


class PolicyUse:
    def __init__(self, project: Project) -> None:
        self._project = project
        self.decided: set[Policy] = set()
        self.doubts: dict[Policy, str] = {}
        self._by_id: dict[str, list[Policy]] = {}
        for policy in project.engine.policies.policies:
            self._by_id.setdefault(policy.id, []).append(policy)
        self._folded: Cache[tuple[str, bytes], bool] = Cache("folded_callers", _KEPT_CALLERS)

    def note_named(self, tenant: str, ids: Iterable[object]) -> None:
        """Mark the policies with these ids as having decided something."""
        for id_ in ids:
            same = self._by_id.get(str(id_), ())
            self.decided.update(policy for policy in same if policy.tenant in (None, tenant))

    def doubt(self, policies: Iterable[Policy], why: str) -> None:
        for policy in policies:
            self.doubts.setdefault(policy.as_written, why)

    def note_rows(self, principal: Principal, judged: Sequence[JudgedRow]) -> None:
        """Mark the policies that decided these rows and fields.

        Cedar is asked only while some policy that could apply has yet to decide anything.
        """
        waiting: dict[tuple[str, str | None], set[Policy]] = {}
        for row in judged:
            if (key := (row.entity.type, row.field)) not in waiting:
                plan = principal.row_plan(*key)
                residuals = plan.residuals if row.field else plan.permits
                waiting[key] = {residual.policy.as_written for residual in residuals}
            if not waiting[key] <= self.decided:
                response = row.test.ask_cedar(row.row)
                self.decided.update(policy.as_written for policy in response.policies)

    def note_a_result(self, holding: Holding) -> None:
        """Mark as "cannot tell" each forbid on rows or fields that could apply to this caller.

        Rows that were kept back are not logged, so any such forbid may have been at work.
        """
        if self._is_new("result", holding):
            settings = self._project.settings
            for type_ in row_types(settings):
                for field in (None, *settings.entities[type_].guarded):
                    forbids = holding.principal.row_plan(type_, field).forbids
                    self.doubt((forbid.policy for forbid in forbids), _LEAVES_NO_TRACE)

    def note_a_result_of_a_stranger(self, tenant: str, actions: Iterable[Action]) -> None:
        """Mark every forbid on rows as "cannot tell", for a caller whose claims the log lacks."""
        policies = (policy for action in actions for policy in action.policies_of(tenant))
        self.doubt((policy for policy in policies if not policy.permits), _LEAVES_NO_TRACE)

    def note_a_list(self, holding: Holding) -> None:
        """Mark the forbids that hide a tool from this caller as having decided something."""
        if self._is_new("list", holding):
            for action in self._listed_actions(holding.caller.tenant):
                if not holding.principal.sees(action):
                    forbids = why_hidden(holding.principal, action).forbids
                    self.decided.update(forbid.as_written for forbid in forbids)

    def note_a_list_of_a_stranger(self, tenant: str) -> None:
        for action in self._listed_actions(tenant):
            self.doubt(filter(_can_hide, action.policies_of(tenant)), _MAY_HAVE_HIDDEN)

    def _listed_actions(self, tenant: str) -> list[Action]:
        return [
            self._project.action_for(tenant, name)
            for name, operation in self._project.operations.items()
            if operation.kind != "action" and not operation.is_approval
        ]

    def _is_new(self, purpose: str, holding: Holding) -> bool:
        is_new = self._folded.get((purpose, holding.key)) is None
        self._folded.put((purpose, holding.key), True)
        return is_new


def _can_hide(policy: Policy) -> bool:
    """Whether it is a forbid that can come true on what is known of a caller before any call."""
    if policy.permits:
        return False
    parts = [policy.condition]
    while parts:
        if isinstance(part := parts.pop(), And):
            parts += operands_of(part)
            continue
        paths = [node.path for node in walk(part) if isinstance(node, Read | Has)]
        of_the_call = [
            path for path in paths if path[0] == "context" and path[1:2] not in _OF_THE_CALLER
        ]
        if paths and paths == of_the_call:
            return False
    return True
