"""Client ID metadata documents, from an https server on loopback."""

import asyncio
import gzip
import json
import socket
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from urllib.parse import parse_qsl, urlsplit

import pytest
from fastmcp import Client
from mcp.client.auth import AuthorizationCodeResult, OAuthClientProvider
from mcp.shared.auth import OAuthClientMetadata
from starlette.responses import Response

from relayauth.consent.oauth import documents
from relayauth.errors import ConfigError
from tests.consent.flow import CLIENTS, REDIRECT, REGISTRATION, error_of, values
from tests.harness import eventually, serving
from tests.tls import certify


@dataclass
class Host:
    name: str
    changes: dict = field(default_factory=dict)
    reply: dict = field(default_factory=dict)
    asked: list = field(default_factory=list)
    waits_for: asyncio.Event | None = None

    @property
    def url(self):
        return f"https://{self.name}/client.json"

    @property
    def document(self):
        usual = {"client_id": self.url, "client_name": "Editor", "redirect_uris": [REDIRECT]}
        return json.dumps(usual | self.changes).encode()

    @property
    def consent(self):
        return {"registration": REGISTRATION["registration"] | {"document_hosts": self.name}}

    async def __call__(self, scope, receive, send):
        self.asked.append(scope["path"])
        if self.waits_for:
            await self.waits_for.wait()
        await Response(**{"content": self.document} | self.reply)(scope, receive, send)


@asynccontextmanager
async def hosting(folder):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        host = Host(f"127.0.0.1:{listener.getsockname()[1]}")
        async with serving(host, listener, ssl_certfile=folder / "server.pem", lifespan="off"):
            yield host


@pytest.fixture
async def host(tmp_path, monkeypatch):
    certify(tmp_path)
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    async with hosting(tmp_path) as started:
        yield started


async def metadata(flow):
    return (await flow.browser.get(f"{flow.origin}/.well-known/oauth-authorization-server")).json()


async def test_the_pages_show_the_host_and_the_ceiling_holds(flow, host, era):
    await flow.start(host.consent)
    flow.site.era = era
    asked = {"client_id": host.url, "scope": "mcp:access files:read files:write"}
    first = await flow.authorize(**asked)
    page = await flow.sign_in(first)
    assert values(page, "grant") == ["mcp:access", "files:read"]
    tokens = await flow.tokens(**asked)
    for one in (first, page, await flow.sessions_page()):
        assert "Editor" in one.text
        assert f"<code>{host.name}</code>" in one.text
    assert "Any program on this device" in page.text
    assert (await flow.call(tokens)).data["client"] == host.url
    assert await flow.site.wire(tokens["access_token"]).tools() == ["read", "whoami"]
    exchange = await flow.exchange(flow.app_token(), auth=None, client_id=host.url)
    assert error_of(exchange) == (400, "unauthorized_client")
    assert host.asked == ["/client.json"]


async def test_the_sdks_client_signs_in_with_its_document(flow, host):
    await flow.start(host.consent)
    came_back = {}

    class Storage:
        async def keep(self, _value): ...
        async def nothing(self): ...

        set_tokens = set_client_info = keep
        get_tokens = get_client_info = nothing

    async def browse(url):
        answer = await flow.answer(await flow.sign_in(await flow.browser.get(url)))
        came_back.update(parse_qsl(urlsplit(answer.headers["location"]).query))

    async def callback():
        return AuthorizationCodeResult(**came_back)

    own = OAuthClientMetadata(redirect_uris=[REDIRECT])
    auth = OAuthClientProvider(
        flow.site.url, own, Storage(), browse, callback, client_metadata_url=host.url
    )
    async with Client(flow.site.url, auth=auth) as client:
        assert (await client.call_tool("whoami")).data["client"] == host.url
    assert flow.site.audit("registration") == []


async def test_it_is_off_by_default(flow, host):
    await flow.start(REGISTRATION)
    assert "client_id_metadata_document_supported" not in await metadata(flow)
    page = await flow.authorize(client_id=host.url)
    assert (page.status_code, "document_hosts" in page.text, host.asked) == (400, True, [])


async def test_nothing_is_fetched_but_a_plain_url_on_a_listed_host(flow, host, tmp_path):
    await flow.start(host.consent)
    async with hosting(tmp_path) as other:
        for id_ in (
            other.url,
            f"https://{host.name}@{other.name}/client.json",
            f"https://{other.name}/{host.name}/client.json",
            f"http://{host.name}/client.json",
            f"https://{host.name}",
            f"https://{host.name}/",
            f"https://{host.name}/a/../client.json",
            f"https://{host.name}/a/%2E%2e/client.json",
            f"https://{host.name}/a\\b",
            f"{host.url}#a",
            f"{host.url}\n",
            host.url + "a" * 256,
        ):
            assert (await flow.authorize(client_id=id_)).status_code == 400, id_
        assert host.asked == []
        host.reply = {"status_code": 302, "headers": {"Location": other.url}}
        assert "redirects are not followed" in (await flow.authorize(client_id=host.url)).text
        assert other.asked == []


