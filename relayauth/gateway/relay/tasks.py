"""An upstream's tasks, each bound to the caller who began it.

A record in the state store says whose a task is. To anyone else it does not exist. Its result is
checked when it is fetched, under the policies of that moment.
"""

import hashlib
from functools import partial
from typing import Any

import mcp_types as types
from fastmcp import Context
from fastmcp.exceptions import FastMCPError, to_mcp_error
from mcp import MCPError

from relayauth.components.inventory import Entry
from relayauth.errors import UnavailableError
from relayauth.gateway.failure import UpstreamError
from relayauth.gateway.relay.client import CallingClient, abilities_of, requester_for
from relayauth.gateway.relay.conversation import Conversation
from relayauth.gateway.relay.eras import as_legacy, without_reserved_meta
from relayauth.gateway.relay.forwarding import askable
from relayauth.gateway.relay.objects import as_members, as_object
from relayauth.gateway.relay.outcomes import TaskBegun
from relayauth.gateway.relay.task_records import (
    RELATED_TASK,
    TaskRecord,
    our_task_id,
    read_record,
    replace_record,
)
from relayauth.gateway.sessions.abilities import NO_ABILITIES, TASKS_EXTENSION
from relayauth.gateway.sessions.connections import Connections, Lease
from relayauth.gateway.sessions.link import Link
from relayauth.gateway.sessions.messages import Members, members_of, meta_of, without
from relayauth.guard.messages import lists
from relayauth.guard.messages.calls import UnparsedResult, result_of_a_task
from relayauth.guard.request import DeniedError, McpRequest
from relayauth.guard.runtime import Runtime

LEGACY_CAPABILITY: Members = {"list": {}, "cancel": {}, "requests": {"tools": {"call": {}}}}

_LEGACY_METHODS = ("tasks/get", "tasks/result", "tasks/cancel", "tasks/list")
_MODERN_METHODS = ("tasks/get", "tasks/update", "tasks/cancel")
_MOST_PAGES = 100
_STATES = ("working", "input_required", "completed", "failed", "cancelled")
_NUMBERS = ("ttl", "ttlMs", "pollInterval", "pollIntervalMs")
_TIMES = ("createdAt", "lastUpdatedAt")
_WITHHELD = "The upstream's error is withheld, since it could quote a row"


