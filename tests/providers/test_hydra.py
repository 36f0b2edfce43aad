"""Ory Hydra's own tokens. The tests are its sign-in and consent app, through its admin API."""

import asyncio
import json
import os
import secrets
import socket
import subprocess
from urllib.parse import parse_qsl, urlencode, urlsplit

import pytest
from fastmcp import FastMCP

from tests.consent.flow import error_of
from tests.gateway.peers import wiki
from tests.harness import free_port, running, wait_for_port
from tests.identity.clients import key_file, signing_in_client
from tests.providers.programs import caller_of, fetched, outcome, telling_server

CALLBACK = "http://127.0.0.1/callback"
PAGES = "http://127.0.0.1/pages"
SECRET = "s3cret +:%/"
SCOPES = "openid profile offline_access mcp:access wiki:read"


@pytest.fixture(scope="module")
def ports():
    public, admin = free_port(), free_port()
    command = [fetched("HYDRA"), "serve", "all", "--dev", "--sqa-opt-out"]
    with socket.socket() as nowhere:
        # Even when opted out, Hydra reports that it started. Its proxy takes no connection.
        nowhere.bind(("127.0.0.1", 0))
        settings = {
            "PATH": os.environ["PATH"],
            "HTTPS_PROXY": f"http://127.0.0.1:{nowhere.getsockname()[1]}",
            "DSN": "memory",
            "LOG_LEVEL": "error",
            "SECRETS_SYSTEM": secrets.token_hex(16),
            "OAUTH2_HASHERS_PBKDF2_ITERATIONS": "1",
            "URLS_SELF_ISSUER": f"http://127.0.0.1:{public}",
            "URLS_LOGIN": f"{PAGES}/login",
            "URLS_CONSENT": f"{PAGES}/consent",
            "SERVE_PUBLIC_HOST": "127.0.0.1",
            "SERVE_PUBLIC_PORT": str(public),
            "SERVE_ADMIN_HOST": "127.0.0.1",
            "SERVE_ADMIN_PORT": str(admin),
        }
        with running(command, public, env=settings, stdout=subprocess.DEVNULL) as process:
            wait_for_port(admin, process)
            yield public, admin


class Hydra:
    def __init__(self, ports, http):
        self.issuer, self._admin = (f"http://127.0.0.1:{port}" for port in ports)
        self._http, self.id = http, f"client-{secrets.token_hex(4)}"
        self.claims = {"roles": ["developer"], "groups": ["platform"]}
        self.tenant = {
            "provider": "hydra",
            "issuer": self.issuer,
            "verify": "introspection",
            "introspection_endpoint": f"{self._admin}/admin/oauth2/introspect",
            "timeout": 60,  # it makes its signing keys when they are first asked for
        }

    async def admin(self, method, path, body=None):
        reply = await self._http.request(method, f"{self._admin}/admin{path}", json=body)
        assert reply.is_success, reply.text
        return reply.json() if reply.content else None

    async def register(self, *audiences, **fields):
        client = {
            "client_id": self.id,
            "client_secret": SECRET,
            "token_endpoint_auth_method": "client_secret_post",
            "grant_types": ["authorization_code", "refresh_token", "client_credentials"],
            "redirect_uris": [CALLBACK],
            "scope": SCOPES,
            "audience": audiences,
        }
        await self.admin("POST", "/clients", {k: v for k, v in (client | fields).items() if v})
        return self.id

    async def visit(self, url, user="user-1", audience=None):
        """Hydra sends the browser to the operator's app twice, which accepts and sends it back."""
        while url.startswith((self.issuer, PAGES)):
            if url.startswith(self.issuer):
                url = (await self._http.get(url)).headers["location"]
                continue
            step, query = urlsplit(url).path.rpartition("/")[2], urlsplit(url).query
            asked = await self.admin("GET", f"/oauth2/auth/requests/{step}?{query}")
            answer = {"subject": user}
            if step == "consent":
                answer = {
                    "grant_scope": asked["requested_scope"],
                    "grant_access_token_audience": [audience] if audience else [],
                    "session": {"access_token": self.claims, "id_token": self.claims},
                }
            path = f"/oauth2/auth/requests/{step}/accept?{query}"
            url = (await self.admin("PUT", path, answer))["redirect_to"]
        return url

    async def sign_in(self, audience):
        query = {
            "client_id": self.id,
            "response_type": "code",
            "redirect_uri": CALLBACK,
            "state": "12345678",
            "scope": SCOPES,
        }
        back = await self.visit(f"{self.issuer}/oauth2/auth?{urlencode(query)}", audience=audience)
        code = dict(parse_qsl(urlsplit(back).query))["code"]
        return await self.post(
            "token", grant_type="authorization_code", code=code, redirect_uri=CALLBACK
        )

    async def post(self, endpoint, **form):
        form |= {"client_id": self.id, "client_secret": SECRET}
        reply = await self._http.post(f"{self.issuer}/oauth2/{endpoint}", data=form)
        assert reply.is_success, reply.text
        return reply.json() if reply.content else None


@pytest.fixture
def hydra(ports, http):
    return Hydra(ports, http)


