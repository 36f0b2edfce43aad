"""`explain --request-id`, on the log of a server that has really answered."""

import asyncio
import json
import re
import runpy

import pytest

SERVER = """
from fastmcp import FastMCP
mcp = FastMCP("desk")

@mcp.tool
def refund(ticket: int, amount: int, note: str = "") -> str:
    return "paid"

@mcp.tool
def close(ticket: int) -> str:
    raise RuntimeError("the database is down")

@mcp.tool
def tickets() -> list[dict]:
    return [{"id": 1, "team": "emea"}, {"id": 2, "team": "apac"}]
"""
POLICIES = """
@id("own-teams")
permit (principal in Role::"support", action in [Action::"refund", Action::"row:view"], resource)
when { resource is Ticket && resource.team in principal.groups };
@id("desk") permit (principal in Role::"support", action == Action::"tickets", resource);
@id("leads-close") permit (principal in Role::"lead", action == Action::"close", resource);
@id("recent") forbid (principal, action == Action::"refund", resource)
when { context.token has auth_time && context.now.durationSince(context.token.auth_time) > duration("1h") };
@id("budget") @reason("Over budget")
forbid (principal, action == Action::"refund", resource) when { context.history.paid > 200 };
"""
EMEA = {"roles": ["support"], "groups": ["emea"], "preferred_username": "emea-1"}


@pytest.fixture
async def desk(modern_site):
    folder = modern_site.folder
    (folder / "server.py").write_text(SERVER)
    rows = [{"id": 1, "team": "emea"}, {"id": 2, "team": "apac"}]
    (folder / "tickets.json").write_text(json.dumps(rows))
    await modern_site.start(
        runpy.run_path(str(folder / "server.py"))["mcp"],
        POLICIES,
        tenant={"timezone": "Asia/Tokyo"},
        entities={"Ticket": {"attributes": {"team": "Group"}, "source": {"file": "tickets.json"}}},
        tools={
            "refund": {"resource": {"entity": "Ticket", "argument": "ticket"}},
            "close": {"scopes": ["close"], "rate_limit": "1/1h"},
            "tickets": {"rows": "Ticket"},
        },
        history={"paid": {"of": "refund", "sum": "input.amount", "within": "24h"}},
        decisions={"scope": "decide"},
    )
    return modern_site


@pytest.fixture
def explain(desk, command):
    """Explains the last request in the log."""
    config = json.loads(desk.config.read_text()) | {"server": "server.py:mcp"}
    (reviewed := desk.folder / "reviewed.yaml").write_text(json.dumps(config))

    async def run(*flags, request_id=None, policies=None):
        if policies:
            (desk.folder / "changed").mkdir()
            (desk.folder / "changed" / "policies.cedar").write_text(policies)
            reviewed.write_text(json.dumps(config | {"policies": "changed"}))
        request_id = request_id or desk.audit()[-1]["request_id"]
        return await asyncio.to_thread(
            command, "explain", reviewed, "--request-id", request_id, *flags
        )

    return run


async def test_a_denial_is_told_from_what_was_read_then(desk, explain):
    await desk.user("4f1c", **EMEA).call("refund", {"ticket": 2, "amount": 5})
    told = await explain()
    assert told.code == 1
    for text in (
        "in Asia/Tokyo",
        "the same as today's",
        "caller: emea-1, acme/4f1c; client app1; role support; group emea",
        'call: refund on Ticket::"2"',
        "decision: denied",
        'read: Ticket::"2" {"team": "apac"}',
        "decided by: no policy permits this call",
        "it would have taken: group apac\n",
    ):
        assert text in told.out


async def test_a_forbid_is_shown_with_the_history_of_that_moment(desk, explain):
    user = desk.user(**EMEA)
    for amount in (150, 60):
        await user.call("refund", {"ticket": 1, "amount": amount})
    denied = desk.audit()[-1]["request_id"]
    assert (await user.call("refund", {"ticket": 1, "amount": 7})).ok
    told = (await explain(request_id=denied)).out
    assert "read: history.paid 210" in told and "the caller was told: Over budget" in told
    assert "decided by: forbid budget (" in told and "context.history.paid > 200" in told
    assert "it would have taken: a call that budget does not forbid" in told


async def test_an_old_sign_in_is_named_as_the_cause(desk, explain):
    user = desk.user(**EMEA, auth_time=int(desk.clock()) - 7200)
    await user.call("refund", {"ticket": 1, "amount": 5})
    told = (await explain()).out
    assert "it would have taken: a fresh sign-in\n" in told
    assert re.search(r"signed in at \S+Z, 2h( \d+s)? before the request", told)


