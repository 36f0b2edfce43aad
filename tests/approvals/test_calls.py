"""What an agent meets: the request, the same call again, and how often an approval is good."""

import asyncio
import itertools
import json
import string
from typing import Annotated

import pytest
from fastmcp import Context, FastMCP
from fastmcp.tools.base import InputRequiredToolResult
from mcp_types import ElicitRequest, ElicitRequestFormParams, InputRequiredResult
from pydantic import AfterValidator, BaseModel, SecretStr

from relayauth.approvals.index import Index
from relayauth.client import Approval, connect, wait_for_approval
from relayauth.components.pydantic_types import UNTYPED
from relayauth.config.limits import OPEN_REQUESTS
from relayauth.guard.arguments.python_values import plain
from tests.approvals.desk import HUGE, LARGE, MANAGERS, POLICIES, SCOPE, desk_server, meta_of
from tests.gateway.peers import wiki
from tests.harness import LEGACY, PERMIT_ALL, eventually
from tests.identity.test_revocation import CAEP, event, push
from tests.servers import NO, YES, forbid

NEEDS_ONE = "context.approvals < 1"
URL_ONLY = {"elicitation": {"url": {}}}


async def reload(desk, policies):
    (desk.site.folder / "cedar/policies.cedar").write_text(policies)
    assert await desk.site.installed.lifecycle.reload()


async def swept(desk):
    """Wait until the sweeper will leave every request alone until it expires."""
    index = Index(desk.site.installed.runtime.store)

    async def is_idle():
        return all(entry.due == entry.expires_at for entry in await index.read("acme"))

    await eventually(is_idle)


async def test_a_call_waits_is_approved_and_runs_once(site, desk):
    await desk.start()
    assert (await desk.refund(500)).ok
    stopped = await desk.refund(900)
    meta = meta_of(stopped)
    assert meta.keys() == {"id", "status", "url", "expires_at"}
    assert meta["url"] == f"{site.origin}/oauth/approvals/{meta['id']}"
    assert meta["url"] in stopped.text
    assert "A refund over 500 needs a manager" in stopped.text
    assert meta_of(await desk.refund(900)) == meta
    assert await desk.inbox() == [meta["id"]]
    assert (await desk.answer(meta["id"])).status_code == 200
    assert (await desk.refund(900)).data == {"refunded": 900}
    again = await desk.refund(900)
    assert meta_of(again)["id"] != meta["id"]
    assert "was allowed a moment ago" in again.text
    assert desk.ran == [500, 900]
    assert desk.events() == ["requested", "approved", "spent", "requested"]
    (line,) = (line for line in site.audit("call") if line.get("approvals"))
    assert (line["outcome"], line["approval"], line["approvals"]) == ("allow", meta["id"], 1)


async def test_of_parallel_retries_on_two_replicas_one_runs(state, desk, tmp_path_factory):
    await desk.start(state=state)
    both = [desk, await desk.replica(tmp_path_factory.mktemp("replica"))]
    (id_,) = set(await asyncio.gather(*(replica.open() for replica in both * 8)))
    await both[1].answer(id_)
    replies = await asyncio.gather(*(replica.refund() for replica in both * 8))
    assert (sum(reply.ok for reply in replies), desk.ran) == (1, [900])
    assert len({meta_of(reply)["id"] for reply in replies if not reply.ok} - {id_}) == 1


@pytest.mark.parametrize(
    "other",
    [{"amount": 901}, {"note": "x"}, {"subject": "another"}, {"client_id": "another"}],
    ids=str,
)
async def test_an_approval_is_for_one_caller_client_and_arguments(desk, other):
    await desk.start()
    id_ = await desk.approved(client_id="agent")
    assert meta_of(await desk.refund(**{"client_id": "agent"} | other))["id"] != id_
    assert (await desk.refund(client_id="agent")).ok


async def test_a_call_that_would_be_denied_anyway_opens_nothing(desk):
    await desk.start()
    reply = await desk.refund(60000)
    assert (reply.ok, "relayauth/approval" in reply.raw) == (False, False)
    assert (await desk.inbox(), desk.events()) == ([], [])


