"""Whether one row, or one of its guarded fields, may be seen: by compiled policies, or by Cedar."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from itertools import islice
from typing import Any

from relayauth.access.principal import Principal
from relayauth.access.related import CallerFacts, Related
from relayauth.core.cedar import Query, Response, Stored, ask_cedar
from relayauth.core.expression import RESOURCE, Path
from relayauth.core.request import Reading
from relayauth.core.unknowns import NO_OPEN_TESTS
from relayauth.core.values import Entity, Value
from relayauth.policy.action import Action
from relayauth.policy.cedar.context import common_context
from relayauth.policy.compiled.expressions import OnlyCedarError
from relayauth.policy.compiled.rows import ANY_ROW, Predicate, bind_all, row_as_entity
from relayauth.policy.operation import FIELD_VIEW, ROW_VIEW
from relayauth.policy.plans.entities import ABSENT, UNKNOWN, Entities
from relayauth.policy.plans.fold import Facts
from relayauth.policy.plans.plan import Plan
from relayauth.policy.plans.row_fields import Row, entities_in
from relayauth.policy.results.attributes import entity_of, respelt_rows, with_bare_users_unknown

NO_UNKNOWNS = frozenset[str]()

Names = tuple[tuple[object, ...], tuple[Entity, ...]]
"""What a row names that may have to be loaded: the values of some attributes, and parents."""


def unknown_in(row: Row) -> frozenset[str]:
    return getattr(row, "unknown", NO_UNKNOWNS)


def plan_now(principal: Principal, entity: str, now: float) -> Plan:
    """The Plan of `row:view`, with the time filled in."""
    return principal.row_plan(entity).given(Facts(values=principal.known_at(now)))


class RowTest:
    """Tests whether a caller may see the rows of one type in one result, or one field of them.

    `unknown` are the attributes that those rows lack.
    """

    def __init__(
        self,
        principal: Principal,
        entity: str,
        field: str | None,
        unknown: frozenset[str],
        now: float,
        entities: Entities,
        ceiling: Action | None = None,
    ) -> None:
        """With `ceiling`, that action is tested in place of the caller's own."""
        settings = principal.engine.settings
        self.entity = entity
        self._declared = declared = settings.entities[entity]
        self._action = action = ceiling or principal.row_action(
            FIELD_VIEW if field else ROW_VIEW, entity, unknown
        )
        self._caller = CallerFacts(principal, action)
        self._needs = needs = principal.needs(action)
        self._context = common_context(settings, principal.caller, now, needs.sliced.context_keys)
        self._context["scopes"] = principal.caller.scopes
        if field:
            self._context["field"] = field
        self._entities = entities.spelt(action.spellings, principal.bare_subjects)
        self._bare_subjects = principal.bare_subjects
        self._followed: list[str] = []
        self._parents: list[str] = []
        self.loads_entities = False
        if settings.loadable:
            types, is_whole = declared.attributes, RESOURCE.path in needs.followed
            self._followed = [
                name
                for name, type_ in types.items()
                if type_.name in settings.loadable and not type_.many
                if ("resource", name) in needs.followed
                or (is_whole and name in needs.sliced.attribute_names)
            ]
            parents = declared.parents if is_whole else ()
            self._parents = [name for name in parents if entities.is_below(types[name].name, None)]
            literals = settings.loadable & needs.followed_types
            self.loads_entities = bool(self._followed or self._parents or literals)
        self._ceilings = [
            RowTest(principal, entity, field, unknown, now, entities, shared_forbids)
            for shared_forbids in action.ceilings
        ]
        # Nothing here refers back to self: in a cycle, all this would wait for a full collection.
        self._related: dict[Names, Related] = {}
        self._tests: dict[Names, Predicate | None] = {}

    @property
    def allows(self) -> Predicate:
        """The function that says whether a row is allowed. The row must fit its declaration."""
        return self._allows_under_ceilings if self._ceilings else self._own_policies_allow

    @property
    def _own_policies_allow(self) -> Predicate:
        if self.loads_entities:
            return self._allows_with_related
        return self._test or self._cedar_allows

    @property
    def uses_cedar(self) -> bool:
        return not (self.loads_entities or self._test)

    @property
    def attributes_read(self) -> set[str]:
        """The attributes of a row that these policies can read, or reach its ancestors by."""
        read = self._declared.attributes.keys() & self._needs.sliced.attribute_names
        if RESOURCE.path in self._needs.followed:
            read.update(self._declared.parents)
        return read.union(*(ceiling.attributes_read for ceiling in self._ceilings))

    def related_reads(self, most: int) -> list[Entities]:
        """What has been read of related entities, for so many different rows at most."""
        own = [related.read for related in islice(self._related.values(), most)]
        return own + [read for ceiling in self._ceilings for read in ceiling.related_reads(most)]

    def spelt(self, rows: list[Any]) -> list[Any]:
        """The rows with their ids and attributes as the policies' literals are spelt."""
        attributes = self._declared.attributes
        for name, forms in self._action.spellings.of_fields(self.entity, self._declared).items():
            type_ = attributes[name].name if name in attributes else self.entity
            rows = respelt_rows(rows, name, forms, partial(self._entities.note_written, type_))
        for name in (name for name in attributes if attributes[name].name == "User"):
            rows = with_bare_users_unknown(rows, name, self._bare_subjects)
        return rows

    def from_their_source(self, rows: list[Any]) -> list[Any]:
        """Fill in rows that hold only an id with the attributes that their source has given.

        A row whose entity does not exist is left out. A row with no sound id stays, to be reported.
        """
        found, entities = [], self._entities
        for row in rows:
            entity = entity_of(self.entity, self._declared, row)
            if entity and not entities.exists(entity):
                continue
            found.append(row)
            if entity and isinstance(stored := entities.rows[entity], dict):
                names = self._declared.attributes
                row.unknown |= {
                    name for name in names if entities.attribute(entity, name) is UNKNOWN
                }
                row.update({name: stored[name] for name in names if name not in row.unknown})
        return found

    def wanted(self, rows: Sequence[Row]) -> Iterator[Entity]:
        for names in set(map(self._names, rows)) if self.loads_entities else ():
            yield from self._related_to(names).wanted()
        for ceiling in self._ceilings:
            yield from ceiling.wanted(rows)

    def doubts(self, row: Row) -> list[str]:
        return self._related_to(self._names(row)).doubts if self.loads_entities else []

    def ask_cedar(self, row: Row) -> Response:
        refusals = (ceiling.ask_cedar(ceiling.without_guesses(row)) for ceiling in self._ceilings)
        own = self._ask_cedar(row)
        return next(
            (response for response in refusals if own.allowed and not response.allowed), own
        )

    def without_guesses(self, row: Row) -> Row:
        """The row, with each attribute that these policies take for plain text as it came."""
        respelt = self._action.spellings.of_fields(self.entity, self._declared)
        written = getattr(row, "written", {})
        return {**row, **{name: written[name] for name in written.keys() - respelt.keys()}}

    def _allows_under_ceilings(self, row: Row) -> bool:
        return self._own_policies_allow(row) and all(
            ceiling.allows(ceiling.without_guesses(row)) for ceiling in self._ceilings
        )

    def _ask_cedar(self, row: Row) -> Response:
        """Ask Cedar about one row.

        Each row gets its own query: two may share an id, and must not see each other.
        """
        related = self._related_to(self._names(row)) if self.loads_entities else None
        names = self._needs.sliced.attribute_names
        resource, stored = row_as_entity(self.entity, self._declared, row, names)
        (response,) = ask_cedar(self._query(related, resource, stored))
        return related.without_assumed(response) if related else response

    def _query(self, related: Related | None, resource: Entity, row: Stored | None) -> Query:
        entities = related.read.for_cedar() if related else {}
        if row:
            entities[resource] = row
        resources = {resource: related.open_tests if related else NO_OPEN_TESTS}
        reading = Reading(self._caller.user, resources, self._context, entities)
        return self._action.covering.query(reading, {})

    @cached_property
    def _test(self) -> Predicate | None:
        return self._compiled(None)

    def _compiled(self, related: Related | None) -> Predicate | None:
        """The policies as a compiled test, or None if Cedar is to be asked about each row."""
        if self._action.settings.row_filter == "compiled":
            query = self._query(related, ANY_ROW, None)
            ((_, sliced),) = query.resources
            with suppress(OnlyCedarError):
                return bind_all(list(map(self._action.compiled_for_rows, sliced.policies)), query)
        return None

    def _allows_with_related(self, row: Row) -> bool:
        if (names := self._names(row)) not in self._tests:
            self._tests[names] = self._compiled(self._related_to(names))
        return (self._tests[names] or self._cedar_allows)(row)

    def _cedar_allows(self, row: Row) -> bool:
        return self._ask_cedar(row).allowed

    def _names(self, row: Row) -> Names:
        """What a row names that may have to be loaded.

        Rows that name the same entities share one folding of the policies.
        """
        attributes = self._declared.attributes
        parents = entities_in(row, ((name, attributes[name]) for name in self._parents))
        return tuple(map(row.get, self._followed)), tuple(parents)

    def _related_to(self, names: Names) -> Related:
        if names not in self._related:
            ids, parents = names
            values: dict[Path, Value] = {
                ("context", key): value for key, value in self._context.items()
            }
            for name, id_ in zip(self._followed, ids, strict=True):
                type_ = self._declared.attributes[name].name
                values["resource", name] = ABSENT if id_ is None else Entity(type_, str(id_))
            self._related[names] = Related(
                self._caller, self._needs, values, self._entities, parents
            )
        return self._related[names]
