"""One version of the policies, checked against the settings and the server's operations."""

import hashlib
import json
import logging
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial

from relayauth.config.settings import Settings
from relayauth.errors import ConfigError, Finding
from relayauth.policy.action import CONTEXT_KEYS, Action, scopes_in
from relayauth.policy.expression import Has, Op, Path, Read, constants, walk
from relayauth.policy.gates import TooManyGroupsError, combine
from relayauth.policy.operation import FIELD_VIEW, ROW_VIEW, Operation
from relayauth.policy.schema import resource_type_of, row_types, tags_of
from relayauth.policy.sources import Policies, Policy
from relayauth.policy.unknowns import assuming_the_worst
from relayauth.policy.unloaded import unloaded_entities
from relayauth.policy.validation import applies, check_against, check_declarations, check_policies
from relayauth.policy.values import Entity

logger = logging.getLogger("relayauth")


class Engine:
    """Immutable but for its caches. Serving and the review commands both decide through it."""

    def __init__(
        self, settings: Settings, policies: Policies, operations: Sequence[Operation], server: str
    ) -> None:
        self.settings = settings
        self.policies = policies
        self.operations = tuple(operations)
        self.server = Entity("Server", server)
        self._validated = frozenset(self.operations)
        self._by_name: dict[str | None, list[int]] = defaultdict(list)
        for index, policy in enumerate(policies.policies):
            for name in [None] if policy.actions is None else policy.actions:
                self._by_name[name].append(index)
        self.action = lru_cache(maxsize=2 * len(operations) + 1024)(self._action)
        self.row_action = lru_cache(maxsize=2 * len(settings.entities))(self._row_action)
        self.at_worst = lru_cache(2 * len(policies.policies))(partial(assuming_the_worst, settings))

    @cached_property
    def findings(self) -> list[Finding]:
        """Every fault and warning. An engine with a fault must not decide anything."""
        found = [*self.policies.findings, *check_declarations(self.settings, self.operations)]
        found += check_policies(self.settings, self.policies.policies, self.operations)
        if all(finding.warning for finding in found):
            actions = [self.action(operation) for operation in self.operations]
            for entity in row_types(self.settings):
                actions += [self.row_action(name, entity) for name in (ROW_VIEW, FIELD_VIEW)]
            found += [one for action in actions for one in unloaded_entities(self.settings, action)]
        return sorted(set(found))

    def checked(self) -> "Engine":
        if faults := [finding for finding in self.findings if not finding.warning]:
            raise ConfigError(faults)
        return self

    @cached_property
    def version(self) -> str:
        """Changes with the policies, and with the settings that take part in a decision."""
        parts = {"principal", "entities", "scopes", "tools", "resources", "prompts"}
        declared = json.dumps(self.settings.model_dump(include=parts, warnings=False), default=str)
        return hashlib.sha256(f"{self.policies.version}{declared}".encode()).hexdigest()[:12]

    @cached_property
    def principal_attributes(self) -> frozenset[str]:
        """Every name that might be read from the principal. Others are not given to Cedar."""
        names: set[str] = set()
        for policy in self.policies.policies:
            for node in walk(policy.condition):
                if isinstance(node, Read | Has):
                    names.update(node.path)
                elif isinstance(node, Op) and node.name in ("get", "has"):
                    names.update(constants(node.args[1]))
        return frozenset(names)

    @cached_property
    def named_scopes(self) -> frozenset[str]:
        """The scopes that policies look for in `context.scopes`."""
        return frozenset(scope for policy in self.policies.policies for scope in scopes_in(policy))

    @cached_property
    def action_entities(self) -> dict[str, tuple[str, ...]]:
        """The tags of each action that a policy names in a condition."""
        named = {one.id for policy in self.policies.policies for one in policy.entities}
        wanted = (operation for operation in self.operations if operation.action in named)
        return {one.action: tuple(tags_of(self.settings, one)) for one in wanted}

    def _covering(self, name: str, tags: Iterable[str] = ()) -> list[Policy]:
        indexes = {index for key in (None, name, *tags) for index in self._by_name.get(key, ())}
        policies = (self.policies.policies[index] for index in sorted(indexes))
        return [policy for policy in policies if applies(policy, name, tags)]

    def _action(self, operation: Operation) -> Action:
        tags = tuple(tags_of(self.settings, operation))
        policies = self._covering(operation.action, tags)
        resource_type = resource_type_of(self.settings, operation)
        present = self._present(resource_type, ("input", "scopes", "confirmed", "now"), row=False)
        declared = self.settings.component(operation.kind, operation.name)
        method = (self.settings.scopes.call,) if operation.kind == "tool" else ()
        action = Action(
            operation.action,
            resource_type,
            _by_tenant(policies),
            present,
            tags,
            operation,
            declared,
        )
        try:
            action = replace(action, gate=combine(method, declared.scopes, operation.scopes))
        except TooManyGroupsError as error:
            logger.error("every call of %s is denied: %s", operation.action, error)
            return replace(action, fault=str(error))
        if operation in self._validated:
            return action
        faults = check_against(self.settings, policies, operation)
        if faults := faults or list(unloaded_entities(self.settings, action)):
            logger.error("every call of %s is denied:\n%s", operation.action, ConfigError(faults))
            return replace(action, fault=str(faults[0]))
        return action

    def _row_action(self, name: str, entity: str) -> Action:
        context = ("scopes", "now", "field") if name == FIELD_VIEW else ("scopes", "now")
        present = self._present(entity, context, row=True)
        return Action(name, entity, _by_tenant(self._covering(name)), present)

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
        nodes = (node for policy in self.policies.policies for node in walk(policy.condition))
        return {n.path[1] for n in nodes if isinstance(n, Has) and n.path[0] == "resource"}


def _by_tenant(policies: list[Policy]) -> dict[str | None, list[Policy]]:
    grouped: dict[str | None, list[Policy]] = {}
    for policy in policies:
        grouped.setdefault(policy.tenant, []).append(policy)
    return grouped
