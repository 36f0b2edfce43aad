"""The policies that cover an operation, fitted to the names, tags and spellings that it has."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from relayauth.config.settings import Settings
from relayauth.policy.action import Action, Slice
from relayauth.policy.cedar.files import Policy
from relayauth.policy.cedar.rewriting import with_exposed_names
from relayauth.policy.cedar.shapes import argument_path, record_lacking
from relayauth.policy.cedar.values import Entity
from relayauth.policy.expression import Op, Path, constants, walk
from relayauth.policy.operation import Operation
from relayauth.policy.plans.worst_case import without_tests
from relayauth.policy.spelling import inference
from relayauth.policy.spelling.arguments import ArgumentKinds, hosts_shape
from relayauth.policy.spelling.comparisons import Place
from relayauth.policy.spelling.kinds import Kind
from relayauth.policy.spelling.literals import respelt
from relayauth.policy.spelling.spellings import Spellings


def fitted(
    settings: Settings, action: Action, policies: Sequence[Policy], of_server: Spellings
) -> Action:
    """The action with these policies. `of_server` has the spellings of the entity types."""
    operation = action.operation
    if operation is None:
        return _spelt(settings, action, policies, of_server)
    unsure = frozenset(f"tag:{tag}" for tag in operation.unsure_tags) - set(action.tags)
    policies = [with_exposed_names(policy, operation.aliases) for policy in policies]
    policies = [_with_tags_at_worst(policy, unsure) for policy in policies]
    own = inference.joined(of_server.ids, inference.id_forms(operation, action.declared))
    action = replace(action, fault=_beyond_renaming(operation, policies))
    other = dict(own)
    for kind in ("number", "uuid"):
        other = inference.joined(
            other, inference.id_forms(operation, action.declared, mixed_as=kind)
        )
    if other != own:
        as_numbers = _spelt(settings, action, policies, replace(of_server, ids=other))
        action = replace(action, with_ids_as_numbers=as_numbers)
    return _spelt(settings, action, policies, replace(of_server, ids=own))


def _with_tags_at_worst(policy: Policy, unsure: frozenset[str]) -> Policy:
    """Each test of an unsure tag in a condition takes the answer that is worse for the caller."""
    tags = {Entity("Action", tag) for tag in unsure}
    if tags.isdisjoint(policy.entities):
        return policy
    tests = frozenset(test for test in policy.tests if not tags.isdisjoint(constants(test)))
    memberships = frozenset(test for test in tests if isinstance(test, Op) and test.name == "in")
    return without_tests(policy, tests, memberships)


def _beyond_renaming(operation: Operation, policies: Sequence[Policy]) -> str | None:
    for policy in policies if operation.aliases else ():
        computed = (node for node in walk(policy.condition) if isinstance(node, Op))
        names = {
            name for node in computed if node.name in ("get", "has") for name in constants(node)
        }
        if Slice((policy,)).inputs is None and (renamed := names & operation.aliases.keys()):
            return f'{policy.id} reads the renamed "{min(renamed)}" indirectly; use context.input'
    return None


def _spelt(
    settings: Settings, action: Action, policies: Sequence[Policy], spellings: Spellings
) -> Action:
    kinds = inference.kinds_of_places(
        action.operation, action.declared, action.input, spellings.attributes, policies
    )
    attributes = {place.path[0]: kinds[place] for place in kinds if place.part == "attribute"}
    spellings = replace(spellings, attributes=attributes)
    policies = [respelt(policy, spellings, kinds, action.input) for policy in policies]
    if settings.loadable:
        spellings = inference.with_denying_literals(spellings, action.input, policies)
    by_tenant: dict[str | None, list[Policy]] = {}
    for policy in policies:
        by_tenant.setdefault(policy.tenant, []).append(policy)
    action = replace(action, policies=by_tenant, spellings=spellings)
    if (operation := action.operation) is None:
        return action
    action = replace(action, kinds=_argument_kinds(action, operation, kinds))
    absent = dict.fromkeys(_absent_arguments(action, operation), False)
    return replace(action, present={**action.present, **absent})


def _argument_kinds(
    action: Action, operation: Operation, kinds: dict[Place, Kind]
) -> ArgumentKinds:
    """A kind that only `bind` implies counts only where a decision rests on the argument's text."""
    declared, policies = action.declared, action.all_policies
    reads = Slice(tuple(policies)).inputs if kinds else {}
    resource = declared.resource
    naming = {resource.argument: resource.entity} if resource and resource.argument else {}
    naming |= declared.entities
    types = {argument_path(operation.input, name): type_ for name, type_ in naming.items()}
    asked_for = {argument_path(operation.input, name) for name in declared.arguments}
    asked_for |= {argument_path(operation.input, name) for name in declared.naming_arguments}
    strict: dict[Path, Kind] = {}
    for path, kind in inference.declared_kinds(operation, declared).items():
        if path in asked_for or reads is None or reads.get(path[0], {}) != {}:
            is_a_path = kind == "path"
            anchored = is_a_path and inference.anchored(
                path, types.get(path), action.input, policies
            )
            strict[path] = anchored or kind
    inferred = {place.path: kinds[place] for place in kinds if place.part == "input"}
    return ArgumentKinds(strict, {path: inferred[path] for path in inferred.keys() - strict.keys()})


def _absent_arguments(action: Action, operation: Operation) -> Iterator[Path]:
    """The arguments and hosts that are tested with `has`, and that no call of this action has.

    A call that has such an argument all the same is denied.
    """
    records = {"input": operation.input, "hosts": hosts_shape(action.kinds.declared)}
    for path in (path for policy in action.all_policies for path in policy.tested_with_has):
        record = records.get(path[1]) if path[0] == "context" and path[2:] else None
        if record and record_lacking(record, path[2:]):
            yield path
