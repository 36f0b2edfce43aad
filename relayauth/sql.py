"""The current caller's row policies as a SQLAlchemy condition."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from relayauth.access.row_tests import plan_now
from relayauth.errors import RelayAuthError, did_you_mean, require_extra
from relayauth.guard.request import current_request
from relayauth.policy.operation import ROW_VIEW

if TYPE_CHECKING:
    from sqlalchemy import ColumnElement

__all__ = ["RowCondition", "row_condition"]

require_extra("sql", "sqlalchemy", "relayauth.sql")


@dataclass(frozen=True)
class RowCondition:
    clause: "ColumnElement[bool]"
    """For `.where(...)`. It holds for every row that the caller may see."""
    exact: bool
    """Whether it holds for no other row, so that counts are right and pages are full."""


def row_condition(
    entity: str, table: Any, *, columns: Mapping[str, Any] | None = None
) -> RowCondition:
    """The rows of `table`, a table or a mapped class, that the caller may see as `entity`.

    Attributes are matched to the columns of the same name, or to those that `columns` gives.
    What SQL cannot say exactly makes the condition wider, and the tool's `rows` filter removes
    the surplus. So the tool still needs `rows` in the config.
    """
    from relayauth.policy.plans.sql import translate

    principal = current_request().principal
    entities = principal.engine.settings.entities
    if entity not in entities:
        raise RelayAuthError(
            f'"{entity}" is not declared under entities{did_you_mean(entity, entities)}'
        )
    declared = entities[entity]
    names = (declared.id, *declared.attributes)
    if unknown := sorted((columns or {}).keys() - names):
        raise RelayAuthError(
            f'{entity} has no attribute "{unknown[0]}"{did_you_mean(unknown[0], names)}'
        )
    own = getattr(table, "c", table)
    found = {
        name: own.get(name) if own is not table else getattr(table, name, None) for name in names
    }
    plan = plan_now(principal, entity, time.time())
    action = principal.row_action(ROW_VIEW, entity)
    clause, is_exact = translate(plan, declared, found | dict(columns or {}), action.spellings)
    return RowCondition(clause, is_exact and not action.ceilings)
