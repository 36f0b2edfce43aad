"""Answers evaluations, alone and in batches. Each takes the steps of `access.layers.call`."""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from fastmcp.exceptions import AuthorizationError

from relayauth.access import layers
from relayauth.access.decide import predict
from relayauth.access.decision import Decision
from relayauth.access.history.call_history import CallHistory
from relayauth.access.loader import Loader
from relayauth.config.limits import JUDGED_VALUES, SUBJECT_TOKENS
from relayauth.core.values import Entity, UnfitError
from relayauth.decisions import actions
from relayauth.decisions.answers import EvaluationAnswer, record, reply
from relayauth.decisions.asker import Asker
from relayauth.decisions.messages import Batch, Evaluation, Json, Resource, read
from relayauth.decisions.subjects import RejectedSubject, ResolvedSubject, Subjects, is_token
from relayauth.decisions.together import Loading, SharedRows, in_chunks, load_in_step, together
from relayauth.guard.http.errors import HttpError
from relayauth.identity.claim_shapes import without_nulls
from relayauth.identity.token import VerifiedToken
from relayauth.policy.action import Action
from relayauth.policy.plans.entities import Found, Row
from relayauth.sources.rows import attributes_in

_STOPS_AT = {"deny_on_first_deny": False, "permit_on_first_permit": True}
_PARTS = ("subject", "action", "resource")


async def evaluation(asker: Asker, body: Any) -> Json:
    (answer,) = await evaluate(asker, Subjects(asker), [read(Evaluation, body)])
    record(asker, [answer])
    return reply(asker, answer)


async def evaluations(asker: Asker, body: Any) -> Json:
    batch = read(Batch, body)
    if not batch.evaluations:
        return await evaluation(asker, body)
    stop_at = _STOPS_AT.get((batch.options and batch.options.evaluations_semantic) or "")
    items, heaviest = _items(batch)
    subjects, replies = Subjects(asker), list[Json]()
    async for chunk in in_chunks(items, heaviest):
        questions = [parsed for parsed in chunk if isinstance(parsed, Evaluation)]
        answers, given, is_done = iter(await evaluate(asker, subjects, questions)), [], False
        for item in chunk:
            if isinstance(item, HttpError):
                error = {"status": item.status, "message": item.message}
                replies.append({"decision": False, "context": {"error": error}})
            else:
                given.append(answer := next(answers))
                replies.append(reply(asker, answer))
            if is_done := replies[-1]["decision"] is stop_at:
                break
        record(asker, given)
        if is_done:
            break
    return {"evaluations": replies}


def _items(batch: Batch) -> tuple[list[Evaluation | HttpError], int]:
    """Read a batch's items, and return them with the weight of the heaviest.

    Each item becomes an Evaluation with the batch's defaults filled in, or an HttpError that says
    what is wrong with it.
    """
    defaults = {name: part for name in _PARTS if (part := getattr(batch, name)) is not None}
    items: list[Evaluation | HttpError] = []
    total, heaviest = 0, 1
    for given in batch.evaluations or ():
        if isinstance(given, dict):
            given = defaults | {name: part for name, part in given.items() if part is not None}
        try:
            items.append(item := read(Evaluation, given))
        except HttpError as error:
            items.append(error)
            continue
        weight = item.weight
        total, heaviest = total + weight, max(heaviest, weight)
        if total > JUDGED_VALUES:
            limit = f"{JUDGED_VALUES:,} values, with a default counted each time that it is used"
            raise HttpError(413, f"The batch's properties are over the limit of {limit}")
    subjects = (parsed.subject for parsed in items if isinstance(parsed, Evaluation))
    if len({subject.id for subject in subjects if is_token(subject.type)}) > SUBJECT_TOKENS:
        raise HttpError(413, f"The batch is over the limit of {SUBJECT_TOKENS} different tokens")
    return items, heaviest


async def evaluate(
    asker: Asker, subjects: Subjects, questions: Sequence[Evaluation]
) -> list[EvaluationAnswer]:
    """Decide each question, and return the answers in order.

    This runs no tool, spends no limit and writes no decision to the audit log. Raises
    UnavailableError if something that a decision needs is down.
    """
    whom = await subjects.of([question.subject for question in questions])
    rows: dict[VerifiedToken, SharedRows] = {}
    steps: dict[int, EvaluationAnswer | _Pending] = {}
    of_tools: dict[int, Callable[[], Awaitable[EvaluationAnswer | _Pending]]] = {}
    for index, (question, who) in enumerate(zip(questions, whom, strict=True)):
        if isinstance(who, RejectedSubject):
            steps[index] = EvaluationAnswer(question, None, Decision("rejected", message=who.why))
            continue
        if (shared := rows.get(who.request.verified)) is None:
            shared = rows[who.request.verified] = _rows_for(asker, who)
        if question.action.name in asker.names.declared:
            steps[index] = await _prepare(asker, question, who, shared)
        else:  # a tool's provider, `auth=` check or validator may wait for something
            of_tools[index] = partial(_prepare, asker, question, who, shared)
    if of_tools:
        steps |= zip(
            of_tools, await together([prepare() for prepare in of_tools.values()]), strict=True
        )
    ordered = [steps[index] for index in range(len(questions))]
    pending = (step for step in ordered if isinstance(step, _Pending))
    await load_in_step([step.loading for step in pending if step.loading.call.loads_entities])
    return [await _answer(asker, step) if isinstance(step, _Pending) else step for step in ordered]


