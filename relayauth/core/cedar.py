"""Asking Cedar. It is given only the part of the user that the query can touch."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import cedarpy
import pydantic_core
from cedarpy.pst import FrozenMap

from relayauth.config.model import BUILT_IN_ENTITIES
from relayauth.core.policies import Policy, Slice
from relayauth.core.user import Entitled, User
from relayauth.core.values import Entity, Value, to_json

_LONG_TEXT = 16_000
"""While Cedar parses more characters of entities than this, other threads may run."""


class Stored(NamedTuple):
    """An entity other than the user, as far as policies can read it."""

    attributes: dict[str, Value]
    parents: Collection[Entity]


class Query(NamedTuple):
    """One question to Cedar for each resource, with all else the same."""

    user: User
    action: Entity
    policies: Slice
    resources: Sequence[tuple[Entity, Slice]]
    """Each resource with the slice for it: `policies`, less the tests that are open there."""
    context: dict[str, Value]
    entities: Mapping[Entity, Stored]


class Response(NamedTuple):
    """What the policies answer for one resource.

    An evaluation error denies, though Cedar alone would only skip that policy.
    """

    allowed: bool
    policies: tuple[Policy, ...] = ()
    """The policies that decided, or that failed."""
    error: str | None = None


Evaluator = Callable[[Query], Iterator[Response]]
"""A function that judges a Query, and gives a Response for each resource in turn."""


def ask_cedar(query: Query) -> Iterator[Response]:
    """Have Cedar judge the query, and give its Response for each resource in turn."""
    entities = {**query.entities, query.user.entity: touched_part_of_user(query)}
    request: dict[str, object] = {
        "principal": _uid(query.user.entity),
        "action": _uid(query.action),
    }
    try:
        text = _encode([_as_json(entity, stored) for entity, stored in entities.items()])
        store = cedarpy.Entities.from_json_str(text, release_gil=len(text) > _LONG_TEXT)
        if query.context:
            request["context"] = _encode(
                {key: to_json(value) for key, value in query.context.items()}
            )
    except ValueError as error:  # as for an entity that is among its own ancestors
        yield from (Response(False, (), " ".join(str(error).split())) for _ in query.resources)
        return
    for resource, sliced in query.resources:
        request["resource"] = _uid(resource)
        yield _response(cedarpy.is_authorized(request, sliced.for_cedar, store), sliced.policies)


def touched_part_of_user(query: Query) -> Stored:
    """As much of the user as any answer to the query can depend on.

    Cedar has no loops. So a policy can search a set only for an entity that it gets from elsewhere:
    from a literal, the request, a stored entity, or a set that it uses whole. The members of a
    searched set that are none of those make no difference, and nor do such parents of the user.
    """
    user, sliced = query.user, query.policies
    attributes = {
        name: value for name, value in user.attributes.items() if name in sliced.attribute_names
    }
    searched = [name for name in attributes if _is_only_searched(name, attributes[name], sliced)]

    touched = {user.entity, query.action, *sliced.entities}
    touched.update(resource for resource, _ in query.resources)
    _add_entities(query.context, touched)
    for entity, stored in query.entities.items():
        touched.update((entity, *stored.parents))
        _add_entities(stored.attributes, touched)
    for name in attributes.keys() - searched:
        _add_entities(attributes[name], touched)

    for name in searched:
        attributes[name] = FrozenMap(
            (permission, _touched_members(entitled, touched, sliced))
            for permission, entitled in attributes[name].items()
            if permission in sliced.attribute_names
        )
    return Stored(attributes, (user.lineage & touched) - {user.entity})


def _is_only_searched(name: str, value: Value, sliced: Slice) -> bool:
    """Whether the attribute is an entitlement that the policies only search for members.

    One whose members are of a built-in type, such as groups or roles, never counts, since
    `principal in SET` looks for each parent of the user.
    """
    if not isinstance(value, FrozenMap) or name in sliced.read_whole:
        return False
    return all(entitled.type not in BUILT_IN_ENTITIES for entitled in value.values())


def _touched_members(entitled: Entitled, touched: set[Entity], sliced: Slice) -> frozenset[Entity]:
    members = [entity for entity in touched if entity in entitled]
    if not members and sliced.asks_if_empty:
        return frozenset(islice(entitled, 1))
    return frozenset(members)


def _add_entities(value: Value, found: set[Entity]) -> None:
    """Add to `found` the entities that the value is or holds, at any depth."""
    if isinstance(value, Entity):
        found.add(value)
    elif isinstance(value, (dict, frozenset, Entitled)):
        for inner in value.values() if isinstance(value, dict) else value:
            if not isinstance(inner, (str, int)):
                _add_entities(inner, found)


def _response(result: cedarpy.AuthzResult, policies: tuple[Policy, ...]) -> Response:
    diagnostics = result.diagnostics
    if errors := diagnostics.errors:
        failed = (
            policy for index, policy in enumerate(policies) if f"policy `{index}`" in str(errors)
        )
        return Response(False, tuple(failed), errors[0].split("`: ", 1)[-1])
    indexes = sorted(map(int, diagnostics.reasons))
    return Response(result.allowed, tuple([policies[index] for index in indexes]))


def _as_json(entity: Entity, stored: Stored) -> dict[str, Any]:
    attributes = {name: to_json(value) for name, value in stored.attributes.items()}
    return {"uid": _uid(entity), "attrs": attributes, "parents": list(map(_uid, stored.parents))}


def _encode(value: object) -> str:
    return pydantic_core.to_json(value).decode()


def _uid(entity: Entity) -> dict[str, str]:
    return {"type": entity.type, "id": entity.id}
