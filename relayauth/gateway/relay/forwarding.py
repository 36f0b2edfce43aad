"""Sends a call, read or request for a prompt to its upstream, once the guard has admitted it."""

import asyncio
import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import mcp_types as types
from fastmcp.exceptions import ToolError
from mcp import MCPError

from relayauth.audit.telemetry import count_upstream_failures
from relayauth.errors import UnavailableError
from relayauth.gateway.failure import UpstreamError
from relayauth.gateway.relay.client import Audience, CallingClient, abilities_of, requester_for
from relayauth.gateway.relay.conversation import Conversation
from relayauth.gateway.relay.eras import (
    RESOURCE_NOT_FOUND,
    as_legacy,
    pages_to_open,
    without_reserved_meta,
)
from relayauth.gateway.relay.news import tell_of_its_sessions_news
from relayauth.gateway.relay.outcomes import Complete, NeedsInput, Outcome, TaskBegun
from relayauth.gateway.relay.suspended import TICKET_PREFIX, SentRequest, SuspendedCalls
from relayauth.gateway.relay.task_records import our_task_id, replace_record
from relayauth.gateway.sessions.abilities import Abilities
from relayauth.gateway.sessions.connections import Connections, Lease
from relayauth.gateway.sessions.messages import Members, without
from relayauth.guard.request import current_request
from relayauth.state.store import Store

_MOST_ROUNDS = 10
_SECONDS_BETWEEN_ROUNDS = 0.1
_PAGE_KEY = "relayauth_page_"


@dataclass(slots=True)
class Outgoing:
    """A request as the upstream is to get it, made from the values that were judged."""

    method: str
    params: Members
    is_filtered: bool
    headers: Mapping[str, str] = field(default_factory=dict)
    needs_a_task: bool = False
    """Whether a legacy upstream runs this tool only as a task."""
    may_be_a_task: bool = False
    """Whether a task can be handed to the caller."""


class Forwarder:
    """Sends admitted requests to one upstream, bridging the client's era and the upstream's."""

    def __init__(self, connections: Connections, store: Store) -> None:
        self.connections = connections
        self._store = store
        self._suspended = SuspendedCalls(connections.name)
        count_upstream_failures(connections.name, 0)

    async def forward(self, outgoing: Outgoing, client: CallingClient) -> Outcome:
        """Send a request to the upstream, or resume a suspended one, and return the outcome.

        Raises the upstream's own MCPError, in the client's terms, or a ToolError.
        """
        abilities = abilities_of(client.session)
        abilities = abilities.without_questions() if outgoing.is_filtered else abilities
        abilities = abilities if outgoing.may_be_a_task else abilities.without_tasks()
        try:
            return await self._send_or_resume(outgoing, client, abilities)
        except UpstreamError as error:
            count_upstream_failures(self.connections.name)
            raise error.logged() from None
        except MCPError as error:
            if outgoing.is_filtered:
                raise
            if client.is_legacy:
                raise _for_a_legacy_client(error) from None
            return _for_a_modern_client(error, abilities)

    async def _send_or_resume(
        self, outgoing: Outgoing, client: CallingClient, abilities: Abilities
    ) -> Outcome:
        name = outgoing.params.get("name") or outgoing.params.get("uri")
        request = SentRequest((outgoing.method, name), outgoing.params)
        if (ticket := _ticket_of(client)) and self._suspended.is_resumed_by(ticket, request):
            if outgoing.is_filtered:
                raise UpstreamError("The tool's policy has changed since it asked")
            return await self._suspended.resume(ticket, client)
        for key, answer in client.answers.items():
            if key.startswith(_PAGE_KEY) and answer.get("action") != "accept":
                raise ToolError("The page that this needs was not opened", log_level=logging.DEBUG)
        lease = await self.connections.lease(requester_for(current_request(), abilities))
        if lease.link.is_modern:
            return await _with_a_modern_upstream(lease, outgoing, client)
        run = partial(_with_a_legacy_upstream, self._store, lease, outgoing, client)
        if client.is_legacy:
            if not outgoing.is_filtered:
                tell_of_its_sessions_news(client, lease.link)
        elif abilities.questions and not lease.link.is_process:
            return await self._suspended.begin(lease, request, client, run)
        return await run(client)


async def _with_a_legacy_upstream(
    store: Store, lease: Lease, outgoing: Outgoing, client: CallingClient, audience: Audience
) -> Outcome:
    """Send a request over a legacy session, and return the outcome.

    If the tool needs a task that the client cannot be handed, its result is waited for here.
    """
    can_follow_a_task = client.is_legacy and outgoing.may_be_a_task
    task = _task_asked_for(client) if can_follow_a_task else {} if outgoing.needs_a_task else None
    params = outgoing.params if task is None else {**outgoing.params, "task": task}
    with lease:
        conversation = Conversation(lease, audience, is_filtered=outgoing.is_filtered)
        result = await conversation.request(outgoing.method, params, asks_for_progress=True)
        if task is not None and isinstance(begun := result.get("task"), dict):
            if can_follow_a_task:
                return TaskBegun(result, lease)
            await _erase_any_record(store, lease, begun)
            conversation.wait_as_long_as_allowed()
            result = await conversation.request("tasks/result", {"taskId": begun.get("taskId")})
    return Complete(without_reserved_meta(as_legacy(result)), is_modern=False)