async def test_a_hidden_call_a_challenge_a_failure_and_a_limit_are_told(desk, explain):
    await desk.user(**EMEA).call("close", {"ticket": 1})
    told = (await explain()).out
    assert "cause: no permit applies" in told
    assert "it would have taken: role lead, to be shown it" in told

    await desk.user(roles=["lead"]).call("close", {"ticket": 1})
    assert "it would have taken: scope close\n" in (await explain()).out

    lead = desk.user(roles=["lead"], scopes="close")
    await lead.call("close", {"ticket": 1})
    failed = await explain()
    assert "decision: allowed" in failed.out and failed.code == 1
    assert "result: close ran and failed: it raised RuntimeError" in failed.out

    await lead.call("close", {"ticket": 1})
    assert "it would have taken: waiting until the limit has room" in (await explain()).out


async def test_rows_and_a_refused_token_are_told(desk, explain):
    await desk.user(**EMEA).call("tickets")
    told = await explain()
    assert (told.code, "result: 1 row given (Ticket 1); 1 left out" in told.out) == (0, True)
    await desk.user(audience="another").call("tickets")
    assert "token: refused (audience)" in (await explain()).out


async def test_changed_policies_are_named_and_give_their_own_answer(desk, explain):
    await desk.user(**EMEA).call("refund", {"ticket": 1, "amount": 300})
    told = await explain(policies=POLICIES.replace("> 200", "> 500"))
    assert "They have changed since" in told.out and "decision: denied" in told.out
    assert "decided by: budget\n" in told.out and "> 500" not in told.out
    assert "today's policies, on the same facts: allow\n" in told.out
    assert "may be wrong" not in told.out
    (call,) = json.loads((await explain("--json")).out)["calls"]
    assert (call["outcome"], call["policies_changed"], call["today"]["outcome"]) == (
        "deny",
        True,
        "allow",
    )


async def test_todays_answer_is_not_trusted_if_it_reads_what_was_not_logged(desk, explain):
    await desk.user(**EMEA).call("refund", {"ticket": 1, "amount": 3, "note": "gift"})
    more = 'forbid (principal, action == Action::"refund", resource) when { context.input.note == "gift" };'
    told = (await explain(policies=POLICIES + more)).out
    assert "that may be wrong: they read the argument note, which the line does not have" in told


async def test_a_decision_over_authzen_is_found_by_the_askers_own_id(desk, explain):
    body = {
        "subject": {
            "type": "user",
            "id": "4f1c",
            "properties": EMEA | {"auth_time": int(desk.clock())},
        },
        "action": {"name": "refund", "properties": {"amount": 5}},
        "resource": {"type": "Ticket", "id": "2"},
    }
    token = desk.token("service", scopes="decide")
    headers = {"Authorization": f"Bearer {token}", "X-Request-ID": "theirs-7"}
    await desk.http.post(f"{desk.origin}/access/v1/evaluation", json=body, headers=headers)
    told = (await explain(request_id="theirs-7")).out
    assert 'asked over AuthZEN: refund on Ticket::"2"' in told and "caller: emea-1" in told
    assert "it would have taken: group apac\n" in told


async def test_a_callers_text_stays_text_and_bad_usage_is_named(desk, explain):
    await desk.user(**EMEA | {"preferred_username": "x\x1b[2J\ndecision: allowed"}).call("close")
    told = (await explain()).out
    assert "\x1b" not in told and "\ndecision: allowed" not in told
    absent = await explain(request_id="0000")
    assert absent.code == 2 and 'is of the request "0000"' in absent.err
    assert "add only --file" in (await explain("--matrix")).err


async def test_a_way_that_rests_on_an_unlogged_argument_is_not_promised(modern_site, command):
    policies = """
    permit (principal in Role::"support", action, resource) when { context.input.ticket == 1 };
    permit (principal in Role::"lead", action, resource);
    forbid (principal in Role::"lead", action, resource)
    when { context.input has amount && context.input.amount > 100 };
    """.replace(", action,", ', action == Action::"refund",')
    (server := modern_site.folder / "server.py").write_text(SERVER)
    site = await modern_site.start(runpy.run_path(str(server))["mcp"], policies)
    site.config.write_text(
        json.dumps(json.loads(site.config.read_text()) | {"server": "server.py:mcp"})
    )
    for role in ("lead", "support"):
        assert not (await site.user(roles=[role]).call("refund", {"ticket": 2, "amount": 500})).ok
    request_id = site.audit()[-1]["request_id"]
    told = await asyncio.to_thread(command, "explain", site.config, "--request-id", request_id)
    assert told.out.endswith(
        "it would have taken: role lead\n"
        "    that may not be enough: the line does not have the argument amount\n"
    )


