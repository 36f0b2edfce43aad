"""Counts and sums, which are judged and recorded in one step before a call runs."""

import asyncio
import sqlite3
from contextlib import closing

import pytest
from fastmcp import Context, FastMCP
from fastmcp.tools.base import InputRequiredToolResult, Tool
from fastmcp.tools.tool_transform import ArgTransform, forward
from mcp_types import ElicitRequest, ElicitRequestFormParams, InputRequiredResult

from relayauth.access.history import series
from tests.harness import PERMIT_ALL
from tests.history.shop import CAP, REFUNDED, amounts, last_read, outcomes, shop
from tests.servers import NO, YES, forbid


def refunded(**changes):
    return {"refunded": REFUNDED["refunded"] | changes}


async def test_a_budget_includes_the_call_and_a_denied_call_spends_nothing(state, site):
    server, ran = shop()
    await site.start(server, CAP, history=REFUNDED, state=state)
    calls = amounts(150, 100, 50, 1, 0)
    assert await outcomes(site.user(), "refund", *calls) == [True, False, True, False, True]
    assert ran == [150, 50, 0]
    assert [line["history"]["refunded"] for line in site.audit("call")] == [150, 250, 200, 201, 200]
    assert site.audit("call")[0]["input"] == {"amount": 150}


async def test_of_parallel_calls_exactly_those_that_fit_run(state, modern_site):
    server, ran = shop()
    await modern_site.start(server, CAP, history=REFUNDED, state=state)
    calls = amounts(*[10, 1000] * 50)  # those that can never fit must not crowd the others out
    replies = await asyncio.gather(*(modern_site.user().call("refund", call) for call in calls))
    assert ran == [10] * 20
    assert {reply.status for reply in replies} == {200}


async def test_nothing_that_a_client_sends_resets_a_budget_and_it_hides_no_tool(site):
    await site.start(shop()[0], CAP, history=REFUNDED)
    assert (await site.user(sid="a").call("refund", {"amount": 200})).ok
    other_token = site.user(sid="b", client_id="another")
    assert not (await other_token.call("refund", {"amount": 1})).ok
    assert "refund" in await other_token.tools()
    assert (await site.user("user-2").call("refund", {"amount": 200})).ok


async def test_a_call_that_fails_stays_recorded_and_a_negative_amount_is_refused(modern_site):
    server, ran = shop()
    await modern_site.start(server, CAP, history=REFUNDED)
    user = modern_site.user()
    assert "bank is down" in (await user.call("refund", {"amount": 200, "fail": True})).text
    assert 'the argument "amount" is negative' in (await user.call("refund", {"amount": -5})).text
    assert not (await user.call("refund", {"amount": 1})).ok
    assert ran == [200]


@pytest.mark.parametrize("cost", [-1000.00001, -1e30])
async def test_a_negative_amount_that_cedar_cannot_hold_is_refused_too(modern_site, cost):
    history = {"spent": {"of": "buy", "sum": "input.cost", "within": "1h"}}
    await modern_site.start(shop()[0], history=history)
    reply = await modern_site.user().call("buy", {"cost": cost})
    assert 'the argument "cost" is negative' in reply.text


async def test_a_condition_leaves_out_the_calls_that_do_not_meet_it(modern_site):
    history = refunded(when="context.input has amount && context.input.amount > 10")
    await modern_site.start(shop()[0], CAP, history=history)
    calls = amounts(200, 10, -50, None, 11)
    assert await outcomes(modern_site.user(), "refund", *calls) == [True] * 4 + [False]


async def test_an_amount_that_is_missing_is_unknown_for_the_window_if_the_call_runs(modern_site):
    policies = PERMIT_ALL + forbid("refund", "context.history.refunded > 200 && !context.confirmed")
    await modern_site.start(shop()[0], policies, history=REFUNDED)
    declining, agreeing = modern_site.user(answer=NO), modern_site.user(answer=YES)
    assert await outcomes(declining, "refund", *amounts(None, 1)) == [False, True]
    assert await outcomes(agreeing, "refund", *amounts(None)) == [True]
    assert await outcomes(declining, "refund", *amounts(1)) == [False]
    assert last_read(modern_site) == {"refunded": None}


