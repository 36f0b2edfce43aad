"""What format 1 stored must mean the same in every later release. Never rewrite the samples.

`state.db` and `redis.json` hold the records of `scenario`, at the time `THEN`; `audit.jsonl` is
the log of it. The consent server's records are pinned in tests/consent.
"""

import asyncio
import json
import shutil
import time
from pathlib import Path

import jwt
import pytest
import redis

from relayauth.identity.token import fingerprint, parse
from tests.harness import RESOURCE
from tests.servers import (
    DEVELOPER,
    MAPPING,
    MODEL,
    ON_APPLICATION,
    ROW_POLICIES,
    ROWS,
    YES,
    counting_server,
    forbid,
    permit,
)

HERE = Path(__file__).parent
THEN = 4_000_000_000  # far ahead, so that nothing in the samples has expired on a store's own clock
SECRET = "for these samples only, and public"


async def start(site, state):
    server, _ = counting_server("act", "limited", "shell")
    server.tool(lambda: ROWS, name="rows")
    policies = "".join(map(permit, ("act", "limited", "shell", "rows"))) + ROW_POLICIES
    policies += forbid("act", "context.input.port == 23") + forbid(
        "act", "context.input.port == 22 && !context.confirmed"
    )
    tools = {
        "act": ON_APPLICATION,
        "limited": {"rate_limit": "1/36500d"},
        "shell": {"scopes": "shell"},
        "rows": {"rows": "Rule"},
    }
    tenant = {"issuer": "sample", "shared_secret": SECRET, "max_token_age": "36500d", **MAPPING}
    scopes = {"connect": "mcp", "catalog": {"shell": {"session_limit": 1}}}
    site.clock.advance(THEN - time.time())
    await site.start(
        server,
        policies,
        resource=RESOURCE,
        state=state,
        tenant=tenant,
        tools=tools,
        scopes=scopes,
        **MODEL,
    )
    site.url = f"{site.origin}/mcp"


def token(subject="user-1", **claims):
    standard = {
        "iss": "sample",
        "aud": RESOURCE,
        "iat": THEN - 60,
        "exp": THEN + 3600,
        "client_id": "app1",
    }
    return jwt.encode(
        {**standard, "sub": subject, "scope": "mcp shell", "sid": "live", **DEVELOPER, **claims},
        SECRET,
    )


REVOKED = [
    token(note="by token"),
    token(jti="revoked:jti"),
    token(sid="ended"),
    token("user/2"),
    token(client_id="revoked-client"),
    token("user-3", sid=None),
    token("user-4"),
]


async def scenario(site):
    revocations, user, lasts = (
        site.installed.runtime.resolver.revocations,
        site.wire(token(), answer=YES),
        36500 * 86400,
    )
    await revocations.token(fingerprint(REVOKED[0], parse(REVOKED[0])), lasts)
    await revocations.jti("acme", "revoked:jti", lasts)
    await revocations.session("acme", "ended", lasts)
    await revocations.sessionless("acme", "user-3", lasts, site.clock())
    await revocations.subject("acme", "user/2", lasts)
    await revocations.subject("acme", "user-1", lasts, "revoked-client")
    await revocations.signed_out("acme", "user-4", lasts, site.clock())
    await user.tools()
    for name, arguments in [("act", {"port": port}) for port in (80, 22, 23, "x")] + [
        (name, {}) for name in ("limited", "limited", "shell", "rows", "absent")
    ]:
        await user.call(name, arguments)
    for other in (token(scope="mcp"), token(scope=""), REVOKED[0]):
        await site.wire(other).call("shell")
    await user.request("tasks/get")
    await site.installed.lifecycle.reload()


@pytest.fixture(params=["sqlite", "redis"])
def stored(request, tmp_path):
    if request.param == "sqlite":
        return str(shutil.copy(HERE / "state.db", tmp_path))
    url = request.getfixturevalue("redis_server").url
    with redis.Redis.from_url(url) as client:
        for key, value in json.loads((HERE / "redis.json").read_text()).items():
            client.zadd(key, value) if isinstance(value, dict) else client.set(key, value)
    return url


async def test_stored_revocations_and_counts_still_hold(modern_site, stored):
    await start(site := modern_site, stored)
    assert [
        (await site.wire(one).call("act")).message["error"]["data"]["reason"] for one in REVOKED
    ] == ["revoked"] * 7
    user = site.wire(token())
    assert (await user.call("act")).ok
    assert "rate limit" in (await user.call("limited")).text
    assert "for this sign-in" in (await user.call("shell")).text


def shapes(events):
    return [
        {key: type(value).__name__ for key, value in event.items()}
        | {key: event[key] for key in ("v", "event", "outcome")}
        for event in events
    ]


async def test_audit_lines_keep_their_fields_and_old_ones_are_read(modern_site, command):
    await start(modern_site, "state.db")
    await scenario(modern_site)
    outcome = await asyncio.to_thread(command, "audit", "--file", HERE / "audit.jsonl", "--json")
    old = [json.loads(line) for line in outcome.out.splitlines()]
    assert (len(old), outcome.err) == (len((HERE / "audit.jsonl").read_text().splitlines()), "")
    for then, now in zip(shapes(old), shapes(modern_site.audit()), strict=True):
        assert then.items() <= now.items()
