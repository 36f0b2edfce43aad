"""The JSON routes: who may see and answer a request, and what a late or bad answer is told."""

import asyncio

import pytest

from relayauth.approvals import answering
from relayauth.testing import IdentityProvider
from tests.approvals.desk import HUGE, LARGE, MANAGERS, POLICIES, SCOPE, meta_of
from tests.consent.flow import SCOPES, error_of
from tests.harness import PERMIT_ALL
from tests.servers import forbid


async def test_a_request_says_who_asks_for_what_and_why(desk):
    await desk.start()
    seen = await desk.read(await desk.open(client_id="agent", email="clerk@acme.example"))
    assert {
        key: seen[key]
        for key in ("status", "waiting_for", "can_answer", "action", "arguments", "reason")
    } == {
        "status": "pending",
        "waiting_for": "approval",
        "can_answer": True,
        "action": "refund",
        "arguments": {"amount": 900, "note": ""},
        "reason": "A refund over 500 needs a manager",
    }
    assert (seen["requester"]["name"], seen["requester"]["client"]) == (
        "clerk@acme.example",
        "agent",
    )


async def test_a_permit_for_every_action_makes_nobody_an_approver(desk):
    await desk.start()
    id_ = await desk.open()
    assert (await desk.answer(id_, "colleague")).status_code == 404
    assert (await desk.send("GET", f"/{id_}", "colleague")).status_code == 404
    assert await desk.inbox("colleague") == []
    assert desk.events() == ["requested", "refused"]


async def test_nobody_approves_their_own_call(desk):
    await desk.start()
    id_ = await desk.open(subject="manager-1", roles=["manager"])
    refused = await desk.answer(id_)
    assert (refused.status_code, refused.json()["request"]["approvals"]) == (403, 0)
    assert "their own call" in refused.json()["error"]
    assert await desk.inbox() == []


async def test_nobody_approves_another_tenants_call(desk):
    with IdentityProvider() as globex:
        tenants = {
            "acme": {"issuer": desk.site.provider.issuer},
            "globex": {"issuer": globex.issuer},
        }
        await desk.start(tenants=tenants, approvals={"link": "https://app.example/r/{id}"})
        meta = meta_of(await desk.refund())
        assert meta["url"] == f"https://app.example/r/{meta['id']}"
        token = globex.token(
            "manager-1", audience=desk.site.resource, scopes=SCOPE, roles=["manager"]
        )
        assert (await desk.answer(meta["id"], token=token)).status_code == 404
        assert (await desk.send("GET", token=token)).json()["requests"] == []


async def test_cedar_sees_the_resource_the_arguments_and_the_requester(desk):
    approvers = MANAGERS.replace(
        ";", ' when { context.input.amount < 1000 && resource == Case::"a" };'
    )
    no_pair = forbid("approve:refund", 'context.requester == "friend"')
    tools = {"refund": {"resource": {"entity": "Case", "id": "{note}"}}}
    await desk.start(PERMIT_ALL + LARGE + approvers + no_pair, tools=tools, entities={"Case": {}})
    allowed = await desk.open(note="a")
    others = [
        await desk.open(1000, note="a"),
        await desk.open(note="b"),
        await desk.open(subject="friend", note="a"),
    ]
    assert await desk.inbox() == [allowed]
    assert [(await desk.answer(id_)).status_code for id_ in others] == [404, 404, 404]


async def test_an_answer_sees_a_bound_path_in_its_one_spelling(desk):
    not_secret = forbid("approve:refund", 'context.input.note like "/srv/secret/*"')
    await desk.start(POLICIES + not_secret, tools={"refund": {"bind": {"argument": "note"}}})
    paths = ("/srv/public/a", "/srv/secret/a", "/srv//secret/a", "/srv/./secret/a")
    opened = [await desk.open(note=path) for path in paths]
    assert await desk.inbox() == opened[:1]


async def test_a_bound_token_answers_only_inside_its_bound(desk):
    await desk.start(tools={"refund": {"bind": {"argument": "note", "kind": "name"}}})
    inside, outside = [await desk.open(note=name) for name in ("shop/north", "shop/south")]
    token = desk.token(resource="shop/north")
    replies = [await desk.answer(id_, token=token) for id_ in (inside, outside)]
    assert [reply.status_code for reply in replies] == [200, 404]


async def test_a_forbid_for_every_action_applies_to_answers(desk):
    suspended = 'forbid (principal, action, resource) when { principal.subject == "manager-1" };'
    await desk.start(POLICIES + suspended)
    id_ = await desk.open()
    assert [(await desk.answer(id_, who)).status_code for who in ("manager-1", "manager-2")] == [
        404,
        200,
    ]


