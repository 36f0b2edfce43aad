"""`approvals.json` holds the records that `scenario` stored at the time `THEN`. Never rewrite it."""

import json
import time

from relayauth.approvals.index import Index
from tests.approvals.desk import SCOPE, Desk, meta_of
from tests.formats.test_format_1 import HERE, SECRET, THEN, token
from tests.harness import RESOURCE

REFUND = ("refund", {"amount": 6000, "note": "na\u00efve"})
ERASE = ("erase", {"name": "a"})


async def start(site):
    site.clock.advance(THEN - time.time())
    tenant = {"issuer": "sample", "shared_secret": SECRET, "max_token_age": "36500d"}
    approvals = {"encryption_key": SECRET + ", as a key"}
    desk = await Desk(site).start(resource=RESOURCE, tenant=tenant, approvals=approvals)
    site.url = f"{site.origin}/mcp"
    return desk


async def call(desk, name, arguments):
    return await desk.site.wire(token("clerk")).call(name, arguments)


async def approve(desk, id_, subject):
    deciding = token(subject, scope=SCOPE, roles=["manager"])
    return (await desk.answer(id_, token=deciding, comment="Fine")).json()


async def scenario(desk):
    """A refund has one of its two approvals, and an erasure waits for its confirmation."""
    await approve(desk, meta_of(await call(desk, *REFUND))["id"], "manager-1")
    await call(desk, *ERASE)


async def test_stored_requests_are_found_answered_and_spent(modern_site):
    sample, desk = json.loads((HERE / "approvals.json").read_text()), await start(modern_site)
    for key, value in sample["records"].items():
        assert await modern_site.installed.runtime.store.swap(key, None, value, None)
    refund, erase = [meta_of(await call(desk, *sent))["id"] for sent in (REFUND, ERASE)]
    assert [refund, erase] == sample["ids"]
    approved = await approve(desk, refund, "manager-2")
    assert (approved["arguments"], approved["approvals"]) == (REFUND[1], 2)
    assert (await approve(desk, erase, "clerk"))["arguments"]["batch"] == sample["batch"]
    replies = [await call(desk, *sent) for sent in (REFUND, ERASE, REFUND, ERASE)]
    assert [reply.ok for reply in replies] == [True, True, False, False]
    assert desk.ran == [6000, sample["batch"]]


async def test_an_entry_of_the_index_may_have_members_from_a_later_release(modern_site):
    store = (await start(modern_site)).site.installed.runtime.store
    later = json.dumps([["id", "owner", "call", 2 * THEN, 2 * THEN, 0, 0, "new"]])
    assert await store.swap("approval:acme:index", None, f"1.{later}", None)
    assert [entry.id for entry in await Index(store).read("acme")] == ["id"]