async def test_an_askers_own_id_adds_nothing_to_another_request(desk, explain):
    await desk.user(**EMEA).call("tickets")
    request_id = desk.audit()[-1]["request_id"]
    body = {
        "subject": {
            "type": "user",
            "id": "4f1c",
            "properties": EMEA | {"auth_time": int(desk.clock())},
        },
        "action": {"name": "refund", "properties": {"amount": 5}},
        "resource": {"type": "Ticket", "id": "2"},
    }
    token = desk.token("service", scopes="decide")
    for own_id in (request_id, "twice", "twice"):
        headers = {"Authorization": f"Bearer {token}", "X-Request-ID": own_id}
        await desk.http.post(f"{desk.origin}/access/v1/evaluation", json=body, headers=headers)
    told = await explain(request_id=request_id)
    assert (told.code, "refund" in told.out) == (0, False)
    told = await explain(request_id="twice")
    for line in desk.audit("decision")[1:]:
        assert f"request {line['request_id']} at" in told.out


@pytest.fixture
def explain_at(desk, explain, command):
    """Moves each request to the given time of one day, and explains a person's minute."""

    async def run(times, *flags):
        lines = desk.audit()
        time_of = dict(zip(dict.fromkeys(line["request_id"] for line in lines), times, strict=True))
        moved = (line | {"time": f"2030-01-31T{time_of[line['request_id']]}Z"} for line in lines)
        (log := desk.folder / "moved.jsonl").write_text("\n".join(map(json.dumps, moved)))
        config = desk.folder / "reviewed.yaml"
        return await asyncio.to_thread(command, "explain", config, "--file", log, *flags)

    return run


async def test_a_name_and_a_minute_find_what_was_refused_or_else_the_nearest(desk, explain_at):
    for ticket in (1, 2, 1):
        await desk.user("4f1c", **EMEA).call("refund", {"ticket": ticket, "amount": 5})
    await desk.user("another", roles=["support"]).call("close", {"ticket": 1})
    times = ["14:02:00", "14:02:59", "14:03:00", "14:02:30"]
    told = await explain_at(times, "--subject", "EMEA-1", "--at", "2030-01-31T15:02:40+01:00")
    assert told.code == 1 and "is the name of acme/4f1c" in told.err
    assert "had 2 requests in the minute from 2030-01-31 14:02 UTC; 1 refused" in told.out
    assert "it would have taken: group apac" in told.out and told.out.count("call: ") == 1

    fine = await explain_at(times, "--subject", "4f1c", "--at", "2030-01-31T14:03")
    assert fine.code == 0 and "allowed: 1 call of refund" in fine.out
    assert "nearest refusal or failure is at 2030-01-31 14:02:59 UTC" in fine.out

    for flags, message in (
        (["--subject", "emea", "--at", "14:02"], "did you mean acme/4f1c (emea-1)?"),
        (["--subject", "4f1c", "--at", "14:02", "--tenant", "globex"], "shows no caller"),
        (["--subject", "4f1c"], "--subject needs --at"),
        (["--subject", "4f1c", "--at", "noon"], '--at "noon" is neither'),
        (["--subject", "4f1c", "--at", "9999-12-31T23:59"], "end of the calendar"),
        (["--subject", "4f1c", "--at", "14:02", "--matrix"], "add only --at"),
    ):
        wrong = await explain_at(times, *flags)
        assert wrong.code == 2 and message in wrong.err


async def test_only_five_refusals_of_a_minute_are_told(desk, explain_at):
    for _ in range(6):
        await desk.user(**EMEA).call("close", {"ticket": 1})
    told = await explain_at(["14:02:00"] * 6, "--subject", "emea-1", "--at", "2030-01-31T14:02")
    assert told.out.count("call: close") == 5
    assert f"1 more, which --request-id tells: {desk.audit()[-1]['request_id']}" in told.out


@pytest.mark.parametrize("outcome", ["approved", "denied"])
async def test_an_answer_to_a_request_is_neither_a_call_nor_a_refusal(
    desk, explain, command, outcome
):
    person = {"tenant": "acme", "subject": "manager-1", "request_id": "1f"}
    desk.installed.runtime.audit.record("approval", outcome=outcome, tool="refund", **person)
    minute = desk.audit()[-1]["time"][:16]
    config = desk.folder / "reviewed.yaml"
    told = await asyncio.to_thread(
        command, "explain", config, "--subject", "manager-1", "--at", minute
    )
    assert (told.code, "had 1 request" in told.out, "call of refund" in told.out) == (
        0,
        True,
        False,
    )
