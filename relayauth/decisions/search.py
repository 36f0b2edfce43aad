"""Answers searches. A source or the server lists the candidates, and each is evaluated."""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, assert_never

from relayauth.access import layers
from relayauth.access.offload import give_way
from relayauth.access.principal import Principal
from relayauth.audit.fields import Fields
from relayauth.config.document import Key
from relayauth.config.limits import CANDIDATE_USERS, CANDIDATES, JUDGED_VALUES, LISTED_CANDIDATES
from relayauth.config.model import RESOURCE_ARGUMENT
from relayauth.core.checks import (
    ArgumentsAreRead,
    Check,
    EntitiesExist,
    HoldsConnectScopes,
    HoldsScopes,
    IsConfirmed,
    IsSomeoneElse,
    NeverAllowed,
    PoliciesAllow,
    WithinBounds,
)
from relayauth.core.expression import APPROVALS, Path
from relayauth.core.values import UnfitError, Value
from relayauth.decisions import actions
from relayauth.decisions.answers import EvaluationAnswer, about, log_doubts, unknown_of
from relayauth.decisions.asker import Asker
from relayauth.decisions.evaluation import evaluate
from relayauth.decisions.messages import (
    ActionSearch,
    AskedAction,
    Evaluation,
    Json,
    Resource,
    ResourceSearch,
    Search,
    Subject,
    SubjectSearch,
    read,
)
from relayauth.decisions.pages import PagePosition, Position, place_of, token_for
from relayauth.decisions.stand_ins import StandIns, only_compares_ids
from relayauth.decisions.subjects import SHARED, ResolvedSubject, Subjects, is_token, is_user
from relayauth.decisions.together import in_chunks
from relayauth.guard.http.errors import HttpError
from relayauth.policy.action import Action
from relayauth.policy.cedar.shapes import argument_path, convert, project
from relayauth.policy.plans.fold import Facts
from relayauth.policy.plans.plan import Plan
from relayauth.sources.batches import Batches, Listable

_LEAST_LISTED = 100
_MOST_LISTED = 500

Listing = Callable[[Position, int], Awaitable[Sequence[str | int]]]
"""Takes a position and a count, and returns that many of the next candidates, in order.

Fewer means that there are no more.
"""


class _Candidates(NamedTuple):
    """What a search goes through: how to list its candidates, and the question to ask of each."""

    listing: Listing | None
    """Lists the candidates. It is None if no candidate could be allowed."""
    question: Callable[[str], Evaluation]
    subjects: Subjects
    most: int
    """The most candidates that are evaluated for one page."""
    stand_ins: StandIns | None = None


@dataclass
class _Page:
    """One page of a search's results, with the unknown claims and the faults met on the way."""

    found: list[str] = field(default_factory=list)
    next_token: str = ""
    unknown: set[str] = field(default_factory=set)
    doubts: dict[str, None] = field(default_factory=dict)

    def note_unknown(self, who: ResolvedSubject | None) -> None:
        self.unknown.update(unknown_of(who).get("unknown", ()))

    def note(self, answer: EvaluationAnswer) -> None:
        self.doubts |= dict.fromkeys(answer.decision.evidence.doubts)
        if not answer.decision.allowed:
            self.note_unknown(answer.who)

    def reply(self, results: list[Json]) -> Json:
        page = {"next_token": self.next_token, "count": len(results)}
        context = {"context": {"unknown": sorted(self.unknown)}} if self.unknown else {}
        return {"page": page, **context, "results": results}


