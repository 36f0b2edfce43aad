"""Evaluations, alone and in batches. `access.layers.call` gives every answer."""

from collections.abc import Sequence
from typing import Any

from fastmcp.exceptions import AuthorizationError

from relayauth.access import layers
from relayauth.access.decide import predict
from relayauth.access.decision import Decision
from relayauth.access.loader import Loader
from relayauth.access.reading import CallArguments
from relayauth.config.limits import JUDGED_VALUES, SUBJECT_TOKENS
from relayauth.core.values import Entity, UnfitError
from relayauth.decisions import actions
from relayauth.decisions.answers import Answer, record, reply
from relayauth.decisions.asker import Asker
from relayauth.decisions.messages import Batch, Evaluation, Json, Resource, read
from relayauth.decisions.names import names_of
from relayauth.decisions.subjects import Nobody, Somebody, Subjects, is_token
from relayauth.decisions.together import MergedLoads, in_chunks, together
from relayauth.guard.http.errors import HttpError
from relayauth.identity.claim_shapes import without_nulls
from relayauth.identity.token import VerifiedToken
from relayauth.policy.plans.entities import Fetch, Found, Missing, Row
from relayauth.sources.rows import attributes_in

_STOPS_AT = {"deny_on_first_deny": False, "permit_on_first_permit": True}
_PARTS = ("subject", "action", "resource")


async def evaluation(asker: Asker, body: Any) -> Json:
    (answer,) = await evaluate(asker, Subjects(asker), [read(Evaluation, body)])
    record(asker, answer)
    return reply(asker, answer)


async def evaluations(asker: Asker, body: Any) -> Json:
    batch = read(Batch, body)
    if not batch.evaluations:
        return await evaluation(asker, body)
    stop_at = _STOPS_AT.get((batch.options and batch.options.evaluations_semantic) or "")
    items, heaviest = _items(batch)
    subjects, replies = Subjects(asker), list[Json]()
    async for chunk in in_chunks(items, heaviest):
        questions = [one for one in chunk if isinstance(one, Evaluation)]
        answers = iter(await evaluate(asker, subjects, questions))
        for item in chunk:
            if isinstance(item, HttpError):
                error = {"status": item.status, "message": item.message}
                replies.append({"decision": False, "context": {"error": error}})
            else:
                record(asker, answer := next(answers))
                replies.append(reply(asker, answer))
            if replies[-1]["decision"] is stop_at:
                return {"evaluations": replies}
    return {"evaluations": replies}


def _items(batch: Batch) -> tuple[list[Evaluation | HttpError], int]:
    """Each with the defaults that it needs, or what is wrong with it; and the heaviest's weight."""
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
    subjects = (one.subject for one in items if isinstance(one, Evaluation))
    if len({one.id for one in subjects if is_token(one.type)}) > SUBJECT_TOKENS:
        raise HttpError(413, f"The batch is over the limit of {SUBJECT_TOKENS} different tokens")
    return items, heaviest


async def evaluate(
    asker: Asker, subjects: Subjects, questions: Sequence[Evaluation]
) -> list[Answer]:
    """It runs no tool, spends no limit and writes no decision down. Raises UnavailableError."""
    fetches: dict[VerifiedToken, Fetch] = {}

    async def answer(question: Evaluation, who: Somebody | Nobody) -> Answer:
        if isinstance(who, Nobody):
            return Answer(question, None, Decision("rejected", message=who.why))
        request = who.request
        if (fetch := fetches.get(request.verified)) is None:
            fetch = asker.version.tenants.sources.fetch_for(asker.tenant, lambda: request.subject)
            fetch = fetches[request.verified] = MergedLoads(fetch).fetch if questions[1:] else fetch
        return await _answer(asker, question, who, fetch)

    whom = await subjects.of([one.subject for one in questions])
    return await together([answer(*pair) for pair in zip(questions, whom, strict=True)])


async def _answer(asker: Asker, question: Evaluation, who: Somebody, fetch: Fetch) -> Answer:
    found = await actions.find(asker, who, question.action.name)
    operation = found.operation if found else None
    resource = _entity(asker, question.resource, is_tool=bool(found and found.tool))
    overlay: Row = {}

    async def validate() -> CallArguments:
        assert found  # `layers.call` validates only what it has found
        overlay.update(_attributes(asker, resource, question.resource.properties))
        properties = question.action.properties or {}
        return await actions.validated(asker, who, found, resource, properties)

    async def with_properties(type_: str, ids: list[str], fresh: bool) -> Found:
        """Properties change a row. They make none that the source lacks, or another tenant's."""
        rows = await fetch(type_, ids, fresh)
        row = rows.get(resource.id) if type_ == resource.type else None
        if row is None or isinstance(row, Missing):
            return rows
        described.append(resource)
        return rows | {resource.id: row | overlay}

    described: list[Entity] = []
    loader = Loader(
        asker.version.settings, with_properties if question.resource.properties else fetch
    )
    try:
        decision, _ = await layers.call(
            who.request.principal, operation, validate, asker.now, loader, predict
        )
        if overlay and decision.allowed and not described:
            why = "the tool writes this id in another way, so the properties were not judged"
            raise UnfitError(f"{why}; give the id as the tool's results have it")
    except AuthorizationError as error:
        decision = Decision("deny", message=str(error))
    except UnfitError as error:
        decision = Decision("invalid", message=f"{question.action.name}: {error}")
    return Answer(question, who, decision, operation, resource)


def _entity(asker: Asker, resource: Resource, *, is_tool: bool) -> Entity:
    """A type that nothing has stays as it is written, and fits no action."""
    type_ = names_of(asker.version.engine).entity(resource.type) or f"{resource.type}?"
    is_own_user = type_ == "User" and not is_tool
    return Entity(type_, asker.user(resource.id) if is_own_user else resource.id)


def _attributes(asker: Asker, resource: Entity, properties: Json | None) -> Row:
    settings = asker.version.settings
    if not properties or resource.type not in settings.loadable:
        return {}
    if resource.type not in settings.described:  # with no row, null alone can say "none"
        properties = without_nulls(properties)
    return attributes_in(settings.entities[resource.type], properties, asker.tenant)