class Tasks:
    """Hands an upstream's tasks to their callers, and answers every request about a task."""

    def __init__(self, runtime: Runtime, upstreams: list[Connections]) -> None:
        self._runtime = runtime
        self._upstreams = {connections.name: connections for connections in upstreams}

    @property
    def are_offered(self) -> bool:
        """Whether any upstream may have tasks. One that has not been asked yet counts."""
        return any(upstream.has_tasks is not False for upstream in self._upstreams.values())

    async def begin(
        self, request: McpRequest, tool: Entry, upstream: str, begun: TaskBegun
    ) -> Members:
        """Record a new task, and return the result that hands it to its caller.

        Raises UpstreamError.
        """
        result, lease = without_reserved_meta(begun.result), begun.lease
        link, is_legacy = lease.link, not lease.link.is_modern
        task = result["task"] if is_legacy else result
        upstreams_id, created_at = task.get("taskId"), task.get("createdAt")
        if not (isinstance(upstreams_id, str) and isinstance(created_at, str)):
            raise UpstreamError(f"{link.label} sent a malformed reply").logged()
        session = link.id if link.transport.has_state else None
        owner, name = _owner(request), tool.component.name
        record = TaskRecord(owner, upstream, name, upstreams_id, created_at, is_legacy, session)
        task_id = our_task_id(lease, upstreams_id)
        try:
            await replace_record(self._runtime.store, task_id, record)
        except UnavailableError as error:
            message = f"{name} has begun, but its task cannot be recorded"
            raise UpstreamError(message, str(error)).logged() from None
        is_filtered = _has_rows(request, tool)
        shown = _shown(without(task, "result", "inputRequests"), task_id, is_filtered)
        if not is_legacy:
            return {**shown, "resultType": "task"}
        return {**({} if is_filtered else as_legacy(result)), "task": shown}

    async def answer(self, request: McpRequest, method: str, client: CallingClient) -> Members:
        """Answer a `tasks/...` request, and return its result. Raises MCPError."""
        served = _LEGACY_METHODS if client.is_legacy else _MODERN_METHODS
        if method not in served or not self.are_offered:
            request.record("request", method=method, outcome="deny", reason="unknown method")
            raise MCPError(types.METHOD_NOT_FOUND, "Method not found", method)
        if not (client.is_legacy or abilities_of(client.session).follows_tasks):
            data: Members = {"requiredCapabilities": {"extensions": {TASKS_EXTENSION: {}}}}
            message = "The client has not declared the tasks extension"
            raise MCPError(types.MISSING_REQUIRED_CLIENT_CAPABILITY, message, data)
        try:
            if method == "tasks/list":
                return await self._list(request, client)
            return await self._about_one(request, method, client)
        except UpstreamError as error:
            raise to_mcp_error(error.logged()) from None

    async def _about_one(self, request: McpRequest, method: str, client: CallingClient) -> Members:
        task_id, began = client.params.get("taskId"), self._runtime.clock()
        found = await self._find(request, client, task_id) if isinstance(task_id, str) else None
        if found is None:
            raise _not_found(request, method)
        record, tool, link = found
        request.record("request", method=method, tool=tool.operation.action, outcome="allow")
        request.decided = True
        is_filtered, abilities = _has_rows(request, tool), abilities_of(client.session)
        abilities = abilities.without_questions() if is_filtered else abilities
        connections = self._upstreams[record.upstream]
        with await connections.lease(requester_for(request, abilities), link=link) as lease:
            try:
                result = await _ask(lease, method, record, str(task_id), client, is_filtered)
            except MCPError as error:
                raise (MCPError(error.code, _WITHHELD) if is_filtered else error) from None
        if result is None:
            raise _not_found(request, method)
        if method == "tasks/result":
            checked = await self._checked(request, tool, as_legacy(result), began)
            return {**checked, "_meta": {**meta_of(checked), RELATED_TASK: {"taskId": task_id}}}
        shown = _shown(without(result, "result", "resultType"), str(task_id), is_filtered)
        if "inputRequests" in shown:
            askable(shown["inputRequests"], abilities, connections.label)
        if "result" in result:
            shown["result"] = await self._checked(request, tool, _inner(result, lease), began)
        return shown

    async def _list(self, request: McpRequest, client: CallingClient) -> Members:
        """Answer `tasks/list`, which only the legacy era has, with the caller's own tasks.

        A process lists everybody's tasks, so the owner of each is looked up.
        """
        requester, shown = requester_for(request, abilities_of(client.session)), []
        for connections in self._upstreams.values():
            for link in connections.links_of(requester.person):
                declared = link.capabilities.get("tasks")
                if link.is_modern or not (isinstance(declared, dict) and "list" in declared):
                    continue
                with await connections.lease(requester, link=link) as lease:
                    listed = await _all_tasks(lease)
                for task in listed:
                    task_id = our_task_id(lease, str(task.get("taskId")))
                    found = await self._find(request, client, task_id)
                    if found and found[0].is_of(task):
                        shown.append(_shown(task, task_id, _has_rows(request, found[1])))
        once_each = list({task["taskId"]: task for task in shown}.values())
        request.record("request", method="tasks/list", outcome="allow", shown=len(once_each))
        return {"tasks": once_each}

    async def _find(
        self, request: McpRequest, client: CallingClient, task_id: str
    ) -> tuple[TaskRecord, Entry, Link | None] | None:
        """Return a task's record, its tool, and the session that holds it, if it needs one.

        Return None unless the task is this caller's, and they may still use its tool.
        """
        record = await read_record(self._runtime.store, task_id)
        if not record or (record.owner, record.is_legacy) != (_owner(request), client.is_legacy):
            return None
        if (connections := self._upstreams.get(record.upstream)) is None:
            return None
        person = requester_for(request, NO_ABILITIES).person
        links = (link for link in connections.links_of(person) if link.id == record.session)
        if (link := next(links, None)) is None and record.session:
            return None
        async with Context(fastmcp=self._runtime.server):
            tool = await lists.find(self._runtime, request, "tool", record.tool, None)
        if tool is None:
            return None
        principal, action = request.principal, request.principal.action(tool.operation)
        may_use_it = principal.sees(action) and principal.holds_scopes_of(action)
        return (record, tool, link) if may_use_it else None

    async def _checked(
        self, request: McpRequest, tool: Entry, result: Members, began: float
    ) -> Members:
        """Return the tool's result, or an error result that says why it is withheld."""
        is_filtered = _has_rows(request, tool)
        try:
            parse = partial(as_object, "tool", result)
            given = parse() if is_filtered else UnparsedResult(bool(result.get("isError")), parse)
            filtered = await result_of_a_task(self._runtime, request, tool, given, began)
        except (DeniedError, FastMCPError) as error:
            return {"content": [{"type": "text", "text": str(error)}], "isError": True}
        return as_members(filtered, tool.component.name) if is_filtered else result


