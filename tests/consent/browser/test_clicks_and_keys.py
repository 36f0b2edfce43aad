"""What hands do in Chromium: a double click, Enter on a checkbox, Back, and a narrow screen."""

import asyncio
from itertools import pairwise
from urllib.parse import parse_qsl, urlsplit

import pytest
from playwright.async_api import expect

from tests.consent.browser.chromium import double_click, fits_and_is_pictured, press
from tests.consent.flow import claims_of

pytestmark = pytest.mark.slow

SCOPE = "mcp:access files:read files:write"


@pytest.fixture
async def agent():
    """The address of an agent's callback, which shows one word and redeems nothing."""

    async def serve(reader, writer):
        if await reader.read(65536):
            writer.write(b"HTTP/1.0 200 OK\r\nContent-Type: text/plain\r\n\r\nArrived")
        writer.close()

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    yield f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/callback"
    server.close()


async def open_consent_page(flow, page, agent):
    departure = await flow.authorize(redirect_uri=agent, scope=SCOPE)
    await page.goto(str(departure.request.url))
    await press(page, "developer-1")
    await expect(page.get_by_role("button", name="Allow")).to_be_visible()


async def sent_to_agent(page):
    await expect(page.get_by_text("Arrived")).to_be_visible()
    return dict(parse_qsl(urlsplit(page.url).query))


@pytest.mark.parametrize("button", ["Allow", "Deny"])
async def test_double_click_reaches_the_agent_with_one_answer(flow, page, agent, button):
    await flow.start()
    latencies, posts = (0, 50, 100, 200), []
    page.on("request", lambda request: posts.append(request.url.endswith("/oauth/consent")))
    for latency in latencies:
        await open_consent_page(flow, page, agent)
        await double_click(page, button, latency)
        answer = await sent_to_agent(page)
        if button == "Allow":
            tokens = (await flow.redeem(answer["code"], redirect_uri=agent)).json()
            assert await flow.status(tokens) == 200
        else:
            assert answer["error"] == "access_denied"
    assert sum(posts) > len(latencies), "no double click sent its form twice"
    assert len(flow.site.audit("consent")) == len(latencies)


async def test_enter_on_a_checkbox_answers_nothing(flow, page, agent):
    await flow.start()
    await open_consent_page(flow, page, agent)
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    await page.get_by_role("checkbox").last.focus()
    for key in ("Enter", "Space", "Enter", "Tab", "Tab"):
        await page.keyboard.press(key)
        # A form is sent in a later task than the key press, so that task gets its turn.
        await page.evaluate("new Promise(done => requestAnimationFrame(() => setTimeout(done)))")
        assert requests == []
    await page.keyboard.press("Enter")
    reply = await flow.redeem((await sent_to_agent(page))["code"], redirect_uri=agent)
    assert reply.json()["scope"] == "mcp:access files:read"


async def test_back_signs_in_as_another_and_then_tells_what_was_answered(flow, page, agent):
    await flow.start()
    await open_consent_page(flow, page, agent)
    await page.go_back()
    await press(page, "viewer-1")
    await expect(page.get_by_text("Signed in as")).to_contain_text("viewer-1")
    await page.get_by_role("link", name="Not you?").click()
    await press(page, "developer-1")
    await expect(page.get_by_text("Signed in as")).to_contain_text("developer-1")
    await press(page, "Allow")
    reply = await flow.redeem((await sent_to_agent(page))["code"], redirect_uri=agent)
    assert claims_of(reply.json()["access_token"])["sub"] == "developer-1"
    await page.go_back()
    await expect(page.get_by_role("status")).to_have_text("It has access now.")
    await fits_and_is_pictured(page, "answered")


async def test_scopes_stand_apart_on_a_phone_and_a_notice_shows_once(flow, page, agent):
    await flow.start()
    await flow.tokens(scope="mcp:access files:admin")
    await open_consent_page(flow, page, agent)
    await page.set_viewport_size({"width": 320, "height": 600})
    await page.get_by_role("link", name="your agent sessions").click()
    items = page.get_by_role("listitem")
    await expect(items).to_have_count(4)
    boxes = [await item.bounding_box() for item in await items.all()]
    for above, below in pairwise(boxes):
        assert below["y"] - (above["y"] + above["height"]) >= 4
        assert below["width"] >= 200
    await double_click(page, "Revoke", 200)
    await expect(page.get_by_role("status")).to_contain_text("session of agent")
    await expect(page.get_by_role("status")).to_contain_text("It has no access now.")
    await fits_and_is_pictured(page, "revoked")
    await page.reload()
    await expect(page.get_by_role("status")).to_have_count(0)
    await press(page, "Sign out")
    await expect(page.get_by_role("heading")).to_have_text("You are signed out")
    await page.reload()
    await expect(page.get_by_role("heading")).to_have_text("You are signed out")
