"""Headless Chromium. With SCREENSHOTS=docs/images, the demo's test renews the docs' pictures."""

import asyncio
import re
import subprocess
from contextlib import asynccontextmanager

import httpx2
import pytest
from mcp import Client
from mcp.client.oauth import BrowserAuth, ServerSettings
from mcp.client.streamable_http import streamable_http_client
from playwright.async_api import expect

from tests.consent.browser.chromium import fits_and_is_pictured, press
from tests.harness import LEGACY, MODERN, NODE, free_port, need_node_package, running

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("era", [MODERN, LEGACY], ids=["modern", "legacy"])
async def test_official_client_is_granted_a_part_steps_up_and_is_revoked(flow, page, era):
    need_node_package("oidc-provider")
    port = free_port()
    issuer = f"http://127.0.0.1:{port}"
    await flow.start(
        {
            "registration": {"max_scopes": ["mcp:access", "files:write"]},
            "sign_in": {"acme": {"prompt": "consent"}},
        },
        {
            "issuer": issuer,
            "client_secret": "a secret with spaces & signs",
            "claims": {"entitlements": {"applications": "entitlements.applications"}},
        },
    )
    url, opened, statuses = flow.site.resource, asyncio.Queue(), []
    page_is_free = asyncio.Event()
    wanted = ServerSettings(scopes=["mcp:access", "files:read", "files:write"])
    auth = BrowserAuth("Desktop agent", open_url=opened.put, server_settings={url: wanted})

    async def note(response):
        if response.request.method == "POST" and response.url == url:
            statuses.append(response.status_code)

    @asynccontextmanager
    async def when_asked():
        await page.goto(await opened.get())
        await expect(page.get_by_role("heading").first).to_contain_text("Desktop agent asks")
        await fits_and_is_pictured(page, "introduction")
        await press(page, "Continue")
        yield
        await expect(page.get_by_text("You can close this tab")).to_be_visible()

    async def person():
        async with when_asked():
            await page.get_by_label("Account").fill("developer-1")
            await press(page, "Sign in")
            await expect(page.get_by_role("heading")).to_contain_text("Desktop agent")
            await page.get_by_role("checkbox", name="Change files").uncheck()
            await press(page, "Allow")
        async with when_asked():
            await expect(page.get_by_role("checkbox", name="Change files")).to_be_checked()
            await press(page, "Allow")
        page_is_free.set()
        async with when_asked():
            await press(page, "Deny")

    async def agent():
        async with (
            httpx2.AsyncClient(auth=auth, event_hooks={"response": [note]}, timeout=60) as http,
            Client(
                streamable_http_client(url, http_client=http),
                mode="legacy" if era == LEGACY else "auto",
            ) as client,
        ):
            assert client.protocol_version == era
            me = (await client.call_tool("whoami")).structured_content
            assert me["scopes"] == ["files:read", "mcp:access"]
            assert (me["principal"], me["applications"]) == ("acme/developer-1", ["app-alpha"])
            assert 403 not in statuses
            assert (await client.call_tool("write")).content[0].text == "written"
            assert statuses.count(403) == 1

            await flow.site.http.put(f"{issuer}/accounts/developer-1", json={"roles": ["viewer"]})
            for _ in range(2):  # the provider rotates its own refresh token each time
                await auth.for_server(url).refresh()
            me = (await client.call_tool("whoami")).structured_content
            assert (me["roles"], me["applications"]) == (["viewer"], [])

            await page_is_free.wait()  # the token can arrive before the browser shows the last page
            await page.goto(f"{flow.origin}/oauth/sessions")
            await expect(page.get_by_role("region").first).to_contain_text("files:write")
            await press(page, "Revoke")
            await expect(page.get_by_role("status")).to_contain_text("Revoked")
            statuses.clear()
            with pytest.raises(Exception, match="access_denied"):
                await client.call_tool("write")
            assert statuses == [401]

    command = ["node", NODE / "consent-provider.mjs", port, f"{flow.origin}/oauth/callback/acme"]
    with running(command, port, stdout=subprocess.DEVNULL):
        async with asyncio.timeout(240), asyncio.TaskGroup() as both:
            both.create_task(person())
            both.create_task(agent())


async def test_demo_lets_a_new_user_try_both_pages_by_keyboard(page, kept_demo):
    agent, sessions = re.findall(
        r"http://\S+/(?:agent|oauth/\S+)", kept_demo.until("An MCP client")
    )
    await page.goto(agent)
    await press(page, "developer-1")
    await expect(page.get_by_role("checkbox")).to_have_count(3)
    await fits_and_is_pictured(page, "consent")
    for key in ("Tab", "Tab", "Tab", "Tab", "Space", "Tab", "Tab", "Enter"):
        await page.keyboard.press(key)
    outcome = page.get_by_role("status")
    await expect(outcome).to_have_text("Granted: mcp:access firewall:read firewall:write")
    await press(page, "Add a rule in staging")
    await expect(outcome).to_contain_text("Added rule")
    await press(page, "Add a rule in production")
    await expect(outcome).to_contain_text("HTTP 403")

    await page.goto(sessions.partition("?")[0])
    await page.get_by_label("organisation").fill("acme")
    await page.keyboard.press("Enter")
    await press(page, "developer-1")
    await expect(page.get_by_role("region")).to_contain_text("demo-agent")
    await fits_and_is_pictured(page, "sessions")
    for key in ("Tab", "Tab", "Tab", "Enter"):
        await page.keyboard.press(key)
    await expect(page.get_by_text("No agent has a session")).to_be_visible()
    await page.goto(agent)
    await press(page, "List the rules")
    await expect(outcome).to_contain_text("HTTP 401")
