"""Dispatch to tenants, and the cache."""

import asyncio
import time

import httpx

from relayauth.identity import resolver
from relayauth.identity.provider import budget
from tests.harness import RESOURCE, eventually

BOTH = ["jwt", "userinfo"]


async def test_concurrent_look_ups_of_one_token_make_one_call(lab):
    token = lab.configure(verify=BOTH).token()
    first = asyncio.create_task(lab.caller(token))
    others = asyncio.gather(*(lab.caller(token) for _ in range(30)))
    await asyncio.sleep(0)
    first.cancel()
    assert len({id(caller) for caller in await others}) == 1
    assert (lab.discovery.call_count, lab.jwks.call_count, lab.userinfo.call_count) == (1, 1, 1)


async def test_an_entry_lasts_for_cache_ttl_and_never_past_expiry(lab):
    lab.configure(verify=BOTH, cache_ttl="10m")
    assert await lab.outcome(short := lab.token(exp=int(time.time()) + 100)) == "accepted"
    lab.clock.advance(101)
    assert await lab.outcome(short) == "expired"
    token = lab.configure(verify=BOTH, cache_ttl=0).token()
    for _ in range(3):
        await lab.caller(token)
    assert lab.userinfo.call_count == 4


async def test_a_busy_token_is_refreshed_before_its_entry_runs_out(lab):
    token = lab.configure(verify=BOTH, cache_ttl=100).token()
    await lab.caller(token)
    lab.userinfo.respond(json={"sub": "user-1", "roles": ["new"]})
    lab.clock.advance(80)
    assert (await lab.caller(token)).roles == set()

    async def refreshed():
        return (await lab.caller(token)).roles == {"new"}

    await eventually(refreshed)
    lab.clock.advance(30)
    await lab.caller(token)
    assert lab.userinfo.call_count == 2


async def test_inactive_is_remembered_for_seconds_only(lab):
    lab.configure(verify="introspection").introspection.respond(json={"active": False})
    assert [await lab.outcome("opaque") for _ in range(5)] == ["inactive"] * 5
    assert lab.introspection.call_count == 1
    lab.introspection.respond(json={"active": True, "sub": "user-1", "aud": RESOURCE})
    lab.clock.advance(6)
    assert await lab.outcome("opaque") == "accepted"


async def test_a_flood_of_junk_is_bounded_and_spares_good_callers(lab, monkeypatch):
    monkeypatch.setattr(resolver, "CACHE_SIZE", 150)
    lab.clock = lambda: now
    now = time.time()
    lab.configure(verify="introspection").introspection.mock(
        side_effect=lambda request: httpx.Response(
            200, json={"active": b"good" in request.content, "sub": "u", "aud": RESOURCE}
        )
    )
    assert set(await asyncio.gather(*(lab.outcome(f"good-{n}") for n in range(100)))) == {
        "accepted"
    }
    junk = await asyncio.gather(*(lab.outcome(f"junk-{n}") for n in range(1000)))
    assert set(junk) == {"inactive", "unavailable"}
    assert (
        calls := lab.introspection.call_count
    ) <= 100 + budget.FAILURES_AT_FIRST + budget.AT_ONCE
    assert {await lab.outcome(f"good-{n}") for n in range(100)} == {"accepted"}
    assert lab.introspection.call_count == calls
    now += 61
    await asyncio.gather(*(lab.outcome(f"more-junk-{n}") for n in range(100)))
    assert await lab.outcome("good-1") == "accepted"


async def test_the_cache_is_bounded(lab, monkeypatch):
    monkeypatch.setattr(resolver, "CACHE_SIZE", 5)
    lab.configure(verify="introspection")
    for number in (*range(6), 5, 0):
        await lab.caller(f"token-{number}")
    assert lab.introspection.call_count == 7


def two_opaque_tenants(lab):
    other = lab.mock.post("https://globex.example/introspect").respond(
        json={"active": True, "sub": "user-1", "aud": RESOURCE}
    )
    globex = {
        "issuer": "https://globex.example",
        "verify": "introspection",
        "introspection_endpoint": "https://globex.example/introspect",
    }
    lab.configure(
        {"tenants": {"acme": {"issuer": lab.issuer, "verify": "introspection"}, "globex": globex}}
    )
    return other


async def test_an_opaque_token_goes_only_to_the_tenant_that_is_named(lab):
    globex = two_opaque_tenants(lab)
    assert [await lab.outcome("opaque", hint) for hint in (None, "other")] == ["issuer", "issuer"]
    assert not lab.mock.calls
    assert (await lab.caller("opaque", "globex")).tenant == "globex"
    lab.introspection.respond(json={"active": False})
    assert await lab.outcome("opaque", "acme") == "inactive"
    assert globex.call_count == 1


async def test_a_jwt_never_reaches_another_tenants_provider(lab):
    globex, token = two_opaque_tenants(lab), lab.token()
    assert (await lab.caller(token, "globex")).tenant == "acme"
    for damaged in (
        token[1:],
        token[:30] + token[40:],
        token.rpartition(".")[0],
        token + ".x",
        lab.token(iss="x"),
    ):
        assert await lab.outcome(damaged, "globex") in ("malformed", "issuer")
    assert not globex.called
    assert await lab.outcome("eyJhbGciOiJBMjU2R0NNS1cifQ.a.b.c.d", "globex") == "accepted"


async def test_one_tenants_outage_and_keys_stay_its_own(lab):
    lab.mock.get("https://globex.example/jwks").respond(
        json={"keys": [lab.jwk(name="globex", kid="first")]}
    )
    lab.mock.get("https://down.example/jwks").respond(429, headers={"Retry-After": "600"})
    tenants = {
        name: {"issuer": name, "jwks_uri": f"https://{name}.example/jwks"}
        for name in ("globex", "down")
    }
    tenants |= {f"t{n}": {"issuer": f"https://t{n}.example"} for n in range(1000)}
    lab.configure({"tenants": {"acme": {"issuer": lab.issuer}, **tenants}})
    assert not lab.mock.calls
    assert await lab.outcome(lab.token(iss="down")) == "unavailable"
    assert await lab.outcome(lab.token()) == "accepted"
    assert await lab.outcome(lab.token(iss="globex")) == "signature"


async def test_naming_tenants_does_not_multiply_a_jwts_look_ups(lab):
    token = lab.configure(verify=BOTH).token()
    assert {await lab.outcome(token, f"tenant-{n}") for n in range(5)} == {"accepted"}
    assert lab.userinfo.call_count == 1
