"""Headless Chromium. With SCREENSHOTS=docs/images, the demo's test renews the docs' picture."""

import asyncio
import json
import signal

import pytest
from playwright.async_api import expect

from tests.approvals.desk import meta_of
from tests.consent.browser.chromium import double_click, fits_and_is_pictured, press
from tests.consent.browser.conftest import page

__all__ = ["page"]

pytestmark = pytest.mark.slow


async def printed(demo, text):
    """What the demo prints, up to a line with that text."""
    return await asyncio.wait_for(asyncio.to_thread(demo.until, text), 120)


async def next_link(demo):
    return (await printed(demo, "/oauth/approvals/")).split()[-1]


async def start_and_sign_in(desk, page):
    desk.site.provider.set_claims("manager-1", roles=["manager"])
    await desk.start()
    await page.goto(f"{desk.site.origin}/oauth/approvals")
    await press(page, "manager-1")
    await expect(page.get_by_text("No request waits for you")).to_be_visible()


async def test_demo_lets_a_new_user_play_both_people(page, kept_demo):
    await page.goto(await next_link(kept_demo))
    await press(page, "manager-1")
    await expect(page.locator("pre")).to_have_text(['"A-3"', "900"])
    await fits_and_is_pictured(page, "approval")
    await press(page, "Approve")
    assert "ran: Refunded 900 on order A-3" in await printed(kept_demo, "ran:")

    await page.goto(await next_link(kept_demo))
    await page.get_by_role("link", name="Sign in as someone else").click()
    await press(page, "support-1")
    await press(page, "Confirm")
    ending = await printed(kept_demo, "The agent has finished")
    assert "ran: Sent 5 characters to someone@example.com" in ending
    await page.reload()
    await expect(page.locator("#state")).to_contain_text("Used.")


@pytest.fixture
def temporary_files(tmp_path, monkeypatch):
    """The folder in which a demo that is started after this keeps its data."""
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    return tmp_path


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT], ids=["SIGTERM", "Ctrl-C"])
async def test_one_signal_ends_the_demo_while_its_agent_waits(
    capfd, temporary_files, kept_demo, stop
):
    await next_link(kept_demo)
    assert len(list(temporary_files.glob("*/state.db"))) == 2
    kept_demo.process.send_signal(stop)
    try:
        code = kept_demo.process.wait(60)
    finally:
        kept_demo.process.kill()
    assert (code, capfd.readouterr().err, list(temporary_files.iterdir())) == (0, "", [])


async def test_double_click_on_approve_counts_once_and_says_so(desk, page):
    await start_and_sign_in(desk, page)
    latencies, posts = (0, 50, 100, 200), []
    page.on("request", lambda request: posts.append(request.method == "POST"))
    for latency in latencies:
        amount = 6000 + latency  # it needs two people, so a click that counted twice would show
        id_ = await desk.open(amount)
        await page.goto(f"{desk.site.origin}/oauth/approvals/{id_}")
        await double_click(page, "Approve", latency)
        await expect(page.get_by_role("status")).to_contain_text("approved this request")
        await expect(page.locator("#state")).to_have_text("Waiting for 1 more approval.")
        assert len((await desk.read(id_))["answers"]) == 1
        assert meta_of(await desk.refund(amount))["status"] == "pending"
    assert sum(posts) > len(latencies), "no second click was sent"


ODD = {
    "one long word": "W" * 20_000,
    "spaces": "a" + " " * 3000 + "b",
    "markup": '</pre><script>alert(1)</script><div style="width:9000px">',
    "right to left": "\u202egnp.exe " + "\u05e9\u05dc\u05d5\u05dd" * 200,
    "stacked accents": "e" + "\u0301" * 500,
    "wide signs": "\ufdfd" * 100 + "\U0001f600" * 200,
    "lines": "one\n\n\n\ttwo\\n" * 50,
}


async def test_long_and_odd_values_are_shown_whole_within_a_phones_width(desk, page):
    await start_and_sign_in(desk, page)
    await page.set_viewport_size({"width": 320, "height": 640})

    async def overflowing():
        """`pre` clips what it cannot hold, so the width of the page alone would not tell."""
        return await page.locator("html, pre").evaluate_all(
            "all => all.filter(box => box.scrollWidth > box.clientWidth).map(box => box.tagName)"
        )

    for kind, note in ODD.items():
        id_ = await desk.open(note=note, subject="clerk" * 40, client_id="agent" * 40)
        await page.goto(f"{desk.site.origin}/oauth/approvals/{id_}")
        shown = await page.locator("pre").last.inner_text()
        assert json.loads(shown.replace("\n", "")) == note, kind
        assert await overflowing() == [], kind
    await page.get_by_label("Comment").fill("W" * 1000)
    await press(page, "Deny")
    await expect(page.locator("blockquote")).to_have_text("W" * 1000)
    assert await overflowing() == []
    await page.get_by_role("link", name="Requests that wait for you").click()
    await expect(page.get_by_role("link", name="Review refund")).to_have_count(len(ODD) - 1)
    assert await overflowing() == []
