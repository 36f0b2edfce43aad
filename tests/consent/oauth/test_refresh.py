import asyncio
import json

import pytest

from relayauth.identity.token import fingerprint, parse
from tests.consent.flow import CLIENTS, claims_of, error_of
from tests.harness import PERMIT_ALL
from tests.servers import forbid

HOUR = 3600


async def test_refresh_rotates_and_reuse_ends_the_grant(flow, state):
    await flow.start(state=state)
    first = await flow.tokens()
    second = (await flow.refresh(first)).json()
    third = (await flow.refresh(second)).json()
    assert len({one["refresh_token"] for one in (first, second, third)}) == 3
    assert await flow.status(third) == 200
    flow.site.clock.advance(31)
    assert error_of(await flow.refresh(first)) == (400, "invalid_grant")
    assert await flow.status(third) == 401
    assert error_of(await flow.refresh(third)) == (400, "invalid_grant")
    (line,) = flow.site.audit("revocation")
    assert (line["source"], line["scopes"]) == ("refresh_reuse", ["mcp:access", "files:read"])


async def test_windows_that_refresh_together_all_go_on(flow, state):
    await flow.start(state=state)
    tokens = await flow.tokens()
    before = flow.site.provider.requests["/token"]
    replies = [
        one.json() for one in await asyncio.gather(*(flow.refresh(tokens) for _ in range(8)))
    ]
    assert len({one["refresh_token"] for one in replies} - {tokens["refresh_token"]}) == 1
    assert [await flow.status(one) for one in replies] == [200] * 8
    assert flow.site.provider.requests["/token"] - before == 1
    assert [line.get("source") for line in flow.site.audit("token")] == [None] * 2 + ["grace"] * 7
    flow.site.clock.advance(31)
    assert await flow.status((await flow.refresh(replies[0])).json()) == 200


async def test_the_grace_gives_the_latest_token_and_is_not_prolonged(flow):
    await flow.start()
    first = await flow.tokens()
    third = (await flow.refresh((await flow.refresh(first)).json())).json()
    flow.site.clock.advance(20)
    late = (await flow.refresh(first, scope="mcp:access")).json()
    assert (late["refresh_token"], late["scope"]) == (third["refresh_token"], "mcp:access")
    flow.site.clock.advance(11)
    assert error_of(await flow.refresh(first)) == (400, "invalid_grant")
    assert await flow.status(late) == 401


async def test_the_grace_gets_past_no_revocation_or_change_of_claims(flow):
    await flow.start()
    first = await flow.tokens()
    await flow.refresh(first)
    flow.site.provider.set_claims("developer-1", roles=["viewer"])
    await flow.revocations.claims_changed("acme", "developer-1", HOUR)
    assert (await flow.call((await flow.refresh(first)).json())).data["roles"] == ["viewer"]
    await flow.revocations.subject("acme", "developer-1", HOUR)
    assert error_of(await flow.refresh(first)) == (400, "invalid_grant")


async def test_windows_that_refresh_together_share_the_providers_refusal(flow):
    await flow.start()
    tokens = await flow.tokens()
    flow.site.provider.sign_out("developer-1")
    replies = await asyncio.gather(*(flow.refresh(tokens) for _ in range(4)))
    assert set(map(error_of, replies)) == {(400, "invalid_grant")}


async def test_with_no_grace_concurrent_uses_yield_at_most_one_success(flow, state):
    await flow.start({"refresh_grace": 0}, state=state)
    tokens = await flow.tokens()
    before = flow.site.provider.requests["/token"]
    replies = await asyncio.gather(*(flow.refresh(tokens) for _ in range(8)))
    assert sorted(reply.status_code for reply in replies)[1:] == [400] * 7
    assert flow.site.provider.requests["/token"] - before <= 1
    assert await flow.status(tokens) == 401


async def test_knowing_a_sessions_id_or_being_another_client_does_not_end_it(flow):
    await flow.start()
    tokens = await flow.tokens()
    forged = {"refresh_token": claims_of(tokens["access_token"])["sid"] + ".anything"}
    assert error_of(await flow.refresh(forged)) == (400, "invalid_grant")
    assert error_of(await flow.refresh(tokens, client_id="reader")) == (400, "invalid_grant")
    assert (await flow.refresh(tokens)).status_code == 200


