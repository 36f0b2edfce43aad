"""Revocation by an operator and by a provider, against a running server with warm caches."""

import asyncio
import json
import sqlite3
import time
from contextlib import closing

import pytest
from jwt.utils import base64url_decode, base64url_encode

from relayauth.testing import IdentityProvider
from tests.servers import counting_server, permit

LOGOUT = {"http://schemas.openid.net/event/backchannel-logout": {}}
CAEP = "https://schemas.openid.net/secevent/caep/event-type/"


async def statuses(*users):
    return [(await user.call("act")).status for user in users]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ([], [401, 200, 200, 200]),
        (["--jti", "first"], [401, 200, 200, 200]),
        (["--subject", "user-1", "--client", "app1"], [401, 401, 200, 200]),
        (["--subject", "user-1"], [401, 401, 401, 200]),
        (["--subject", "acme/user-1"], [401, 401, 401, 200]),
    ],
)
async def test_the_command_stops_exactly_the_tokens_that_it_names(site, command, flags, expected):
    await site.start(counting_server()[0])
    users = [site.user(jti="first"), site.user(), site.user(client_id="app2"), site.user("user-2")]
    assert await statuses(*users) == [200] * 4
    outcome = await asyncio.to_thread(
        command, "revoke", site.config, *flags, "--json", stdin=f"Bearer {users[0].token}\r\n"
    )
    assert (outcome.code, json.loads(outcome.out)["tenant"]) == (0, "acme")
    assert await statuses(*users) == expected
    assert await statuses(site.user(iat=time.time() + 1)) == [200]
    assert site.audit("revocation")[0]["source"] == "command"
    refused = await asyncio.to_thread(
        command, "whoami", site.config, "--json", stdin=users[0].token
    )
    assert json.loads(refused.out)["reason"] == "revoked"


async def test_a_revoked_token_with_its_signature_respelt_stays_revoked(modern_site, command):
    site = await modern_site.start(counting_server()[0])
    token = site.token(jti=None, expires_in=100)
    signed, _, signature = token.rpartition(".")
    raw, order = (
        base64url_decode(signature),
        0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551,
    )
    twin = f"{signed}.{base64url_encode(raw[:32] + (order - int.from_bytes(raw[32:])).to_bytes(32)).decode()}"
    assert await statuses(site.wire(twin)) == [200]
    await asyncio.to_thread(command, "revoke", site.config, stdin=token)
    assert await statuses(site.wire(twin)) == [401]
    with closing(sqlite3.connect(site.folder / ".relayauth" / "state.db")) as db:
        ((key, expires),) = db.execute("SELECT key, expires FROM records")
    assert 0 < expires - time.time() <= 160
    assert signature not in key


async def test_a_subject_is_revoked_in_one_tenant_only(modern_site, command):
    site = modern_site
    tenants = {
        "acme": {"issuer": site.provider.issuer},
        "globex": {"issuer": "globex", "jwks_uri": f"{site.provider.issuer}/jwks"},
    }
    await site.start(counting_server()[0], tenants=tenants)
    users = [site.user(), site.user(iat=None), site.user(iss="globex")]
    for flags, fault in [
        ([], "say which with --tenant"),
        (["--tenant", "acne"], 'did you mean "acme"'),
        (["--jti", "x"], "give --jti, or"),
    ]:
        outcome = await asyncio.to_thread(
            command, "revoke", site.config, "--subject", "user-1", *flags
        )
        assert (outcome.code, fault in outcome.err) == (2, True)
    await asyncio.to_thread(
        command, "revoke", site.config, "--subject", "user-1", "--tenant", "acme"
    )
    assert await statuses(*users) == [401, 401, 200]


def event(site, provider=None, **claims):
    standard = {
        "iss": site.provider.issuer,
        "aud": site.resource,
        "iat": int(time.time()),
        "jti": str(time.time_ns()),
    }
    return (provider or site.provider)._sign(standard | claims, "secevent+jwt")


async def log_out(site, token):
    return await site.http.post(f"{site.origin}/events/logout", data={"logout_token": token})


async def push(site, token):
    return await site.http.post(
        f"{site.origin}/events/caep",
        content=token,
        headers={"Content-Type": "application/secevent+jwt"},
    )


async def test_a_back_channel_logout_ends_that_session(site):
    await site.start(counting_server()[0], tenant={"clients": {"app1": {}}})
    users = [site.user(sid="one"), site.user(), site.user(sid="two"), site.user("user-2")]
    assert await statuses(*users) == [200] * 4
    assert (
        await log_out(site, event(site, aud="app1", events=LOGOUT, sub="user-1", sid="one"))
    ).status_code == 200
    assert await statuses(*users) == [401, 401, 200, 200]
    assert (
        await log_out(site, everywhere := event(site, events=LOGOUT, sub="user-1"))
    ).status_code == 200
    assert await statuses(*users) == [401, 401, 401, 200]
    later = site.user(iat=time.time() + 1)
    site.clock.advance(5)
    assert (await log_out(site, everywhere)).status_code == 200
    assert await statuses(later) == [200]


