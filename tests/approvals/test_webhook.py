"""The webhook, as the Standard Webhooks library verifies it."""

import base64

import pytest
from standardwebhooks import Webhook

from relayauth.approvals import sweeper
from relayauth.approvals.index import Index
from tests.gateway.peers import answering
from tests.harness import eventually

SECRET = "whsec_" + base64.b64encode(b"a secret of thirty-two bytes ...").decode()


@pytest.fixture
async def hook(peers, monkeypatch):
    monkeypatch.setattr(sweeper, "_LOOKS_EVERY", 0.02)

    async def take(_request):
        return {}

    peer = await peers(answering(take), "/hook")
    peer.config = {"expires": "2m", "notify": {"url": peer.url, "secret": SECRET}}
    return peer


async def events_at(hook, count):
    await eventually(lambda: len(hook.seen) >= count)
    return [Webhook(SECRET).verify(seen.raw, seen.headers) for seen in hook.seen]


async def test_a_request_and_each_kind_of_end_are_announced_with_no_arguments(hook, desk):
    await desk.start(approvals=hook.config)
    approved, denied, unanswered = [
        await desk.open(900 + more, note="private") for more in range(3)
    ]
    await desk.answer(approved)
    await desk.answer(denied, decision="deny", comment="private")
    assert (await desk.refund(900, note="private")).ok
    await events_at(hook, 5)
    desk.site.clock.advance(121)
    events = await events_at(hook, 6)
    for id_, end in ((approved, "approved"), (denied, "denied"), (unanswered, "expired")):
        own = [event for event in events if event["data"]["id"] == id_]
        assert [event["type"] for event in own] == ["approval.requested", f"approval.{end}"]
        assert own[0]["data"]["url"] == f"{desk.site.origin}/oauth/approvals/{id_}"
    assert [seen for seen in hook.seen if b"private" in seen.raw or b"amount" in seen.raw] == []
    assert desk.events().count("expired") == 1


async def test_a_failure_loses_no_request_and_is_retried_with_the_same_id(hook, desk):
    hook.status = 500
    await desk.start(approvals=hook.config)
    id_ = await desk.open()
    await events_at(hook, 1)
    await desk.answer(id_)
    assert (await desk.refund()).ok
    hook.status = None
    failed = len(hook.seen)

    def has_ended():
        desk.site.clock.advance(1)
        return hook.seen[-1].body["type"] == "approval.approved"

    await eventually(has_ended)
    ids = [seen.headers["webhook-id"] for seen in hook.seen]
    assert (len(set(ids[:-1])), len(set(ids)), len(ids) > failed + 1) == (1, 2, True)


async def test_a_hook_that_hangs_delays_no_call_and_replicas_announce_once(
    hook, desk, tmp_path_factory
):
    await desk.start(approvals=hook.config)
    await desk.replica(tmp_path_factory.mktemp("replica"), approvals=hook.config)
    hook.stall()
    for more in range(5):
        await desk.open(900 + more)
    await events_at(hook, 5)
    hook.resume()
    index = Index(desk.site.installed.runtime.store)

    async def are_all_announced():
        return all(entry.announced == 1 for entry in await index.read("acme"))

    await eventually(are_all_announced)
    assert len(hook.seen) == 5


async def test_requests_that_have_ended_leave_the_index(hook, desk):
    await desk.start()
    await desk.approved()
    await desk.refund()
    await desk.answer(await desk.open(901), decision="deny")
    await desk.open(902)
    desk.site.clock.advance(3601)
    index = Index(desk.site.installed.runtime.store)

    async def is_empty():
        return not await index.read("acme")

    await eventually(is_empty)
    assert desk.events().count("expired") == 1
