"""Calls and rows that the audit log has, decided again from what their lines recorded."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple

from pydantic import BaseModel, Field

from relayauth.access import layers
from relayauth.access.decide import decide
from relayauth.access.decision import HIDDEN, Decision
from relayauth.access.history.call_history import CallHistory, Judge
from relayauth.access.history.recalled import Recalled
from relayauth.access.loader import Loader
from relayauth.access.naming import resources_named
from relayauth.access.principal import Principal
from relayauth.access.reading import JsonArguments
from relayauth.access.row_tests import RowTest
from relayauth.caller import Caller
from relayauth.config.fields import closure
from relayauth.config.settings import Settings
from relayauth.core.expression import RESOURCE
from relayauth.core.values import Entity, UnfitError
from relayauth.policy.action import Action
from relayauth.policy.cedar.shapes import values_at
from relayauth.policy.operation import FIELD_VIEW, ROW_VIEW
from relayauth.policy.plans.entities import ABSENT_ROW, UNREAD, Found, Missing
from relayauth.policy.plans.row_fields import Row
from relayauth.policy.results.attributes import sound_rows
from relayauth.review.callers import as_attributes
from relayauth.review.memory import MemoryWindows
from relayauth.review.project import Project

_Scalar = bool | int | float | str
_NOT_LOGGED = Missing("the audit line does not have it")


class _Claims(BaseModel):
    roles: tuple[str, ...]
    groups: tuple[str, ...] | None
    entitlements: dict[str, dict[str, frozenset[str]]]
    attributes: dict[str, _Scalar | list[_Scalar] | None]
    resources: tuple[str, ...] | None
    incomplete: frozenset[str] = frozenset()
    direct_groups: frozenset[str] | None = None


class _Token(BaseModel):
    actors: tuple[str, ...] = ()
    auth_time: float | None = Field(default=None, ge=0, le=253_402_300_799)
    acr: str | None = None
    amr: frozenset[str] | None = None


class RecordedCaller(BaseModel):
    """The caller's identity and claims, parsed from an audit line."""

    time: datetime
    tenant: str
    subject: str
    subject_name: str | None = None
    client: str | None
    scopes: tuple[str, ...]
    principal: _Claims
    token: _Token = _Token()
    cut: dict[str, str] = {}
    """The fields that the line has only in a short form, since their parts were not found."""

    def as_recorded(self) -> Caller:
        held = self.principal
        return Caller(
            tenant=self.tenant,
            subject=self.subject,
            client=self.client,
            roles=frozenset(held.roles),
            groups=frozenset(held.groups or ()),
            groups_known=held.groups is not None and "groups" not in held.incomplete,
            scopes=frozenset(self.scopes),
            entitlements=held.entitlements,
            attributes=as_attributes(held.attributes),
            resources=held.resources,
            incomplete=held.incomplete,
            direct_groups=held.direct_groups,
            **self.token.model_dump(),
        )

    def claimed(self, settings: Settings) -> Caller:
        """Return the caller without the roles and scopes that their others imply.

        A line has all that was in force. Another config may imply different ones.
        """
        implied_roles, scopes = settings.principal.roles, settings.scopes
        return replace(
            self.as_recorded(),
            roles=_roots(self.principal.roles, lambda role: closure([role], implied_roles)),
            scopes=_roots(self.scopes, lambda scope: scopes.in_force([scope], None, bound=True)),
        )


def _roots(names: Iterable[str], implied: Callable[[str], frozenset[str]]) -> frozenset[str]:
    below = {name: implied(name) for name in names}
    return frozenset(
        name
        for name, own in below.items()
        if not any(name in theirs and other not in own for other, theirs in below.items())
    )


class RecordedCall(RecordedCaller):
    """A `call` or `decision` line, parsed into the facts that are needed to decide it again."""

    tool: str
    input: dict[str, Any] | None = None
    """None if the call never came to be judged, as when its tool was hidden."""
    entities: dict[str, dict[str, dict[str, Any] | None]] = {}
    history: dict[str, int | str | list[str] | None] = {}
    confirmed: bool = False
    approvals: int = 0
    derived_scopes: tuple[tuple[str, ...], ...] = ()
    requester: str | None = None
    """Of an answer to a request for approval: the subject whose call it was about."""


class RecordedRows(RecordedCaller):
    """A `result` line that names rows."""

    tool: str
    rows: dict[str, list[str]]
    row_attributes: dict[str, dict[str, list[Any]]] = {}
    entities: dict[str, dict[str, dict[str, Any] | None]] = {}


