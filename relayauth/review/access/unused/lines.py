"""Turning an audit line into a Use, or saying why it cannot be decided again."""

from collections.abc import Iterator
from typing import Any

from pydantic import ValidationError

from relayauth.access.history.recalled import Recalled
from relayauth.audit.reading import Event
from relayauth.config.approvals import APPROVE
from relayauth.config.limits import LOGGED_ROWS
from relayauth.core.values import UnfitError
from relayauth.policy.action import Action
from relayauth.policy.cedar.schema import row_types
from relayauth.policy.operation import FIELD_VIEW, ROW_VIEW
from relayauth.policy.results.layout import Layout
from relayauth.review.access.unused.holdings import Holding
from relayauth.review.access.unused.uses import AllowedCall, GivenRows, mark_of
from relayauth.review.project import Project
from relayauth.review.recorded import (
    JudgedRow,
    RecordedCall,
    RecordedRows,
    has_several_keys,
    judge_rows_again,
)

OLDER_FORMAT = "the line is of an older form, which lacks what was judged"
CUT = "the line was cut short, and its parts are not in these files"
MALFORMED = "the line does not have the form of an audit line"
NOT_LET_IN = "today's config does not let the caller's client in"
NO_SUCH_TOOL = "the server no longer has the tool"
SEVERAL_VERSIONS = "the tool has versions with different rules, and the line does not say which ran"
DENIED_TODAY = "today's policies do not allow what the line allowed"
LACKS_A_FACT = "the line lacks an entity, argument or history that today's policies read"
SEVERAL_KEYS = "the call was judged on a history under several keys, and the line has only one"
UNFIT_ROWS = "the line's rows do not fit today's config"
PAST_THE_BOUND = f"the result had more than the {LOGGED_ROWS:,} rows that a line names"


class UndecidableError(Exception):
    """The line cannot be decided again. The message says why."""


def action_in(event: Event) -> str:
    """Return the action that a line judged: its tool, or `approve:TOOL` for an approval."""
    tool = str(event.get("tool"))
    return APPROVE + tool if event["event"] == "approval" else tool


def row_actions(project: Project, tenant: str) -> list[Action]:
    """Return `row:view` for each type of row, and `field:view` for each with guarded fields."""
    settings, actions = project.settings, []
    for type_ in row_types(settings):
        names = (ROW_VIEW, FIELD_VIEW) if settings.entities[type_].guarded else (ROW_VIEW,)
        actions += [project.engine.row_actions(name, type_).of(tenant) for name in names]
    return actions


async def allowed_call(event: Event, holding: Holding) -> AllowedCall:
    """Turn the line of an allowed call into an AllowedCall that can be decided again.

    Raises UndecidableError unless today's policies allow it with all that was held.
    """
    project, name = holding.project, action_in(event)
    if name not in project.operations:
        raise UndecidableError(NO_SUCH_TOOL)
    try:
        line = RecordedCall.model_validate(
            event | {"tool": name, "principal": holding.line.principal}
        )
    except ValidationError:
        raise UndecidableError(MALFORMED) from None
    if line.input is None:
        raise UndecidableError(OLDER_FORMAT)
    action = project.action_for(line.tenant, name)
    is_of_today = event.get("policy_version") == project.engine.version
    if not is_of_today and _lacks_an_argument(holding, action, line.input):
        raise UndecidableError(LACKS_A_FACT)
    use = AllowedCall(project, line, _history(holding, action, line))
    if (answer := await use.answer(holding.principal)) != "allowed":
        raise UndecidableError(DENIED_TODAY if answer == "refused" else LACKS_A_FACT)
    return use


def _lacks_an_argument(holding: Holding, action: Action, logged: dict[str, Any]) -> bool:
    """Whether today's policies read an argument that the line does not have.

    Other policies had other arguments logged, so one that is missing may have been given.
    """
    for read in holding.principal.slice(action).reads:
        value: object = logged
        for step in read.path[2:] if read.path[:2] == ("context", "input") else ():
            if isinstance(value, dict) and step not in value:
                return True
            value = value[step] if isinstance(value, dict) else None
    return False


def _history(holding: Holding, action: Action, line: RecordedCall) -> Recalled:
    names = holding.principal.needs(action).history_names
    try:
        if not line.history.keys() >= set(names):
            raise UndecidableError(LACKS_A_FACT)
        if any(has_several_keys(action, name, line.input or {}) for name in names):
            raise UndecidableError(SEVERAL_KEYS)
        return holding.project.recalled({name: line.history[name] for name in names})
    except UnfitError:
        raise UndecidableError(LACKS_A_FACT) from None


async def given_rows(event: Event, holding: Holding) -> tuple[GivenRows, list[JudgedRow]]:
    """Turn a `result` line into GivenRows, and return that with each row's judgement.

    Raises UndecidableError unless today's policies give the rows with all that was held.
    """
    project = holding.project
    try:
        line = RecordedRows.model_validate(event | {"principal": holding.line.principal})
    except ValidationError:
        raise UndecidableError(MALFORMED) from None
    if (judged := await judge_rows_again(project, holding.principal, line)) is None:
        raise UndecidableError(UNFIT_ROWS)
    absent = set(_absent_fields(project, line.tool)) if "entity" not in event else set()
    judged = [row for row in judged if (row.entity.type, row.field) not in absent]
    given, withheld = set(), []
    for row in judged:
        if row.is_allowed:
            given.add(mark_of(row))
        elif row.field is None:
            raise UndecidableError(DENIED_TODAY if row.is_sure else LACKS_A_FACT)
        else:
            withheld.append(row)
    if event.get("policy_version") != project.engine.version and withheld:
        if len(withheld) > sum(count_in(event, key) for key in ("fields_removed", "fields_masked")):
            raise UndecidableError(DENIED_TODAY)
        if not all(row.is_sure for row in withheld):
            raise UndecidableError(LACKS_A_FACT)
    return GivenRows(project, line, frozenset(given)), judged


def count_in(event: Event, key: str) -> int:
    return value if isinstance(value := event.get(key), int) else 0


def _absent_fields(project: Project, tool: str) -> Iterator[tuple[str, str]]:
    """Yield the type and name of each guarded field that the tool's result cannot hold.

    A search hit, for example, may have no card number.
    """
    if (operation := project.operations.get(tool)) is None:
        return
    places = project.actions[tool].declared.rows
    for type_ in {place.entity for place in places}:
        layouts = [
            operation.output.rows_at(place.path) for place in places if place.entity == type_
        ]
        for field in project.settings.entities[type_].guarded:
            if not any(_may_hold(layout, field) for layout in layouts):
                yield type_, field


def _may_hold(layout: Layout, field: str) -> bool:
    if not layout.is_described or layout.computed_keys or layout.has_made_members:
        return True
    return any(
        layout.is_field(key, field.partition(".")[0])
        or layout.may_hold(key, field)
        or any(member.forms for member in layout.members(key))
        for key in layout.keys
    )


def has_unlike_versions(project: Project, tenant: str, name: str) -> bool:
    operations = (operation for (own, _), operation in project.variants.items() if own == name)
    actions = (project.engine.actions(operation).of(tenant) for operation in operations)
    rules = {
        (action.gate, frozenset(policy.as_written for policy in action.policies_of(tenant)))
        for action in actions
    }
    return len(rules) > 1
