"""What the rows that a caller was given add to the histories of `row:view`."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from relayauth.access.history.additions import addition_of, found_in_result, together, unsettled
from relayauth.access.history.keys import owner_of, series_of
from relayauth.access.history.of_a_call import CONDITION_UNSETTLED
from relayauth.access.history.series import Addition, Series, SeriesOwner
from relayauth.access.principal import Principal
from relayauth.access.row_tests import RowTest, unknown_in
from relayauth.access.rows import GivenRow
from relayauth.config.history import History
from relayauth.config.limits import NAMED_ENTITIES
from relayauth.config.model import EntityType
from relayauth.core.values import Entity, UnfitError
from relayauth.policy.plans.entities import Entities


class RowAdditions:
    """Works out what the rows of one result add to one history.

    Load the entities that `wanted` gives, and then call `by_series`.
    """

    def __init__(
        self,
        principal: Principal,
        name: str,
        rows: Sequence[GivenRow],
        now: float,
        entities: Entities,
    ) -> None:
        self.owner: SeriesOwner = owner_of(principal, name)
        self._principal = principal
        self._name = name
        self._rows: dict[tuple[str, frozenset[str]], list[GivenRow]] = defaultdict(list)
        for row in rows:
            self._rows[row.entity, unknown_in(row.judged)].append(row)
        engine, tenant = principal.engine, principal.caller.tenant
        self._tests: dict[tuple[str, frozenset[str]], list[RowTest]] = {}
        """Two tests for each kind of row: that the condition surely holds, and that it surely
        fails."""
        for entity, unknown in self._rows:
            actions = (
                engine.row_condition(policy, entity, unknown).of(tenant)
                for policy in engine.histories.conditions.get(name, ())
            )
            self._tests[entity, unknown] = [
                RowTest(principal, entity, None, unknown, now, entities, action)
                for action in actions
            ]

    def wanted(self) -> Iterator[Entity]:
        for kind, tests in self._tests.items():
            for test in tests:
                yield from test.wanted([row.judged for row in self._rows[kind]])

    def by_series(self, sign_in: str | None) -> dict[Series, Addition]:
        """What the rows add to each series.

        Raises UnfitError if it is not known under which keys the rows belong.
        """
        entities, definition = self._principal.engine.settings.entities, self.owner.definition
        by_resource: dict[Entity | None, list[Addition]] = defaultdict(list)
        for row, addition in self._counted():
            id_ = str(row.judged[entities[row.entity].id])
            is_apart = "resource" in definition.per
            by_resource[Entity(row.entity, id_) if is_apart else None].append(addition)
        if len(by_resource) > NAMED_ENTITIES:
            raise UnfitError(f"one result had over {NAMED_ENTITIES:,} keys")
        found: dict[Series, list[Addition]] = defaultdict(list)
        for resource, additions in by_resource.items():
            resources = [resource] if resource else []
            (series,) = series_of(self._principal, self._name, sign_in, resources, {})
            found[series] += additions
        return {series: together(additions) for series, additions in found.items()}

    def _counted(self) -> Iterator[tuple[GivenRow, Addition]]:
        entities, definition = self._principal.engine.settings.entities, self.owner.definition
        for kind, rows in self._rows.items():
            holds, fails = [test.allows for test in self._tests[kind]] or (None, None)
            for row in rows:
                if holds is None or holds(row.judged):
                    yield row, _addition(definition, entities[row.entity], row)
                elif not (fails and fails(row.judged)):
                    yield row, CONDITION_UNSETTLED


def _addition(definition: History, entity: EntityType, row: GivenRow) -> Addition:
    if not (path := definition.result_path):
        return Addition(1)
    try:
        return addition_of(definition, _found_in(entity, row, path))
    except UnfitError as error:
        return unsettled(definition, error)


def _found_in(entity: EntityType, row: GivenRow, path: tuple[str, ...]) -> list[Any]:
    """The values at a path in a row that the caller was given.

    An attribute is taken as policies had it, whatever its key. A removed field adds nothing.
    """
    name = ".".join(path)
    if name in row.removed or path[0] in row.removed:
        return []
    if name != entity.id and name not in entity.attributes:
        return found_in_result(row.sent, path, row.layout)
    if name in unknown_in(row.judged):
        raise UnfitError("is unknown")
    return found_in_result(row.judged.get(name), (), row.layout)
