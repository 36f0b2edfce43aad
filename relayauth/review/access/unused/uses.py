"""What one audit line says that a caller was allowed, in a form that can be asked again."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol

from relayauth.access import layers
from relayauth.access.decide import predict
from relayauth.access.history.recalled import Recalled
from relayauth.access.principal import Principal
from relayauth.review.project import Project
from relayauth.review.recorded import (
    JudgedRow,
    RecordedCall,
    RecordedRows,
    decide_again,
    judge_rows_again,
)

Answer = Literal["allowed", "refused", "unsure"]
"""`unsure` is a refusal that rests on something which the line does not have."""
RowMark = tuple[str, str | None, str]


class Use(Protocol):
    async def answer(self, principal: Principal) -> Answer: ...

    def parts(self) -> Sequence["Use"]:
        """Split this use into smaller ones, such as single rows. It is allowed if they all are."""

    def texts(self) -> set[str]:
        """Return the line's values as text. An entitlement on one of these is tried first."""


@dataclass(frozen=True, slots=True)
class ListUse:
    """A list, or any other request that needs only the scopes of the gates."""

    is_of_tools: bool

    async def answer(self, principal: Principal) -> Answer:
        gate = layers.list_tools if self.is_of_tools else layers.connect
        return "allowed" if gate(principal).allowed else "refused"

    def parts(self) -> Sequence[Use]:
        return [self]

    def texts(self) -> set[str]:
        return set()


@dataclass(frozen=True, slots=True)
class AllowedCall:
    """A call, an AuthZEN decision, or an answer to a request for approval."""

    project: Project
    line: RecordedCall
    history: Recalled

    async def answer(self, principal: Principal) -> Answer:
        again = await decide_again(self.project, principal, self.line, self.history, predict)
        if again.decision.allowed:
            return "allowed"
        return "refused" if again.is_sure else "unsure"

    def parts(self) -> Sequence[Use]:
        return [self]

    def texts(self) -> set[str]:
        return set(_texts_in([self.line.input, self.line.entities]))


@dataclass(frozen=True, slots=True)
class GivenRows:
    """The rows of a result. `given` has the `mark_of` each row and field that was shown."""

    project: Project
    line: RecordedRows
    given: frozenset[RowMark]

    async def answer(self, principal: Principal) -> Answer:
        judged = await judge_rows_again(self.project, principal, self.line)
        assert judged is not None  # the same rows have been judged with all of the grants
        for row in judged:
            if not row.is_allowed and mark_of(row) in self.given:
                return "refused" if row.is_sure else "unsure"
        return "allowed"

    def parts(self) -> Sequence[Use]:
        parts = []
        for type_, ids in self.line.rows.items():
            columns = self.line.row_attributes.get(type_, {})
            for index, id_ in enumerate(ids):
                own = {name: [column[index]] for name, column in columns.items()}
                changes = {"rows": {type_: [id_]}, "row_attributes": {type_: own}}
                parts.append(replace(self, line=self.line.model_copy(update=changes)))
        return parts

    def texts(self) -> set[str]:
        return set(_texts_in([self.line.rows, self.line.row_attributes, self.line.entities]))


def mark_of(row: JudgedRow) -> RowMark:
    """Return a key that identifies a row, or one of its fields, within a result.

    It has the row's values, since two rows of a result may share an id.
    """
    return row.entity.type, row.field, repr(row.row)


def _texts_in(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        yield from value
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from _texts_in(item)
    else:
        yield str(value)