async def test_a_token_that_can_call_a_tool_cannot_answer(desk):
    await desk.start()
    id_ = await desk.open()
    refused = await desk.answer(id_, token=desk.token(scopes="other"))
    assert refused.status_code == 403
    assert SCOPE in refused.headers["www-authenticate"]
    assert (await desk.answer(id_, token="junk")).status_code == 401
    assert (
        await desk.site.http.get(f"{desk.site.origin}/approvals/v1/requests")
    ).status_code == 401


async def test_the_consent_server_never_grants_the_scope(flow):
    catalog = SCOPES["catalog"] | {SCOPE: {"description": "Answer requests"}}
    await flow.start(approvals={}, scopes=SCOPES | {"catalog": catalog})
    metadata = await flow.site.http.get(f"{flow.origin}/.well-known/oauth-authorization-server")
    assert SCOPE not in metadata.json()["scopes_supported"]
    assert (
        "invalid_scope" in (await flow.authorize(scope=f"mcp:access {SCOPE}")).headers["location"]
    )
    assert error_of(await flow.exchange(flow.app_token(), scope=SCOPE)) == (400, "invalid_scope")
    deciding = flow.app_token(scopes=f"mcp:access {SCOPE}")
    assert error_of(await flow.exchange(deciding)) == (400, "invalid_request")


async def test_of_a_parallel_yes_and_no_one_stands_and_the_other_is_told(desk):
    await desk.start()
    for amount in range(900, 905):
        id_ = await desk.open(amount)
        yes, no = await asyncio.gather(desk.answer(id_), desk.answer(id_, "manager-2", "deny"))
        assert sorted([yes.status_code, no.status_code]) == [200, 409]
        assert (await desk.refund(amount)).ok == (yes.status_code == 200)


async def test_a_repeated_changed_or_late_answer_is_told_what_happened(desk):
    await desk.start(PERMIT_ALL + LARGE + HUGE + MANAGERS, approvals={"expires": "5m"})
    id_, unanswered = await desk.approved(), await desk.open(901)

    async def told(*answer):
        reply = await desk.answer(*answer)
        return reply.status_code, reply.json().get("error", "").partition("because ")[2]

    assert await told(id_) == (200, "")
    assert await told(id_, "manager-1", "deny") == (409, "you had already approved this request.")
    assert await told(id_, "manager-2") == (409, "this request was already approved.")
    assert (await desk.refund()).ok
    assert await told(id_, "manager-2") == (409, "this request has been used.")
    desk.site.clock.advance(301)
    assert await told(unanswered) == (409, "this request has expired.")


@pytest.mark.parametrize(
    ("body", "named"),
    [
        (b"", "The body"),
        (b"[]", "The body"),
        (b"{}", "decision"),
        (b'{"decision": "Approve"}', "decision"),
        (b'{"decision": true}', "decision"),
        (b'{"decision": "approve", "amount": 1}', "amount"),
        (b'{"decision": "approve", "comment": 1}', "comment"),
        (b'{"decision": "approve", "comment": "' + b"x" * 1001 + b'"}', "comment"),
    ],
    ids=lambda value: str(value)[:40],
)
async def test_a_bad_answer_is_named_and_changes_nothing(desk, body, named):
    await desk.start()
    id_ = await desk.open()
    reply = await desk.send("POST", f"/{id_}", content=body)
    assert (reply.status_code, reply.json()["error"].partition(":")[0]) == (400, named)
    assert await desk.inbox() == [id_]


async def test_the_inbox_comes_in_pages(desk, monkeypatch):
    monkeypatch.setattr(answering, "INBOX_PAGE", 2)
    await desk.start()
    opened, found, query = [await desk.open(900 + more) for more in range(5)], [], {}
    while query is not None:
        page = (await desk.send("GET", params=query)).json()
        found.append([request["id"] for request in page["requests"]])
        query = page["next"] and {"after": page["next"]}
    assert found == [opened[:2], opened[2:4], opened[4:]]


async def test_only_an_allowed_origins_page_can_use_the_routes(desk):
    await desk.start(allowed_origins=["https://app1.example"])
    for method in ("OPTIONS", "GET"):
        reply = await desk.send(method, headers={"Origin": "https://app1.example"})
        assert (reply.is_success, reply.headers["access-control-allow-origin"]) == (
            True,
            "https://app1.example",
        )
        assert (
            await desk.send(method, headers={"Origin": "https://other.example"})
        ).status_code == 403
