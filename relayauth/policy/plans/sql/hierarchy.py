"""Cedar's `in` as SQL, through the tables of related entities.

As in the row filter, an entity is surely in a target if it is one, or if its ancestors include one
and lead to no cycle. It is surely in none only if all of its ancestors exist, too. An entity that
names itself as its parent has none. Each recursive query is a UNION, so a cycle ends it.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import sqlalchemy as sa

from relayauth.config.settings import Settings
from relayauth.core.values import Entity
from relayauth.policy.plans.row_fields import UnsupportedError
from relayauth.policy.plans.sql.dialects import Clause, Column, Exactly, Listed
from relayauth.policy.plans.sql.fields import (
    BoundValueCount,
    KeyForm,
    SqlField,
    common_form,
    keys_in_form,
)
from relayauth.policy.plans.sql.tables import RelatedTable

Ids = sa.CTE
"""A named query with one column, `id`, which is never NULL."""
IdsOf = Callable[[str, KeyForm], Ids]
"""A function that gives some ids of an entity type, in the given form."""

_TYPES: dict[KeyForm, sa.types.TypeEngine[Any]] = {
    "text": sa.String(),
    "integer": sa.BigInteger(),
    "uuid": sa.Uuid(),
}


class Hierarchy:
    """Builds the SQL for whether an entity is in some targets, which are all of one type."""

    def __init__(
        self,
        settings: Settings,
        table_of: Callable[[str], RelatedTable],
        targets: frozenset[Entity],
        budget: BoundValueCount,
    ) -> None:
        self._settings, self._budget = settings, budget
        self._table_of = cache(table_of)
        self._queries: list[sa.CTE] | None = None
        """The named queries of the subquery that is being built."""
        self._lists: dict[KeyForm, Ids] = {}
        self._known_edges: dict[tuple[str, KeyForm], sa.Subquery] = {}
        self._targets = targets
        (self._target_type,) = {target.type for target in targets}

    def holds(self, member: SqlField, wanted: bool) -> Clause:
        """A test that the entity, or one of a set of them, is surely in a target.

        With `wanted` false, the test is that all of them are surely in none.
        """
        if wanted:
            return self._names_one(member, self._members)
        if member.kind == "set":
            return sa.not_(member.has_an_item(lambda item: sa.not_(self.holds(item, False))))
        if not self._ways(member.declared.name):
            return member.among(self._targets, False)
        return self._is_among(member, self._outsiders)

    def _leads_up(self, type_: str) -> bool:
        return type_ == self._target_type or bool(self._ways(type_))

    def _ways(self, type_: str) -> dict[str, str]:
        """The parent attributes that can lead to a target, each with its type."""
        settings = self._settings
        if type_ not in settings.loadable:
            return {}
        entity = settings.entities[type_]
        named = {name: entity.attributes[name].name for name in entity.parents}
        ways = {
            name: parent
            for name, parent in named.items()
            if parent == self._target_type
            or (
                parent in settings.loadable and self._target_type in settings.ancestor_types[parent]
            )
        }
        for parent in set(ways.values()).intersection(settings.loadable) - {type_}:
            if type_ in settings.ancestor_types[parent]:
                raise UnsupportedError(f"{type_} and {parent} are each other's ancestors")
        return ways

    def _own_ways(self, type_: str) -> list[str]:
        return [name for name, parent in self._ways(type_).items() if parent == type_]

    def _other_ways(self, type_: str) -> dict[str, str]:
        return {name: parent for name, parent in self._ways(type_).items() if parent != type_}

    def _is_single(self, type_: str, names: list[str]) -> bool:
        """Whether these attributes name at most one parent."""
        attributes = self._settings.entities[type_].attributes
        return len(names) == 1 and not attributes[names[0]].many

    def _may_loop(self, type_: str) -> bool:
        above = self._other_ways(type_).values()
        return bool(self._own_ways(type_)) or any(map(self._may_loop, above))

    def _names_one(self, field: SqlField, ids_of: IdsOf) -> Clause:
        if not self._leads_up(field.declared.name):
            return sa.false()
        if not self._ways(field.declared.name):
            return field.among(self._targets, True)
        if field.kind == "set":
            return field.has_an_item(lambda item: self._is_among(item, ids_of))
        return self._is_among(field, ids_of)

    def _is_among(self, field: SqlField, ids_of: IdsOf) -> Clause:
        """A test that the field is one of the ids that `ids_of` gives.

        All named queries go into one WITH, as SQLite's parser cannot take deep nesting.

        That WITH is inside the outermost subquery, so the condition fits into any WHERE clause.
        """
        table = self._table_of(type_ := field.declared.name)
        form = common_form(field, table.id, *map(table.field, self._own_ways(type_)))
        if self._queries is not None:
            return field.key(form).in_(_all_of(ids_of(type_, form)))
        self._queries, self._lists = [], {}
        try:
            ids = _all_of(ids_of(type_, form))
            return field.key(form).in_(ids.add_cte(*self._queries, nest_here=True))
        finally:
            self._queries = None

    # Each of the following gives a set of ids.

    def _members(self, type_: str, form: KeyForm) -> Ids:
        """The ids that are surely in a target.

        A target is in itself, whatever its ancestors are.
        """
        if type_ != self._target_type:
            return self._sound_members(type_, form)
        return self._union(self._listed(form), self._sound_members(type_, form))

    def _sound_members(self, type_: str, form: KeyForm) -> Ids:
        """The ids that lead to a target, and to no cycle."""
        own, others = self._own_ways(type_), self._other_ways(type_)
        if not self._may_loop(type_):
            return self._reaching(type_, form)
        if not own and self._is_single(type_, list(others)):
            return self._children(type_, form, others, self._sound_members)
        if self._is_single(type_, own) and not any(map(self._may_loop, others.values())):
            # With one way up, an entity leads to a cycle just if those above it do.
            return self._below(type_, form, self._ending(type_, form, self._nearest(type_, form)))
        return self._without(self._reaching(type_, form), self._looping(type_, form))

    def _reaching(self, type_: str, form: KeyForm) -> Ids:
        """The ids that lead to a target."""
        return self._below(type_, form, self._nearest(type_, form))

    def _nearest(self, type_: str, form: KeyForm) -> Ids:
        """The ids that lead to a target by no parent of their own type."""
        if others := self._other_ways(type_):
            return self._children(type_, form, others, self._reaching)
        return self._listed(form)

    def _looping(self, type_: str, form: KeyForm) -> Ids:
        """The ids that lead to a cycle."""
        starts = [self._in_a_cycle(type_, form)] if self._own_ways(type_) else []
        if ways := {n: t for n, t in self._other_ways(type_).items() if self._may_loop(t)}:
            starts.append(self._children(type_, form, ways, self._looping))
        return self._below(type_, form, self._union(*starts))

    def _outsiders(self, type_: str, form: KeyForm) -> Ids:
        """The ids whose ancestors are all known, and include no target."""
        own, table = self._own_ways(type_), self._table_of(type_)
        clear = self._clear_but_for_own_parents(type_, form)
        if not own:
            return self._named(clear.cte())
        if self._is_single(type_, own):
            parent = table.field(own[0])
            is_a_root = sa.or_(parent.absent, parent.key(form) == table.id.key(form))
            found = clear.where(is_a_root).cte(recursive=True)
            step = clear.where(parent.key(form) == found.c.id).correlate(None)
            return self._named(found.union(step))
        existing = self._named(table.select(_id(table.id.key(form), form)).cte())
        parents = self._named(sa.select(_id(self._edges(type_, form).c.parent, form)).cte())
        unclear = self._without(self._union(parents, existing), self._named(clear.cte()))
        spoilt = self._below(type_, form, self._union(unclear, self._in_a_cycle(type_, form)))
        return self._without(existing, spoilt)

    def _clear_but_for_own_parents(self, type_: str, form: KeyForm) -> sa.Select[Any]:
        table = self._table_of(type_)
        tests = [table.id.among(self._targets, False)]
        for name, above in self._ways(type_).items():
            parent = table.field(name)
            is_clear = sa.true() if above == type_ else self.holds(parent, False)
            test = sa.and_(parent.known, is_clear)
            tests.append(sa.or_(parent.absent, test) if parent.declared.optional else test)
        return table.select(_id(table.id.key(form), form)).where(*tests)

    def _listed(self, form: KeyForm) -> Ids:
        """The ids of the targets, which need not exist."""
        if form not in self._lists:
            self._lists[form] = self._named(self._list(form).cte())
        return self._lists[form]

    def _list(self, form: KeyForm) -> sa.Select[Any]:
        keys = keys_in_form(form, [target.id for target in self._targets])
        self._budget.spend(len(keys))
        if not keys:
            return sa.select(_id(sa.cast(sa.null(), _TYPES[form]), form)).where(sa.false())
        listed = Listed(*(sa.literal(key, _TYPES[form]) for key in keys)).table_valued("column1")
        return sa.select(_id(listed.c.column1, form))

    def _children(self, type_: str, form: KeyForm, ways: dict[str, str], parents: IdsOf) -> Ids:
        table = self._table_of(type_)
        fields = map(table.field, ways)
        tests = (sa.and_(parent.known, self._names_one(parent, parents)) for parent in fields)
        return self._named(table.select(_id(table.id.key(form), form)).where(sa.or_(*tests)).cte())

    def _below(self, type_: str, form: KeyForm, starts: Ids) -> Ids:
        """The ids in `starts`, and their descendants of the same type."""
        if not self._own_ways(type_):
            return starts
        found, edges = _all_of(starts).cte(recursive=True), self._edges(type_, form)
        step = sa.select(_id(edges.c.child, form)).where(edges.c.parent == found.c.id)
        return self._named(found.union(step))

    def _ending(self, type_: str, form: KeyForm, starts: Ids) -> Ids:
        """The ids in `starts` whose one way up comes to an end."""
        edges = self._edges(type_, form)
        walk = sa.select(starts.c.id, starts.c.id.label("reached")).cte(recursive=True)
        parent = sa.select(edges.c.parent).where(edges.c.child == walk.c.reached).correlate(walk)
        step = sa.select(walk.c.id, _id(parent.scalar_subquery(), form).label("reached"))
        walk = self._named(walk.union(step.where(walk.c.reached.is_not(None))))
        return self._named(_all_of(walk).where(walk.c.reached.is_(None)).cte())

    def _in_a_cycle(self, type_: str, form: KeyForm) -> Ids:
        edges = self._edges(type_, form)
        parent = _id(edges.c.parent, form).label("reached")
        walk = sa.select(_id(edges.c.child, form), parent).cte(recursive=True)
        step = sa.select(walk.c.id, parent).where(edges.c.child == walk.c.reached)
        walk = self._named(walk.union(step))
        return self._named(_all_of(walk).where(walk.c.reached == walk.c.id).cte())

    def _edges(self, type_: str, form: KeyForm) -> sa.Subquery:
        """A table that pairs each `child` with each `parent` of its own type."""
        if (type_, form) in self._known_edges:
            return self._known_edges[type_, form]
        table, queries = self._table_of(type_), []
        for field in map(table.field, self._own_ways(type_)):
            items, item = field.items() if field.kind == "set" else (None, field)
            child, parent = table.id.key(form), item.key(form)
            query = table.select(child.label("child"), parent.label("parent"))
            if items is not None:
                query = query.join(items, sa.true())
            queries.append(query.where(field.known, parent != child).correlate(None))
        edges = sa.union_all(*queries).subquery() if queries[1:] else queries[0].subquery()
        return self._known_edges.setdefault((type_, form), edges)

    def _union(self, *sets: Ids) -> Ids:
        return self._named(sa.union_all(*map(_all_of, sets)).cte()) if sets[1:] else sets[0]

    def _without(self, ids: Ids, others: Ids) -> Ids:
        return self._named(sa.except_(_all_of(ids), _all_of(others)).cte())

    def _named(self, query: sa.CTE) -> sa.CTE:
        assert self._queries is not None
        self._queries.append(query)
        return query


def _id(key: Column, form: KeyForm) -> sa.Label[Any]:
    """PostgreSQL wants one type and one collation in all parts of a recursive query."""
    return (Exactly(key) if form == "text" else sa.cast(key, _TYPES[form])).label("id")


def _all_of(ids: Ids) -> sa.Select[Any]:
    return sa.select(ids.c.id).correlate(None)