async def test_a_bad_document_is_refused_by_name_and_not_remembered(flow, host):
    await flow.start(host.consent)
    packed = {"content": gzip.compress(host.document), "headers": {"Content-Encoding": "gzip"}}
    for changes, reply, why in (
        ({"client_id": f"{host.url}?"}, {}, "not its own URL"),
        ({"client_name": None}, {}, "client_name"),
        ({"client_name": "a\u202eb"}, {}, "printable"),
        ({"redirect_uris": []}, {}, "redirect_uris"),
        ({"client_secret": "s"}, {}, "client_secret"),
        ({"token_endpoint_auth_method": "private_key_jwt"}, {}, "must allow"),
        ({"logo_uri": "a" * 9000}, {}, "8 KiB"),
        ({}, {"content": b"[" * 5000}, "Invalid JSON"),
        ({}, packed, "Invalid JSON"),
        ({}, {"status_code": 404}, "HTTP 404"),
    ):
        host.changes, host.reply = changes, reply
        page = await flow.authorize(client_id=host.url)
        assert (page.status_code, why in page.text) == (400, True), page.text
    host.reply, host.changes = (
        {},
        {
            "token_endpoint_auth_method": "private_key_jwt",
            "token_endpoint_auth_methods_supported": ["none", "private_key_jwt"],
        },
    )
    assert (await flow.authorize(client_id=host.url)).status_code == 200


async def test_an_address_must_be_in_the_document_and_allowed_here(flow, host):
    listed, unlisted = "https://editor.example/cb", "https://other.example/cb"
    host.changes = {"redirect_uris": ["http://localhost/cb", listed, unlisted]}
    await flow.start({"registration": host.consent["registration"] | {"redirect_uris": listed}})
    for uri, status in (
        ("http://localhost:5/cb", 200),
        (listed, 200),
        (unlisted, 400),
        (REDIRECT, 400),
    ):
        assert (await flow.authorize(client_id=host.url, redirect_uri=uri)).status_code == status


@pytest.mark.parametrize(
    ("headers", "lasts"),
    [
        ({}, 300),
        ({"Cache-Control": "public, max-age=100", "Age": "40"}, 60),
        ({"Cache-Control": "max-age=31536000"}, 3600),
        ({"Cache-Control": "no-store"}, 0),
    ],
)
async def test_a_document_is_kept_as_its_host_says(flow, host, headers, lasts):
    await flow.start(host.consent)
    host.reply = {"headers": headers}
    for seconds, fetches in (
        (0, 1),
        (max(lasts - 30, 0), 1 if lasts else 2),
        (31, 2 if lasts else 3),
    ):
        flow.site.clock.advance(seconds)
        assert (await flow.authorize(client_id=host.url)).status_code == 200
        assert len(host.asked) == fetches


async def test_a_host_that_is_down_stops_sign_ins_and_no_session(flow, host, monkeypatch):
    await flow.start(host.consent)
    tokens = await flow.tokens(client_id=host.url)
    flow.site.clock.advance(301)
    host.reply = {"status_code": 502}
    assert (await flow.authorize(client_id=host.url)).status_code == 503
    monkeypatch.setattr(documents, "SECONDS", 0.05)
    host.reply, host.waits_for = {}, asyncio.Event()
    assert (await flow.authorize(client_id=host.url)).status_code == 503
    host.waits_for.set()
    assert await flow.status((await flow.refresh(tokens, client_id=host.url)).json()) == 200


async def test_a_certificate_that_nobody_vouches_for_is_no_good(flow, host, monkeypatch, caplog):
    monkeypatch.delenv("SSL_CERT_FILE")
    await flow.start(host.consent)
    assert ((await flow.authorize(client_id=host.url)).status_code, host.asked) == (503, [])
    assert "CERTIFICATE_VERIFY_FAILED" in caplog.text


async def test_strangers_can_have_only_so_many_fetched_at_once(flow, host, monkeypatch):
    monkeypatch.setattr(documents, "SECONDS", 60)
    await flow.start(host.consent)
    host.waits_for, most = asyncio.Event(), documents.MOST_AT_ONCE
    waiting = asyncio.gather(*(flow.authorize(client_id=f"{host.url}{n}") for n in range(most)))
    await eventually(lambda: len(host.asked) == most)
    assert (await flow.authorize(client_id=host.url)).status_code == 503
    host.waits_for.set()
    await waiting
    assert (await flow.authorize(client_id=host.url)).status_code == 200


async def test_a_url_that_a_tenant_lists_keeps_that_tenants_terms(flow, host):
    clients = CLIENTS | {host.url: {"redirect_uris": REDIRECT}}
    await flow.start(host.consent, tenant={"clients": clients})
    tokens = await flow.tokens(client_id=host.url, scope="files:write")
    assert (tokens["scope"], host.asked) == ("files:write", [])
    assert "Named by" not in (await flow.sessions_page()).text


@pytest.mark.parametrize("name", ["https://agent.example", "*.example", "agent.example/a"])
async def test_only_a_host_can_be_listed(flow, name):
    with pytest.raises(ConfigError, match="is not a host"):
        await flow.start(Host(name).consent)