async def test_a_logout_finds_a_user_whose_subject_is_mapped(modern_site):
    site = await modern_site.start(counting_server()[0], tenant={"claims": {"subject": "oid"}})
    user = site.user("pairwise", oid="stable")
    await log_out(site, event(site, events=LOGOUT, sub="pairwise"))
    assert await statuses(user) == [401]


async def test_forged_and_misdirected_events_revoke_nothing(modern_site):
    site = await modern_site.start(counting_server()[0])
    user, good = site.user(), {"events": LOGOUT, "sub": "user-1"}
    with IdentityProvider() as other:
        forged = event(site, other, **good)
    changes = [
        {"aud": "other"},
        {"iss": "other"},
        {"nonce": "n"},
        {"events": {}},
        {"sub": None},
        {"exp": 1},
        {"jti": None},
    ]
    for token in (forged, user.token, "", *(event(site, **good | change) for change in changes)):
        assert (await log_out(site, token)).status_code == 400
    assert (await push(site, forged)).json()["err"] == "invalid_key"
    assert await statuses(user) == [200]
    assert await statuses(site.wire(event(site, **good, exp=int(time.time()) + 60))) == [401]


@pytest.mark.parametrize(
    ("named", "expected"),
    [
        ({"sub_id": {"format": "iss_sub", "iss": "x", "sub": "user-1"}}, [401, 401]),
        ({"sub_id": {"format": "opaque", "id": "one"}}, [401, 200]),
        (
            {
                "sub_id": {
                    "format": "complex",
                    "user": {"format": "iss_sub", "sub": "user-1"},
                    "session": {"format": "opaque", "id": "one"},
                }
            },
            [401, 200],
        ),
        ({"sub_id": {"format": "jwt_id", "jti": "second"}}, [200, 401]),
        (
            {
                "events": {
                    CAEP + "session-revoked": {"subject": {"format": "email", "email": "user-1"}}
                }
            },
            [401, 401],
        ),
        (
            {"events": {"https://schemas.openid.net/secevent/ssf/event-type/verification": {}}},
            [200, 200],
        ),
    ],
)
async def test_caep_revokes_the_session_that_it_names(modern_site, named, expected):
    site = await modern_site.start(counting_server()[0])
    users = [site.user(sid="one"), site.user(sid="two", jti="second")]
    assert (
        await push(site, event(site, **{"events": {CAEP + "session-revoked": {}}, **named}))
    ).status_code == 202
    assert await statuses(*users) == expected


async def test_changed_claims_drop_what_is_cached(site):
    await site.start(
        counting_server()[0],
        permit("act", 'principal in Role::"admin"'),
        tenant={"verify": ["jwt", "userinfo"], "cache_ttl": "1h"},
    )
    user = site.user(roles=["admin"])
    assert await user.tools() == ["act"]
    site.provider.set_claims("user-1", roles=[])
    assert await user.tools() == ["act"]
    await push(
        site,
        event(
            site,
            events={CAEP + "token-claims-change": {}},
            sub_id={"format": "iss_sub", "sub": "user-1"},
        ),
    )
    assert await user.tools() == await user.tools() == []
    assert site.provider.requests["/userinfo"] == 2


async def test_a_logout_ends_an_undated_token_in_use_and_allows_a_new_sign_in(modern_site):
    site = await modern_site.start(
        counting_server()[0], tenant={"verify": "userinfo", "audience": "any"}
    )
    user = site.user(opaque=True)
    assert await statuses(user) == [200]
    await log_out(site, event(site, events=LOGOUT, sub="user-1"))
    assert await statuses(user, site.user(opaque=True)) == [401, 200]
    site.clock.advance(7200)  # it is no longer remembered from before
    assert await statuses(user) == [401]


async def test_a_token_in_use_is_revoked_by_either_name_though_it_is_dated_ahead(
    modern_site, command
):
    site = await modern_site.start(counting_server()[0], tenant={"claims": {"subject": "oid"}})
    user = site.user("pairwise", oid="stable", iat=time.time() + 29)
    assert await statuses(user) == [200]
    await asyncio.to_thread(
        command, "revoke", site.config, "--subject", "pairwise", "--client", "app1"
    )
    assert await statuses(user) == [401]


async def test_a_slow_call_gives_no_result_once_its_token_is_revoked(site):
    server, _ = counting_server()

    @server.tool
    async def slow() -> str:
        await site.installed.runtime.resolver.revocations.subject("acme", "user-1", 60)
        site.clock.advance(2)
        return "the result"

    await site.start(server)
    assert (
        await site.user().call("slow")
    ).text == "slow ran, but its result is withheld: the token was revoked meanwhile"


async def test_revoking_for_one_client_ends_a_token_whose_client_cannot_be_told(modern_site):
    site = modern_site
    await site.start(counting_server()[0], tenant={"verify": ["userinfo"], "audience": "any"})
    users = [site.user(opaque=True), site.user("user-2", opaque=True)]
    assert await statuses(*users) == [200, 200]
    await site.installed.runtime.resolver.revocations.subject("acme", "user-1", 60, "app1")
    assert await statuses(*users) == [401, 200]
