"""Prerequisites, and what a caller has been given. They are recorded before a result leaves."""

import asyncio
import sqlite3
from contextlib import closing

import pytest
from fastmcp import FastMCP
from fastmcp.server.middleware import Middleware

from tests.gateway.graphql import test_graphql as graphql
from tests.gateway.graphql.test_graphql import api
from tests.gateway.peers import start_gateway
from tests.gateway.puppet import Puppet, text
from tests.gateway.test_tasks import Jobs, user_of
from tests.harness import LEGACY, MODERN, PERMIT_ALL
from tests.history.shop import DOC_ROWS, OWN_DOCS, amounts, last_read, outcomes, shop
from tests.servers import NO, YES, forbid

__all__ = ["api"]

OPENED = {"opened": {"of": "get_ticket", "values": "input.id", "succeeded": True, "within": "1h"}}
OPEN_FIRST = forbid("close_ticket", "!context.history.opened.contains(context.input.id)")
SECRETS = {"secrets": {"of": "row:view", "when": "resource.secret", "within": "8h"}}
ASK_FIRST = """forbid (principal, action in Action::"tag:outbound", resource)
when { context.history.secrets > 0 } unless { context.confirmed };"""


def reading(name):
    """A policy that puts the history in the audit line of `send`, and forbids nothing."""
    return PERMIT_ALL + forbid("send", f'context.history has {name} && context.input.to == "no"')


async def read(site):
    await site.user().call("send", {"to": "a"})
    (value,) = last_read(site).values()
    return value


async def test_a_prerequisite_is_met_only_by_a_call_that_succeeded(state, site):
    await site.start(shop()[0], PERMIT_ALL + OPEN_FIRST, history=OPENED, state=state)
    user, tickets = site.user(), [{"id": id_} for id_ in ("7", "missing", "8")]
    assert await outcomes(user, "get_ticket", *tickets[:2]) == [True, False]
    assert await outcomes(user, "close_ticket", *tickets) == [True, False, False]
    assert not (await site.user("user-2").call("close_ticket", tickets[0])).ok


async def test_a_set_never_includes_the_call_that_is_judged(modern_site):
    history = {"sent": {"of": "send", "values": "input.to", "within": "1h"}}
    policies = PERMIT_ALL + forbid("send", "context.history.sent.contains(context.input.to)")
    await modern_site.start(shop()[0], policies, history=history)
    calls = [{"to": to} for to in "aba"]
    assert await outcomes(modern_site.user(), "send", *calls) == [True, True, False]


@pytest.mark.parametrize("declared_on", ["get_ticket", "send"])
async def test_a_set_and_what_it_is_compared_with_are_spelt_alike(modern_site, declared_on):
    policies = PERMIT_ALL + forbid("send", "context.history.opened.contains(context.input.to)")
    tools = {declared_on: {"arguments": {"to" if declared_on == "send" else "id": "email"}}}
    await modern_site.start(shop()[0], policies, history=OPENED, tools=tools)
    assert (await modern_site.user().call("get_ticket", {"id": "Ann@X.example"})).ok
    calls = [{"to": to} for to in ("ANN@x.example", "bob@x.example")]
    assert await outcomes(modern_site.user(), "send", *calls) == [False, True]


async def test_a_set_that_overflows_is_unknown_and_never_cut(state, modern_site):
    history = {"items": {"of": "buy", "values": "result.items", "within": "1h"}}
    await modern_site.start(shop()[0], reading("items"), history=history, state=state)
    items = [f"é {number}" for number in range(1000)]
    assert (await modern_site.user().call("buy", {"cost": 1, "items": items})).ok
    assert await read(modern_site) == sorted(items)
    assert (await modern_site.user().call("buy", {"cost": 1, "items": ["one more"]})).ok
    assert await read(modern_site) is None