async def test_the_operator_is_told_why_a_value_is_unknown(modern_site, caplog):
    await modern_site.start(shop()[0], CAP, history=REFUNDED)
    assert not (await modern_site.user().call("refund", {"amount": None})).ok
    why = 'history "refunded" is unknown: a value of input.amount is missing'
    assert modern_site.audit("call")[-1]["detail"] == why
    assert why in caplog.text


async def test_a_sum_of_decimals_is_exact(state, modern_site):
    history = {"spent": {"of": "buy", "sum": "input.cost", "within": "1h"}}
    policies = PERMIT_ALL + forbid("buy", 'context.history.spent.greaterThan(decimal("0.3"))')
    await modern_site.start(shop()[0], policies, history=history, state=state)
    calls = [{"cost": cost} for cost in (0.1, 0.2, 0.0001)]
    assert await outcomes(modern_site.user(), "buy", *calls) == [True, True, False]
    assert last_read(modern_site) == {"spent": "0.3001"}


async def test_a_sum_past_64_bits_is_unknown_and_never_wraps(state, modern_site):
    policies = PERMIT_ALL + forbid("send", "context.history.refunded < 0")
    await modern_site.start(shop()[0], policies, history=REFUNDED, state=state)
    user = modern_site.user()
    for expected in (2**63 - 1, None):
        assert (await user.call("refund", {"amount": 2**63 - 1})).ok
        assert (await user.call("send", {"to": "a"})).ok == bool(expected)
        assert last_read(modern_site) == {"refunded": expected}


@pytest.mark.parametrize(
    ("per", "claims", "arguments", "is_shared"),
    [
        ([], {"subject": "user-2"}, {}, True),
        (["client"], {"subject": "user-2"}, {}, True),
        (["client"], {"client_id": "another"}, {}, False),
        (["subject", "session"], {"scopes": "refreshed"}, {}, True),
        (["subject", "session"], {"sid": "another"}, {}, False),
        (["session"], {"subject": "user-2"}, {}, False),
        (["session"], {"scopes": "refreshed"}, {}, True),
        (["input.order"], {"subject": "user-2"}, {}, True),
        (["input.order"], {}, {"order": "b"}, False),
        (["subject", "input.order"], {"subject": "user-2"}, {}, False),
    ],
)
async def test_per_says_who_shares_a_budget(modern_site, per, claims, arguments, is_shared):
    await modern_site.start(shop()[0], CAP, history=refunded(per=per))
    first = {"sid": "first", "client_id": "agent"}
    assert (await modern_site.user(**first).call("refund", {"amount": 200})).ok
    second = await modern_site.user(**first | claims).call("refund", {"amount": 1, **arguments})
    assert second.ok != is_shared


async def test_another_spelling_of_a_key_is_the_same_key(modern_site):
    history = {"sent": {"of": "send", "per": "input.to", "within": "1h"}}
    policies = PERMIT_ALL + forbid("send", "context.history.sent > 1")
    tools = {"send": {"arguments": {"to": "email"}}}
    await modern_site.start(shop()[0], policies, history=history, tools=tools)
    calls = [{"to": to} for to in ("a@x.example", "Ann <A@X.example>", "b@x.example")]
    assert await outcomes(modern_site.user(), "send", *calls) == [True, False, True]


@pytest.mark.parametrize("declared_on", ["get_ticket", "close_ticket"])
async def test_a_key_is_spelt_alike_where_it_is_recorded_and_read(modern_site, declared_on):
    history = {"seen": {"of": "get_ticket", "per": "input.id", "within": "1h"}}
    policies = PERMIT_ALL + forbid("close_ticket", "context.history.seen > 0")
    tools = {declared_on: {"arguments": {"id": "email"}}}
    await modern_site.start(shop()[0], policies, history=history, tools=tools)
    assert (await modern_site.user().call("get_ticket", {"id": "Ann@X.example"})).ok
    calls = [{"id": id_} for id_ in ("ANN@x.example", "bob@x.example")]
    assert await outcomes(modern_site.user(), "close_ticket", *calls) == [False, True]


