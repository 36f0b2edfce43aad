"""One version of the policies, checked against the settings and the server's operations."""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from itertools import product

from relayauth.cache import memoized
from relayauth.config.model import MEMBERSHIPS
from relayauth.config.settings import Settings
from relayauth.core.expression import Path
from relayauth.core.policies import CONTEXT_KEYS, Policy, Slice, scopes_in
from relayauth.core.scopes import ScopeGroups, TooManyGroupsError, combine
from relayauth.core.unknowns import Unknowns, assuming_the_worst
from relayauth.core.values import Entity
from relayauth.errors import ConfigError, Finding, printable
from relayauth.policy.action import Action
from relayauth.policy.approving import approvals_among, check_approvals, may_judge_an_answer
from relayauth.policy.by_tenant import ByTenant
from relayauth.policy.cedar.context import COMMON_KEYS
from relayauth.policy.cedar.files import Policies
from relayauth.policy.cedar.never_loaded import check_names, unloaded_entities
from relayauth.policy.cedar.schema import (
    input_of,
    resource_type_of,
    row_types,
    schema_text,
    tags_of,
)
from relayauth.policy.cedar.validation import (
    applies,
    check_against,
    check_policies,
    named_actions,
)
from relayauth.policy.compiled.expressions import OnlyCedarError, compile_policy
from relayauth.policy.declaration_checks import check_declarations
from relayauth.policy.declared_actions import declared_operations
from relayauth.policy.fitting import fitted, under_a_ceiling
from relayauth.policy.history.checks import check_histories, check_late_operation
from relayauth.policy.history.effects import NO_EFFECTS
from relayauth.policy.history.histories import Histories
from relayauth.policy.operation import FIELD_VIEW, ROW_VIEW, Operation
from relayauth.policy.results.checks import check_outputs
from relayauth.policy.spelling import inference
from relayauth.policy.spelling.checks import check_spellings, undeclared_hosts
from relayauth.policy.spelling.spellings import Spellings
from relayauth.policy.version import policy_version

logger = logging.getLogger("relayauth")

_MOST_LATER = 16_384
"""How many operations that appear later, such as an upstream's, keep their actions."""


