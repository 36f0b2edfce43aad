"""Whether one row, or one of its guarded fields, may be seen: by a compiled Plan, or by Cedar."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

from relayauth.access.principal import Principal, Response
from relayauth.access.related import Related
from relayauth.core.expression import RESOURCE, Path
from relayauth.core.values import Datetime, Entity, Value, converter, to_json
from relayauth.policy.action import remember
from relayauth.policy.operation import FIELD_VIEW, ROW_VIEW
from relayauth.policy.plans.entities import ABSENT, Entities, uid
from relayauth.policy.plans.fold import Facts
from relayauth.policy.plans.plan import Plan
from relayauth.policy.plans.predicate import Row, UnsupportedError, compile_plan, entities_in
from relayauth.policy.results.attributes import respelt_rows

NO_UNKNOWNS = frozenset[str]()

Test = Callable[[Row], bool]
Names = tuple[tuple[object, ...], tuple[Entity, ...]]
"""What a row names that may have to be loaded: the values of some attributes, and parents."""


def unknown_in(row: Row) -> frozenset[str]:
    return getattr(row, "unknown", NO_UNKNOWNS)


def plan_now(
    principal: Principal,
    entity: str,
    field: str | None,
    now: float,
    unknown: frozenset[str] = NO_UNKNOWNS,
) -> Plan:
    """The row Plan with the time filled in, if it asks for it."""
    plan = principal.row_plan(entity, field, unknown)
    action = principal.engine.row_action(ROW_VIEW if field is None else FIELD_VIEW, entity, unknown)
    if "now" not in principal.slice(action).context:
        return plan
    return plan.given(Facts(values={("context", "now"): Datetime(int(now * 1000))}))


class RowTest:
    """For the rows of one type in one result. `unknown` are attributes that they lack."""

    def __init__(
        self,
        principal: Principal,
        entity: str,
        field: str | None,
        unknown: frozenset[str],
        now: float,
        entities: Entities,
    ) -> None:
        settings = principal.engine.settings
        self._principal = principal
        self._entity = entity
        self._declared = declared = settings.entities[entity]
        self._field = field
        self._unknown = unknown
        self._now = now
        self._action = principal.engine.row_action(
            FIELD_VIEW if field else ROW_VIEW, entity, unknown
        )
        self._entities = entities.spelt(self._action.spellings)
        self._followed: list[str] = []
        self._parents: list[str] = []
        self.loads_entities = False
        if settings.loadable:
            sliced, types = principal.slice(self._action), declared.attributes
            is_whole = RESOURCE.path in sliced.followed
            self._followed = [
                name
                for name, one in types.items()
                if one.name in settings.loadable and not one.many
                if ("resource", name) in sliced.followed
                or (is_whole and name in sliced.attribute_names)
            ]
            parents = declared.parents if is_whole else ()
            self._parents = [name for name in parents if entities.is_below(types[name].name, None)]
            literals = settings.loadable & sliced.followed_types
            self.loads_entities = bool(self._followed or self._parents or literals)
        # Nothing here refers back to self: in a cycle, all this would wait for a full collection.
        self._related: dict[Names, Related] = {}
        self._tests: dict[Names, Test | None] = {}

    @property
    def allows(self) -> Test:
        """For rows that fit their declaration."""
        if self.loads_entities:
            return self._allows_with_related
        return self._test or self._cedar_allows

    @property
    def uses_cedar(self) -> bool:
        return not (self.loads_entities or self._test)

    def spelt(self, rows: list[Any]) -> list[Any]:
        """The rows with their ids and attributes as the policies' literals are spelt."""
        attributes = self._declared.attributes
        for name, forms in self._action.spellings.of_fields(self._entity, self._declared).items():
            type_ = attributes[name].name if name in attributes else self._entity
            rows = respelt_rows(rows, name, forms, partial(self._entities.note_written, type_))
        return rows

    def wanted(self, rows: Iterable[Row]) -> Iterator[Entity]:
        for names in set(map(self._names, rows)) if self.loads_entities else ():
            yield from self._related_to(names).wanted()

    def doubts(self, row: Row) -> list[str]:
        return self._related_to(self._names(row)).doubts if self.loads_entities else []

    def ask_cedar(self, row: Row) -> Response:
        """Each row gets its own store: two may share an id, and must not see each other."""
        declared, principal = self._declared, self._principal
        resource = Entity(self._entity, str(row[declared.id]))
        parents = entities_in(row, ((name, declared.attributes[name]) for name in declared.parents))
        stored = {
            "uid": uid(resource),
            "attrs": {
                name: to_json(converter(type_.name, many=type_.many)(row[name]))
                for name, type_ in declared.attributes.items()
                if row.get(name) is not None
            },
            "parents": [uid(parent) for parent in parents if parent != resource],
        }
        context = {name: to_json(value) for (_, name), value in self._context.items()}
        named = entities_in(row, (one for one in declared.attributes.items() if one[1].is_entity))
        if not self.loads_entities:
            store = principal.store(self._action, [resource, *named], [stored])
            return principal.ask(self._action, resource, context, store)
        read = (related := self._related_to(self._names(row))).read
        more = [stored, *read.for_cedar(but=resource)]
        store = principal.store(self._action, [resource, *named, *read.named()], more)
        return related.ask(resource, context, store)

    @cached_property
    def _context(self) -> dict[Path, Value]:
        context = {"scopes": self._principal.caller.scopes, "now": Datetime(int(self._now * 1000))}
        field = {"field": self._field} if self._field else {}
        return {("context", name): value for name, value in (context | field).items()}

    @cached_property
    def _facts(self) -> Facts:
        return self._principal.facts(self._action, self._context, step_up=False)

    @cached_property
    def _test(self) -> Test | None:
        principal, key = self._principal, (self._action, self._field, "compiled")
        memory = principal.memory(self._action)
        if (test := memory.get(key)) is None:
            plan = partial(plan_now, principal, self._entity, self._field, self._now, self._unknown)
            test = self._compiled(plan)
            # Only the caller and the policies go into it, unless they ask for the time.
            if test and "now" not in principal.slice(self._action).context:
                remember(memory, key, test)
        return test

    def _compiled(self, plan: Callable[[], Plan]) -> Test | None:
        if self._principal.engine.settings.row_filter == "compiled":
            with suppress(UnsupportedError):
                return compile_plan(plan(), self._declared)
        return None

    def _allows_with_related(self, row: Row) -> bool:
        if (names := self._names(row)) not in self._tests:
            self._tests[names] = self._compiled(lambda: self._related_to(names).plan)
        return (self._tests[names] or self._cedar_allows)(row)

    def _cedar_allows(self, row: Row) -> bool:
        return self.ask_cedar(row).allowed

    def _names(self, row: Row) -> Names:
        """Rows that name the same entities share one folding of the policies."""
        parents = entities_in(
            row, ((name, self._declared.attributes[name]) for name in self._parents)
        )
        return tuple(map(row.get, self._followed)), tuple(parents)

    def _related_to(self, names: Names) -> Related:
        if names not in self._related:
            values = dict(self._facts.values)
            for name, id_ in zip(self._followed, names[0], strict=True):
                type_ = self._declared.attributes[name].name
                values["resource", name] = ABSENT if id_ is None else Entity(type_, str(id_))
            facts = self._facts._replace(values=values, row_parents=names[1])
            self._related[names] = Related(self._principal, self._action, facts, self._entities)
        return self._related[names]
