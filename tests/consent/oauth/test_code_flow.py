import asyncio
import json

import jwt
import pytest
from fastmcp import FastMCP

from tests.consent.flow import CLIENTS, REDIRECT, SECRET, claims_of, error_of, query_of, values
from tests.harness import PERMIT_ALL


async def test_granted_token_is_the_same_principal_as_a_relayed_one(flow, era, state):
    await flow.start(state=state, tenant={"verify": ["jwt", "userinfo"]})
    flow.site.era = era
    tokens = await flow.tokens()
    relayed = {"access_token": flow.app_token(scopes="mcp:access files:read")}
    ours = (await flow.call(tokens)).data
    assert ours == (await flow.call(relayed)).data | {"client": "agent"}
    assert (ours["principal"], ours["applications"]) == ("acme/developer-1", ["app-alpha"])
    assert (await flow.call(tokens, "write")).challenge == ["files:write"]


async def test_client_can_discover_the_server_and_verify_its_tokens(flow):
    await flow.start()
    http, origin = flow.site.http, flow.origin
    resource = (await http.get(f"{origin}/.well-known/oauth-protected-resource/mcp")).json()
    assert resource["authorization_servers"] == [origin]
    metadata = (await http.get(f"{origin}/.well-known/oauth-authorization-server")).json()
    assert (metadata["issuer"], metadata["code_challenge_methods_supported"]) == (origin, ["S256"])
    assert "registration_endpoint" not in metadata
    assert (await flow.register()).status_code == 404
    tokens = await flow.tokens(resource=f"{flow.site.resource}/myorg/frontend")
    (key,) = (await http.get(metadata["jwks_uri"])).json()["keys"]
    assert "d" not in key
    token = jwt.decode_complete(
        tokens["access_token"], jwt.PyJWK(key), audience=flow.site.resource, issuer=origin
    )
    claims = token["payload"]
    assert token["header"]["typ"] == "at+jwt"
    assert (claims["resource"], claims["client_id"]) == ("myorg/frontend", "agent")
    assert claims["exp"] - claims["iat"] == tokens["expires_in"] == 900
    assert claims["jti"] == flow.site.audit("token")[0]["token_id"]


async def test_empty_section_works_on_a_server_with_no_scopes_and_no_clients(modern_site, caplog):
    site = await modern_site.start(FastMCP("bare"), PERMIT_ALL, consent={})
    assert "no tenant has a client_id" in caplog.text
    assert (await site.http.get(f"{site.origin}/oauth/jwks")).json()["keys"]
    assert "not set up" in (await site.http.get(f"{site.origin}/oauth/sessions")).text
    assert await site.user().tools() == []


async def test_person_grants_a_part_and_nothing_can_widen_it(flow):
    await flow.start()
    page = await flow.consent_page(scope="mcp:access files:read files:write")
    answer = query_of(await flow.answer(page, grant=["mcp:access", "files:read", "files:admin"]))
    assert (answer["state"], answer["iss"]) == ("the state", flow.origin)
    elsewhere = await flow.redeem(answer["code"], resource=f"{flow.site.resource}/other")
    assert error_of(elsewhere) == (400, "invalid_target")
    tokens = (await flow.redeem(answer["code"], scope="files:admin")).json()
    assert tokens["scope"] == "mcp:access files:read"
    assert error_of(await flow.refresh(tokens, scope="files:write")) == (400, "invalid_scope")
    for line in (*flow.site.audit("consent"), flow.site.audit("token")[1]):
        assert line["scopes_requested"] == ["mcp:access", "files:read", "files:write"]
        assert (line["scopes"], line["subject"]) == (["mcp:access", "files:read"], "developer-1")


async def test_denying_or_unticking_everything_gives_no_code(flow):
    await flow.start()
    for change in ({"decision": "deny"}, {"grant": None}):
        answer = query_of(await flow.answer(await flow.consent_page(), **change))
        assert (answer["error"], answer["state"]) == ("access_denied", "the state")
        assert "code" not in answer
    assert [line["outcome"] for line in flow.site.audit("consent")] == ["denied"] * 2


async def test_scopes_above_the_ceiling_are_neither_shown_nor_issued(flow):
    await flow.start()
    page = await flow.consent_page(client_id="reader", scope="mcp:access files:write shell")
    assert values(page, "grant") == ["mcp:access"]
    assert "files:write" not in page.text
    code = query_of(await flow.answer(page, grant=["mcp:access", "files:write"]))["code"]
    assert (await flow.redeem(code, client_id="reader")).json()["scope"] == "mcp:access"


