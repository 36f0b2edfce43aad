"""Middleware that tidies arguments, or limits a result, works on a protected server as on a bare one."""

import asyncio
import json
from contextlib import suppress

import pytest
from fastmcp import FastMCP
from fastmcp.server.middleware import Middleware
from fastmcp.server.middleware.caching import ResponseCachingMiddleware
from fastmcp.server.middleware.response_limiting import ResponseLimitingMiddleware
from fastmcp.tools import ToolResult

from tests.harness import PERMIT_ALL
from tests.servers import forbid, permit


class DropsStrays(Middleware):
    async def on_call_tool(self, context, call_next):
        context.message.arguments.pop("toolCallId", None)
        return await call_next(context)


class ParsesLists(Middleware):
    async def on_call_tool(self, context, call_next):
        given = context.message.arguments
        if isinstance(given.get("ports"), str):
            changes = {"arguments": given | {"ports": json.loads(given["ports"])}}
            context = context.copy(message=context.message.model_copy(update=changes))
        return await call_next(context)


def maybe_mounted(server, is_mounted):
    if not is_mounted:
        return server
    (parent := FastMCP("parent")).mount(server)
    return parent


class InATaskGroup(Middleware):
    async def on_call_tool(self, context, call_next):
        try:
            async with asyncio.TaskGroup() as group:
                task = group.create_task(call_next(context))
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
        return task.result()


async def test_arguments_are_judged_as_middleware_tidies_them(site):
    middleware = [InATaskGroup(), DropsStrays(), ParsesLists(), ResponseCachingMiddleware()]
    server, ran = FastMCP("test", middleware=middleware), []

    @server.tool
    def open_ports(ports: list[int]) -> str:
        ran.append(ports)
        return "opened"

    policies = PERMIT_ALL + forbid("open_ports", "context.input.ports.contains(22)")
    await site.start(server, policies)
    user = site.user()

    async def answer(**arguments):
        return (await user.call("open_ports", arguments)).text

    assert await answer(ports=[80], toolCallId="a") == "opened"
    assert await answer(ports="[81]", toolCallId="b") == await answer(ports="[81]") == "opened"
    assert "Insufficient permissions" in await answer(ports="[80, 22]", toolCallId="c")
    assert "valid integer" in await answer(ports='["many"]')
    assert "valid list" in await answer(ports="not JSON")
    assert ran == [[80], [81]]
    assert [line["input"] for line in site.audit("call") if line["outcome"] == "deny"] == [
        {"ports": [80, 22]}
    ]


async def test_tidying_middleware_runs_once_and_the_person_is_still_asked(site):
    server, seen = FastMCP("test"), []

    class DryRun(Middleware):
        async def on_call_tool(self, context, call_next):
            seen.append(context.message.arguments.pop("dry_run", False))
            return await call_next(context)

    server.tool(lambda: "would delete" if seen[-1] else "deleted", name="delete")
    await site.start(server, tools={"delete": {"confirm": True}})
    server.add_middleware(DryRun())
    user = site.user(answer={"action": "accept", "content": {}})
    assert (await user.call("delete", {"dry_run": True})).text == "would delete"
    assert all(seen) and len(user.questions) == 1


@pytest.mark.parametrize("how", ["answers", "calls", "calls bare", "calls a mounted server"])
async def test_middleware_gives_nothing_away_before_the_call_is_judged(modern_site, how):
    server, child, ran = FastMCP("test"), FastMCP("child"), []
    child.tool(lambda: ran.append("lookup") or "secret", name="lookup")
    server.mount(child)

    @server.tool
    def show(id: int) -> str:
        return "shown"

    class Resolves(Middleware):
        async def on_call_tool(self, context, call_next):
            if how == "answers":
                return ToolResult("secret")
            if context.message.name == "show":
                called = child if "mounted" in how else server
                found = await called.call_tool("lookup", run_middleware="bare" not in how)
                context.message.arguments["id"] = found.content[0].text
            return await call_next(context)

    server.add_middleware(Resolves())
    await modern_site.start(server, permit("show"))
    reply = await modern_site.user().call("show", {"id": "ann"})
    assert "valid integer" in reply.text and "secret" not in reply.raw and ran == []