async def test_refresh_can_narrow_one_token_and_leaves_the_grant_whole(flow):
    await flow.start()
    narrow = (await flow.refresh(await flow.tokens(), scope="mcp:access offline_access")).json()
    assert (await flow.call(narrow)).data["scopes"] == ["mcp:access"]
    assert (await flow.refresh(narrow)).json()["scope"] == "mcp:access files:read"
    line = flow.site.audit("token")[1]
    assert (line["outcome"], line["scopes"]) == ("refreshed", ["mcp:access"])


async def test_access_token_lasts_fifteen_minutes_and_the_grant_a_day(flow):
    await flow.start()
    tokens = await flow.tokens()
    assert await flow.status(tokens) == 200
    flow.site.clock.advance(901)
    assert await flow.status(tokens) == 401
    tokens = (await flow.refresh(tokens)).json()
    assert await flow.status(tokens) == 200
    flow.site.clock.advance(24 * HOUR - 901)
    reply = await flow.refresh(tokens)
    assert reply.json()["error_description"] == "refresh token does not exist"


async def test_no_token_outlasts_its_grant(flow):
    await flow.start({"refresh_token_ttl": "20m"})
    tokens = await flow.tokens()
    flow.site.clock.advance(1000)
    assert (await flow.refresh(tokens)).json()["expires_in"] <= 200


async def test_refresh_tokens_can_be_turned_off(flow):
    await flow.start({"refresh_token_ttl": 0})
    assert "Up to 15 minutes" in (await flow.consent_page()).text
    tokens = await flow.tokens()
    assert "refresh_token" not in tokens
    assert await flow.status(tokens) == 200


async def test_entitlements_are_read_again_at_each_refresh(flow):
    await flow.start()
    tokens = await flow.tokens()
    flow.site.provider.set_claims("developer-1", roles=["viewer"], applications=None)
    seen = (await flow.call((await flow.refresh(tokens)).json())).data
    assert (seen["roles"], seen["applications"]) == (["viewer"], [])


async def test_provider_that_gives_no_refresh_token_is_asked_by_userinfo(flow):
    await flow.start({"sign_in": {"acme": {"scope": "openid"}}})
    tokens = await flow.tokens()
    flow.site.provider.set_claims("developer-1", roles=["viewer"])
    assert (await flow.call((await flow.refresh(tokens)).json())).data["roles"] == ["viewer"]
    assert flow.site.provider.requests["/token"] == 1


async def test_pushed_change_of_claims_makes_the_agent_refresh(flow):
    await flow.start(tenant={"verify": "introspection"})
    tokens = await flow.tokens()
    assert await flow.status(tokens) == 200
    flow.site.provider.set_claims("developer-1", roles=["viewer"])
    await flow.revocations.claims_changed("acme", "developer-1", HOUR)
    assert await flow.status(tokens) == 401
    assert (await flow.call((await flow.refresh(tokens)).json())).data["roles"] == ["viewer"]


async def test_provider_that_refuses_the_refresh_ends_the_grant(flow):
    await flow.start()
    tokens = await flow.tokens()
    flow.site.provider.sign_out("developer-1")
    assert error_of(await flow.refresh(tokens)) == (400, "invalid_grant")
    assert await flow.status(tokens) == 401


async def test_outage_in_mid_refresh_is_503_and_the_token_stays_good(flow, monkeypatch):
    await flow.start(tenant={"verify": ["jwt", "userinfo"]})
    tokens = await flow.tokens()
    # By then the provider has rotated its own refresh token, and the new one must be kept.
    with monkeypatch.context() as patch:
        patch.setattr(flow.site.provider, "_claims_of", lambda _token: {"no": "sub"})
        reply, other = await asyncio.gather(flow.refresh(tokens), flow.refresh(tokens))
    assert error_of(reply) == error_of(other) == (503, "temporarily_unavailable")
    flow.site.clock.advance(31)
    assert reply.headers["retry-after"]
    assert await flow.status((await flow.refresh(tokens)).json()) == 200


async def test_every_revocation_by_an_operator_ends_the_grant(flow):
    await flow.start()
    revoke, provider = flow.revocations, flow.site.provider

    def provider_session():
        return list(provider._tokens.values())[-1]["sid"]

    for order in (
        lambda token: revoke.subject("acme", "developer-1", HOUR),
        lambda token: revoke.subject("acme", "developer-1", HOUR, "agent"),
        lambda token: revoke.session("acme", provider_session(), HOUR),
        lambda token: revoke.jti("acme", claims_of(token)["jti"], HOUR),
        lambda token: revoke.token(fingerprint(token, parse(token)), HOUR),
    ):
        tokens = (await flow.refresh(await flow.tokens())).json()
        assert await flow.status(tokens) == 200
        await order(tokens["access_token"])
        flow.site.clock.advance(1)
        assert await flow.status(tokens) == 401
        assert error_of(await flow.refresh(tokens)) == (400, "invalid_grant")


