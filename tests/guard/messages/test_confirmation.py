"""An answer is good once, for that caller, tool and arguments."""

import asyncio
import itertools
import re
from typing import Annotated

import pytest
from fastmcp import Context, FastMCP
from fastmcp.client.elicitation import ElicitResult
from mcp_types import ElicitRequest, ElicitRequestFormParams, InputRequiredResult
from pydantic import AfterValidator, BaseModel, Field

from relayauth.client import connect
from tests.harness import LEGACY, PERMIT_ALL
from tests.servers import MODEL, NO, ROWS, YES, counting_server, forbid, permit

ASKING = {"tools": {"act": {"confirm": True}}}


def answered(question, answer=YES):
    result = question.result
    return {
        "requestState": result["requestState"],
        "inputResponses": dict.fromkeys(result["inputRequests"], answer),
    }


@pytest.mark.parametrize(
    ("policies", "config"),
    [
        (PERMIT_ALL, ASKING),
        (
            PERMIT_ALL,
            {
                "tools": {"act": {"scopes": "shell"}},
                "scopes": {"catalog": {"shell": {"confirm": True}}},
            },
        ),
        (
            PERMIT_ALL + forbid("act", '!context.scopes.contains("shell")'),
            {"scopes": {"catalog": {"shell": {"confirm": True}}}},
        ),
        (PERMIT_ALL + forbid("act", "context.input.port == 22 && !context.confirmed"), {}),
    ],
    ids=["tool", "scope", "scope that a policy needs", "policy"],
)
async def test_the_tool_runs_only_after_a_yes(site, policies, config):
    server, ran = counting_server("act", "other")
    await site.start(server, policies, **config)
    for answer, why in [
        (NO, "declined"),
        ({"action": "cancel"}, "declined"),
        (None, "does not support elicitation"),
    ]:
        reply = await site.user(scopes="shell", answer=answer).call("act", {"port": "22"})
        assert reply.text.startswith("act needs confirmation and did not run") and why in reply.text
    user = site.user(scopes="shell", answer=YES)
    assert (await user.call("other")).ok
    assert (await user.call("act", {"port": "22", "app": "a\nport: 80\u202e"})).ok
    assert user.questions == ['Allow act?\n"app": "a\\nport: 80\\u202e"\n"port": 22']
    assert ran == ["other", "act"]
    assert [line["outcome"] for line in site.audit("confirmation")] == [
        "declined",
        "declined",
        "unsupported",
        "accepted",
    ]
    assert site.audit("call")[-1]["confirmed"] is True


async def test_a_real_client_can_confirm(site):
    server, ran = counting_server()
    await site.start(server, **ASKING)

    async def accept(*_question):
        return ElicitResult(action="accept")

    mode = "legacy" if site.era == LEGACY else site.era
    async with connect(site.url, site.token(), mode=mode, elicitation_handler=accept) as client:
        await client.call_tool("act")
    assert ran == ["act"]


async def test_an_answer_is_good_once_even_when_sent_many_times_at_once(modern_site):
    server, ran = counting_server()
    user = (await modern_site.start(server, **ASKING)).user(answer=YES)
    params = {"name": "act", **answered(await user.request("tools/call", {"name": "act"}))}
    replies = await asyncio.gather(*(user.request("tools/call", params) for _ in range(8)))
    assert sum("used already" in reply.text for reply in replies) == 7
    assert ran == ["act"]


async def test_an_answer_is_good_for_nothing_else(modern_site):
    server, ran = counting_server("act", "other")
    site = await modern_site.start(
        server, tools={"act": {"confirm": True}, "other": {"confirm": True}}
    )
    user, call = site.user(answer=YES), {"name": "act", "arguments": {"port": 1}}
    question = await user.request("tools/call", call)
    for who, change in [
        (user, {"arguments": {"port": 2}}),
        (user, {"name": "other"}),
        (site.user("user-2", answer=YES), {}),
    ]:
        assert not (await who.request("tools/call", call | answered(question) | change)).ok
    unasked = await user.request(
        "tools/call", {**call, "inputResponses": answered(question)["inputResponses"]}
    )
    assert "an answer to no question" in unasked.text
    assert "declined" in (await user.request("tools/call", call | answered(question, NO))).text
    assert "used already" in (await user.request("tools/call", call | answered(question))).text
    assert ran == []