async def test_request_with_no_scope_is_offered_the_connect_scopes(flow):
    await flow.start()
    assert (await flow.tokens(scope="offline_access"))["scope"] == "mcp:access"


async def test_bad_request_of_a_known_client_goes_back_to_it_with_the_rfc_error(flow):
    await flow.start()
    inside = flow.site.resource + "/"
    paths = ("a/../b", "a/%2e%2e/b", "a/%252e", "a//b", "*", "/", "a%0Ab", "a%E2%80%AEb", "a" * 600)
    cases = [
        ({"response_type": "token"}, "unsupported_response_type"),
        ({"response_type": None}, "invalid_request"),
        ({"response_mode": "fragment"}, "invalid_request"),
        ({"code_challenge": None}, "invalid_request"),
        ({"code_challenge": "short"}, "invalid_request"),
        ({"code_challenge_method": "plain"}, "invalid_request"),
        ({"code_challenge_method": None}, "invalid_request"),
        ({"scope": ["files:read", "files:write"]}, "invalid_request"),
        ({"state": "s" * 5000}, "invalid_request"),
        ({"scope": "files:*"}, "invalid_scope"),
        ({"scope": "mcp:access unheard-of"}, "invalid_scope"),
        ({"scope": "shell"}, "invalid_scope"),
        ({"scope": "files:write", "client_id": "reader"}, "invalid_scope"),
        ({"resource": "https://other.example/mcp"}, "invalid_target"),
        ({"resource": flow.site.resource + "-admin"}, "invalid_target"),
        ({"resource": inside + "a#b"}, "invalid_target"),
        ({"resource": [inside + "a", inside + "b"]}, "invalid_target"),
        *(({"resource": inside + path}, "invalid_target") for path in paths),
    ]
    for change, error in cases:
        response = await flow.authorize(**change)
        answer = query_of(response)
        assert response.headers["location"].startswith(f"{REDIRECT}?"), change
        assert (answer["error"], answer["iss"]) == (error, flow.origin), change
        assert answer["state"] == change.get("state", "the state")


async def test_unregistered_address_is_never_redirected_to(flow):
    await flow.start()
    uris = (
        "https://other.example/cb",
        "https://agent.example/cb",
        "https://agent.example:8443/cb?app=1",
        "https://AGENT.example/cb?app=1",
        "https://agent.example/x/../cb?app=1",
        "http://127.0.0.1:7777/callback/more",
        "http://127.0.0.1:7777/callback#x",
        "http://127.0.0.1:7777@other.example/callback",
        "http://127.0.0.1:99999/callback",
        "http://localhost:7777/callback",
        [REDIRECT, "https://other.example/cb"],
        None,
    )
    changes = [{"redirect_uri": uri} for uri in uris]
    changes += [{"client_id": name} for name in ("unknown", "app1", "registered-1", None)]
    for change in changes:
        for more in ({}, {"response_type": "token"}):
            response = await flow.authorize(**change, **more)
            assert (response.status_code, response.headers.get("location")) == (400, None), change


async def test_loopback_takes_any_port_and_a_registered_query_is_kept(flow):
    await flow.start()
    for uri, then in (
        ("http://127.0.0.1:50123/callback", "?"),
        ("https://agent.example/cb?app=1", "&"),
    ):
        answer = await flow.answer(await flow.consent_page(redirect_uri=uri))
        assert answer.headers["location"].startswith(f"{uri}{then}code=")
        assert (await flow.redeem(query_of(answer)["code"], redirect_uri=uri)).status_code == 200
    only_one = await flow.code(client_id="reader", redirect_uri=None)
    assert (await flow.redeem(only_one, client_id="reader", redirect_uri=None)).status_code == 200


async def test_code_needs_its_own_client_verifier_and_address(flow):
    await flow.start()
    code = await flow.code()
    for change in (
        {"code_verifier": "x" * 43},
        {"client_id": "reader"},
        {"redirect_uri": "http://127.0.0.1:7778/callback"},
        {"redirect_uri": None},
    ):
        assert error_of(await flow.redeem(code, **change)) == (400, "invalid_grant"), change
    assert error_of(await flow.redeem(code, code_verifier=None)) == (400, "invalid_request")
    good = await flow.redeem(code)
    assert (good.status_code, good.headers["cache-control"]) == (200, "no-store")


async def test_code_is_good_for_two_minutes(flow):
    await flow.start()
    first, second = await flow.code(), await flow.code()
    flow.site.clock.advance(60)
    assert (await flow.redeem(first)).status_code == 200
    flow.site.clock.advance(61)
    assert error_of(await flow.redeem(second)) == (400, "invalid_grant")