async def subject_search(asker: Asker, body: Any) -> Json:
    search = read(SubjectSearch, body)
    type_, listing = search.subject.type, None
    if is_token(type_):
        raise HttpError(400, "Tokens cannot be listed; search for the type user")
    if is_user(asker, type_):
        if asker.tenant in asker.names.sharing:
            raise HttpError(400, SHARED)
        source = _listable(asker, ("tenants", asker.tenant), "This tenant's users")
        listing = partial(source.ids, asker.tenant, None)

    def question(id_: str) -> Evaluation:
        subject = Subject.model_construct(type=type_, id=id_)
        return Evaluation(subject=subject, action=search.action, resource=search.resource)

    subjects, stand_ins = Subjects(asker, is_search=True), None
    if operation := asker.names.declared.get(search.action.name):
        action = asker.version.engine.without_gates.actions(operation).of(asker.tenant)
        if only_compares_ids(action, asker.tenant):
            stand_ins = StandIns(asker, subjects, action, question)
    candidates = _Candidates(listing, question, subjects, CANDIDATE_USERS, stand_ins)
    page = await _page(asker, search, candidates)
    resource = f"{search.resource.type}::{search.resource.id}"
    _record(asker, "subject", page, tenant=asker.tenant, tool=search.action.name, resource=resource)
    return page.reply([{"type": type_, "id": id_} for id_ in page.found])


async def resource_search(asker: Asker, body: Any) -> Json:
    search, subjects = read(ResourceSearch, body), Subjects(asker)
    type_, (who,) = search.resource.type, await subjects.of([search.subject])
    resolved, listing = who if isinstance(who, ResolvedSubject) else None, None
    if entity := asker.names.entity(type_):
        source = _listable(asker, ("entities", entity), f"The type {type_}")
        if resolved and (plan := await _plan(asker, resolved, search.action, entity)):
            listing = partial(source.ids, asker.tenant, plan)

    def question(id_: str) -> Evaluation:
        resource = Resource.model_construct(type=type_, id=id_)
        return Evaluation(subject=search.subject, action=search.action, resource=resource)

    page = await _page(asker, search, _Candidates(listing, question, subjects, CANDIDATES))
    page.note_unknown(resolved)  # the Plan has left some out unseen
    subject = about(asker, search.subject, resolved)
    _record(asker, "resource", page, *subject, tool=search.action.name, resource=type_)
    return page.reply([{"type": type_, "id": id_} for id_ in page.found])


async def action_search(asker: Asker, body: Any) -> Json:
    search, subjects = read(ActionSearch, body), Subjects(asker)
    (who,) = await subjects.of([search.subject])
    resolved = who if isinstance(who, ResolvedSubject) else None
    names = await actions.all_names(asker, resolved) if resolved else []

    async def listing(after: Position, limit: int) -> list[str]:
        return [name for name in names if after is None or name > str(after)][:limit]

    def question(name: str) -> Evaluation:
        action = AskedAction.model_construct(name=name)
        return Evaluation(subject=search.subject, action=action, resource=search.resource)

    page = await _page(asker, search, _Candidates(listing, question, subjects, CANDIDATES))
    page.note_unknown(resolved)  # whether or not there is a hidden tool
    resource = f"{search.resource.type}::{search.resource.id}"
    _record(asker, "action", page, *about(asker, search.subject, resolved), resource=resource)
    return page.reply([{"name": name} for name in page.found])


async def _page(asker: Asker, search: Search, candidates: _Candidates) -> _Page:
    page = _Page()
    following = await _scan(asker, candidates, await place_of(asker, search), page)
    for answer in candidates.stand_ins.answers if candidates.stand_ins else ():
        page.note(answer)
    page.next_token = await token_for(asker, search, following) if following else ""
    log_doubts(asker, page.doubts)
    return page


