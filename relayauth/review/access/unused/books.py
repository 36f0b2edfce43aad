"""The ledgers of all people and clients, and what goes into them without a decision."""

from collections import defaultdict
from contextlib import suppress
from functools import reduce
from operator import or_

from pydantic import ValidationError

from relayauth.audit.reading import Event
from relayauth.cache import Cache, memoized
from relayauth.policy.operation import ROW_VIEW
from relayauth.review.access.directory import Memberships
from relayauth.review.access.people import KnownPerson, PersonKey
from relayauth.review.access.unused.grants import (
    ALL_GRANTS,
    ALL_SCOPES,
    NO_GRANTS,
    Privilege,
    Privileges,
    grants_of,
    scopes_named,
)
from relayauth.review.access.unused.holdings import Brought, Holding, brought_by, rests_on_groups
from relayauth.review.access.unused.ledger import Kept, Ledger
from relayauth.review.access.unused.lines import action_in, row_actions
from relayauth.review.access.unused.mentions import held_against, read_by
from relayauth.review.access.unused.needs import Accounts
from relayauth.review.project import Project
from relayauth.review.recorded import RecordedCaller

ClientKey = tuple[str, str]
"""A tenant and one of its clients."""

_ROWS = ROW_VIEW
_MEMBERSHIPS = Privileges(kinds=frozenset(["group", "role"]))
_GROUPS = Privileges(kinds=frozenset(["group"]))
_SEARCHED = "an AuthZEN search found something, and its line does not say on what grounds"
_NOT_A_CALL = "a completion, task or subscription was allowed, and its line does not say why"
_REARRANGED = "the person's groups were in other groups then than they are today"