async def test_two_approvals_are_two_people(desk):
    await desk.start()
    id_ = await desk.open(6000)
    for _ in range(2):
        answered = (await desk.answer(id_)).json()
        assert (answered["status"], answered["approvals"], answered["approvals_needed"]) == (
            "pending",
            1,
            2,
        )
    assert "1 more person" in (await desk.refund(6000)).text
    assert (await desk.inbox(), await desk.inbox("manager-2")) == ([], [id_])
    await desk.answer(id_, "manager-2")
    assert (await desk.refund(6000)).ok
    assert desk.site.audit("approval")[-1]["approvers"] == ["manager-1", "manager-2"]


async def test_a_no_is_told_and_holds_until_the_request_would_have_expired(site, desk):
    await desk.start(approvals={"expires": "10m"})
    id_ = await desk.open()
    await desk.answer(id_, decision="deny", comment="Ask for\nthe receipt")
    assert (await desk.answer(id_, "manager-2")).status_code == 409
    site.clock.advance(590)
    told = await desk.refund()
    assert (meta_of(told)["id"], meta_of(told)["status"]) == (id_, "denied")
    assert '"Ask for\\nthe receipt"' in told.text
    site.clock.advance(11)
    assert await desk.open() != id_


async def test_a_no_holds_however_the_same_values_are_spelt(desk):
    await desk.start()
    await desk.answer(await desk.open(), decision="deny")
    for respelt in (await desk.refund("900"), await desk.refund(note="")):
        assert "the same call has been denied" in respelt.text
    assert await desk.inbox() == []
    await desk.open(note="with the receipt")


async def test_an_approval_expires(desk):
    await desk.start(approvals={"expires": "10m"})
    id_ = await desk.approved()
    desk.site.clock.advance(601)
    assert await desk.open() != id_
    assert (await desk.read(id_))["status"] == "expired"


async def test_the_call_is_judged_on_todays_policies(desk):
    await desk.start()
    id_ = await desk.approved()
    await reload(desk, POLICIES + forbid("refund", "context.input.amount == 900"))
    assert "relayauth/approval" not in (await desk.refund()).raw
    await reload(desk, POLICIES.replace("> 5000 ", "> 800 "))
    assert await desk.open() == id_
    assert (await desk.read(id_))["approvals_needed"] == 2
    await desk.answer(id_, "manager-2")
    assert ((await desk.refund()).ok, desk.ran) == (True, [900])


async def test_waiting_spends_no_budget_and_a_refused_run_keeps_the_approval(desk):
    history = {"paid": {"of": "refund", "sum": "input.amount", "within": "1h"}}
    tools = {"refund": {"rate_limit": "1/1m"}}
    await desk.start(
        POLICIES + forbid("refund", "context.history.paid > 1000"), history=history, tools=tools
    )
    desk.site.installed.runtime.store._clock = desk.site.clock
    id_ = await desk.approved()
    assert (await desk.refund(100)).ok
    assert "rate limit" in (await desk.refund()).text
    assert (await desk.read(id_))["status"] == "approved"
    desk.site.clock.advance(61)
    assert (await desk.refund()).ok
    assert desk.ran == [100, 900]


@pytest.mark.parametrize("how", ["subject", "token", "claims"])
async def test_revoking_an_approver_voids_their_approval(desk, command, how):
    await desk.start()
    id_, token = await desk.open(), desk.token()
    await desk.answer(id_, token=token)
    if how == "claims":
        await desk.site.installed.runtime.resolver.revocations.claims_changed(
            "acme", "manager-1", 60
        )
    else:
        flags = ["--subject", "manager-1"] if how == "subject" else []
        outcome = await asyncio.to_thread(command, "revoke", desk.site.config, *flags, stdin=token)
        assert outcome.code == 0, outcome.err
    assert await desk.open() == id_
    await eventually(lambda: "voided" in desk.events())  # the sweeper may be the one that voids it
    assert desk.events() == ["requested", "approved", "voided"]
    await desk.answer(id_, "manager-2")
    assert (await desk.refund()).ok


async def test_a_request_opens_while_an_earlier_one_has_a_void_approval(desk):
    await desk.start()
    first = await desk.approved()
    await swept(desk)
    await desk.site.installed.runtime.resolver.revocations.subject("acme", "manager-1", 60)
    second = await asyncio.wait_for(desk.open(901), 10)
    assert await desk.inbox("manager-2") == [first, second]


async def test_an_approval_stays_void_however_long_the_agent_waits(desk):
    site = (await desk.start()).site
    site.installed.runtime.store._clock = site.clock
    id_, manager = await desk.approved(), {"format": "iss_sub", "sub": "manager-1"}
    await swept(desk)
    demoted = event(site, sub_id=manager, events={CAEP + "token-claims-change": {}})
    assert (await push(site, demoted)).is_success
    site.clock.advance(3000)
    assert (await desk.open(), desk.ran) == (id_, [])


