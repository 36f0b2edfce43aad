"""The entities of a request as terms: their attributes, and what they are in.

An attribute is a function of the id. Ancestors are followed up their attributes. Where a type lies
in itself, or a set holds the parents, that cannot end, so the rest is a set of which only true
things are said. A proof then holds at any depth, and preferences keep an example to a few
levels.
"""

from collections.abc import Iterator

from cvc5 import Kind

from relayauth.core.values import Entity
from relayauth.policy.action import Action
from relayauth.policy.cedar.schema import principal_shape, shape_of
from relayauth.policy.cedar.shapes import Scalar, SetOf
from relayauth.policy.engine import Engine
from relayauth.review.solver import terms as t
from relayauth.review.solver.grants import CallerTerms
from relayauth.review.solver.request import (
    DIRECT_GROUPS,
    GROUPS,
    HAS_CLIENT,
    SUBJECT,
    TENANT,
    USER,
    Unknowns,
)
from relayauth.review.solver.terms import Term
from relayauth.review.solver.values import (
    Symbolic,
    constant,
    contains,
    contains_any,
    is_empty,
    packed,
    same,
    scalar,
)

_LEVELS = 3
_PARENTS_IN_A_SET = 2


class EntityTerms:
    """The terms for the attributes of entities, and for what each entity is in."""

    def __init__(
        self,
        engine: Engine,
        action: Action,
        grants: CallerTerms,
        unknowns: Unknowns,
        resource: Symbolic,
    ) -> None:
        self._settings, self._grants, self._unknowns = engine.settings, grants, unknowns
        self._tags = {**engine.action_entities, action.name: action.tags}
        self._resource, self._is_row = resource, action.operation is None
        self._unfolded: dict[Term, int] = {}
        self.loads = 0
        """How often an entity was looked into that is loaded only if the answer needs it."""

    def attribute(self, entity: Symbolic, name: str) -> tuple[Term, Symbolic | None]:
        """Whether an entity has the attribute, and its value if it ever can have it."""
        if entity.type == "User":
            present, value = self._of_the_caller(name)
            return t.both(t.equal(entity.term, USER), present), value
        declared = self._settings.entities.get(entity.type)
        is_the_row = same(entity, self._resource) if self._is_row else t.FALSE
        is_loaded = entity.type in self._settings.loadable
        is_unseen = is_the_row is t.FALSE and not is_loaded
        if is_unseen or not declared or name not in declared.attributes:
            return t.FALSE, None
        self.loads += is_loaded and entity.term != self._resource.term
        path, type_ = ("entity", entity.type, name), declared.attributes[name]
        value = self._unknowns.value(path, shape_of(type_), entity.term)
        present = self._unknowns.has(path, entity.term) if type_.optional else t.TRUE
        return t.both(t.TRUE if is_loaded else is_the_row, present), value

    def is_foreign(self, entity: Symbolic) -> Term:
        """Whether an entity's source has it for other tenants only."""
        declared = self._settings.entities.get(entity.type)
        if not (declared and declared.source and declared.tenant_attribute):
            return t.FALSE
        present, owners = self.attribute(entity, declared.tenant_attribute)
        assert owners
        return t.negated(t.both(present, contains(_as_set(owners), scalar("Tenant", TENANT))))

    def _of_the_caller(self, name: str) -> tuple[Term, Symbolic | None]:
        if name in ("tenant", "subject"):
            own = scalar("Tenant", TENANT) if name == "tenant" else scalar("String", SUBJECT)
            return t.TRUE, own
        if name == "client":
            return HAS_CLIENT, self._unknowns.client()
        if name == "groups" and self._settings.principal.has_built_in_groups:
            return t.TRUE, self._own_groups()
        shape = principal_shape(self._settings)
        field = self._unknowns.value(("principal",), shape).field
        return field(name) if field and name in shape.fields else (t.FALSE, None)

    def _own_groups(self) -> Symbolic:
        """The groups that the caller is directly in.

        GROUPS also has those above them. Without a source of groups there are none such.
        """
        shape = SetOf(Scalar("Group"))
        if "Group" not in self._settings.loadable:
            return Symbolic(shape, GROUPS)
        direct = self._unknowns.value(DIRECT_GROUPS, shape)
        self._unknowns.facts.append(t.subset(direct.term, GROUPS))
        if "Role" not in self._settings.loadable:  # otherwise a role may lead to a group
            has_none = is_empty(Symbolic(shape, GROUPS))
            self._unknowns.facts.append(t.choose(is_empty(direct), has_none, t.TRUE))
        return direct

    def within(self, entity: Symbolic, target: Symbolic) -> Term:
        if target.items is not None:
            return t.any_of(self.within(entity, each) for each in target.items)
        targets = _as_set(target)
        if not (entity.is_entity and isinstance(item := targets.item, Scalar) and item.is_entity):
            raise t.NoTermError("`in` is used on what is no entity")
        self._hand_down(entity, item.name)
        parts = self._lineage(entity, item.name, _LEVELS)
        return t.any_of(t.both(known, contains_any(part, targets)) for known, part in parts)

    def _hand_down(self, entity: Symbolic, type_: str) -> None:
        """Add the facts that tie an entity to the others that policies ask about.

        Of any two of them, the lower is in all that the upper is in.
        """
        asked, settings = self._unknowns.asked, self._settings
        if not settings.loadable or (entity, type_) in asked:
            return
        for other, its_type in asked:
            for lower, upper, wanted in ((other, entity, type_), (entity, other, its_type)):
                if upper.type in settings.loadable & settings.ancestor_types.get(lower.type, set()):
                    is_below = t.member(upper.term, self._ancestors(lower, upper.type))
                    sets = (self._ancestors(each, wanted) for each in (upper, lower))
                    self._unknowns.facts.append(t.implies(is_below, t.subset(*sets)))
        asked.append((entity, type_))

    def _ancestors(self, entity: Symbolic, type_: str, levels: int = _LEVELS) -> Term:
        parts = self._lineage(entity, type_, levels)
        return t.union(
            t.choose(known, packed(part, part.shape), t.NOTHING) for known, part in parts
        )

    def _lineage(
        self, entity: Symbolic, type_: str, levels: int
    ) -> Iterator[tuple[Term, Symbolic]]:
        """The sets of entities of that type that an entity is in, each with the condition for it.

        An entity is in itself too.
        """
        settings, shape = self._settings, SetOf(Scalar(type_))
        if entity.type == type_:
            yield t.TRUE, _as_set(entity)
        if entity.type == type_ == "Action":
            for name, tags in self._tags.items():
                above = [constant(Entity("Action", tag)) for tag in tags]
                yield t.equal(entity.term, t.text(name)), Symbolic(shape, items=above)
        elif entity.type == "User":
            held = {"Tenant": _as_set(scalar("Tenant", TENANT)), "Group": Symbolic(shape, GROUPS)}
            if part := self._grants.roles if type_ == "Role" else held.get(type_):
                yield t.equal(entity.term, USER), part
        elif declared := settings.entities.get(entity.type):
            for name in declared.parents:
                kind = declared.attributes[name].name
                above_it = settings.ancestor_types.get(kind, frozenset())
                if type_ != kind and type_ not in above_it:
                    continue
                present, parents = self.attribute(entity, name)
                if parents and kind == type_:
                    yield present, _as_set(parents)
                if not parents or type_ not in above_it:
                    continue
                if parents.is_entity and kind not in above_it:
                    for known, part in self._lineage(parents, type_, levels):
                        yield t.both(present, known), part
                else:
                    yield present, Symbolic(shape, self._beyond(entity, name, type_, levels))

    def _beyond(self, entity: Symbolic, name: str, type_: str, levels: int) -> Term:
        """The set of all entities of that type that an entity is in by way of one attribute."""
        unknowns, settings = self._unknowns, self._settings
        nesting = repr([(n, declared.parents) for n, declared in settings.entities.items()])
        nesting += repr(sorted(settings.loadable))
        nesting += repr(settings.principal.roles) if type_ == "Role" else ""
        beyond = t.function((nesting, entity.type, name, type_), entity.term, t.STRINGS)
        present, parents = self.attribute(entity, name)
        if parents is None or self._unfolded.get(beyond, -1) >= levels:
            return beyond
        self._unfolded[beyond] = levels
        self.loads += 1
        if levels == 0:
            none = same(parents, entity) if parents.is_entity else is_empty(parents)
            unknowns.preferences.append(
                t.implies(present, t.both(none, t.equal(beyond, t.NOTHING)))
            )
            return beyond
        whole, some = packed(_as_set(parents), _as_set(parents).shape), [parents]
        if not parents.is_entity:
            paths = (("parent", str(n), entity.type, name) for n in range(_PARENTS_IN_A_SET))
            some = [unknowns.value(path, parents.item, entity.term) for path in paths]
        reached, preferences, are_all = [], [], t.equal(whole, t.NOTHING)
        for index, parent in enumerate(some):
            is_a_parent, so_far = t.member(parent.term, whole), [e.term for e in some[:index]]
            is_next = t.both(is_a_parent, *(t.negated(t.equal(parent.term, e)) for e in so_far))
            unknowns.facts.append(t.either(are_all, is_next))
            are_all = t.subset(whole, t.set_of([*so_far, parent.term]))
            # One that names itself as its parent has none. A longer cycle is unknown.
            counts = t.both(is_a_parent, t.negated(same(parent, entity)))
            reached.append(t.choose(counts, self._ancestors(parent, type_, levels - 1), t.NOTHING))
            depths = (t.function(("depth", e.type), e.term, t.INT) for e in (parent, entity))
            preferences.append(t.implies(counts, t.term(Kind.LT, *depths)))
        known = t.union(reached)
        unknowns.facts.append(t.choose(are_all, t.equal(known, beyond), t.subset(known, beyond)))
        unknowns.preferences.append(t.implies(present, t.both(are_all, *preferences)))
        return beyond


def _as_set(value: Symbolic) -> Symbolic:
    return value if isinstance(value.shape, SetOf) else Symbolic(SetOf(value.shape), items=[value])
