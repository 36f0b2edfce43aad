"""django-oauth-toolkit's own tokens: opaque, with a `username` and no `sub`."""

import asyncio
import base64
import hashlib
import json
import secrets
import subprocess
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import parse_qsl, urlencode, urlsplit

import pytest

from tests.harness import free_port, running
from tests.identity.clients import key_file, signing_in_client
from tests.providers.programs import caller_of, fetched, outcome, telling_server

CALLBACK = "http://127.0.0.1/callback"
SECRET = "s3cret +:%/"
CONNECT = {"connect": "mcp:access"}


@contextmanager
def django_site(folder, *options):
    port, script = free_port(), Path(__file__).with_name("django_site.py")
    key_file(folder / "key.pem", "theirs")
    command = [fetched("PROVIDERS_PYTHON"), script, port, folder, *options]
    with running(command, port, stderr=subprocess.DEVNULL):
        yield f"http://127.0.0.1:{port}"


@pytest.fixture(scope="module")
def plain_url(tmp_path_factory):
    with django_site(tmp_path_factory.mktemp("django")) as url:
        yield url


@pytest.fixture(scope="module")
def oidc_url(tmp_path_factory):
    with django_site(tmp_path_factory.mktemp("django"), "oidc") as url:
        yield url


class Django:
    def __init__(self, url, http):
        self._url, self._http, self.issuer = url, http, f"{url}/o"
        self.app, self.ours = (f"{name}-{secrets.token_hex(4)}" for name in ("app", "ours"))
        self.tenant = {
            "issuer": self.issuer,
            "verify": "introspection",
            "client_id": self.ours,
            "client_secret": SECRET,
            "claims": {"subject": "username"},
        }

    async def register(self, grant="client-credentials", callback=CALLBACK):
        app = {"client_type": "public", "authorization_grant_type": "authorization-code"}
        ours = {"client_type": "confidential", "authorization_grant_type": grant}
        for fields in (
            {"client_id": self.app, "redirect_uris": CALLBACK, **app},
            {"client_id": self.ours, "client_secret": SECRET, "redirect_uris": callback, **ours},
        ):
            (await self._http.get(f"{self._url}/register", params=fields)).raise_for_status()

    async def visit(self, url, user="user-1"):
        self.user_id = (await self._http.get(f"{self._url}/login", params={"user": user})).text
        return (await self._http.get(url)).headers["location"]

    async def sign_in(self, scope="mcp:access", **more):
        verifier = secrets.token_urlsafe(48)
        challenge = base64.urlsafe_b64encode(hashlib.sha256(verifier.encode()).digest())
        app = {"client_id": self.app, "redirect_uri": CALLBACK, **more}
        query = {"response_type": "code", "scope": scope, "code_challenge_method": "S256"}
        query |= app | {"code_challenge": challenge.decode().rstrip("=")}
        back = await self.visit(f"{self.issuer}/authorize/?{urlencode(query)}")
        form = {"code": dict(parse_qsl(urlsplit(back).query))["code"], "code_verifier": verifier}
        return (await self.post("token", grant_type="authorization_code", **app, **form)).json()

    async def post(self, endpoint, **form):
        return (await self._http.post(f"{self.issuer}/{endpoint}/", data=form)).raise_for_status()


@pytest.fixture
def plain(plain_url, http):
    return Django(plain_url, http)


@pytest.fixture
def oidc(oidc_url, http):
    return Django(oidc_url, http)


async def test_it_is_discovered_by_rfc_8414_alone_and_its_token_introspected(site, plain):
    assert (await site.http.get(f"{plain.issuer}/.well-known/openid-configuration")).is_client_error
    await site.start(telling_server(), tenant=plain.tenant, scopes=CONNECT)
    await plain.register()
    issued = await plain.sign_in(resource=site.resource)
    caller = await caller_of(site, token := issued["access_token"])
    assert (caller["subject"], caller["client"]) == ("user-1", plain.app)
    assert await outcome(site, issued["refresh_token"]) == "inactive"
    for elsewhere in ({}, {"resource": "https://other.example/mcp"}):
        assert await outcome(site, (await plain.sign_in(**elsewhere))["access_token"]) == "audience"
    await plain.post("revoke_token", client_id=plain.app, token=token)
    site.clock.advance(61)
    assert await outcome(site, token) == "inactive"


async def test_a_machine_is_its_client_and_a_person_never_is(modern_site, plain, command):
    site = await modern_site.start(telling_server(), tenant=plain.tenant | {"claims": {}})
    await plain.register()
    ours = {"client_id": plain.ours, "client_secret": SECRET, "resource": site.resource}
    machine = (await plain.post("token", grant_type="client_credentials", **ours)).json()
    assert (await caller_of(site, machine["access_token"]))["subject"] == f"client:{plain.ours}"
    token = (await plain.sign_in(resource=site.resource))["access_token"]
    said = await asyncio.to_thread(command, "whoami", site.config, "--json", stdin=token)
    report = json.loads(said.out)
    assert (report["reason"], "subject: username" in report["suggestion"]) == ("malformed", True)


async def test_the_official_client_signs_in_and_steps_up(site, plain):
    tools = {"write": {"scopes": ["files:write"]}}
    await site.start(telling_server(), tenant=plain.tenant, scopes=CONNECT, tools=tools)
    await plain.register()
    async with signing_in_client(site, plain.app, CALLBACK, plain.visit) as (client, asked):
        assert (await client.call_tool("write")).content[0].text == "written"
    assert asked == [{"mcp:access"}, {"mcp:access", "files:write"}]


async def test_introspection_is_found_though_only_the_second_document_names_it(modern_site, oidc):
    first = await modern_site.http.get(f"{oidc.issuer}/.well-known/openid-configuration")
    assert "introspection_endpoint" not in first.json()
    site = await modern_site.start(telling_server(), tenant=oidc.tenant)
    await oidc.register()
    issued = await oidc.sign_in("openid mcp:access", resource=site.resource)
    assert await outcome(site, issued["access_token"]) == "accepted"
    assert await outcome(site, issued["id_token"]) == "id_token"


async def test_userinfo_alone_names_the_user_once_the_audience_is_waived(modern_site, oidc):
    tenant = {"issuer": oidc.issuer, "verify": "userinfo", "audience": "any"}
    site = await modern_site.start(telling_server(), tenant=tenant)
    await oidc.register()
    caller = await caller_of(site, (await oidc.sign_in("openid"))["access_token"])
    assert (caller["subject"], caller["unknown"]) == (
        oidc.user_id,
        ["client", "token.acr", "token.actors", "token.amr", "token.auth_time"],
    )
    assert await outcome(site, (await oidc.sign_in())["access_token"]) == "inactive"


async def test_the_consent_server_asks_only_for_scopes_that_it_lists(flow, oidc):
    async def at_provider(departure, user):
        url = departure.headers["location"]
        assert dict(parse_qsl(urlsplit(url).query))["scope"] == "openid"
        return await oidc.visit(url, user)

    flow.at_provider = at_provider
    await flow.start(tenant=oidc.tenant)
    await oidc.register("authorization-code", f"{flow.origin}/oauth/callback/acme")
    tokens = (await flow.refresh(await flow.tokens())).json()
    assert (await flow.call(tokens)).data["principal"] == "acme/developer-1"
