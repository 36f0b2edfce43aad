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