def _rows_for(asker: Asker, who: ResolvedSubject) -> SharedRows:
    sources = asker.version.tenants.sources
    return SharedRows(sources.fetch_for(asker.tenant, lambda: who.request.subject))


class _Described:
    """Lays the properties that a request gives for a resource over the resource's row.

    The properties change a row that the source has, but create none that it lacks.
    """

    __slots__ = ("_resource", "_shared", "attributes", "is_used")

    def __init__(self, resource: Entity, attributes: Row, shared: SharedRows) -> None:
        self.attributes = attributes
        self.is_used = False
        self._resource = resource
        self._shared = shared

    async def fetch(self, type_: str, ids: list[str], fresh: bool) -> Found:
        rows, resource = await self._shared.fetch(type_, ids, fresh), self._resource
        if (
            self.attributes
            and type_ == resource.type
            and isinstance(row := rows.get(resource.id), dict)
        ):
            self.is_used, rows[resource.id] = True, row | self.attributes
        return rows


class _Pending(NamedTuple):
    """An evaluation whose arguments are read, and whose entities may still have to be loaded."""

    question: Evaluation
    who: ResolvedSubject
    resource: Entity
    described: _Described
    loading: Loading


async def _prepare(
    asker: Asker, question: Evaluation, who: ResolvedSubject, shared: SharedRows
) -> EvaluationAnswer | _Pending:
    found, principal = await actions.find(asker, who, question.action.name), who.request.principal
    operation = found.operation if found else None
    resource = _entity(asker, question.resource, is_tool=bool(found and found.tool))
    if not isinstance(action := layers.admit(principal, operation), Action):
        return EvaluationAnswer(question, who, action, operation, resource)
    assert found  # nothing else is admitted
    try:
        described = _Described(
            resource, _attributes(asker, resource, question.resource.properties), shared
        )
        properties = question.action.properties or {}
        arguments = await actions.validated(asker, who, found, action, resource, properties)
    except AuthorizationError as error:
        return EvaluationAnswer(
            question, who, Decision("deny", message=str(error)), operation, resource
        )
    except UnfitError as error:
        return EvaluationAnswer(question, who, _invalid(question, str(error)), operation, resource)
    loader = Loader(asker.version.settings, described.fetch)
    call = await layers.gather(principal, action, arguments, asker.now, loader)
    if described.attributes and resource.type in asker.version.settings.described:
        loader.entities.rows[resource] = described.attributes  # there is no source to wait for
        described.is_used = resource in call.readings[0].arguments.resources
    return _Pending(question, who, resource, described, Loading(call, loader, shared))


async def _answer(asker: Asker, pending: _Pending) -> EvaluationAnswer:
    question, who, resource, described, (call, loader, _) = pending
    sign_in = who.request.verified.sign_in if who.has_token else None
    history = CallHistory(asker.runtime.store, sign_in, "asks")
    decision = await layers.judged(call, loader, predict, history)
    if described.attributes and not described.is_used and decision.allowed:
        why = "the tool writes this id in another way, so the properties were not judged"
        decision = _invalid(question, f"{why}; give the id as the tool's results have it")
    return EvaluationAnswer(question, who, decision, call.action.operation, resource)


def _invalid(question: Evaluation, why: str) -> Decision:
    return Decision("invalid", message=f"{question.action.name}: {why}")


def _entity(asker: Asker, resource: Resource, *, is_tool: bool) -> Entity:
    """Return the Cedar entity for an AuthZEN resource.

    An unknown type keeps its name, with a `?` added, so that it fits no action.
    """
    type_ = asker.names.entity(resource.type) or f"{resource.type}?"
    is_own_user = type_ == "User" and not is_tool
    return Entity(type_, asker.user(resource.id) if is_own_user else resource.id)


def _attributes(asker: Asker, resource: Entity, properties: Json | None) -> Row:
    settings = asker.version.settings
    if not properties or resource.type not in settings.loadable:
        return {}
    if resource.type not in settings.described:  # with no row, null alone can say "none"
        properties = without_nulls(properties)
    return attributes_in(settings.entities[resource.type], properties, asker.tenant)
