"""The condition of a Plan as a WHERE clause, and the reasons why that is not exact."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from relayauth.core.expression import (
    FALSE,
    And,
    Connective,
    Const,
    Expr,
    Following,
    If,
    In,
    Not,
    Or,
    single_tests,
    subject_of,
    walk,
)
from relayauth.policy.plans.fold import may_fail
from relayauth.policy.plans.plan import Plan
from relayauth.policy.plans.row_fields import UnsupportedError
from relayauth.policy.plans.sql.comparisons import rows_where
from relayauth.policy.plans.sql.dialects import Clause, IsList, joined
from relayauth.policy.plans.sql.fields import Reader, as_column, required_tests
from relayauth.policy.plans.sql.operands import Operands
from relayauth.policy.plans.sql.tables import Database
from relayauth.policy.spelling.spellings import AS_WRITTEN, Spellings

_NO_SQL = "a policy has a test that SQL cannot say, such as arithmetic or one of an IP address"
_UNKNOWN_CHOICE = "an `if` chooses by something that may be unknown"


@dataclass(frozen=True)
class Translation:
    """A Plan as a WHERE clause, with the reasons why that is not exact."""

    clause: Clause
    reasons: tuple[str, ...]
    """Why the clause may hold for rows that are not allowed. No reason holds a value."""

    @property
    def exact(self) -> bool:
        """Whether the clause holds only for allowed rows, given values of the declared types."""
        return not self.reasons


def translate(
    plan: Plan,
    columns: Mapping[str, Any],
    database: Database,
    spellings: Spellings | None = None,
    reader: Reader | None = None,
) -> Translation:
    """The Plan as a WHERE clause. `columns` has the column of each of the row's own fields."""
    if plan.condition == FALSE:
        return Translation(sa.false(), ())
    spellings = spellings or (plan.entities.spellings if plan.entities else AS_WRITTEN)
    usable = {name: given for name, given in columns.items() if as_column(given) is not None}
    operands = Operands(plan.resource_type, usable, database, spellings, reader or Reader())
    translator = _Translator(operands)
    clause = sa.and_(translator.where(plan.condition, True), *translator.whole_rows())
    translator.look_for_failures(plan)
    return Translation(clause, tuple(dict.fromkeys(translator.reasons)))


class _Translator:
    """Turns a condition into SQL, and collects the reasons why the result is not exact."""

    def __init__(self, operands: Operands) -> None:
        self._operands = operands
        self._tried: set[Expr] = set()
        self.reasons = operands.reasons

    def where(self, expr: Expr, wanted: bool) -> Clause:
        """Rows for which the expression is surely `wanted`.

        Negation is pushed down to the tests, so an unknown is neither true nor false, and a test
        that cannot be translated can always be replaced by true.
        """
        match expr:
            case Const(value):
                return sa.true() if value is wanted else sa.false()
            case Not(inner):
                return self.where(inner, not wanted)
            case And(operands) | Or(operands):
                parts = [self.where(operand, wanted) for operand in operands]
                return joined(sa.and_ if isinstance(expr, And) is wanted else sa.or_, parts)
            case If(test, then, otherwise):
                chosen, passed_over = self._choice(test)
                return sa.or_(
                    sa.and_(chosen, self.where(then, wanted)),
                    sa.and_(passed_over, self.where(otherwise, wanted)),
                )
        self._tried.add(expr)
        try:
            return rows_where(self._operands, expr, wanted)
        except UnsupportedError as error:
            self.reasons.append(str(error) or _NO_SQL)
            return sa.true()

    def _choice(self, test: Expr) -> tuple[Clause, Clause]:
        """The clauses for where the test of an `if` is surely true, and for where surely false.

        The row filter gives up on an `if` whose test is partly unknown, where SQL may not.
        """
        before = self._operands.unknowable
        branches = self.where(test, True), self.where(test, False)
        while isinstance(test, Not):
            test = test.operand
        if self._operands.unknowable > before and isinstance(test, Connective | In):
            self.reasons.append(_UNKNOWN_CHOICE)
        return branches

    def whole_rows(self) -> list[Clause]:
        """The tests that a row has its id and all of its required attributes.

        The row filter drops a row that lacks a required attribute, so no count may have it.
        """
        entity, columns = self._operands.entity, self._operands.columns
        required = {
            name: declared for name, declared in entity.attributes.items() if not declared.optional
        }
        tests: list[Clause] = []
        for name in dict.fromkeys((entity.id, *required)):
            try:
                label = f"{self._operands.type}.{name}"
                present = required_tests(label, columns.get(name), columns.get(entity.id))
            except UnsupportedError as error:
                self.reasons.append(str(error))
                continue
            is_a_set = name in required and required[name].many
            is_json_list = is_a_set and isinstance(columns[name].type, sa.JSON)
            tests += [IsList(columns[name])] if is_json_list else present
        return tests

    def look_for_failures(self, plan: Plan) -> None:
        """Add a reason for each test that may fail in a way that the SQL does not show.

        An error in any policy denies, also in one that the condition has no need of.

        A test that can be translated cannot fail.
        """
        for residual in plan.residuals:
            for test in single_tests(residual.condition):
                if test not in self._tried and may_fail(test):
                    self.where(test, True)
        if self._operands.unknowable:
            # Folding has taken such a test apart, and the row filter judges it as a whole.
            nodes = (
                node for residual in plan.residuals for node in walk(residual.policy.condition)
            )
            if any(isinstance(n, Following) and isinstance(subject_of(n), If) for n in nodes):
                self.reasons.append(_UNKNOWN_CHOICE)
