"""Against a real provider, npm oidc-provider, and with the official MCP clients."""

import asyncio
import base64
import hashlib
import json
import subprocess
from functools import partial
from urllib.parse import parse_qsl, urlencode, urljoin, urlsplit

import pytest

from tests.harness import NODE, free_port, need_node_package, running
from tests.identity.clients import signing_in_client
from tests.servers import MAPPING, MODEL, ON_APPLICATION, counting_server, permit

pytestmark = pytest.mark.slow

CALLBACK = "http://127.0.0.1/callback"
CREDENTIALS = {"client_id": "relayauth", "client_secret": "s3cret +:%/"}


@pytest.fixture(scope="module")
def issuer():
    need_node_package("oidc-provider")
    port = free_port()
    with running(
        ["node", NODE / "provider.mjs", port],
        port,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    ):
        yield f"http://127.0.0.1:{port}"


async def browse(http, url):
    """What a browser does: follow redirects, up to the client's own address."""
    http.cookies.clear()
    while not url.startswith(CALLBACK):
        response = await http.get(url)
        assert response.is_redirect, response.text
        url = urljoin(url, response.headers["location"])
    return url


async def tokens(http, issuer, client, **parameters):
    verifier = "v" * 43
    challenge = (
        base64.urlsafe_b64encode(hashlib.sha256(verifier.encode()).digest()).decode().rstrip("=")
    )
    common = {"client_id": client, "redirect_uri": CALLBACK}
    query = {
        "response_type": "code",
        "code_challenge": challenge,
        "code_challenge_method": "S256",
        **common,
        **parameters,
    }
    back = await browse(http, f"{issuer}/auth?{urlencode(query)}")
    code = dict(parse_qsl(urlsplit(back).query))["code"]
    form = {"grant_type": "authorization_code", "code": code, "code_verifier": verifier, **common}
    return (await http.post(f"{issuer}/token", data=form)).json()


async def serve(site, issuer, tool=None, scopes=None, **tenant):
    policy = permit(
        "act", 'principal in Role::"viewer" && resource in principal.applications.write'
    )
    tools = {"act": ON_APPLICATION | (tool or {})}
    await site.start(
        counting_server()[0],
        policy,
        tenant={"issuer": issuer, **MAPPING, **tenant},
        tools=tools,
        scopes=scopes or {},
        **MODEL,
    )


async def test_its_jwt_is_accepted_and_its_other_tokens_are_not(site, issuer):
    await serve(site, issuer, scopes={"connect": "mcp:access"})
    issued = await tokens(
        site.http, issuer, "agent", scope="openid mcp:access", resource=site.url, nonce="n"
    )
    elsewhere = await tokens(
        site.http, issuer, "agent", scope="mcp:access", resource="https://other.example/mcp"
    )
    assert (await site.wire(issued["access_token"]).call("act")).ok
    for token, reason in [
        (issued["id_token"], "id_token"),
        (issued["refresh_token"], "malformed"),
        (elsewhere["access_token"], "audience"),
    ]:
        assert (await site.wire(token).call("act")).message["error"]["data"]["reason"] == reason


async def test_its_opaque_token_is_introspected_until_it_is_revoked(site, issuer):
    await serve(
        site, issuer, scopes={"connect": "mcp:access"}, verify="introspection", **CREDENTIALS
    )
    issued = await tokens(site.http, issuer, "opaque-agent", scope="mcp:access", resource=site.url)
    user = site.wire(issued["access_token"])
    assert (await user.call("act")).ok
    assert (await site.wire(issued["refresh_token"]).call("act")).status == 401
    await site.http.post(
        f"{issuer}/token/revocation", data={"client_id": "opaque-agent", "token": user.token}
    )
    site.clock.advance(61)
    assert (await user.call("act")).message["error"]["data"]["reason"] == "inactive"


async def test_a_wrong_secret_of_ours_is_503(modern_site, issuer):
    await serve(
        modern_site, issuer, verify="introspection", **CREDENTIALS | {"client_secret": "wrong"}
    )
    assert (await modern_site.wire("opaque").call("act")).status == 503


@pytest.mark.parametrize("client", ["agent", "signed-agent"])
async def test_its_plain_and_signed_userinfo_give_the_entitlements(site, issuer, client):
    await serve(site, issuer, verify="userinfo", audience="any")
    user = site.wire((await tokens(site.http, issuer, client, scope="openid"))["access_token"])
    assert (await user.call("act")).ok
    assert "app-beta" in (await user.call("act", {"app": "app-beta"})).text
    assert (await site.wire("unknown").call("act")).status == 401


def assert_stepped_up(asked):
    assert [scopes - {"offline_access"} for scopes in asked] == [
        {"mcp:access"},
        {"mcp:access", "firewall:write"},
    ]


async def test_the_python_client_steps_up(site, issuer):
    await serve(site, issuer, {"scopes": "firewall:write"}, {"connect": "mcp:access"})
    visit = partial(browse, site.http)
    async with signing_in_client(site, "agent", CALLBACK, visit) as (client, asked):
        assert (await client.call_tool("act", {})).content[0].text == "done"
    assert_stepped_up(asked)


async def test_the_typescript_client_steps_up(site, issuer):
    need_node_package("@modelcontextprotocol/client")
    await serve(site, issuer, {"scopes": "firewall:write"}, {"connect": "mcp:access"})
    command = ["node", NODE / "step-up.mjs", site.url, site.era]
    done = await asyncio.to_thread(
        subprocess.run, command, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert (report["text"], report["version"]) == ("done", site.era)
    assert_stepped_up(set(scopes.split()) for scopes in report["asked"])
