"""The current caller's row policies as a SQLAlchemy condition."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from relayauth.access.row_tests import plan_now
from relayauth.config.settings import Settings
from relayauth.errors import RelayAuthError, did_you_mean, require_extra
from relayauth.guard.request import current_request
from relayauth.policy.cedar.schema import row_types
from relayauth.policy.operation import ROW_VIEW

if TYPE_CHECKING:
    from sqlalchemy import ColumnElement

__all__ = ["InexactConditionError", "RowCondition", "row_condition"]

require_extra("sql", "sqlalchemy", "relayauth.sql")


class InexactConditionError(RelayAuthError):
    """An exact condition was required, and there is none. The message says why."""


@dataclass(frozen=True)
class RowCondition:
    """A SQL condition that selects the rows which the current caller may see."""

    clause: "ColumnElement[bool]"
    """The condition, for `.where(...)`. It holds for every row that the caller may see."""
    exact: bool
    """Whether the clause holds for no other row, so that counts are right and pages are full."""


def row_condition(
    entity: str,
    table: Any,
    *,
    columns: Mapping[str, Any] | None = None,
    related: Mapping[str, Any] | None = None,
    require_exact: bool = False,
) -> RowCondition:
    """The rows of `table`, a table or a mapped class, that the caller may see as `entity`.

    `related` gives the table of each entity type that policies look into, as `{"Team": Team}`.
    It must be in the same database, and hold the rows that the type's source gives.

    Attributes are matched to the columns of the same name, or to those that `columns` gives, as
    `{"app": Rule.application, "Team.parent": Team.parent_id}`.

    What SQL cannot say exactly makes the condition wider, and the tool's `rows` filter removes
    the surplus. With `require_exact`, it raises InexactConditionError instead.
    """
    from relayauth.policy.plans.sql.tables import Database
    from relayauth.policy.plans.sql.translation import translate

    request = current_request()
    request.inner_requests += 1  # so a cache gives the tool's result to no other caller
    principal = request.principal
    settings, columns, related = principal.engine.settings, columns or {}, related or {}
    _check_names(settings, entity, columns, related)
    tables = {name: _related_columns(settings, name, related[name], columns) for name in related}
    own = {name: columns.get(name, _column(table, name)) for name in _fields(settings, entity)}
    database = Database(settings, principal.caller.tenant, principal.bare_subjects, tables)
    action = principal.row_action(ROW_VIEW, entity)
    plan = plan_now(principal, entity, request.clock())
    found = translate(plan, own, database, action.spellings)
    reasons = list(found.reasons)
    if action.ceilings:
        reasons.append("the tenant's policies change how a value is spelt")
    if entity not in row_types(settings):
        reasons.append(f"no tool has it under `rows`, so no policy was checked against {entity}")
    if reasons and require_exact:
        raise InexactConditionError(f"no SQL condition on {entity} is exact: {'; '.join(reasons)}")
    return RowCondition(found.clause, not reasons)


def _fields(settings: Settings, entity: str) -> tuple[str, ...]:
    declared = settings.entities[entity]
    return declared.id, *declared.attributes


def _column(table: Any, name: str) -> Any:
    return table.c.get(name) if hasattr(table, "c") else getattr(table, name, None)


def _related_columns(
    settings: Settings, entity: str, table: Any, columns: Mapping[str, Any]
) -> dict[str, Any]:
    """The column for each field of a related entity type, as far as its table has one.

    Unless `columns` gives another, the column has the name that the type's source knows it by.
    """
    from relayauth.policy.plans.sql.fields import as_column

    source, found = settings.entities[entity].source, {}
    for name in _fields(settings, entity):
        stored_as = source.columns.get(name, name) if source else name
        given = columns.get(f"{entity}.{name}", _column(table, stored_as))
        if (column := as_column(given)) is not None:
            found[name] = column
    if (id_field := settings.entities[entity].id) not in found:
        raise RelayAuthError(f'the table of {entity} in related has no column for "{id_field}"')
    return found


def _check_names(
    settings: Settings, entity: str, columns: Mapping[str, Any], related: Mapping[str, Any]
) -> None:
    for name in (entity, *related):
        if name not in settings.entities:
            hint = did_you_mean(name, settings.entities)
            raise RelayAuthError(f'"{name}" is not declared under entities{hint}')
    for name in related:
        if settings.entities[name].source is None:
            raise RelayAuthError(f"{name} has no source, so no policy can look into its table")
    for key in sorted(columns.keys() - _fields(settings, entity)):
        owner, _, name = key.partition(".")
        if owner not in related:
            owner, name = entity, key
        if name not in (names := _fields(settings, owner)):
            raise RelayAuthError(f'{owner} has no attribute "{name}"{did_you_mean(name, names)}')
