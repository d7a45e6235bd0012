"""The report as Chromium draws it."""

import shutil
from base64 import b64decode
from dataclasses import replace

from examples import CHANNEL
from playwright.async_api import async_playwright

from streamfit import simulate
from streamfit.reporting.findings import examine
from streamfit.reporting.page import render_page

CLIPPED = """() => {
    const frame = document.querySelector("svg").getBoundingClientRect();
    return [...document.querySelectorAll("g[id^=text_]")].map(label => label.getBoundingClientRect()).filter(
        box => box.left < frame.left || box.right > frame.right
            || box.top < frame.top || box.bottom > frame.bottom
    ).length;
}"""


async def test_states_are_named_and_no_label_is_clipped(require):
    chromium = require(shutil.which("chromium"), "chromium is not on PATH")
    names = ("<b>Open", "Brief", "Long")
    found = examine(replace(CHANNEL, names=names), simulate(CHANNEL, 2000, seed=1))
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(
            executable_path=chromium, args=["--disable-gpu", "--disable-background-networking"]
        )
        page = await browser.new_page()
        await page.set_content(render_page(found, "record", "model"))
        assert [text.split()[0] for text in await page.locator(".key span").all_inner_texts()] == list(names)
        assert "No dead time was given" in await page.locator(".verdict").inner_text()
        for source in await page.evaluate("[...document.images].map(image => image.src)"):
            await page.set_content(b64decode(source.partition(",")[2]).decode())
            assert await page.evaluate(CLIPPED) == 0
        await browser.close()
