from urllib.parse import urlsplit

import pytest
from playwright.async_api import async_playwright, expect

from tests.harness import need_program

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
expect.set_options(timeout=60_000)


@pytest.fixture
async def page():
    """The test fails if a page asks for anything off loopback, or breaks its security policy."""
    faults = []

    def note_request(request):
        if urlsplit(request.url).hostname != "127.0.0.1":
            faults.append(request.url)

    def note_message(message):
        if "Content Security Policy" in message.text:
            faults.append(message.text)

    chromium = need_program("chromium")
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium, args=FLAGS)
        context = await browser.new_context(viewport={"width": 680, "height": 400})
        context.set_default_timeout(60_000)
        context.on("request", note_request)
        context.on("console", note_message)
        yield await context.new_page()
        await browser.close()
    assert faults == []