async def test_a_key_is_spelt_alike_by_tools_that_come_after_start_up(modern_site, peers):
    history = {"seen": {"of": "up_get_ticket", "per": "input.id", "within": "1h"}}
    policies = PERMIT_ALL + forbid("up_close_ticket", "context.history.seen > 0")
    email = {"arguments": {"id": "email"}}
    config = {"history": history, "tools": {"up_get_ticket": email, "up_close_ticket": email}}
    peer = await peers(shop()[0])
    await peer.stop()
    await modern_site.start(FastMCP("a"), policies, upstreams={"up": {"url": peer.url}}, **config)
    await peer.start()
    modern_site.clock.advance(600)
    assert (await modern_site.user().call("up_get_ticket", {"id": "ann@x.example"})).ok
    calls = [{"id": id_} for id_ in ("ANN@x.example", "bob@x.example")]
    assert await outcomes(modern_site.user(), "up_close_ticket", *calls) == [False, True]


async def test_a_key_that_is_too_long_refuses_the_call(modern_site):
    await modern_site.start(shop()[0], history=refunded(per="input.order"))
    reply = await modern_site.user().call("refund", {"amount": 1, "order": "x" * 1025})
    assert 'cannot be recorded in history "refunded": the argument "order" is over' in reply.text


async def test_each_resource_has_its_count_and_a_success_starts_it_afresh(state, modern_site):
    history = {"tries": {"of": "dep*", "per": "resource", "since": "rollback", "within": "10m"}}
    named = {"resource": {"entity": "App", "argument": "apps"}}
    policies = PERMIT_ALL + forbid("deploy", "context.history.tries > 2")
    config = {"entities": {"App": {}}, "tools": {"deploy": named, "rollback": named}}
    await modern_site.start(shop()[0], policies, history=history, state=state, **config)
    user = modern_site.user()
    calls = [{"apps": list(apps)} for apps in ("a", "ab", "ba", "b", "b", "c")]
    assert await outcomes(user, "deploy", *calls) == [True, True, False, True, False, True]
    await user.call("rollback", {"apps": ["a"], "fail": True})
    assert not (await user.call("deploy", {"apps": ["a"]})).ok
    assert (await user.call("rollback", {"apps": ["a"]})).ok
    assert await outcomes(user, "deploy", {"apps": ["a"]}, {"apps": ["b"]}) == [True, False]


async def test_a_call_is_judged_again_after_a_yes_and_counted_once(site):
    server, ran = shop()
    await site.start(server, CAP, history=REFUNDED, tools={"refund": {"confirm": True}})
    assert not (await site.user(answer=NO).call("refund", {"amount": 150})).ok
    user = site.user(answer=YES)
    assert await outcomes(user, "refund", *amounts(150, 51, 50)) == [True, False, True]
    assert (ran, len(user.questions)) == ([150, 50], 2)  # nobody is asked about a lost cause


async def test_a_yes_does_not_hold_a_budget_that_was_spent_meanwhile(modern_site):
    await modern_site.start(shop()[0], CAP, history=REFUNDED, tools={"refund": {"confirm": True}})
    user, call = modern_site.user(answer=YES), {"name": "refund", "arguments": {"amount": 150}}
    asked = (await user.request("tools/call", call)).result
    assert (await user.call("refund", {"amount": 100})).ok
    answers = dict.fromkeys(asked["inputRequests"], YES)
    late = call | {"requestState": asked["requestState"], "inputResponses": answers}
    assert not (await user.request("tools/call", late)).ok
    assert last_read(modern_site) == {"refunded": 250}


async def test_a_spent_budget_can_ask_for_a_scope(site):
    condition = 'context.history.refunded > 200 && !context.scopes.contains("large")'
    await site.start(shop()[0], PERMIT_ALL + forbid("refund", condition), history=REFUNDED)
    assert (await site.user().call("refund", {"amount": 150})).ok
    assert (await site.user().call("refund", {"amount": 150})).challenge == ["large"]
    assert (await site.user(scopes="large").call("refund", {"amount": 150})).ok
    assert last_read(site) == {"refunded": 300}


async def test_a_rate_limit_and_a_budget_are_spent_together_or_not_at_all(state, modern_site):
    tools = {"refund": {"rate_limit": "2/1h"}}
    policies = CAP + forbid("send", "context.history.refunded > 200")
    await modern_site.start(shop()[0], policies, history=REFUNDED, tools=tools, state=state)
    user = modern_site.user()
    assert await outcomes(user, "refund", *amounts(50, 500, 50)) == [True, False, True]
    assert "rate limit" in (await user.call("refund", {"amount": 50})).text
    await user.call("send", {"to": "a"})
    assert last_read(modern_site) == {"refunded": 100}