async def test_a_sum_of_results_has_the_type_in_the_output_schema(modern_site):
    history = {"spent": {"of": "buy", "sum": "result.cost", "within": "1h"}}
    policies = PERMIT_ALL + forbid("buy", 'context.history.spent.greaterThan(decimal("2.5"))')
    await modern_site.start(shop()[0], policies, history=history)
    calls = [{"cost": cost} for cost in (2.5, 0.25, 0)]
    assert await outcomes(modern_site.user(), "buy", *calls) == [True, True, False]


@pytest.mark.parametrize(
    ("returned", "expected"),
    [
        ({"cost": 5}, 5),
        ('{"cost": 5}', 5),
        ([{"cost": 2}, {"cost": 3}], 5),
        ({"price": 5}, None),
        ({"cost": None}, None),
        ({"cost": -5}, None),
        ({"cost": 0.5}, None),
        ({"cost": True}, None),
        ("five", None),
    ],
    ids=repr,
)
async def test_a_result_that_cannot_be_read_makes_the_sum_unknown(modern_site, returned, expected):
    server, _ = shop()
    server.tool(lambda: returned, name="run")
    history = {"spent": {"of": "run", "sum": "result.cost", "within": "1h"}}
    await modern_site.start(server, reading("spent"), history=history)
    assert (await modern_site.user().call("run")).ok
    assert await read(modern_site) == expected


@pytest.mark.parametrize("returned", ["a7", "12e4", "1.10", "null"])
@pytest.mark.parametrize("is_typed", [False, True])
async def test_a_text_that_looks_like_json_is_kept_as_it_is(modern_site, returned, is_typed):
    server, _ = shop()

    def typed() -> str:
        return returned

    server.tool(typed if is_typed else lambda: returned, name="run")
    history = {"made": {"of": "run", "values": "result", "within": "1h"}}
    await modern_site.start(server, reading("made"), history=history)
    assert (await modern_site.user().call("run")).ok
    assert await read(modern_site) == [returned]


async def test_a_secret_row_makes_the_next_outbound_call_ask(state, site):
    server, ran = shop()
    policies = PERMIT_ALL + OWN_DOCS + ASK_FIRST
    await site.start(server, policies, history=SECRETS, state=state, **DOC_ROWS)
    user = site.user(answer=NO)
    assert len((await user.call("search", {"ids": ["public", "theirs"]})).data) == 1
    assert not (await user.call("get_doc", {"id": "theirs"})).ok
    assert (await user.call("send", {"to": "first"})).ok  # no secret row was given
    assert (await user.call("get_doc", {"id": "plans"})).ok
    assert not (await user.call("send", {"to": "second"})).ok
    assert (await site.user(answer=YES).call("send", {"to": "third"})).ok
    assert (ran, len(user.questions)) == (["first", "third"], 1)


@pytest.mark.parametrize(
    ("definition", "expected"),
    [
        ({}, 2),
        ({"sum": "result.size"}, 5),
        ({"values": "result.id", "when": "resource.secret"}, ["plans"]),
        ({"values": "result.owner"}, []),  # a guarded field that was removed
        ({"when": "resource.size * 4611686018427387904 > 0"}, None),
    ],
    ids=repr,
)
async def test_a_history_of_rows_has_those_that_were_given(modern_site, definition, expected):
    history = {"seen": {"of": "row:view", "within": "1h", **definition}}
    entities = {"Doc": DOC_ROWS["entities"]["Doc"] | {"guarded": "owner"}}
    policies = reading("seen") + OWN_DOCS + forbid("field:view")
    config = DOC_ROWS | {"entities": entities}
    await modern_site.start(shop()[0], policies, history=history, **config)
    assert (await modern_site.user().call("search", {"ids": ["public", "plans", "theirs"]})).ok
    assert await read(modern_site) == expected