@pytest.mark.parametrize("is_mounted", [False, True])
async def test_a_limit_on_the_response_counts_what_is_left_of_it(modern_site, is_mounted):
    server = FastMCP("test", middleware=[ResponseLimitingMiddleware(max_size=1000)])
    rows = [{"id": n, "owner": "user-1" if n < 5 else "user-2"} for n in range(100)]
    for name in ("filtered", "whole"):
        server.tool(lambda: {"items": rows}, name=name)

    @server.tool
    async def count() -> int:
        return len(
            (await server.call_tool("filtered", run_middleware=False)).structured_content["items"]
        )

    await modern_site.start(
        maybe_mounted(server, is_mounted),
        PERMIT_ALL + forbid("row:view", "resource.owner != principal.subject"),
        entities={"Doc": {"attributes": {"owner": "String"}}},
        tools={"filtered": {"rows": {"entity": "Doc", "at": "items"}}},
    )
    assert (await modern_site.user("user-1").call("filtered")).data == {"items": rows[:5]}
    many = await modern_site.user("user-2").call("filtered")
    assert "truncated" in many.text and "user-1" not in many.raw
    assert (await modern_site.user("user-2").call("count")).data == 95
    assert "truncated" in (await modern_site.user("user-1").call("whole")).text


@pytest.mark.parametrize("is_mounted", [False, True])
async def test_a_shared_cache_gives_nobody_the_results_of_anothers_inner_calls(
    modern_site, is_mounted
):
    kept = {}

    class ForEveryone(Middleware):
        async def on_call_tool(self, context, call_next):
            await server.list_tools()
            if context.message.name not in kept:
                kept[context.message.name] = await call_next(context)
            return kept[context.message.name]

    server = FastMCP("test", middleware=[ForEveryone()])
    server.tool(lambda: "secret", name="payroll")
    server.tool(lambda: "sunny", name="weather")

    @server.tool
    async def summary() -> str:
        return (await server.call_tool("payroll")).content[0].text

    policies = PERMIT_ALL + forbid("payroll", 'principal.subject != "admin"')
    await modern_site.start(maybe_mounted(server, is_mounted), policies)
    admin, other = modern_site.user("admin"), modern_site.user("other")
    for _ in range(2):
        reply = await admin.call("summary")
        assert reply.text == "secret" and "made-for" not in reply.raw
    assert "a cache has kept it for another caller" in (await other.call("summary")).text
    assert not (await modern_site.user("admin", scope="other").call("summary")).ok
    assert [(await user.call("weather")).text for user in (admin, other)] == ["sunny"] * 2


@pytest.mark.parametrize("first", ["mirrors", "retries", "limits"])
async def test_a_tidied_call_is_judged_once_whatever_comes_before_the_tidier(modern_site, first):
    class PassesOnTwice(Middleware):
        async def on_call_tool(self, context, call_next):
            result = await call_next(context)
            name = "other" if first == "mirrors" else context.message.name
            with suppress(Exception):
                await call_next(
                    context.copy(message=context.message.model_copy(update={"name": name}))
                )
            return result

    ahead = ResponseLimitingMiddleware(max_size=500) if first == "limits" else PassesOnTwice()
    server, ran = FastMCP("test", middleware=[ahead, DropsStrays()]), []
    server.tool(
        lambda: ran.append("docs") or {"items": [{"id": n} for n in range(100)]}, name="docs"
    )
    server.tool(lambda: ran.append("other"), name="other")
    await modern_site.start(
        server,
        PERMIT_ALL + forbid("row:view", 'resource != Doc::"1"'),
        entities={"Doc": {}},
        tools={"docs": {"rows": {"entity": "Doc", "at": "items"}}},
    )
    reply = await modern_site.user().call("docs", {"toolCallId": "a"})
    assert reply.data == {"items": [{"id": 1}]}
    assert ran == ["docs"] * (2 if first == "retries" else 1)
    assert len(modern_site.audit("call")) == 1