async def test_one_caller_cannot_flood_a_manager(desk):
    await desk.start()
    replies = await asyncio.gather(*(desk.refund(900 + more) for more in range(OPEN_REQUESTS + 5)))
    assert sum("open requests already" in reply.text for reply in replies) == 5
    first, *others = await desk.inbox()
    assert len(others) == OPEN_REQUESTS - 1
    assert "open requests already" in (await desk.refund(999, client_id="another")).text
    await desk.open(subject="another")
    await desk.answer(first, decision="deny")
    await desk.open(999)


async def test_requests_that_an_agent_makes_expire_still_count_towards_its_limit(desk):
    server = FastMCP("desk")

    @server.tool
    def refund(lines: dict[int, int]) -> str:
        return "refunded"

    await desk.start(PERMIT_ALL + forbid("refund", NEEDS_ONE) + MANAGERS, server)
    # These are one call, whose order decides which amount the tool gets.
    orders = itertools.cycle([{"1": 5, "01": 9}, {"01": 9, "1": 5}])
    for _ in range(OPEN_REQUESTS + 1):
        reply = await desk.site.user("clerk").call("refund", {"lines": next(orders)})
        await swept(desk)
    assert "open requests already" in reply.text
    assert desk.events().count("requested") == OPEN_REQUESTS


async def test_a_token_that_can_answer_is_refused_for_mcp(site, desk):
    await desk.start()
    reply = await desk.refund(1, scopes=SCOPE)
    assert (reply.status, desk.ran) == (403, [])


async def test_a_client_with_no_elicitation_gets_a_confirmed_run_with_the_values_shown(site, desk):
    await desk.start()
    user = site.user("clerk")
    id_ = meta_of(await user.call("erase", {"name": "a"}))["id"]
    assert (await desk.answer(id_)).status_code == 404
    assert (await desk.inbox(), await desk.inbox("clerk")) == ([], [id_])
    shown = (await desk.answer(id_, "clerk")).json()["arguments"]
    assert (await user.call("erase", {"name": "a"})).ok
    assert desk.ran == [shown["batch"]]
    assert not (await user.call("erase", {"name": "a"})).ok


async def test_a_stateless_legacy_server_can_confirm(desk):
    await desk.start(app=lambda server: server.http_app(stateless_http=True))
    user = desk.site.wire(desk.site.token("clerk"), era=LEGACY, answer=YES)
    await desk.answer(meta_of(await user.call("erase", {"name": "a"}))["id"], "clerk")
    assert (await user.call("erase", {"name": "a"})).ok


async def test_a_client_that_has_forms_is_asked_as_before(site, desk):
    await desk.start()
    assert (await site.user(answer=YES).call("erase", {"name": "a"})).ok
    assert "declined" in (await site.user(answer=NO).call("erase", {"name": "a"})).text
    assert desk.events() == []


async def test_url_elicitation_opens_the_link_and_confirms_nothing_itself(site, desk):
    await desk.start()
    user = site.user("clerk", answer={"action": "accept"}, capabilities=URL_ONLY)
    meta = meta_of(await user.call("erase", {"name": "a"}))
    ((_, asked),) = user.asked
    assert (asked["mode"], asked["url"], desk.ran) == ("url", meta["url"], [])
    declining = site.user("clerk", answer=NO, capabilities=URL_ONLY)
    assert "declined" in (await declining.call("erase", {"name": "a"})).text
    await desk.answer(meta["id"], "clerk")
    assert (await user.call("erase", {"name": "a"})).ok
    assert len(user.asked) == 1


@pytest.mark.parametrize("has_forms", [True, False])
async def test_the_caller_confirms_before_a_manager_is_asked(site, desk, has_forms):
    await desk.start(tools={"refund": {"confirm": True}})
    user = site.user("clerk", answer=YES if has_forms else None)
    id_ = meta_of(await user.call("refund", {"amount": 900}))["id"]
    if not has_forms:
        assert await desk.inbox() == []
        assert (await desk.answer(id_)).status_code == 409
        await desk.answer(id_, "clerk")
    assert meta_of(await user.call("refund", {"amount": 900}))["id"] == id_
    await desk.answer(id_)
    assert (await user.call("refund", {"amount": 900})).ok
    assert len(user.questions) == has_forms