async def test_a_condition_can_look_into_entities_that_no_policy_loads(modern_site):
    (modern_site.folder / "tickets.json").write_text(
        '[{"id": "7", "is_private": true}, {"id": "8", "is_private": false}]'
    )
    ticket = {"attributes": {"is_private": "Bool"}, "source": {"file": "tickets.json"}}
    tools = {"get_ticket": {"resource": {"entity": "Ticket", "argument": "id"}}}
    history = {"seen": {"of": "get_ticket", "when": "resource.is_private", "within": "1h"}}
    config = {"entities": {"Ticket": ticket}, "tools": tools, "history": history}
    await modern_site.start(shop()[0], reading("seen"), **config)
    calls = [{"id": id_} for id_ in "7897"]
    assert await outcomes(modern_site.user(), "get_ticket", *calls) == [True, True, False, True]
    assert await read(modern_site) == 2


async def test_a_result_whose_rows_cannot_be_recorded_is_withheld(site):
    policies = PERMIT_ALL + ASK_FIRST
    await site.start(shop()[0], policies, history=SECRETS, state="state.db", **DOC_ROWS)
    assert (await site.user().call("get_doc", {"id": "public"})).ok
    with closing(sqlite3.connect(site.folder / "state.db")) as db:
        db.execute("CREATE TRIGGER full BEFORE INSERT ON amounts BEGIN SELECT RAISE(FAIL, ''); END")
    reply = await site.user().call("get_doc", {"id": "plans"})
    assert reply.text == "get_doc ran, but its result is withheld: it cannot be recorded in history"
    assert site.audit("result")[-1]["outcome"] == "withheld"


async def test_a_result_that_is_denied_meets_no_prerequisite_but_may_have_spent(modern_site):
    history = {
        "seen": {"of": "get_doc", "succeeded": True, "within": "1h"},
        "size": {"of": "get_doc", "sum": "result.size", "within": "1h"},
    }
    policies = reading("seen") + reading("size") + OWN_DOCS
    await modern_site.start(shop()[0], policies, history=history, **DOC_ROWS)
    assert not (await modern_site.user().call("get_doc", {"id": "theirs"})).ok
    await modern_site.user().call("send", {"to": "a"})
    assert last_read(modern_site) == {"seen": 0, "size": None}


@pytest.mark.parametrize("is_upstream", [False, True], ids=["local", "upstream"])
async def test_hanging_up_keeps_nothing_out_of_a_sum_of_successes(modern_site, peers, is_upstream):
    (server, _), has_paid, has_ended = shop(), asyncio.Event(), asyncio.Event()
    bank, name = (FastMCP("bank"), "up_pay") if is_upstream else (server, "pay")

    @bank.tool
    async def pay(amount: int) -> None:
        has_paid.set()
        try:
            await asyncio.Event().wait()
        finally:
            has_ended.set()

    history = {"paid": {"of": name, "sum": "input.amount", "succeeded": True, "within": "1h"}}
    config = {"upstreams": {"up": {"url": (await peers(bank)).url}}} if is_upstream else {}
    await modern_site.start(server, reading("paid"), history=history, **config)
    paying = asyncio.create_task(modern_site.user().call(name, {"amount": 200}))
    await has_paid.wait()
    paying.cancel()
    await has_ended.wait()
    for _ in range(100):  # nobody waits for the record of a call that is cancelled
        if await read(modern_site) is None:
            return
    pytest.fail("the sum is still known")


async def test_a_tag_covers_resources_and_prompts_too(modern_site):
    server, _ = shop()
    server.resource("vault://key", name="key", tags={"secret"})(lambda: "a key")
    history = {"seen": {"of": "tag:secret", "within": "1h"}}
    await modern_site.start(server, reading("seen"), history=history)
    assert (await modern_site.user().request("resources/read", {"uri": "vault://key"})).ok
    assert await read(modern_site) == 1