async def _ask(
    lease: Lease,
    method: str,
    record: TaskRecord,
    task_id: str,
    client: CallingClient,
    is_filtered: bool,
) -> Members | None:
    """Send a request about a task to its upstream, and return the result.

    The task is looked at first. Return None if its id has gone to another task since.
    """
    conversation = Conversation(lease, client, is_filtered=is_filtered)
    params: Members = {"taskId": record.upstreams_id}
    is_of_this_party = our_task_id(lease, record.upstreams_id) == task_id
    result = await conversation.request("tasks/get", params) if is_of_this_party else None
    if result is None or not record.is_of(result):
        return None
    if method == "tasks/update":
        params["inputResponses"] = client.answers
    if method == "tasks/result":
        conversation.wait_as_long_as_allowed()
    if method != "tasks/get":
        result = await conversation.request(method, params)
    return without_reserved_meta(result)


def _not_found(request: McpRequest, method: str) -> MCPError:
    request.record("request", method=method, outcome="deny")
    return MCPError(types.INVALID_PARAMS, "Task not found")


def _owner(request: McpRequest) -> str:
    """Return a digest of the caller, as the owner of a task.

    A token that is bound to other resources counts as another caller here.
    """
    caller = request.caller
    resources = None if caller.resources is None else sorted(caller.resources)
    who = (caller.tenant, caller.subject, caller.client, resources)
    return hashlib.sha256(ascii(who).encode()).hexdigest()


def _has_rows(request: McpRequest, tool: Entry) -> bool:
    return bool(request.principal.action(tool.operation).declared.rows)


def _shown(task: Members, task_id: str, is_filtered: bool) -> Members:
    """Return a task as its caller is shown it, under our id.

    If the tool has rows, only the members that hold no free text are kept.
    """
    if is_filtered:
        kept: Members = {key: task[key] for key in _NUMBERS if _is_a_count(task.get(key, ""))}
        kept |= {key: task[key] for key in _TIMES if _is_a_time(task.get(key))}
        kept |= {"status": task["status"]} if task.get("status") in _STATES else {}
        if "error" in task:
            kept["error"] = {"code": types.INTERNAL_ERROR, "message": _WITHHELD}
        return kept | ({"taskId": task_id} if "taskId" in task else {})
    return {**task, "taskId": task_id} if "taskId" in task else task


def _is_a_count(value: Any) -> bool:
    return value is None or type(value) in (int, float)


def _is_a_time(value: Any) -> bool:
    return isinstance(value, str) and len(value) < 40 and not value.strip("0123456789TZ:.+- ")


def _inner(task: Members, lease: Lease) -> Members:
    """Return the result inside a completed task of the modern era."""
    try:
        return without_reserved_meta(members_of(task["result"]))
    except ValueError:
        raise UpstreamError(f"{lease.link.label} sent a malformed reply") from None


async def _all_tasks(lease: Lease) -> list[Members]:
    found: list[Members] = []
    params: Members = {}
    for _ in range(_MOST_PAGES):
        page = await lease.link.request("tasks/list", params, lease.deadline)
        listed = page.get("tasks")
        found += [t for t in listed if isinstance(t, dict)] if isinstance(listed, list) else []
        if not (cursor := page.get("nextCursor")):
            break
        params = {"cursor": cursor}
    return found
