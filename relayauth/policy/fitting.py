"""The policies that cover an operation, fitted to the names, tags and spellings that it has."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from relayauth.config.model import Component
from relayauth.config.settings import Settings
from relayauth.core.expression import Attribute, HasAttribute, In, Path, constants, walk
from relayauth.core.policies import Policy
from relayauth.core.unknowns import OpenTests, without_tests
from relayauth.core.values import Entity
from relayauth.policy.action import Action
from relayauth.policy.cedar.rewriting import with_exposed_names
from relayauth.policy.cedar.shapes import Record, argument_path, record_lacking
from relayauth.policy.needs import inputs_of
from relayauth.policy.operation import Operation
from relayauth.policy.spelling import inference
from relayauth.policy.spelling.anchors import anchored, denying_in_any_folder
from relayauth.policy.spelling.arguments import ArgumentKinds, hosts_shape
from relayauth.policy.spelling.comparisons import ComparedPlace
from relayauth.policy.spelling.kinds import Kind
from relayauth.policy.spelling.literals import respelt
from relayauth.policy.spelling.spellings import Spellings

_MIXED = (
    'the policies deny some absolute and some relative paths for "{}", and the other way of '
    "writing would get past each; write them all in one way"
)


def fitted(
    settings: Settings, action: Action, policies: Sequence[Policy], of_server: Spellings
) -> Action:
    """The action with these policies. `of_server` has the spellings of the entity types.

    For rows it also has those of the attributes that the policies compare.
    """
    operation = action.operation
    if operation is None:
        return _spelt(settings, action, policies, (), of_server, action.declared)
    unsure = frozenset(f"tag:{tag}" for tag in operation.unsure_tags) - set(action.tags)
    policies = [with_exposed_names(policy, operation.aliases) for policy in policies]
    policies = [_with_tags_at_worst(policy, unsure) for policy in policies]
    action = replace(action, fault=_beyond_renaming(operation, policies))
    fit = partial(_in_both_readings, settings, action, operation, of_server, policies)
    own = fit(policies)
    shared = [policy for policy in policies if policy.tenant is None]
    if len(shared) == len(policies) or not any(map(_guesses, own.readings)):
        return own
    return under_a_ceiling(own, fit(shared))


def under_a_ceiling(own: Action, without_guesses: Action) -> Action:
    """A tenant's action, which must also pass the shared forbids as `without_guesses` spells them.

    What a tenant's policies make us guess of a value must not get it past a shared forbid.
    """
    ceiling = without_guesses.readings
    if list(map(_guesses, ceiling)) == list(map(_guesses, own.readings)):
        return own
    return replace(own, ceilings=tuple(map(_shared_forbids, ceiling)))


def _guesses(reading: Action) -> dict[object, Kind]:
    return dict([*reading.kinds.inferred.items(), *reading.spellings.attributes.items()])


def _shared_forbids(reading: Action) -> Action:
    shared: dict[str | None, Sequence[Policy]] = {None: reading.policies.get(None, ())}
    return replace(reading, policies=shared, further_readings=()).with_forbids_only


def _in_both_readings(
    settings: Settings,
    action: Action,
    operation: Operation,
    of_server: Spellings,
    policies: Sequence[Policy],
    guessing_from: Sequence[Policy],
) -> Action:
    """The action with its policies spelt, and with a second reading where a spelling is not sure.

    The first reading respells only what this operation's own types and `arguments` say.

    The second also respells what may be meant so: an id that is a number or a text, a text id of a
    type that other tools take as a number, and a bound path. So a guess can only deny.
    """
    declared = action.declared
    unbound = declared.model_copy(update={"bind": ()})
    own = inference.id_forms(operation, unbound)
    named_as_text = action.named_types - own.keys()
    sure = {type_: of_server.ids[type_] for type_ in of_server.ids.keys() - named_as_text}
    first = replace(of_server, ids=inference.joined(sure, own))
    possible = inference.joined(of_server.ids, own)
    for kind in ("number", "uuid"):
        possible = inference.joined(
            possible, inference.id_forms(operation, declared, mixed_as=kind)
        )
    sure_action = _spelt(settings, action, policies, guessing_from, first, unbound)
    if possible == first.ids and not declared.bind:
        return sure_action
    second = _spelt(
        settings, action, policies, guessing_from, replace(of_server, ids=possible), declared
    )
    if possible == first.ids and second.kinds.declared == sure_action.kinds.declared:
        return sure_action
    return replace(sure_action, further_readings=(second,), fault=sure_action.fault or second.fault)


def _with_tags_at_worst(policy: Policy, unsure: frozenset[str]) -> Policy:
    """The policy with each test of an unsure tag given the answer that is worse for the caller."""
    tags = {Entity("Action", tag) for tag in unsure}
    if tags.isdisjoint(policy.entities):
        return policy
    tests = frozenset(test for test in policy.tests if not tags.isdisjoint(constants(test)))
    memberships = frozenset(test for test in tests if isinstance(test, In))
    return without_tests(policy, OpenTests(tests, memberships))


def _beyond_renaming(operation: Operation, policies: Sequence[Policy]) -> str | None:
    for policy in policies if operation.aliases else ():
        nodes = walk(policy.condition)
        names = {node.name for node in nodes if isinstance(node, Attribute | HasAttribute)}
        if inputs_of([policy]) is None and (renamed := names & operation.aliases.keys()):
            return f'{policy.id} reads the renamed "{min(renamed)}" indirectly; use context.input'
    return None


def _spelt(
    settings: Settings,
    action: Action,
    policies: Sequence[Policy],
    guessing_from: Sequence[Policy],
    spellings: Spellings,
    declared: Component,
) -> Action:
    kinds = inference.kinds_of_places(
        action.operation, declared, action.input, spellings.attributes, guessing_from
    )
    attributes = {place.path[0]: kinds[place] for place in kinds if place.part == "attribute"}
    spellings = replace(spellings, attributes=attributes)
    sure = inference.kinds_of_places(action.operation, declared, action.input, {}, ())
    guessed = kinds.keys() - sure.keys()
    for place in (place for place in sure if sure[place] == "path"):
        entity = _types_named(action.input, declared).get(place.path)
        policies = denying_in_any_folder(place.path, entity, action.input, policies)
    policies = [respelt(policy, spellings, kinds, action.input, guessed) for policy in policies]
    if settings.loadable:
        spellings = inference.with_denying_literals(spellings, action.input, policies)
    by_tenant: dict[str | None, list[Policy]] = {}
    for policy in policies:
        by_tenant.setdefault(policy.tenant, []).append(policy)
    action = replace(action, policies=by_tenant, spellings=spellings)
    if (operation := action.operation) is None:
        return action
    action = _with_argument_kinds(action, operation, declared, kinds, guessed)
    absent = dict.fromkeys(_absent_arguments(action, operation), False)
    return replace(action, present={**action.present, **absent})


def _types_named(arguments: Record, declared: Component) -> dict[Path, str]:
    resource = declared.resource
    naming = {resource.argument: resource.entity} if resource and resource.argument else {}
    naming |= declared.entities
    return {argument_path(arguments, name): type_ for name, type_ in naming.items()}


def _with_argument_kinds(
    action: Action,
    operation: Operation,
    declared: Component,
    kinds: dict[ComparedPlace, Kind],
    guessed: set[ComparedPlace],
) -> Action:
    """The action with the kinds of its arguments, by which the values of a call are respelt.

    A kind that only `bind` implies counts only where a decision rests on the argument's text.
    """
    policies = action.all_policies
    reads = inputs_of(policies) if kinds else {}
    types = _types_named(operation.input, declared)
    asked_for = {argument_path(operation.input, name) for name in declared.arguments}
    asked_for |= {argument_path(operation.input, name) for name in declared.naming_arguments}
    strict: dict[Path, Kind] = {}
    for path, kind in inference.declared_kinds(operation, declared).items():
        if path in asked_for or reads is None or reads.get(path[0], {}) != {}:
            strict[path] = kind
            if kind == "path":
                anchor = anchored(path, types.get(path), action.input, policies)
                strict[path] = anchor or kind
                if anchor is None:
                    action = replace(action, fault=action.fault or _MIXED.format(".".join(path)))
    inferred = {place.path: kinds[place] for place in kinds if place.part == "input"}
    inferred = {path: inferred[path] for path in inferred.keys() - strict.keys()}
    unsure = guessed | {place for place in kinds if kinds[place] == "duration"}
    at_risk = unsure & inference.denied_by_pattern(action.input, policies) if unsure else set()
    sure = kinds.keys() - guessed
    at_risk |= inference.allowed_as_plain_text(guessed, sure, action.input, policies)
    as_sent = frozenset(place.path for place in at_risk if place.part == "input")
    return replace(action, kinds=ArgumentKinds(strict, inferred, as_sent))


def _absent_arguments(action: Action, operation: Operation) -> Iterator[Path]:
    """The arguments and hosts that are tested with `has`, and that no call of this action has.

    A call that has such an argument all the same is denied.
    """
    records = {"input": operation.input, "hosts": hosts_shape(action.kinds.declared)}
    for path in (path for policy in action.all_policies for path in policy.tested_with_has):
        record = records.get(path[1]) if path[0] == "context" and path[2:] else None
        if record and record_lacking(record, path[2:]):
            yield path