async def test_nobody_is_asked_about_values_that_cannot_be_had_again(desk):
    server, numbers = FastMCP("desk"), itertools.count()

    @server.tool
    def refund(
        amount: Annotated[int, AfterValidator(lambda given: given + next(numbers))], note: str = ""
    ) -> str:
        return "refunded"

    await desk.start(server=server)
    assert "come out differently" in (await desk.refund()).text
    assert await desk.inbox() == []


def test_a_set_has_the_same_order_in_every_process():
    """Or else another replica would take the same call for one with other values."""
    letters = list(string.ascii_lowercase)
    assert plain(set(letters), UNTYPED, None) == letters


async def test_a_member_with_no_json_form_does_not_hide_what_the_others_became(desk):
    server = FastMCP("desk")

    class Payment(BaseModel):
        cents: Annotated[int, AfterValidator(lambda euros: 100 * euros)]
        to: str = "the house account"
        pin: SecretStr

    @server.tool
    def refund(payment: Payment, pin: SecretStr) -> str:
        return "refunded"

    await desk.start(PERMIT_ALL + forbid("refund", NEEDS_ONE) + MANAGERS, server)
    sent = {"payment": {"cents": 9, "pin": "1"}, "pin": "2"}
    id_ = meta_of(await desk.site.user("clerk").call("refund", sent))["id"]
    validated = {"cents": 900, "to": "the house account", "pin": "<SecretStr>"}
    assert (await desk.read(id_))["arguments"] == {
        "payment": {"as_validated": validated, "as_sent": sent["payment"]},
        "pin": "2",
    }


async def test_arguments_too_large_to_show_are_refused_and_never_cut(desk):
    await desk.start()
    assert "1024 KiB" in (await desk.refund(note="x" * 1_100_000)).text
    note = "x" * 900_000 + "end"
    assert (await desk.read(await desk.open(note=note)))["arguments"]["note"] == note


@pytest.mark.parametrize(("pause", "ran"), [(0, [900]), (61, [])], ids=["at once", "saved up"])
async def test_a_tools_own_question_keeps_the_approval_for_a_while(desk, pause, ran):
    server = FastMCP("desk")
    form = ElicitRequestFormParams(
        message="Why?", requested_schema={"type": "object", "properties": {}}
    )

    @server.tool
    async def refund(amount: int, context: Context):
        if not context.input_responses:
            return InputRequiredToolResult(
                InputRequiredResult(input_requests={"why": ElicitRequest(params=form)})
            )
        desk.ran.append(amount)
        return "refunded"

    await desk.start(server=server, approvals={"expires": "1m"})
    await desk.approved()
    user, call = (
        desk.site.user("clerk", answer=YES),
        {"name": "refund", "arguments": {"amount": 900}},
    )
    state = (await user.request("tools/call", call)).result["requestState"]
    answered = call | {"requestState": state, "inputResponses": {"why": YES}}
    desk.site.clock.advance(pause)
    replies = [await user.request("tools/call", answered) for _ in range(2)]
    assert ([reply.ok for reply in replies], desk.ran) == ([bool(ran), False], ran)


async def test_a_call_that_a_tool_makes_waits_too(site, desk):
    server = desk_server(desk.ran)

    @server.tool
    async def close_case() -> str:
        await server.call_tool("refund", {"amount": 900})
        return "closed"

    await desk.start(server=server)
    stopped = await site.user("clerk").call("close_case")
    (id_,) = await desk.inbox()
    assert (stopped.ok, id_ in stopped.text, desk.ran) == (False, True, [])
    await desk.answer(id_)
    assert (await site.user("clerk").call("close_case")).text == "closed"


async def test_a_resource_waits_with_a_json_rpc_error(site, desk):
    server = FastMCP("desk")

    @server.resource("payroll://{person}", name="payroll")
    def payroll(person: str) -> str:
        return f"pay of {person}"

    policies = (
        PERMIT_ALL
        + forbid("resource:payroll", NEEDS_ONE)
        + MANAGERS.replace("refund", "resource:payroll")
    )
    await desk.start(policies, server)
    user, read = site.user("clerk"), {"uri": "payroll://ann"}
    meta = (await user.request("resources/read", read)).message["error"]["data"][
        "relayauth/approval"
    ]
    seen = (await desk.answer(meta["id"])).json()
    assert (seen["address"], seen["arguments"]) == ("payroll://ann", {"person": "ann"})
    assert not (await user.request("resources/read", {"uri": "payroll://bob"})).ok
    assert (await user.request("resources/read", read)).result["contents"][0][
        "text"
    ] == "pay of ann"