class Engine:
    """One version of the policies, which gives the Action of each operation and type of row.

    Immutable but for its caches. Serving and the review commands both decide through it.
    """

    def __init__(
        self,
        settings: Settings,
        policies: Policies,
        operations: Sequence[Operation],
        server: str,
        *,
        has_gates: bool = True,
    ) -> None:
        self.settings = settings
        self.policies = policies
        served = (operation for operation in operations if operation.kind != "action")
        self.operations = (*served, *declared_operations(settings))
        self.has_gates = has_gates
        self.server = Entity("Server", server)
        self.approvals = tuple(approvals_among(settings, self.operations, policies.policies))
        """The `approve:` actions that some policy bears on."""
        self.histories = Histories(settings, self.operations, policies.policies)
        conditions = (own for pair in self.histories.conditions.values() for own in pair)
        self._evaluated = (*policies.policies, *conditions)
        """The policies, and the conditions of the histories. Callers are prepared for both."""
        self._by_name: dict[str | None, list[int]] = defaultdict(list)
        for index, policy in enumerate(policies.policies):
            for name in [None] if policy.actions is None else policy.actions:
                self._by_name[name].append(index)
        known = (*self.operations, *self.approvals)
        self._checked = [own for own in known if own.is_listed or self._is_named(own)]
        """The operations that are validated at start-up. A policy that does not fit one of these
        stops start-up. Any other operation that a policy does not fit is only denied."""
        self._validated = frozenset(operation.without_output for operation in self._checked)
        self.actions = memoized("actions", 2 * len(self.operations) + _MOST_LATER)(self._actions)
        kinds_of_row = 2 * len(settings.entities) * (1 + len(self.histories.of_rows))
        self._known_rows = memoized("row_actions", kinds_of_row + 1024)(self._row_actions)
        self.named_subjects = memoized("named_subjects", 1024)(self._named_subjects)
        self.tested_unknowns = memoized("tested_unknowns", 1024)(self._tested_unknowns)

    @cached_property
    def findings(self) -> list[Finding]:
        """Every fault and warning. An engine with a fault must not decide anything."""
        found = [*self.policies.findings, *check_declarations(self.settings, self.operations)]
        names = (name for operation in self.operations for name in _names_in_code(operation))
        policies, histories = self.policies.policies, self.histories
        found += check_policies(self.settings, policies, self._checked, names, histories.shape)
        found += check_approvals(self.settings, self.operations, policies)
        found += check_histories(histories, policies, self.operations, self._checked)
        if all(finding.warning for finding in found):
            found += self._unknowable()
        return sorted(set(found))

    @property
    def schema(self) -> str:
        """The Cedar schema that the policies are validated against."""
        return schema_text(self.settings, (*self.operations, *self.approvals), self.histories.shape)

    @cached_property
    def spellings(self) -> Spellings:
        """How the ids and attributes of each entity type are spelt."""
        found = inference.of_the_server(self.settings, self.operations)
        return replace(found, attributes={**found.attributes, **self.histories.spelt_sets})

    def _is_named(self, operation: Operation) -> bool:
        is_declared = operation.name in self.settings.declared(operation.kind)
        return is_declared or operation.action in self._by_name

    def row_actions(
        self, name: str, entity: str, unknown: frozenset[str] = frozenset()
    ) -> ByTenant:
        """The Actions of `row:view` or `field:view`, as `name` says, for rows of one type.

        `unknown` are the attributes that could not be read from the row.
        """
        return self._known_rows(name, entity, unknown, None)

    def row_condition(self, policy: Policy, entity: str, unknown: frozenset[str]) -> ByTenant:
        """The Actions of `row:view` with no policy but this one, which is a history's `when`."""
        return self._known_rows(ROW_VIEW, entity, unknown, policy)

    def _unknowable(self) -> Iterator[Finding]:
        """Findings for valid policies and declarations that rest on a fact which is never known."""
        settings, policies = self.settings, self._evaluated
        calls = [self.actions(operation).described for operation in self._checked]
        rows = [actions.described for actions in self._of_all_rows()]
        conditions = [own for action in calls for own in action.effects.conditions]
        for policy, entity in product(self._row_conditions, row_types(settings)):
            conditions.append(self.row_condition(policy, entity, frozenset()).described)
        for action in (*calls, *rows, *conditions):
            yield from unloaded_entities(self._as_known_to(action.name), action)
        yield from check_names(self._as_known_to(None), policies)
        yield from check_outputs(settings, calls, rows)
        of_calls = [action for action in conditions if action.operation]
        yield from check_spellings(settings, [*calls, *of_calls], rows)
        for operation in (
            operation for operation in self.operations if not operation.declaration(settings).unfit
        ):
            for tenant, fault in self.actions(operation).faults.items():
                text = _denial(operation.action, tenant, fault)
                yield settings.finding(operation.config_key(settings), text, warning=True)

    def _of_all_rows(self) -> list[ByTenant]:
        pairs = product(row_types(self.settings), (ROW_VIEW, FIELD_VIEW))
        return [self.row_actions(name, entity) for entity, name in pairs]

    def _as_known_to(self, action: str | None) -> Settings:
        """The settings with no declared action but this one, where requests describe entities.

        A request describes its own resource, and not that of any other declared action.
        """
        settings = self.settings
        own = {name: declared for name, declared in settings.actions.items() if name == action}
        return settings.but_with(actions=own) if settings.described else settings

    @cached_property
    def without_gates(self) -> "Engine":
        """This engine without the scopes that the config asks for, for a subject with no token.

        Policies that test `context.scopes` still do.
        """
        ungated = {"connect": (), "list": (), "hide_unscoped": False}
        scopes = self.settings.scopes.model_copy(update=ungated)
        settings = self.settings.but_with(scopes=scopes)
        other = Engine(settings, self.policies, self.operations, self.server.id, has_gates=False)
        other.version = self.version
        return other

    def compile(self) -> None:
        """Compile the shared policies ahead of the first request.

        Any other policy is compiled when it is first used.
        """
        calls = (self.actions(operation).of(None) for operation in self._checked)
        readings = (reading for action in calls for reading in action.readings)
        for policy in {policy for reading in readings for policy in reading.all_policies}:
            with suppress(OnlyCedarError):
                compile_policy(policy)
        for action in (rows.of(None) for rows in self._of_all_rows()):
            for policy in action.all_policies:
                with suppress(OnlyCedarError):
                    action.compiled_for_rows(policy)

    def checked(self) -> "Engine":
        if faults := [finding for finding in self.findings if not finding.warning]:
            raise ConfigError(faults)
        return self

    @cached_property
    def version(self) -> str:
        """A hash that changes with anything in the files or the code that can change a decision."""
        return policy_version(self.settings, self.policies, self.operations, self.server)

    @cached_property
    def principal_attributes(self) -> frozenset[str]:
        """Every name that might be read from the principal."""
        return Slice(self._evaluated).attribute_names

    @cached_property
    def named_entities(self) -> frozenset[Entity]:
        return frozenset(entity for policy in self._evaluated for entity in policy.entities)

    def _named_subjects(self, tenant: str) -> frozenset[str]:
        policies = _for([tenant], self._evaluated)
        users = (
            entity.id for policy in policies for entity in policy.entities if entity.type == "User"
        )
        return frozenset(id_.partition("/")[2] for id_ in users) - {""}

    @cached_property
    def tested_memberships(self) -> frozenset[str]:
        """Which of the types Group and Role a policy can ask the principal to be in."""
        settings = self.settings
        types = {entity.type for entity in self.named_entities}
        types.update(entitlement.entity for entitlement in settings.principal.entitlements.values())
        for component in settings.components:
            types.update(component.entities.values())
            types.update(place.entity for place in (component.resource, *component.rows) if place)
        for entity in settings.entities.values():
            read = self.principal_attributes.intersection(entity.attributes)
            types.update(entity.attributes[name].name for name in read)
        return frozenset(types.intersection(MEMBERSHIPS))

    @cached_property
    def named_scopes(self) -> frozenset[str]:
        """The scopes that policies look for in `context.scopes`."""
        return frozenset(scope for policy in self.policies.policies for scope in scopes_in(policy))

    @cached_property
    def action_entities(self) -> dict[str, tuple[str, ...]]:
        """The tags of each action that a policy names in a condition."""
        named = {entity.id for entity in self.named_entities}
        wanted = (own for own in (*self.operations, *self.approvals) if own.action in named)
        return {operation.action: tuple(tags_of(self.settings, operation)) for operation in wanted}

    def _tested_unknowns(self, tenant: str, unknowns: Unknowns) -> list[str]:
        """The members of `unknowns` that some policy for the tenant tests."""
        policies = [policy for policy in self.policies.policies if policy.tenant in (None, tenant)]

        def is_tested(unknown: str) -> bool:
            alone = frozenset([unknown])
            return any(
                assuming_the_worst(self.settings, policy, alone) is not policy
                for policy in policies
            )

        return list(filter(is_tested, unknowns))

    def _covering(self, name: str, tags: Iterable[str] = ()) -> list[Policy]:
        indexes = {index for key in (None, name, *tags) for index in self._by_name.get(key, ())}
        policies = (self.policies.policies[index] for index in sorted(indexes))
        return [policy for policy in policies if applies(policy, name, tags)]

    def _actions(self, operation: Operation) -> ByTenant:
        policies = self._covering(operation.action, tuple(tags_of(self.settings, operation)))
        if shared := operation.under_shared_name:
            policies = self._with_shared_name(policies, operation, shared)
        unsure = self._covering(operation.action, [f"tag:{tag}" for tag in operation.unsure_tags])
        on_unsure_tags = [
            policy for policy in unsure if not policy.permits and policy not in policies
        ]
        policies += on_unsure_tags
        if operation.is_approval:
            policies = [policy for policy in policies if may_judge_an_answer(policy, operation)]
        misaddressing = self._naming_the_unused_name(operation)

        def fit(tenants: Collection[str]) -> Action:
            return self._action(
                operation,
                _for(tenants, policies),
                is_validated=operation.without_output in self._validated
                and not _for(tenants, on_unsure_tags),
                is_misaddressed=bool(_for(tenants, misaddressing)),
            )

        return ByTenant(_owners([*policies, *misaddressing]), fit, partial(self._report, operation))

    def _report(self, operation: Operation, tenant: str | None, action: Action) -> None:
        if not operation.declaration(self.settings).unfit:
            logger.error("%s", printable(_denial(action.name, tenant, action.fault)))
        elif operation.without_output not in self._validated:  # the others are among the findings
            logger.error("%s", printable(f"{action.name} is hidden: {action.fault}"))

    def _action(
        self,
        operation: Operation,
        policies: list[Policy],
        *,
        is_validated: bool,
        is_misaddressed: bool,
    ) -> Action:
        resource_type = resource_type_of(self.settings, operation)
        context = ["input", "scopes", "confirmed", *COMMON_KEYS]
        if self.settings.has_hosts:
            context.append("hosts")
        if self.settings.history:
            context.append("history")
        if self.settings.approvals:
            context += ["approvals", "requester"] if operation.is_approval else ["approvals"]
        present = self._present(resource_type, context, row=False)
        declaration = operation.declaration(self.settings)
        declared = declaration.component
        method = (self.settings.scopes.call,) if operation.kind == "tool" else ()
        gate: ScopeGroups = ((),)
        too_many = None
        try:
            if self.has_gates and not operation.is_approval:
                gate = combine(method, declared.scopes, operation.scopes)
        except TooManyGroupsError as error:
            too_many = str(error)
        action = Action(
            self.settings,
            self.action_entities,
            operation.action,
            resource_type,
            {},
            present,
            tuple(tags_of(self.settings, operation)),
            operation,
            declared,
            input_of(self.settings, operation),
            gate=gate,
        )
        fit = partial(fitted, self.settings, action, of_server=self.spellings)
        action = fit(policies)
        if (effects := self.histories.effects_of(action, fit)) is not NO_EFFECTS:
            action = replace(action, effects=effects)
        if declaration.unfit:
            pattern, setting = declaration.unfit[0]
            fault: str | None = f'it lacks the arguments that the {setting} of "{pattern}" names'
            return replace(action, policies={}, fault=fault)
        if fault := too_many or action.fault:
            return replace(action, fault=fault)
        # A name can cease to be shared. What was forbidden by URI must not then be let through.
        if is_misaddressed or operation.unused_name in self.settings.declared(operation.kind):
            advice = f'write "{operation.name}" in place of "{operation.unused_name}"'
            return replace(action, fault=f"its name is not shared, so {advice}")
        if is_validated:
            return action
        with_all_tags = replace(operation, tags=operation.tags | operation.unsure_tags)
        fault = next(map(str, self._late_faults(action, with_all_tags, policies)), None)
        return replace(action, fault=fault) if fault else action

    def _late_faults(
        self, action: Action, operation: Operation, policies: list[Policy]
    ) -> Iterator[Finding]:
        """The faults of an operation that was not validated at start-up. Take only the first."""
        histories, others = self.histories, self.operations
        yield from check_against(self.settings, policies, operation, others, histories.shape)
        yield from check_late_operation(histories, action, policies, others)
        for judged in (action, *action.effects.conditions):
            yield from unloaded_entities(self._as_known_to(None), judged)
            yield from undeclared_hosts(judged)

    def _with_shared_name(
        self, own: list[Policy], operation: Operation, shared: Operation
    ) -> list[Policy]:
        """The policies for an operation that shares its name with others.

        What is forbidden under the shared name is forbidden to all of them. Nothing is permitted
        under it.
        """
        tags = tags_of(self.settings, shared)
        common = {shared.action, *tags} - {f"tag:{tag}" for tag in operation.tags}
        is_own = {operation.action, *(f"tag:{tag}" for tag in operation.tags)}.intersection

        def rests_on_it(policy: Policy) -> bool:
            tested = {entity.id for entity in policy.entities if entity.type == "Action"}
            scope = policy.actions or frozenset()
            return bool(common & tested or (common & scope and not is_own(scope)))

        kept = (policy for policy in own if not (policy.permits and rests_on_it(policy)))
        forbids = (policy for policy in self._covering(shared.action, tags) if not policy.permits)
        return list(dict.fromkeys([*kept, *forbids]))

    def _naming_the_unused_name(self, operation: Operation) -> list[Policy]:
        if operation.unused_name is None:
            return []
        return self._naming.get(replace(operation, name=operation.unused_name).action, [])

    @cached_property
    def _naming(self) -> dict[str, list[Policy]]:
        """The policies that name each action, in their scope or their conditions."""
        naming = defaultdict(list)
        for policy in self.policies.policies:
            for name in named_actions(policy):
                naming[name].append(policy)
        return naming

    def _row_actions(
        self, name: str, entity: str, unknown: frozenset[str], only: Policy | None
    ) -> ByTenant:
        context = ["scopes", *COMMON_KEYS, *(["field"] if name == FIELD_VIEW else ())]
        present = self._present(entity, context, row=True)
        policies = [only] if only else self._covering(name)
        if unknown:
            unknowns = {f"resource.{attribute}" for attribute in unknown}
            if unknown.intersection(self.settings.entities[entity].parents):
                unknowns.add("resource")
            policies = [
                assuming_the_worst(self.settings, policy, frozenset(unknowns))
                for policy in policies
            ]
        action = Action(self.settings, self.action_entities, name, entity, {}, present)
        on_rows = [*self._covering(ROW_VIEW), *self._covering(FIELD_VIEW), *self._row_conditions]

        def spelt_for(tenants: Collection[str]) -> Action:
            spellings = inference.with_attributes_compared_in(
                self.spellings, _for(tenants, on_rows)
            )
            return fitted(self.settings, action, _for(tenants, policies), spellings)

        def fit(tenants: Collection[str]) -> Action:
            own = spelt_for(tenants)
            return under_a_ceiling(own, spelt_for(())) if tenants else own

        return ByTenant(_owners(on_rows), fit)

    @cached_property
    def _row_conditions(self) -> list[Policy]:
        conditions = self.histories.conditions
        return [own for name in self.histories.of_rows for own in conditions.get(name, ())]

    def _present(self, entity: str, context: Sequence[str], *, row: bool) -> dict[Path, bool]:
        present: dict[Path, bool] = {("context", key): key in context for key in CONTEXT_KEYS}
        declared = (
            self.settings.entities[entity].attributes if entity in self.settings.entities else {}
        )
        for name in self._tested_on_resources:
            if entity != "User" and (name not in declared or (row and not declared[name].optional)):
                present["resource", name] = name in declared
        return present

    @cached_property
    def _tested_on_resources(self) -> set[str]:
        paths = (path for policy in self._evaluated for path in policy.tested_with_has)
        return {path[1] for path in paths if path[0] == "resource"}


def _owners(policies: Iterable[Policy]) -> set[str]:
    return {policy.tenant for policy in policies if policy.tenant is not None}


def _for(tenants: Collection[str], policies: Iterable[Policy]) -> list[Policy]:
    return [policy for policy in policies if policy.tenant is None or policy.tenant in tenants]


def _denial(action: str, tenant: str | None, fault: str | None) -> str:
    to_whom = "" if tenant is None else f' to tenant "{tenant}"'
    return f"every call of {action} is denied{to_whom}: {fault}"


def _names_in_code(operation: Operation) -> Iterator[str]:
    """The action and the tags that the server's code gives an operation.

    A policy may name each of these, though some tags count for less or for nothing.
    """
    tags = operation.tags | operation.unsure_tags | operation.foreign_tags
    yield from (operation.action, *(f"tag:{tag}" for tag in tags))