async def test_a_tool_that_asks_a_question_of_its_own_is_counted_once(modern_site):
    server, ran = FastMCP("shop"), []
    form = ElicitRequestFormParams(
        message="Why?", requested_schema={"type": "object", "properties": {}}
    )

    @server.tool
    async def refund(amount: int, context: Context):
        if not context.input_responses:
            asking = InputRequiredResult(input_requests={"why": ElicitRequest(params=form)})
            return InputRequiredToolResult(asking)
        ran.append(amount)
        return "refunded"

    await modern_site.start(server, CAP, history=REFUNDED)
    user, call = modern_site.user(answer=YES), {"name": "refund", "arguments": {"amount": 150}}
    state = (await user.request("tools/call", call)).result["requestState"]
    answered = call | {"requestState": state, "inputResponses": {"why": YES}}
    assert [(await user.request("tools/call", answered)).ok for _ in range(2)] == [True, False]
    assert ran == [150]


async def test_a_renamed_copy_of_a_tool_counts_towards_its_history(modern_site):
    server, _ = shop()
    changes = {"amount": ArgTransform(name="sum")}
    original = await server.get_tool("refund")
    server.add_tool(Tool.from_tool(original, name="pay_back", transform_args=changes))
    policies = CAP + forbid("pay_back", "context.history.refunded > 200")
    await modern_site.start(server, policies, history=REFUNDED)
    assert (await modern_site.user().call("pay_back", {"sum": 200})).ok
    assert not (await modern_site.user().call("refund", {"amount": 1})).ok


async def test_what_a_wrapper_passes_on_is_what_is_counted(modern_site):
    inner, ran = shop()

    async def with_a_fee(amount: int, **others):
        return await forward(amount=amount + 60, **others)

    server = FastMCP("outer")
    server.add_tool(Tool.from_tool(await inner.get_tool("refund"), transform_fn=with_a_fee))
    await modern_site.start(server, CAP, history=REFUNDED)
    assert await outcomes(modern_site.user(), "refund", *amounts(100, 10)) == [True, False]
    assert ran == [160]


async def test_a_call_that_a_tool_makes_is_counted(modern_site):
    server, ran = shop()

    @server.tool
    async def refund_all() -> str:
        for _ in range(5):
            await server.call_tool("refund", {"amount": 90})
        return "done"

    await modern_site.start(server, CAP, history=REFUNDED)
    assert not (await modern_site.user().call("refund_all")).ok
    assert ran == [90, 90]


async def test_a_call_is_not_recorded_while_the_audit_log_cannot_be_written(modern_site):
    await modern_site.start(shop()[0], CAP, history=REFUNDED)
    user, log = modern_site.user(), modern_site.folder / "audit.jsonl"
    assert (await user.call("refund", {"amount": 1})).ok
    log.unlink()
    log.mkdir()
    assert (await user.call("refund", {"amount": 199})).status == 503
    log.rmdir()
    assert (await user.call("refund", {"amount": 199})).ok


async def test_a_store_that_cannot_be_written_gives_503_and_runs_nothing(site):
    server, ran = shop()
    await site.start(server, CAP, history=REFUNDED, state="state.db")
    assert (await site.user().call("refund", {"amount": 1})).ok
    with closing(sqlite3.connect(site.folder / "state.db")) as db:
        db.execute("CREATE TRIGGER full BEFORE INSERT ON amounts BEGIN SELECT RAISE(FAIL, ''); END")
    assert (await site.user().call("refund", {"amount": 2})).status == 503
    assert (await site.user().call("send", {"to": "a"})).ok  # no history concerns it
    assert ran == [1, "a"]


async def test_past_the_limit_on_entries_the_value_is_unknown(state, modern_site, monkeypatch):
    monkeypatch.setattr(series, "HISTORY_ENTRIES", 2)
    policies = PERMIT_ALL + forbid("send", "context.history.refunded > 200")
    await modern_site.start(shop()[0], policies, history=REFUNDED, state=state)
    user, is_sent = modern_site.user(), []
    for _ in range(3):
        assert (await user.call("refund", {"amount": 1})).ok
        is_sent.append((await user.call("send", {"to": "a"})).ok)
    assert is_sent == [True, True, False]
    assert "it has had over 2 entries" in modern_site.audit("call")[-1]["detail"]