class Books:
    def __init__(self, project: Project, memberships: Memberships) -> None:
        self._project = project
        self._memberships = memberships
        self._entered: Cache[bytes, bool] = Cache("entered_holdings", 50_000)
        self._read_by = memoized("grants_read", 4096)(self._grants_read_by)
        self.people: defaultdict[PersonKey, Ledger] = defaultdict(Ledger)
        self.clients: defaultdict[ClientKey, Ledger] = defaultdict(Ledger)

    def accounts_of(self, holding: Holding) -> Accounts:
        caller = holding.caller
        has_a_ceiling = caller.client is not None and holding.project.engine.has_gates
        client = self.clients[caller.tenant, str(caller.client)] if has_a_ceiling else None
        return Accounts(holding, self.people[caller.tenant, caller.subject], client)

    def note_held(self, person: PersonKey, event: Event, holding: Holding | None) -> None:
        """Enter the grants that a line shows in the ledgers of its person and client.

        Without a Holding, the grants are read from the line alone.
        """
        if holding is None:
            with suppress(ValidationError):
                held = RecordedCaller.model_validate(event)
                caller = held.claimed(self._project.settings)
                grants = {
                    *grants_of(caller),
                    *(Privilege("role", own) for own in held.principal.roles),
                }
                self._enter(self._ledgers(person, event), grants, {})
        elif self._entered.get(holding.key) is None:
            self._entered.put(holding.key, True)
            self._enter(self.accounts_of(holding).ledgers, set(holding.grants), holding.brought)
            if holding.unexplained_groups:
                self.people[person].doubt(_MEMBERSHIPS, _REARRANGED)

    async def note_held_today(self, person: KnownPerson) -> None:
        """Enter the grants that the tenant's source gives a person, even if no line has them."""
        caller, settings = person.caller, self._project.settings
        grants = {
            grant
            for grant in grants_of(caller)
            if (f"entitlements.{grant.entitlement}" if grant.entitlement else f"{grant.kind}s")
            in person.from_source
        }
        brought = await brought_by(settings, self._memberships, caller.tenant, grants)
        of_groups = (brought[grant] for grant in brought if grant.kind == "group")
        grants -= {other for some in of_groups for other in some if other.kind == "role"}
        self._enter([self.people[caller.tenant, caller.subject]], grants, brought)

    def doubt_the_line(self, person: PersonKey, event: Event, why: str) -> None:
        """Mark as "cannot tell" the grants that an undecidable line may have needed.

        For a line of another policy version that is every grant, since those policies are not
        known.
        """
        tenant, scopes = person[0], self._project.settings.scopes
        if event["event"] in ("list", "request"):
            grants = ALL_SCOPES
        elif event.get("policy_version") != self._project.engine.version:
            grants = ALL_GRANTS
        else:
            grants = self._read_by(
                tenant, _ROWS if event["event"] == "result" else action_in(event)
            )
            grants |= ALL_SCOPES if "derived_scopes" in event else scopes_named(*scopes.connect)
        self._doubt(person, event, grants, why)

    def note_what_is_not_decided(self, event: Event, person: PersonKey | None, line: int) -> None:
        """Enter the needs and doubts that are known without deciding the line again.

        Those come from AuthZEN, approvals, completions, tasks and FastMCP's own checks.
        """
        settings, kind, outcome = self._project.settings, event["event"], event.get("outcome")
        if kind in ("decision", "search"):
            self._note_the_asker(event, line)
        if kind == "search" and event.get("results"):
            self._note_a_search(event)
        if person is None:
            return
        if (
            kind == "approval"
            and settings.approvals
            and outcome in ("approved", "denied", "confirmed")
        ):
            scope = Privilege("scope", settings.approvals.scope)
            if isinstance(scopes := event["scopes"], list) and scope.name in scopes:
                for ledger in self._ledgers(person, event):
                    ledger.keep(scope, Kept("needed", "answering a request for approval"), line)
        if outcome != "allow":
            return
        if kind == "request" and event.get("method") != "tasks/list":
            grants = self._read_by(
                person[0], str(event["tool"]) if "tool" in event else "resource:"
            )
            self._doubt(person, event, grants, _NOT_A_CALL)
        if kind == "decision" and settings.graphql:
            why = "an AuthZEN line does not have the scopes that a GraphQL query needed"
            self._doubt(person, event, ALL_SCOPES, why)
        if kind in ("call", "decision") and self._project.checks_scopes:
            why = "the server has checks of FastMCP's own, which may look at any scope"
            self._doubt(person, event, ALL_SCOPES, why)

    def settle(self) -> None:
        """After the first reading: keep what is in doubt, and what restricts its holder."""
        engine = self._project.engine
        restricting = {tenant: held_against(engine, tenant) for tenant in engine.settings.tenants}
        for key, ledger in self.people.items():
            self._doubt_the_groups(key[0], ledger)
        for (tenant, _), ledger in (*self.people.items(), *self.clients.items()):
            ledger.forget_choices()
            ledger.keep_what_is_in_doubt(restricting[tenant])

    def begin_a_reading(self) -> bool:
        """Prepare every ledger for another reading of the log, and say whether one is needed."""
        waiting = [ledger.begin_a_reading() for ledger in self._all()]
        return any(waiting)

    def must_check(self, person: PersonKey, event: Event, line: int) -> bool:
        return any(ledger.must_check(line) for ledger in self._ledgers(person, event))

    def close(self) -> None:
        for ledger in self._all():
            ledger.keep_what_comes_with_the_kept()

    def _all(self) -> list[Ledger]:
        return [*self.people.values(), *self.clients.values()]

    def _ledgers(self, person: PersonKey, event: Event) -> list[Ledger]:
        """Return the person's ledger, followed by the client's if the line has a token."""
        has_a_token = event["event"] not in ("decision", "search") or "token_id" in event
        if has_a_token and isinstance(client := event.get("client"), str):
            return [self.people[person], self.clients[person[0], client]]
        return [self.people[person]]

    def _enter(self, ledgers: list[Ledger], grants: set[Privilege], brought: Brought) -> None:
        person, *clients = ledgers
        person.held |= grants
        person.brought |= brought
        for client in clients:
            client.held.update(grant for grant in grants if grant.kind == "scope")
            client.brought |= {grant: brought[grant] for grant in brought if grant.kind == "scope"}
        outright = person.broadest(grant for grant in grants if grant.kind == "scope")
        for ledger in ledgers:
            ledger.outright_scopes.update(outright)

    def _doubt(self, person: PersonKey, event: Event, grants: Privileges, why: str) -> None:
        for ledger in self._ledgers(person, event):
            ledger.doubt(grants, why)

    def _doubt_the_groups(self, tenant: str, ledger: Ledger) -> None:
        if outage := self._memberships.outages.get(tenant):
            ledger.doubt(_MEMBERSHIPS, f"what a group or role is in is not known, since {outage}")
        if parts := rests_on_groups(self._project.settings, tenant):
            why = f"the tenant's claim of groups also gives {', '.join(sorted(parts))}"
            ledger.doubt(_GROUPS, why)

    def _note_the_asker(self, event: Event, line: int) -> None:
        """Enter the scope for AuthZEN as needed by the service that asked.

        A line has only the asker's names, so the scope is taken from the config.
        """
        decisions, asker, tenant = (
            self._project.settings.decisions,
            event.get("asker"),
            event.get("tenant"),
        )
        if not (decisions and isinstance(asker, dict) and isinstance(tenant, str)):
            return
        if isinstance(client := asker.get("client"), str):
            scope = Privilege("scope", decisions.scope)
            for ledger in (
                self.people[tenant, str(asker.get("subject"))],
                self.clients[tenant, client],
            ):
                ledger.held.add(scope)
                ledger.outright_scopes.add(scope)
                ledger.keep(scope, Kept("needed", "asking over AuthZEN"), line)

    def _note_a_search(self, event: Event) -> None:
        tenant, results = event.get("tenant"), event["results"]
        if not (isinstance(tenant, str) and isinstance(results, list)):
            return
        searched = event.get("searched")
        subjects = results if searched == "subject" else [event.get("subject")]
        actions = results if searched == "action" else [event.get("tool")]
        grants = reduce(or_, (self._read_by(tenant, str(name)) for name in actions))
        for subject in subjects:
            self._doubt((tenant, str(subject)), event, grants, _SEARCHED)

    def _grants_read_by(self, tenant: str, name: str) -> Privileges:
        """Return the grants that a decision on the named action can depend on.

        `name` is an action, `row:view` for all on rows, or `resource:` for every resource.
        """
        project = self._project
        if name == _ROWS:
            actions = row_actions(project, tenant)
        elif name == "resource:":
            names = (own for own in project.operations if own.startswith(name))
            actions = [project.action_for(tenant, own) for own in names]
        elif name in project.operations:
            operations = (own for (action, _), own in project.variants.items() if action == name)
            actions = [project.engine.actions(operation).of(tenant) for operation in operations]
        else:
            return ALL_GRANTS
        return reduce(or_, (read_by(action, tenant) for action in actions), NO_GRANTS)
