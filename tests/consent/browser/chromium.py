"""Steps that the tests in Chromium share."""

import os
from pathlib import Path


async def press(page, name):
    await page.get_by_role("button", name=name, exact=True).first.click()


async def fits_and_is_pictured(page, name):
    for suffix, width in (("-phone", 340), ("", 680)):
        await page.set_viewport_size({"width": width, "height": 400})
        assert await page.locator("html").evaluate("html => html.scrollWidth") <= width
        if folder := os.environ.get("SCREENSHOTS"):
            await page.screenshot(path=Path(folder) / f"{name}{suffix}.png", full_page=True)


async def double_click(page, name, latency):
    """The second click comes while the first is on its way, unless the network is too quick."""
    devtools = await page.context.new_cdp_session(page)
    conditions = {"offline": False, "downloadThroughput": -1, "uploadThroughput": -1}
    await devtools.send("Network.enable")
    await devtools.send("Network.emulateNetworkConditions", conditions | {"latency": latency})
    button = page.get_by_role("button", name=name, exact=True)
    await button.scroll_into_view_if_needed()
    box = await button.bounding_box()
    await page.mouse.dblclick(box["x"] + 10, box["y"] + 10, delay=latency / 8)
    await devtools.detach()