async def _erase_any_record(store: Store, lease: Lease, task: Members) -> None:
    try:
        await replace_record(store, our_task_id(lease, str(task.get("taskId"))), None)
    except UnavailableError as error:
        raise UpstreamError("The task has begun, but cannot be recorded", str(error)) from None


def _ticket_of(client: CallingClient) -> str | None:
    state = client.request_state
    return state if state and state.startswith(TICKET_PREFIX) else None


def _task_asked_for(client: CallingClient) -> Members | None:
    asked = client.params.get("task")
    if not isinstance(asked, dict):
        return None
    return {"ttl": asked["ttl"]} if type(asked.get("ttl")) is int else {}


async def _with_a_modern_upstream(
    lease: Lease, outgoing: Outgoing, client: CallingClient
) -> Outcome:
    """Send a request over a modern session, and return the outcome.

    A legacy client is asked the upstream's questions here, round after round.
    """
    label, abilities = lease.link.label, lease.requester.abilities
    level = None if outgoing.is_filtered else client.log_level
    params = {**outgoing.params, "_meta": {types.LOG_LEVEL_META_KEY: level} if level else {}}
    answers = {key: value for key, value in client.answers.items() if _PAGE_KEY not in key}
    state = client.request_state
    if _ticket_of(client):  # the answers are for another upstream
        answers, state = {}, None
    with lease:
        conversation = Conversation(lease, client, is_filtered=outgoing.is_filtered)
        for _ in range(_MOST_ROUNDS):
            this_round = dict(params)
            if answers:
                this_round["inputResponses"] = answers
            if state is not None:
                this_round["requestState"] = state
            result = without_reserved_meta(
                await conversation.request(
                    outgoing.method, this_round, outgoing.headers, asks_for_progress=True
                )
            )
            match result.pop("resultType", "complete"):
                case "complete":
                    return Complete(
                        without(result, "inputRequests", "requestState"), is_modern=True
                    )
                case "task" if abilities.follows_tasks:
                    return TaskBegun(result, lease)
                case "input_required" if isinstance(result.get("requestState", ""), str | None):
                    questions = askable(result.get("inputRequests"), abilities, label)
                case _:
                    raise UpstreamError(f"{label} sent a kind of result that is not relayed")
            if not client.is_legacy:
                kept = ("requestState",) if outgoing.is_filtered else result
                return NeedsInput({key: result[key] for key in kept if key in result})
            answers, state = await _answers_to(questions, conversation), result.get("requestState")
        raise UpstreamError(f"{label} does not stop asking for input")


def askable(questions: object, abilities: Abilities, label: str) -> Members:
    """Return a modern upstream's `inputRequests`.

    Raises unless the client can be asked them all.
    """
    questions = {} if questions is None else questions
    if not (isinstance(questions, dict) and all(isinstance(q, dict) for q in questions.values())):
        raise UpstreamError(f"{label} sent a malformed reply")
    required: Members = {}
    for question in questions.values():
        params = question.get("params")
        lacking = abilities.lacking_for(
            question.get("method"), params if isinstance(params, dict) else {}
        )
        if lacking is None or (lacking and abilities.is_legacy):
            raise UpstreamError(f"{label} needs input that cannot be asked for here")
        for name, modes in lacking.items():
            required.setdefault(name, {}).update(modes)
    if required:
        message = f"This needs input that the client has not declared: {', '.join(required)}"
        data = {"requiredCapabilities": required}
        raise MCPError(types.MISSING_REQUIRED_CLIENT_CAPABILITY, message, data)
    return questions


async def _answers_to(questions: Members, conversation: Conversation) -> Members:
    if not questions:  # the upstream only wants to be asked again
        await asyncio.sleep(_SECONDS_BETWEEN_ROUNDS)
    answers = {}
    for key, question in questions.items():
        reply = await conversation.ask(question["method"], question.get("params") or {})
        if error := reply.get("error"):
            raise ToolError(
                f"The client gave no answer: {error['message']}", log_level=logging.DEBUG
            )
        answers[key] = reply["result"]
    return answers


def _for_a_legacy_client(error: MCPError) -> Exception:
    """Return an upstream's error in a legacy client's terms.

    That era has no code for a missing capability, so the model is told in words.
    """
    if error.code == types.MISSING_REQUIRED_CLIENT_CAPABILITY:
        return ToolError(error.message, log_level=logging.DEBUG)
    return error


def _for_a_modern_client(error: MCPError, abilities: Abilities) -> NeedsInput:
    """Turn a legacy upstream's error into a question for a modern client, or else raise it.

    The modern era has retired two codes: "resource not found" and "URL elicitation required".
    """
    if error.code == RESOURCE_NOT_FOUND:
        raise MCPError(types.INVALID_PARAMS, error.message, error.data)
    if error.code != types.URL_ELICITATION_REQUIRED:
        raise error
    pages = pages_to_open(error)
    if pages and abilities.lacking_for("elicitation/create", {"mode": "url"}) == {}:
        questions = {
            f"{_PAGE_KEY}{number}": {"method": "elicitation/create", "params": page}
            for number, page in enumerate(pages, 1)
        }
        return NeedsInput({"inputRequests": questions})
    lines = [error.message, *(f"{page['message']} {page['url']}".strip() for page in pages)]
    raise ToolError("\n".join(lines), log_level=logging.DEBUG)
