"""What each kind of audit line shows of the policies that were at work."""

from relayauth.audit.reading import Event
from relayauth.config.approvals import APPROVE
from relayauth.core.policies import Policy
from relayauth.review.access.people import PersonKey
from relayauth.review.access.unused.holdings import Holding
from relayauth.review.access.unused.lines import action_in, count_in, row_actions
from relayauth.review.access.unused.policy_use import PolicyUse
from relayauth.review.project import Project


class Traces:
    """Works out from each audit line which policies decided something, or may have.

    Lists and empty results have no claims in their lines, so the person's last claims stand in.
    """

    def __init__(self, project: Project) -> None:
        self._project = project
        self.policies = PolicyUse(project)
        self._last_claims: dict[PersonKey, Holding] = {}
        self._awaiting_claims: dict[PersonKey, set[str]] = {}
        self._doubted: set[tuple[str, str | None, str]] = set()

    def note(self, event: Event, person: PersonKey | None, holding: Holding | None) -> None:
        kind, tenant = event["event"], event.get("tenant")
        if not isinstance(tenant, str):
            return
        if kind in ("call", "decision", "approval"):
            self._note_a_decision(tenant, event)
        elif kind == "search":
            name = str(event["tool"]) if "tool" in event else None
            self._doubt(tenant, name, "an AuthZEN search does not log the policies that it asked")
        if person is None:
            return
        wanted = self._awaiting_claims.pop(person, set())
        if kind == "list" and count_in(event, "hidden"):
            wanted.add("list")
        # A tool that asks for `row_condition` leaves rows out, and may write no `result` line.
        may_have_asked = self._project.uses_row_conditions and event.get("outcome") == "allow"
        if (kind == "result" and "rows_kept" in event) or (kind == "call" and may_have_asked):
            wanted.add("result")
        if holding and holding.project.engine.has_gates:
            self._last_claims[person] = holding
        has_unusable_claims = holding is None and "principal" in event
        if has_unusable_claims:
            self._note_a_stranger(tenant, wanted)
        elif (known := self._last_claims.get(person)) is None:
            self._awaiting_claims[person] = wanted
        else:
            if "list" in wanted:
                self.policies.note_a_list(known)
            if "result" in wanted:
                self.policies.note_a_result(known)

    def note_undecided(self, event: Event, why: str) -> None:
        """Mark the policies on rows as "cannot tell", if a result could not be decided again.

        A call needs no such mark, since its line names its policies.
        """
        tenant = event["tenant"]
        if event["event"] == "result" and self._is_new(tenant, None, why):
            for action in row_actions(self._project, tenant):
                self.policies.doubt(action.policies_of(tenant), why)

    def finish(self) -> None:
        for (tenant, _), wanted in self._awaiting_claims.items():
            self._note_a_stranger(tenant, wanted)
        self._last_claims.clear()

    def _note_a_stranger(self, tenant: str, wanted: set[str]) -> None:
        if "list" in wanted and self._is_new(tenant, None, "list"):
            self.policies.note_a_list_of_a_stranger(tenant)
        if "result" in wanted and self._is_new(tenant, None, "result"):
            self.policies.note_a_result_of_a_stranger(tenant, row_actions(self._project, tenant))

    def _note_a_decision(self, tenant: str, event: Event) -> None:
        name, named, outcome = action_in(event), event.get("policies"), event.get("outcome")
        if isinstance(named, list):
            self.policies.note_named(tenant, named)
        if isinstance(cut := event.get("cut"), dict) and "policies" in cut:
            self._doubt(tenant, name, "a line's list of policies was cut short")
        if outcome == "hidden" and named is None:
            why = "an older line does not say what hid the tool"
            self._doubt(tenant, name, why, only_forbids=True)
        if outcome == "requested" and name.startswith(APPROVE):
            why = "it may have kept a request out of someone's inbox, which is not logged"
            self._doubt(tenant, name, why, only_forbids=True)
        is_of_today = event.get("policy_version") == self._project.engine.version
        if named and not is_of_today:
            why = "it has no @id, and lines of other policy versions name policies by their place"
            if name in self._project.operations and self._is_new(tenant, name, why):
                policies = self._project.action_for(tenant, name).policies_of(tenant)
                self.policies.doubt(filter(_has_no_id, policies), why)

    def _doubt(self, tenant: str, name: str | None, why: str, only_forbids: bool = False) -> None:
        """Mark the policies of an action as "cannot tell". With no name, mark every action's."""
        operations = self._project.operations
        if (name is None or name in operations) and self._is_new(tenant, name, why):
            for own in operations if name is None else [name]:
                policies = self._project.action_for(tenant, own).policies_of(tenant)
                doubted = (policy for policy in policies if not (only_forbids and policy.permits))
                self.policies.doubt(doubted, why)

    def _is_new(self, tenant: str, name: str | None, why: str) -> bool:
        is_new = (tenant, name, why) not in self._doubted
        self._doubted.add((tenant, name, why))
        return is_new


def _has_no_id(policy: Policy) -> bool:
    return "id" not in policy.tree.annotations