async def test_revocation_between_consent_and_redemption_voids_the_code(flow):
    await flow.start()
    code = await flow.code()
    await flow.revocations.subject("acme", "developer-1", HOUR)
    assert error_of(await flow.redeem(code)) == (400, "invalid_grant")


async def test_client_revokes_with_either_token(flow, era):
    await flow.start()
    flow.site.era = era
    for kind in ("access_token", "refresh_token"):
        tokens = await flow.tokens()
        by_another = await flow.post("revoke", client_id="reader", token=tokens[kind])
        assert (by_another.status_code, await flow.status(tokens)) == (200, 200)
        reply = await flow.post(
            "revoke", client_id="agent", token=tokens[kind], token_type_hint="unheard_of"
        )
        assert (reply.status_code, await flow.status(tokens)) == (200, 401)
        assert error_of(await flow.refresh(tokens)) == (400, "invalid_grant")
    assert [line["source"] for line in flow.site.audit("revocation")] == ["client"] * 2


async def test_revoking_an_unknown_token_is_200(flow):
    await flow.start()
    relayed = flow.app_token()
    for token in ("unknown", "eyJ.broken", "sp ace é", relayed):
        assert (await flow.post("revoke", client_id="agent", token=token)).status_code == 200
    assert await flow.status({"access_token": relayed}) == 200
    assert error_of(await flow.post("revoke", client_id="agent")) == (400, "invalid_request")
    no_secret = await flow.post("revoke", client_id="runtime", token="x")
    assert error_of(no_secret) == (401, "invalid_client")


async def test_revoke_command_given_any_access_token_ends_its_session(flow, command):
    await flow.start()
    earlier = await flow.tokens()
    tokens = (await flow.refresh(earlier)).json()
    assert await flow.status(tokens) == 200
    done = await asyncio.to_thread(
        command, "revoke", flow.site.config, stdin=earlier["access_token"]
    )
    assert done.code == 0, done.err
    assert await flow.status(tokens) == 401
    assert error_of(await flow.refresh(tokens)) == (400, "invalid_grant")


async def test_change_of_claims_between_sign_in_and_redemption_voids_the_code(flow):
    await flow.start()
    code = await flow.code()
    await flow.revocations.claims_changed("acme", "developer-1", 600)
    assert error_of(await flow.redeem(code)) == (400, "invalid_grant")
    assert await flow.status(await flow.tokens()) == 200


async def test_what_only_the_id_token_said_is_unknown_once_a_refresh_brings_none(flow, monkeypatch):
    provider, issue = flow.site.provider, flow.site.provider._flow._issue

    def tokens_for(sign_in):
        tokens = issue(sign_in)
        identity = claims_of(tokens.pop("id_token")) | {"groups": ["contractors"]}
        return tokens | ({"id_token": provider._sign(identity, "JWT")} if sign_in.nonce else {})

    monkeypatch.setattr(provider._flow, "_issue", tokens_for)
    await flow.start(policies=PERMIT_ALL + forbid("whoami", 'principal in Group::"contractors"'))
    tokens = await flow.tokens()
    for _ in range(3):
        assert (await flow.call(tokens)).text == "Unknown tool: 'whoami'"
        tokens = (await flow.refresh(tokens)).json()


@pytest.mark.parametrize("others", [{}, {"clients": CLIENTS, "client_id": "relayauth"}])
async def test_a_session_outlasts_the_time_that_its_tenant_is_held_back(flow, others):
    await flow.start()
    tokens, site = await flow.tokens(), flow.site
    config = json.loads(site.config.read_text())
    config["tenants"]["globex"] = {"issuer": "https://globex.example", **others}
    # Acme maps a claim to an entitlement, so without that its last good files do not validate.
    site.config.write_text(json.dumps(config | {"principal": {}}))
    assert await site.installed.lifecycle.reload()
    assert await flow.status(tokens) == 503
    assert error_of(await flow.refresh(tokens)) == (503, "temporarily_unavailable")
    site.config.write_text(json.dumps(config))
    assert await site.installed.lifecycle.reload()
    assert await flow.status((await flow.refresh(tokens)).json()) == 200