@pytest.mark.parametrize("has_middleware", [False, True], ids=["direct", "through FastMCP"])
async def test_budgets_prerequisites_and_rows_work_for_an_upstream(site, peers, has_middleware):
    upstream, ran = shop()
    history = {
        "refunded": {"of": "up_refund", "sum": "input.amount", "within": "1h"},
        "spent": {"of": "up_buy", "sum": "result.cost", "within": "1h"},
        "opened": OPENED["opened"] | {"of": "up_get_ticket"},
        **SECRETS,
    }
    policies = PERMIT_ALL + ASK_FIRST + OPEN_FIRST.replace("close_", "up_close_")
    policies += forbid("up_refund", "context.history.refunded > 200")
    policies += forbid("up_buy", 'context.history.spent.greaterThan(decimal("1.0"))')
    config = DOC_ROWS | {
        "tools": {"up_search": {"rows": "Doc"}, "up_send": {"tags": "outbound"}},
        "upstreams": {"up": {"url": (await peers(upstream)).url}},
    }
    gateway = FastMCP("gateway", middleware=[Middleware()] if has_middleware else [])
    await site.start(gateway, policies, history=history, **config)
    user, tickets = site.user(answer=NO), [{"id": "7"}, {"id": "missing"}]
    assert await outcomes(user, "up_refund", *amounts(150, 100)) == [True, False]
    assert await outcomes(user, "up_buy", {"cost": 1.5}, {"cost": 0}) == [True, False]
    await outcomes(user, "up_get_ticket", *tickets)
    assert await outcomes(user, "up_close_ticket", *tickets) == [True, False]
    assert (await user.call("up_search", {"ids": ["plans"]})).ok
    assert not (await user.call("up_send", {"to": "a"})).ok
    assert ran == [150, 1.5]


async def test_an_upstream_tool_that_lacks_the_amount_is_denied(modern_site, peers, caplog):
    upstream, ran = shop()
    history = {"refunded": {"of": "up_refund", "sum": "input.total", "within": "1h"}}
    peer = await peers(upstream)
    await peer.stop()  # so that its tools come after start-up
    await start_gateway(modern_site, history=history, upstreams={"up": {"url": peer.url}})
    await peer.start()
    modern_site.clock.advance(600)
    assert not (await modern_site.user().call("up_refund", {"amount": 1})).ok
    assert 'up_refund has no argument "total"' in caplog.text
    assert not ran


async def test_a_tool_whose_success_is_remembered_is_not_handed_over_as_a_task(site, peers):
    jobs = Jobs(LEGACY)
    jobs.result = text('{"cost": 5}')
    history = {"spent": {"of": "a", "sum": "result.cost", "within": "1h"}}
    policies = PERMIT_ALL + forbid("a", "context.history.spent >= 5")
    await jobs.start(site, peers, policies, history=history)
    user = user_of(site)
    assert (await user.call("a", task={"ttl": 60_000})).data == {"cost": 5}
    assert not (await user.call("a")).ok


async def test_history_works_for_graphql(site, api):
    history = {
        "asked": {"of": "get_employees", "sum": "input.limit", "within": "1h"},
        "teams": {"of": "get_employees", "values": "result.employees.team", "within": "1h"},
    }
    policies = PERMIT_ALL + forbid("get_employees", "context.history.asked > 15")
    policies += forbid("version", 'context.history.teams.contains("secret")')
    await graphql.start(site, api, policies, history=history)
    user = site.user(scopes="read:all")
    assert (await user.call("version")).ok
    assert await outcomes(user, "get_employees", {}, {}, {"limit": 5}) == [True, False, True]
    assert not (await user.call("version")).ok


async def test_a_success_in_an_odd_spelling_is_recorded_as_the_client_reads_it(modern_site, peers):
    puppet = Puppet(MODERN)
    puppet.on["tools/call"] = text("done") | {"isError": "false"}
    history = {"done": {"of": "a", "succeeded": True, "within": "1h"}}
    policies = PERMIT_ALL + forbid("a", "context.history.done > 0")
    await puppet.start(modern_site, peers, policies, history=history)
    assert [(await modern_site.user().call("a")).ok for _ in range(2)] == [True, False]
    assert len(puppet.sent("tools/call")) == 1