async def test_a_tool_keeps_its_own_round_of_input(modern_site):
    server, seen = counting_server("other")

    @server.tool
    def act(ctx: Context):
        seen.append((ctx.request_state, list(ctx.input_responses or ())))
        if ctx.request_state:
            return ROWS
        question = ElicitRequestFormParams(
            message="Which?", requested_schema={"type": "object", "properties": {}}
        )
        return InputRequiredResult(
            input_requests={"which": ElicitRequest(params=question)},
            request_state="own",
            _meta={"rows": "secret"},
        )

    tools = {"act": {"confirm": True, "rows": "Rule"}}
    user = (await modern_site.start(server, tools=tools, **MODEL)).user(answer=YES)
    confirmation = await user.request("tools/call", {"name": "act"})
    own = await user.request("tools/call", {"name": "act", **answered(confirmation)})
    assert "Which?" in own.raw and "secret" not in own.raw
    assert (await user.request("tools/call", {"name": "act", **answered(own)})).data == ROWS
    assert seen == [(None, []), ("own", ["which"])]


async def test_prompts_and_resources_can_ask_too(site):
    server, _ = counting_server()
    server.prompt(name="plan")(lambda: "the text")
    server.resource("doc://plan", name="plan")(lambda: "the text")
    await site.start(
        server, prompts={"plan": {"confirm": True}}, resources={"plan": {"confirm": True}}
    )
    for method, params in [
        ("prompts/get", {"name": "plan"}),
        ("resources/read", {"uri": "doc://plan"}),
    ]:
        assert "declined" in (await site.user(answer=NO).request_and_answer(method, params)).text
        assert "the text" in (await site.user(answer=YES).request_and_answer(method, params)).raw


@pytest.mark.parametrize("option", ["json_response", "stateless_http"])
async def test_a_legacy_server_that_cannot_ask_says_so(modern_site, option):
    server, ran = counting_server()
    site = await modern_site.start(
        server, app=lambda server: server.http_app(**{option: True}), **ASKING
    )
    reply = await site.wire(site.token(), era=LEGACY, answer=YES).call("act")
    assert "a stateless or JSON-only server cannot ask" in reply.text
    assert ran == []


async def test_a_token_revoked_while_the_person_thinks_does_not_run(site):
    server, ran = counting_server()
    await site.start(server, **ASKING)

    async def revoke_then_accept(*_question):
        await site.installed.runtime.resolver.revocations.subject("acme", "user-1", 60)
        return ElicitResult(action="accept")

    mode = "legacy" if site.era == LEGACY else site.era
    async with connect(
        site.url, site.token(), mode=mode, elicitation_handler=revoke_then_accept, timeout=2
    ) as client:
        with pytest.raises(Exception, match=r"revoked|[Tt]imed out"):
            await client.call_tool("act")
    assert ran == []


async def test_a_role_withdrawn_while_the_person_thinks_counts(site):
    server, ran = counting_server()
    await site.start(
        server,
        permit("act", 'principal in Role::"admin"'),
        tenant={"verify": ["jwt", "userinfo"], "cache_ttl": 0},
        **ASKING,
    )

    async def demote_then_accept(*_question):
        site.provider.set_claims("user-1", roles=[])
        return ElicitResult(action="accept")

    mode = "legacy" if site.era == LEGACY else site.era
    async with connect(
        site.url, site.token(roles="admin"), mode=mode, elicitation_handler=demote_then_accept
    ) as client:
        assert (await client.call_tool("act", raise_on_error=False)).is_error
    assert ran == []


async def test_a_tool_runs_with_the_default_that_the_person_saw(site):
    server, ran, numbers = FastMCP("test"), [], itertools.count(7001)

    class Order(BaseModel):
        item: str
        line: int = Field(default_factory=lambda: next(numbers))

    @server.tool
    def act(order: Order, batch: Annotated[int, Field(default_factory=lambda: next(numbers))]):
        ran.extend((order.line, batch))

    await site.start(server, **ASKING)
    user = site.user(answer=YES)
    assert (await user.call("act", {"order": {"item": "a"}})).ok
    (question,) = user.questions
    assert [int(number) for number in re.findall(r"7\d{3}", question)] == ran


async def test_arguments_that_never_come_out_the_same_do_not_run(modern_site):
    server, ran, numbers = FastMCP("test"), [], itertools.count()

    @server.tool
    def act(name: Annotated[str, AfterValidator(lambda given: f"{given}-{next(numbers)}")]):
        ran.append(name)

    await modern_site.start(server, **ASKING)
    user = modern_site.user(answer=YES)
    assert "come out differently each time" in (await user.call("act", {"name": "a"})).text
    assert (len(user.questions), ran) == (2, [])