async def test_past_the_limit_on_keys_a_new_key_is_unknown(state, modern_site, monkeypatch):
    monkeypatch.setattr(series, "HISTORY_KEYS", 2)
    history = refunded(per=["subject", "input.order"])
    await modern_site.start(shop()[0], CAP, history=history, state=state)
    calls = [{"amount": 1, "order": order} for order in "abcab"]
    assert await outcomes(modern_site.user(), "refund", *calls) == [True, True, False, True, True]
    assert (await modern_site.user("user-2").call("refund", calls[2])).ok


async def test_a_key_that_is_in_use_takes_no_more_room(state, modern_site, monkeypatch):
    monkeypatch.setattr(series, "HISTORY_KEYS", 4)
    history = {"tries": {"of": "deploy", "per": "input.apps", "within": "1h"}}
    policies = PERMIT_ALL + forbid("deploy", "context.history.tries > 9")
    await modern_site.start(shop()[0], policies, history=history, state=state)
    calls = [{"apps": list(apps)} for apps in ("ab", "abc", "a")]
    assert await outcomes(modern_site.user(), "deploy", *calls) == [True] * 3


async def test_questions_cannot_be_saved_up_past_the_window(modern_site):
    server, ran = FastMCP("shop"), []
    form = ElicitRequestFormParams(
        message="Why?", requested_schema={"type": "object", "properties": {}}
    )

    @server.tool
    async def refund(amount: int, context: Context):
        if not context.input_responses:
            asking = InputRequiredResult(input_requests={"why": ElicitRequest(params=form)})
            return InputRequiredToolResult(asking)
        ran.append(amount)
        return "refunded"

    await modern_site.start(server, CAP, history=refunded(within="10m"))
    modern_site.installed.runtime.store._clock = modern_site.clock
    user, call = modern_site.user(answer=YES), {"name": "refund", "arguments": {"amount": 200}}
    state = (await user.request("tools/call", call)).result["requestState"]
    modern_site.clock.advance(400)
    state = (await user.request("tools/call", call | {"requestState": state})).result[
        "requestState"
    ]
    modern_site.clock.advance(400)
    assert (await user.call(**call)).ok
    late = await user.request(
        "tools/call", call | {"requestState": state, "inputResponses": {"why": YES}}
    )
    assert (late.ok, ran) == (False, [200])


@pytest.mark.parametrize(
    ("history", "condition", "paid"),
    [
        (refunded(), "> 200", [80, 80]),
        ({"refunded": {"of": "refund", "within": "1h"}}, "> 2", [80, 80]),
        (refunded(succeeded=True), "> 200", [80, 80, 80]),
    ],
    ids=["sum", "count", "succeeded"],
)
async def test_a_wrapper_that_forwards_again_spends_again(modern_site, history, condition, paid):
    inner, ran = shop()

    async def three_times(amount: int, **others):
        runs = (forward(amount=amount, **others) for _ in range(3))
        await asyncio.gather(*runs, return_exceptions=True)
        return "done"

    server = FastMCP("outer")
    server.add_tool(
        Tool.from_tool(await inner.get_tool("refund"), transform_fn=three_times, output_schema=None)
    )
    policies = PERMIT_ALL + forbid("refund", f"context.history.refunded {condition}")
    await modern_site.start(server, policies, history=history)
    user = modern_site.user()
    await user.call("refund", {"amount": 80})
    assert not (await user.call("refund", {"amount": 80})).ok
    assert ran == paid


async def test_a_wrappers_further_run_is_not_lost_with_a_withheld_result(modern_site):
    inner, _ = shop()

    async def twice(amount: int, **others):
        await forward(amount=amount, **others | {"order": "a"})
        await forward(amount=amount, **others | {"order": "b"})
        return "no JSON"

    server = FastMCP("outer")
    server.add_tool(
        Tool.from_tool(await inner.get_tool("refund"), transform_fn=twice, output_schema=None)
    )
    history = refunded(per=["input.order"], succeeded=True)
    await modern_site.start(
        server, CAP, history=history, entities={"Doc": {}}, tools={"refund": {"rows": "Doc"}}
    )
    assert "withheld" in (await modern_site.user().call("refund", {"amount": 1, "order": "a"})).text
    earlier = len(modern_site.audit("call"))
    await modern_site.user().call("refund", {"amount": 1, "order": "b"})
    assert modern_site.audit("call")[earlier]["history"] == {"refunded": None}