@pytest.mark.parametrize(
    ("strategy", "verify"),
    [
        ("opaque", ["introspection"]),
        ("opaque", ["introspection", "userinfo"]),
        ("jwt", ["jwt"]),
        ("jwt", ["introspection"]),
    ],
    ids=str,
)
async def test_its_access_token_is_accepted_and_no_other(site, hydra, strategy, verify):
    await site.start(telling_server(), tenant=hydra.tenant | {"verify": verify})
    await hydra.register(site.resource, access_token_strategy=strategy)
    issued = await hydra.sign_in(site.resource)
    assert issued["access_token"].startswith("ory_at_" if strategy == "opaque" else "eyJ")
    assert await caller_of(site, issued["access_token"]) == {
        "tenant": "acme",
        "subject": "user-1",
        "client": hydra.id,
        "scopes": sorted(SCOPES.split()),
        "unknown": [],
        **hydra.claims,
    }
    assert await outcome(site, issued["id_token"]) == "id_token"
    refusal = "malformed" if verify == ["jwt"] else "id_token"
    assert await outcome(site, issued["refresh_token"]) == refusal
    assert await outcome(site, (await hydra.sign_in(None))["access_token"]) == "audience"


async def test_a_token_that_is_revoked_there_ends_here(modern_site, hydra):
    site = await modern_site.start(telling_server(), tenant=hydra.tenant)
    await hydra.register(site.resource)
    token = (await hydra.sign_in(site.resource))["access_token"]
    assert await outcome(site, token) == "accepted"
    await hydra.post("revoke", token=token)
    site.clock.advance(61)
    assert await outcome(site, token) == "inactive"


async def test_a_bound_that_the_consent_app_sets_holds(modern_site, hydra, command):
    site = await modern_site.start(telling_server(), tenant=hydra.tenant)
    await hydra.register(site.resource)
    hydra.claims = {"resource": "myorg/frontend", "team_roles": ["viewer"]}
    token = (await hydra.sign_in(site.resource))["access_token"]
    said = await asyncio.to_thread(command, "whoami", site.config, "--json", stdin=token)
    report = json.loads(said.out)
    assert report["resources"] == ["myorg/frontend"]
    assert "roles: ext.team_roles" in report["suggestion"]


async def test_a_client_gets_a_token_for_itself(site, hydra):
    await site.start(telling_server(), tenant=hydra.tenant, scopes={"connect": "mcp:access"})
    await hydra.register(site.resource)
    form = {"grant_type": "client_credentials", "scope": "mcp:access"}
    issued = await hydra.post("token", audience=site.resource, **form)
    caller = await caller_of(site, issued["access_token"])
    assert (caller["subject"], caller["client"], caller["roles"]) == (hydra.id, hydra.id, [])
    assert await outcome(site, (await hydra.post("token", **form))["access_token"]) == "audience"


async def test_the_official_client_signs_in(site, hydra):
    tenant = hydra.tenant | {"verify": ["introspection", "userinfo"]}
    await site.start(telling_server(), tenant=tenant, scopes={"connect": "mcp:access"})
    await hydra.register(site.resource, token_endpoint_auth_method="none", client_secret=None)

    async def visit(url):
        return await hydra.visit(url, audience=site.resource)

    async with signing_in_client(site, hydra.id, CALLBACK, visit) as (client, _):
        assert (await client.call_tool("me")).structured_content["roles"] == ["developer"]


@pytest.mark.parametrize(
    ("settings", "works"),
    [
        ({}, True),
        ({"provider": "generic", "client_assertion_audience": "token_endpoint"}, True),
        ({"client_assertion_audience": "issuer"}, False),
    ],
    ids=["preset", "token_endpoint", "issuer"],
)
async def test_we_get_a_token_for_an_upstream_with_a_private_key(
    modern_site, hydra, peers, settings, works
):
    site, upstream = modern_site, await peers(wiki())
    jwks = key_file(site.folder / "key.pem", "ours")
    ours = {"client_id": f"{hydra.id}-ours", "client_key": "key.pem", "client_key_id": "ours"}
    credentials = {"grant": "client_credentials", "audience": "wiki", "scopes": ["wiki:read"]}
    upstreams = {"wiki": {"url": upstream.url, "credentials": credentials}}
    await site.start(FastMCP("gateway"), tenant=hydra.tenant | ours | settings, upstreams=upstreams)
    await hydra.register(site.resource)
    await hydra.register(
        "wiki", client_id=ours["client_id"], token_endpoint_auth_method="private_key_jwt", jwks=jwks
    )
    token = (await hydra.sign_in(site.resource))["access_token"]
    reply = await site.wire(token).call("wiki_search", {"text": "a"})
    if not works:
        assert "the provider answered invalid_client" in reply.text
        return
    sent = upstream.asked("tools/call")[0].headers["authorization"].removeprefix("Bearer ")
    about = await site.http.post(hydra.tenant["introspection_endpoint"], data={"token": sent})
    assert (about.json()["sub"], about.json()["aud"]) == (ours["client_id"], ["wiki"])


async def test_the_consent_server_signs_in_and_refreshes_with_a_private_key(flow, hydra):
    async def at_provider(departure, user):
        return await hydra.visit(departure.headers["location"], user)

    flow.at_provider = at_provider
    jwks = key_file(flow.site.folder / "key.pem", "ours")
    await flow.start(
        tenant=hydra.tenant
        | {"client_id": hydra.id, "client_key": "key.pem", "client_key_id": "ours"}
    )
    callback = [f"{flow.origin}/oauth/callback/acme"]
    await hydra.register(
        token_endpoint_auth_method="private_key_jwt", jwks=jwks, redirect_uris=callback
    )
    tokens = await flow.tokens()
    for _ in range(2):  # Hydra's refresh tokens are good once
        tokens = (await flow.refresh(tokens)).json()
    me = (await flow.call(tokens)).data
    assert (me["principal"], me["roles"]) == ("acme/developer-1", ["developer", "viewer"])
    await hydra.admin("DELETE", "/oauth2/auth/sessions/consent?subject=developer-1&all=true")
    assert error_of(await flow.refresh(tokens)) == (400, "invalid_grant")