class _LoggedEntities:
    """Serves entities from an audit line, in place of their sources.

    The line has only the values that policies read at the time.
    """

    def __init__(self, project: Project, logged: Mapping[str, Mapping[str, Row | None]]) -> None:
        self._spellings = project.engine.spellings
        self._logged = logged
        self.lacks_some = False

    async def fetch(self, entity: str, ids: list[str], fresh: bool) -> Found:
        rows, found = self._logged.get(entity, {}), Found()
        for id_ in ids:
            spelt = id_ if id_ in rows else self._spellings.id(entity, id_)
            if spelt in rows:
                found[id_] = ABSENT_ROW if (row := rows[spelt]) is None else row
            else:
                found[id_], self.lacks_some = _NOT_LOGGED, True
        return found


class DecidedAgain(NamedTuple):
    decision: Decision
    is_sure: bool
    """False if the policies asked for an entity or an attribute that the line does not have.

    That was then taken as unknown, and went against the caller.
    """


async def decide_again(
    project: Project,
    principal: Principal,
    call: RecordedCall,
    history: Recalled,
    judge: Judge = decide,
) -> DecidedAgain:
    """Decide a recorded call again, with the time, arguments and entities of its line.

    For a line with no arguments, the answer says only whether the tool is shown.
    """
    operation = project.operations.get(call.tool)
    if call.input is None:
        if operation and layers.sees(principal, operation):
            shown = "the tool is shown; the log has no arguments to judge"
            return DecidedAgain(Decision("allow", message=shown), True)
        return DecidedAgain(HIDDEN, True)
    arguments = JsonArguments(
        call.input, call.derived_scopes, call.confirmed, call.approvals, call.requester
    )

    async def validated() -> JsonArguments:
        return arguments

    entities = _LoggedEntities(project, call.entities)
    loader, now = Loader(project.settings, entities.fetch), call.time.timestamp()
    replayed = CallHistory(MemoryWindows(), None, "asks", history)
    decision, _ = await layers.call(principal, operation, validated, now, loader, judge, replayed)
    lacks_a_value = any(doubt.endswith(UNREAD) for doubt in decision.evidence.doubts)
    return DecidedAgain(decision, not (entities.lacks_some or lacks_a_value))


def has_several_keys(action: Action, history: str, arguments: dict[str, Any]) -> bool:
    """Whether a call read a history under more than one key, as one with two resources may.

    Such a call was judged on the value under each key, and its line has only one of them.
    """
    definition = action.settings.history[history]
    paths = (action.effects.arguments[history, name].path for name in definition.key_arguments)
    try:
        if "resource" in definition.per and len(resources_named(action, arguments)) > 1:
            return True
        return any(len(values_at(arguments, path)) > 1 for path in paths)
    except UnfitError:  # the call has no key at all
        return False


class JudgedRow(NamedTuple):
    entity: Entity
    field: str | None
    """A guarded field of the row, or None for the row itself."""
    test: RowTest
    row: Row
    has_its_attributes: bool
    """Whether the line has each attribute of the row that the policies read."""

    @property
    def is_allowed(self) -> bool:
        return self.test.allows(self.row)

    @property
    def is_sure(self) -> bool:
        """Whether the line has every entity and attribute that the policies read for this row."""
        return self.has_its_attributes and not self.test.doubts(self.row)


async def judge_rows_again(
    project: Project, principal: Principal, result: RecordedRows
) -> list[JudgedRow] | None:
    """Return a JudgedRow for each row that a result names, and for each of its guarded fields.

    What the line lacks is unknown. The answer is None if the rows do not fit the config.
    """
    loader = Loader(project.settings, _LoggedEntities(project, result.entities).fetch)
    judged: list[JudgedRow] = []
    for entity, ids in result.rows.items():
        if (declared := project.settings.entities.get(entity)) is None:
            return None
        columns = {declared.id: ids, **result.row_attributes.get(entity, {})}
        if any(len(column) != len(ids) for column in columns.values()):
            return None
        rows = [
            dict(zip(columns, values, strict=True))
            for values in zip(*columns.values(), strict=True)
        ]
        logged = {name: type_ for name, type_ in declared.attributes.items() if name in columns}
        if sound_rows(entity, declared.model_copy(update={"attributes": logged}), rows)[1]:
            return None
        unknown, now = frozenset(declared.attributes.keys() - logged), result.time.timestamp()
        for field in (None, *declared.guarded):
            test = RowTest(principal, entity, field, unknown, now, loader.entities)
            if test.loads_entities:
                await loader.load(partial(test.wanted, rows))
            is_whole = unknown.isdisjoint(_attributes_read(principal, entity, field))
            judged += (
                JudgedRow(Entity(entity, id_), field, test, row, is_whole)
                for id_, row in zip(ids, rows, strict=True)
            )
    return judged


def _attributes_read(principal: Principal, entity: str, field: str | None) -> frozenset[str]:
    """Return the names of the row's attributes that the policies read.

    The policies are taken as written, before the worst is assumed of any attribute.
    """
    needs = principal.needs(principal.row_action(FIELD_VIEW if field else ROW_VIEW, entity))
    parents = principal.engine.settings.entities[entity].parents
    return needs.sliced.attribute_names.union(parents if RESOURCE.path in needs.followed else ())