async def _scan(
    asker: Asker, candidates: _Candidates, place: PagePosition, page: _Page
) -> PagePosition | None:
    """Evaluate candidates until the page is full, and return where the next page begins.

    Return None if there is no next page. To know that, the scan looks one result ahead.
    """
    (after, limit), weight = place, candidates.question("?").weight
    left, listed = max(1, min(candidates.most, JUDGED_VALUES // weight)), 0
    while candidates.listing:
        if left <= 0 or listed >= LISTED_CANDIDATES:
            return PagePosition(after, limit)
        wanted = min(
            left, max(limit + 1 - len(page.found), _LEAST_LISTED, min(listed, _MOST_LISTED))
        )
        await give_way(when=listed > 0)
        ids = kept = await candidates.listing(after, wanted)
        if candidates.stand_ins:
            kept = await candidates.stand_ins.without_the_denied(ids)
        async for chunk in in_chunks(kept, weight):
            questions = [candidates.question(str(id_)) for id_ in chunk]
            answers = await evaluate(asker, candidates.subjects, questions)
            for id_, answer in zip(chunk, answers, strict=True):
                page.note(answer)
                if answer.decision.allowed:
                    if len(page.found) == limit:
                        return PagePosition(after, limit)
                    page.found.append(str(id_))
                after = id_
        if len(ids) < wanted:
            break
        after, left, listed = ids[-1], left - len(kept), listed + wanted
    return None


def _listable(asker: Asker, key: Key, what: str) -> Batches:
    if key not in asker.version.settings.sources:
        raise HttpError(400, f"{what} cannot be searched: it has no source")
    if not isinstance((source := asker.version.tenants.sources.at(key)).rows, Listable):
        raise HttpError(400, f"{what} cannot be searched: only a file or sql source can be listed")
    return source


async def _plan(asker: Asker, who: ResolvedSubject, asked: AskedAction, entity: str) -> Plan | None:
    """Return the Plan that narrows a resource search, or None if no resource can be allowed.

    The Plan leaves out no resource that an evaluation would allow.
    """
    principal, found = who.request.principal, await actions.find(asker, who, asked.name)
    if not found or not layers.sees(principal, found.operation):
        return None
    action, properties = principal.action(found.operation), asked.properties or {}
    if not action.declared.resource or action.resource_type != entity:
        return None
    lacking = _required(found) - properties.keys()
    if not all(_may_pass(check, principal, action, lacking) for check in action.checks):
        return None
    known: dict[Path, Value] = {("context", "confirmed"): False, APPROVALS.path: 0}
    known |= principal.known_at(asker.now)
    # A tool's arguments stay open, since its defaults and validators have the last word on them.
    reads = principal.needs(action).inputs
    is_respelt = action.declared.entities or action.kinds
    if reads and not (found.tool or is_respelt or RESOURCE_ARGUMENT in reads):
        with suppress(UnfitError):
            known["context", "input"] = convert(project(properties, reads), action.input, reads)
    return principal.plan(action, step_up=False).given(Facts(values=known))


def _required(found: actions.Found) -> set[str]:
    """Return the names of the arguments that have no default."""
    if found.tool is None:
        return found.operation.input.fields.keys() - found.operation.input.optional
    return set(getattr(found.tool.hops[0].component, "parameters", {}).get("required", ()))


def _may_pass(check: Check, principal: Principal, action: Action, lacking: set[str]) -> bool:
    """Say whether a check could pass for some resource.

    False means that it fails for all. `lacking` names the arguments that are required and were not
    given.
    """
    match check:
        case NeverAllowed() | IsSomeoneElse():  # AuthZEN is not asked about an answer
            return False
        case HoldsConnectScopes(scopes):
            return principal.caller.scopes.issuperset(scopes)
        case HoldsScopes(groups):
            return any(map(principal.caller.scopes.issuperset, groups))
        case IsConfirmed(always):
            return not always
        case ArgumentsAreRead():
            shape, named = action.input, action.declared.resource
            of_the_id = (
                argument_path(shape, part)[0] for part in (named.arguments if named else ())
            )
            return lacking.issubset(of_the_id)
        case WithinBounds() | EntitiesExist() | PoliciesAllow():
            return True  # the Plan narrows the listing, and then each resource is evaluated
        case _:
            assert_never(check)


def _record(asker: Asker, kind: str, page: _Page, *shared: Fields, **values: object) -> None:
    asker.record("search", *shared, outcome="allow", searched=kind, **values, results=page.found)
