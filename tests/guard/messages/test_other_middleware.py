"""Middleware that tidies arguments, or limits a result, works on a protected server as on a bare one."""

import json

import pytest
from fastmcp import FastMCP
from fastmcp.server.middleware import Middleware
from fastmcp.server.middleware.caching import ResponseCachingMiddleware
from fastmcp.server.middleware.response_limiting import ResponseLimitingMiddleware

from tests.harness import PERMIT_ALL
from tests.servers import forbid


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


@pytest.mark.parametrize("is_mounted", [False, True])
async def test_arguments_are_judged_as_middleware_tidies_them(modern_site, is_mounted):
    middleware = [ResponseCachingMiddleware(), DropsStrays(), ParsesLists()]
    server, ran = FastMCP("test", middleware=middleware), []

    @server.tool
    def open_ports(ports: list[int]) -> str:
        ran.append(ports)
        return "opened"

    policies = PERMIT_ALL + forbid("open_ports", "context.input.ports.contains(22)")
    await modern_site.start(maybe_mounted(server, is_mounted), policies)
    user = modern_site.user()

    async def answer(**arguments):
        return (await user.call("open_ports", arguments)).text

    assert await answer(ports=[80], toolCallId="a") == "opened"
    assert await answer(ports="[81]", toolCallId="b") == await answer(ports="[81]") == "opened"
    assert "Insufficient permissions" in await answer(ports="[80, 22]", toolCallId="c")
    assert "valid integer" in await answer(ports='["many"]')
    assert "valid list" in await answer(ports="not JSON")
    assert ran == [[80], [81]]
    assert [line["input"] for line in modern_site.audit("call") if line["outcome"] == "deny"] == [
        {"ports": [80, 22]}
    ]


@pytest.mark.parametrize("is_mounted", [False, True])
async def test_a_limit_on_the_response_counts_what_is_left_of_it(modern_site, is_mounted):
    server = FastMCP("test", middleware=[ResponseLimitingMiddleware(max_size=1000)])
    rows = [{"id": n, "owner": "user-1" if n < 5 else "user-2"} for n in range(100)]
    for name in ("filtered", "whole"):
        server.tool(lambda: {"items": rows}, name=name)
    await modern_site.start(
        maybe_mounted(server, is_mounted),
        PERMIT_ALL + forbid("row:view", "resource.owner != principal.subject"),
        entities={"Doc": {"attributes": {"owner": "String"}}},
        tools={"filtered": {"rows": {"entity": "Doc", "at": "items"}}},
    )
    assert (await modern_site.user("user-1").call("filtered")).data == {"items": rows[:5]}
    many = await modern_site.user("user-2").call("filtered")
    assert "truncated" in many.text and "user-1" not in many.raw
    assert "truncated" in (await modern_site.user("user-1").call("whole")).text
