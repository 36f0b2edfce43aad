"""The entity types that an expression in a policy can have, and how far up each is known."""

from collections.abc import Iterator

from relayauth.config.settings import Settings
from relayauth.core.expression import Attribute, Const, Expr, If, Read, SetLiteral, constants
from relayauth.core.values import Entity
from relayauth.policy.action import Action
from relayauth.policy.cedar.schema import principal_shape, row_shape
from relayauth.policy.cedar.shapes import Record, Scalar, SetOf, Shape


class EntityTypes:
    """Works out the entity types of expressions in the policies of one action."""

    def __init__(self, settings: Settings, action: Action) -> None:
        self._settings = settings
        context = Record({"input": action.input})
        self._request = Record(
            {
                "principal": Scalar("User"),
                "resource": Scalar(action.resource_type),
                "context": context,
            }
        )

    def of(self, expr: Expr) -> set[str]:
        """The entity types that the expression can have, or that its members can if it is a set."""
        return {
            shape.name
            for shape in self._shapes(expr)
            if isinstance(shape, Scalar) and shape.is_entity
        }

    def holds_an_entity(self, expr: Expr) -> bool:
        """Whether the expression is an entity, or has one at any depth of its records and sets."""
        return any(map(_holds_an_entity, self._shapes(expr)))

    def _shapes(self, expr: Expr) -> Iterator[Shape]:
        match expr:
            case Const():
                yield from (
                    Scalar(value.type) for value in constants(expr) if isinstance(value, Entity)
                )
            case Read((*above, name)):
                for owner in self._shapes(Read(tuple(above))) if above else [self._request]:
                    yield from self._step(owner, name)
            case Attribute(base, name):
                for owner in self._shapes(base):
                    yield from self._step(owner, name)
            case If(_, then, otherwise):
                yield from (*self._shapes(then), *self._shapes(otherwise))
            case SetLiteral(items):
                for item in items:
                    yield from self._shapes(item)

    def _step(self, owner: Shape, name: str) -> Iterator[Shape]:
        if owner == Scalar("User"):
            owner = principal_shape(self._settings)
        elif isinstance(owner, Scalar) and owner.name in self._settings.entities:
            owner = row_shape(self._settings, owner.name)
        if isinstance(owner, Record) and (shape := owner.fields.get(name)):
            yield shape.item if isinstance(shape, SetOf) else shape


def _holds_an_entity(shape: Shape) -> bool:
    if isinstance(shape, Record):
        return any(map(_holds_an_entity, shape.fields.values()))
    if isinstance(shape, SetOf):
        return _holds_an_entity(shape.item)
    return isinstance(shape, Scalar) and shape.is_entity


def ancestors_of(settings: Settings, types: set[str]) -> tuple[set[str], set[str]]:
    """The ancestor types of these types, in two sets.

    The first has the types themselves and all that loading them reaches. The second has those that
    lie beyond what can be loaded.
    """
    reached, waiting = set(types), list(types)
    for name in waiting:
        if name in settings.loadable:
            waiting += settings.parent_types[name] - reached
            reached |= settings.parent_types[name]
    ends = reached - settings.loadable
    return reached, set[str]().union(*(settings.ancestor_types.get(name, ()) for name in ends))