async def test_second_use_of_a_code_ends_what_the_first_began(flow):
    await flow.start()
    code = await flow.code()
    tokens = (await flow.redeem(code)).json()
    assert await flow.status(tokens) == 200
    assert error_of(await flow.redeem(code)) == (400, "invalid_grant")
    assert await flow.status(tokens) == 401
    assert flow.site.audit("revocation")[0]["source"] == "code_reuse"


async def test_concurrent_uses_of_one_code_yield_one_success(flow, state):
    await flow.start(state=state)
    code = await flow.code()
    replies = await asyncio.gather(*(flow.redeem(code) for _ in range(8)))
    assert sorted(reply.status_code for reply in replies) == [200] + [400] * 7
    (winner,) = (reply.json() for reply in replies if reply.status_code == 200)
    assert await flow.status(winner) == 401


async def test_confidential_client_must_bring_its_secret(flow):
    await flow.start()
    code = await flow.code(client_id="runtime")
    for change in ({}, {"client_secret": "wrong"}, {"auth": ("runtime", "wröng")}):
        reply = await flow.redeem(code, client_id="runtime", **change)
        assert error_of(reply) == (401, "invalid_client")
        assert reply.headers["www-authenticate"].startswith("Basic")
    assert (await flow.redeem(code, client_id=None, auth=("runtime", SECRET))).status_code == 200


async def test_malformed_token_requests_get_the_rfc_error(flow):
    await flow.start()
    form = {"Content-Type": "application/x-www-form-urlencoded"}
    for headers, body, expected in (
        (form, b"client_id=agent", (400, "invalid_request")),
        (form, b"client_id=agent&grant_type=password", (400, "unsupported_grant_type")),
        (form, b"client_id=agent&grant_type=a&grant_type=b", (400, "invalid_request")),
        (form, b"client_id=%ff", (400, "invalid_request")),
        (form, b"grant_type=refresh_token", (401, "invalid_client")),
        (form, b"client_id=nobody&grant_type=refresh_token", (401, "invalid_client")),
        (form | {"Authorization": "Basic !"}, b"", (401, "invalid_client")),
        (form, b"code=" + b"a" * 70_000, (413, "invalid_request")),
        ({"Content-Type": "application/json"}, b"{}", (400, "invalid_request")),
    ):
        reply = await flow.site.http.post(
            f"{flow.origin}/oauth/token", content=body, headers=headers
        )
        assert error_of(reply) == expected, body[:60]
    not_a_post = await flow.site.http.options(f"{flow.origin}/oauth/token?client_id=agent")
    assert not_a_post.status_code == 204


@pytest.mark.parametrize("bound", ["myorg/frontend", "/srv/frontend"])
async def test_resource_binds_the_token_through_refresh(flow, bound):
    await flow.start()
    resource = f"{flow.site.resource}/{bound}"
    page = await flow.consent_page(scope="mcp:access files:read shell", resource=resource)
    assert f"<bdi>{bound}</bdi>" in page.text
    code = query_of(await flow.answer(page))["code"]
    tokens = (await flow.redeem(code, resource=flow.site.resource)).json()
    tokens = (await flow.refresh(tokens, resource=flow.site.resource)).json()
    assert (await flow.call(tokens, "read", path=f"{bound}/main.py")).ok
    assert not (await flow.call(tokens, "read", path=f"{bound}-admin")).ok
    assert (await flow.call(tokens, "run")).ok


async def test_resource_outside_the_clients_ceiling_is_refused(flow):
    agent = CLIENTS["agent"] | {"allowed_resources": "/srv/{subject}"}
    await flow.start(tenant={"clients": {"agent": agent}})
    answer = await flow.consent_page(resource=f"{flow.site.resource}//srv/viewer-1")
    assert query_of(answer)["error"] == "invalid_target"
    tokens = await flow.tokens(resource=f"{flow.site.resource}//srv/developer-1/a")
    assert claims_of(tokens["access_token"])["resource"] == "/srv/developer-1/a"


async def test_client_that_is_taken_out_of_the_config_loses_its_sessions(flow):
    await flow.start()
    tokens, page = await flow.tokens(), await flow.consent_page()
    assert await flow.status(tokens) == 200
    config = json.loads(flow.site.config.read_text())
    del config["tenants"]["acme"]["clients"]["agent"]
    flow.site.config.write_text(json.dumps(config))
    assert await flow.site.installed.lifecycle.reload()
    assert await flow.status(tokens) == 401
    assert (await flow.answer(page)).status_code == 400
    sessions = await flow.sessions_page()
    assert values(sessions, "revoke") == []
    await flow.press(sessions, revoke="all")
    assert flow.site.audit("revocation")[0]["client"] == "agent"
