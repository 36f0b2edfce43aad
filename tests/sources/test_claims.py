"""A tenant's source."""

import asyncio
import json
import sqlite3
from contextlib import closing

import pytest
from starlette.responses import Response

from tests.gateway.peers import answering
from tests.harness import PERMIT_ALL, eventually
from tests.servers import MODEL, ON_APPLICATION, counting_server, forbid, permit

GRANTS = {"app-alpha": ["read"]}
CLAIMS = {"entitlements": {"applications": "grants"}}
ENTITLED = permit("act", "resource in principal.applications.read")
OVERAGE = {"_claim_names": {"groups": "src1"}}


async def start(site, source, policies=ENTITLED, claims=CLAIMS):
    tenant = {"source": source, "claims": claims}
    await site.start(
        counting_server()[0], policies, tenant=tenant, tools={"act": ON_APPLICATION}, **MODEL
    )


@pytest.fixture
async def service(peers):
    async def answer(request):
        peer.asked_for.append(subject := request.url.path.removeprefix("/users/"))
        return peer.rows.get(subject, Response(status_code=404))

    peer = await peers(answering(answer), "/users/{id}")
    peer.rows, peer.asked_for = {"user-1": {"grants": GRANTS}}, []
    return peer


@pytest.mark.parametrize("kind", ["file", "function", "sql", "url"])
async def test_a_row_adds_claims_and_whoami_shows_them(site, service, command, kind):
    folder = site.folder
    (folder / "users.yaml").write_text("- {id: user-1, grants: {app-alpha: [read]}}")
    (folder / "users.py").write_text(
        f"def by_id(ids, tenant): return [{{'grants': {GRANTS}}}] * ((ids, tenant) == (['user-1'], 'acme'))"
    )
    with closing(sqlite3.connect(folder / "users.db")) as db, db:
        db.execute("CREATE TABLE users (name TEXT, grants TEXT)")
        db.execute("INSERT INTO users VALUES ('user-1', ?)", [json.dumps(GRANTS)])
    sources = {
        "file": {"file": "users.yaml"},
        "function": {"function": "users.py:by_id"},
        "sql": {"sql": "sqlite:///users.db", "table": "users", "columns": {"id": "name"}},
        "url": {"url": service.url},
    }
    await start(site, sources[kind])
    assert (await site.user("user-1").call("act", {"app": "app-alpha"})).ok
    assert not (await site.user("user-1").call("act", {"app": "app-beta"})).ok
    assert await site.user("user-2").tools() == []
    for subject, line in (("user-1", "from source claim grants"), ("user-2", "no row for user-2")):
        shown = await asyncio.to_thread(command, "whoami", site.config, stdin=site.token(subject))
        assert line in " ".join(shown.out.split())


async def test_a_row_is_cached_with_the_token_and_asked_for_only_after_every_check(
    modern_site, service
):
    await start(modern_site, {"url": service.url})
    assert (await modern_site.user(audience="other").call("act")).status == 401
    user = modern_site.user()
    assert [(await user.call("act")).ok for _ in range(3)] == [True] * 3
    assert service.asked_for == ["user-1"]
    service.rows.clear()
    modern_site.clock.advance(61)
    assert not (await user.call("act")).ok


async def test_a_row_cannot_change_what_only_the_token_says(modern_site, service):
    service.rows["user-1"] |= {"sub": "user-2", "scope": "admin", "client_id": "other", "exp": 1}
    await start(modern_site, {"url": service.url})
    assert (await modern_site.user(scopes="read").call("act")).ok
    (line,) = modern_site.audit("call")
    assert (line["subject"], line["scopes"], line["client"]) == ("user-1", ["read"], "app1")


@pytest.mark.parametrize("reply", [Response(status_code=500), ["grants"], {"@odata.nextLink": "x"}])
async def test_a_row_that_cannot_be_read_is_not_a_subject_with_no_row(modern_site, service, reply):
    service.rows["user-1"] = reply
    await start(modern_site, {"url": service.url}, PERMIT_ALL)
    assert (await modern_site.user().call("act")).status == 503


@pytest.mark.parametrize(
    ("row", "allowed"),
    [
        ({"groups": ["staff"]}, True),
        ({"groups": []}, True),
        ({"groups": ["interns"]}, False),
        ({}, False),
        (None, False),
    ],
)
async def test_groups_that_the_token_leaves_out_are_known_once_a_row_has_them(
    modern_site, service, row, allowed
):
    service.rows = {} if row is None else {"user-1": row}
    policies = PERMIT_ALL + forbid("act", 'principal in Group::"interns"')
    await start(modern_site, {"url": service.url}, policies, {})
    assert (await modern_site.user(**OVERAGE).call("act")).ok == allowed


async def test_a_changed_file_reaches_tokens_that_are_cached(modern_site):
    (file := modern_site.folder / "users.json").write_text(
        json.dumps([{"id": "user-1", "grants": GRANTS}])
    )
    await start(modern_site, {"file": "users.json"})
    user = modern_site.user()
    assert await user.tools() == ["act"]
    file.write_text("[]")

    async def is_hidden():
        return await user.tools() == []

    await eventually(is_hidden)
