"""The manual's nginx block, ending TLS in front of a real server."""

import re
import ssl
from contextlib import ExitStack

import httpx2
import pytest

from tests.consent.flow import REGISTRATION, Flow
from tests.harness import ROOT, Wire, free_port, need_program, running
from tests.tls import certify

pytestmark = pytest.mark.slow

BLOCK = re.search(r"```nginx\n(.*?)```", (ROOT / "docs/reference/operating.md").read_text(), re.S)[
    1
]
TEMPORARY = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")


@pytest.fixture
async def flow(site, tmp_path):
    """`flow.origin` is nginx, and the server is on plain http behind it."""
    nginx, port = need_program("nginx"), free_port()
    certify(tmp_path)
    trusted = ssl.create_default_context(cafile=tmp_path / "ca.pem")
    async with httpx2.AsyncClient(verify=trusted, trust_env=False, timeout=60) as client:
        site.http, origin = client, f"https://127.0.0.1:{port}"
        started = await Flow(site, client).start(REGISTRATION, resource=f"{origin}/mcp")
        block = BLOCK.replace("listen 443", f"listen 127.0.0.1:{port}")
        block = block.replace("http://127.0.0.1:8000", site.origin)
        block = re.sub(r"/etc/ssl/[^;]+", str(tmp_path / "server.pem"), block)
        folders = "".join(f"{name}_temp_path {name}; " for name in TEMPORARY)
        (tmp_path / "nginx.conf").write_text(
            "daemon off; master_process off; pid nginx.pid; error_log stderr; events {}\n"
            f"http {{ access_log off; {folders}\n{block} }}"
        )
        with ExitStack() as stack:
            command = [nginx, "-e", "stderr", "-p", tmp_path, "-c", "nginx.conf"]
            stack.enter_context(running(command, port))
            started.origin = origin
            yield started


@pytest.mark.parametrize("path", ["/mcp", "/mcp/"])
async def test_the_endpoint_challenges_and_serves_with_or_without_a_final_slash(flow, path):
    site, url = flow.site, flow.origin + path
    refused = await site.http.post(url, json={})
    assert refused.status_code == 401
    metadata = re.search('resource_metadata="(.*?)"', refused.headers["www-authenticate"])[1]
    assert (await site.http.get(metadata)).json()["resource"] == f"{flow.origin}/mcp"
    wire = Wire(site.http, url, flow.app_token(scopes="mcp:access files:read"), site.era)
    assert (await wire.call("read", {"path": "notes"})).text == "notes"
    assert (await wire.call("write")).challenge == ["files:write"]


async def test_a_web_page_may_read_the_metadata(flow):
    asked = {"Origin": "https://app.example", "Access-Control-Request-Method": "GET"}
    asked["Access-Control-Request-Headers"] = "mcp-protocol-version"
    url = f"{flow.origin}/.well-known/oauth-protected-resource"
    for path, status in (("", 200), ("/mcp", 200), ("/other", 404)):
        before = await flow.site.http.options(url + path, headers=asked)
        assert before.status_code == 204
        assert before.headers["access-control-allow-headers"] == "mcp-protocol-version"
        reply = await flow.site.http.get(url + path)
        assert reply.status_code == status
        assert {one.headers["access-control-allow-origin"] for one in (before, reply)} == {"*"}


async def test_a_client_registers_and_signs_in(flow):
    client = (await flow.register()).json()["client_id"]
    tokens = await flow.tokens(client_id=client, state="s" * 1900)
    assert (await flow.call(tokens)).data["client"] == client


async def test_the_largest_token_and_body_get_through(flow):
    token = flow.app_token(padding="a" * 22_000)
    assert 29_000 < len(token) < 32 * 1024
    reply = await flow.site.wire(token).call("whoami", {"more": "a" * 4_000_000})
    assert (reply.status, "more" in reply.text) == (200, True)


async def test_the_routes_of_approvals_get_through(flow):
    """This server has none, so the 404 is its own. That of nginx would be a page of HTML."""
    reply = await flow.site.http.get(f"{flow.origin}/approvals/v1/requests")
    assert (reply.status_code, reply.text) == (404, "Not Found")