async def test_an_upstreams_tool_waits_at_the_gateway(site, desk, peers, upstream_era):
    peer = await peers(wiki())
    peer.legacy_only = upstream_era == LEGACY
    approvers = MANAGERS.replace("refund", "wiki_delete").replace(
        ";", ' when { context.input.page != "home" };'
    )
    policies = PERMIT_ALL + forbid("wiki_delete", NEEDS_ONE) + approvers
    await desk.start(
        policies,
        FastMCP("gateway", dereference_schemas=False),
        upstreams={"wiki": {"url": peer.url}},
    )
    user = site.user("clerk")
    home, old = [
        meta_of(await user.call("wiki_delete", {"page": page}))["id"] for page in ("home", "old")
    ]
    assert (await desk.inbox(), peer.asked("tools/call")) == ([old], [])
    assert (await desk.answer(home)).status_code == 404
    await desk.answer(old)
    assert (await user.call("wiki_delete", {"page": "old"})).text == "deleted old"
    assert len(peer.asked("tools/call")) == 1


async def test_the_store_has_no_argument_or_name_in_the_clear(desk):
    await desk.start(state="state.db", approvals={"encryption_key": "k" * 40})
    await desk.answer(
        await desk.open(subject="clerk-whose-name", note="a-private-note"), comment="a-comment"
    )
    stored = b"".join(path.read_bytes() for path in desk.site.folder.glob("state.db*"))
    assert b"approval:acme:request" in stored
    assert [
        text for text in (b"a-private-note", b"a-comment", b"clerk-whose-name") if text in stored
    ] == []
    assert "a-private-note" not in json.dumps(desk.site.audit())


async def test_a_store_that_is_down_opens_and_runs_nothing(redis_server, desk):
    await desk.start(state=redis_server.url)
    id_ = await desk.approved()
    redis_server.kill()
    assert ((await desk.refund()).status, (await desk.answer(id_)).status_code) == (503, 503)
    redis_server.start()
    for _ in range(200):
        if (await desk.refund()).status != 503:
            break
        await asyncio.sleep(0.05)
    assert desk.ran == [900]


@pytest.mark.parametrize("decision", ["approve", "deny", None])
async def test_the_client_helper_waits_for_the_answer(desk, decision):
    await desk.start(PERMIT_ALL + LARGE + HUGE + MANAGERS)
    told = []

    async def on_pending(approval):
        told.append(approval)
        if decision:
            await desk.answer(approval.id, decision=decision)

    async with connect(desk.site.url, desk.site.token("clerk")) as client:
        result = await wait_for_approval(
            lambda: client.call_tool("refund", {"amount": 900}, raise_on_error=False),
            on_pending=on_pending,
            timeout=None if decision else 0.3,
        )
    status = (approval := Approval.of(result)) and approval.status
    assert (status, desk.ran) == {
        "approve": (None, [900]),
        "deny": ("denied", []),
        None: ("pending", []),
    }[decision]
    assert len(told) == 1


async def test_a_prompt_waits_too(site, desk):
    server = FastMCP("desk")

    @server.prompt
    def letter(to: str) -> str:
        return f"Write to {to}"

    approvers = MANAGERS.replace("refund", "prompt:letter")
    await desk.start(PERMIT_ALL + forbid("prompt:letter", NEEDS_ONE) + approvers, server)
    user, get = site.user("clerk"), {"name": "letter", "arguments": {"to": "all"}}
    error = (await user.request("prompts/get", get)).message["error"]
    await desk.answer(error["data"]["relayauth/approval"]["id"])
    assert [(await user.request("prompts/get", get)).ok for _ in range(2)] == [True, False]


async def test_opaque_tokens_and_a_shadow_change_nothing(desk):
    policies = {"policies.cedar": POLICIES, "next/all.cedar": PERMIT_ALL}
    tenant = {"verify": "introspection", "client_secret": "a secret"}
    await desk.start(policies, tenant=tenant, shadow="cedar/next")
    await desk.answer(await desk.open(opaque=True), token=desk.token(opaque=True))
    assert [(await desk.refund(opaque=True)).ok for _ in range(2)] == [True, False]
    assert desk.site.audit("shadow")[0]["live"] == "approval 1"
