"""The live page in headless Chromium, against a real daemon."""

import asyncio
import re
import shutil
import threading
import time
from itertools import combinations

import numpy as np
import pytest
import pytest_asyncio
from daemons import TIMEOUT, daily_counts, running, wire
from examples import BIVARIATE, BURSTY, random_model, two_branches
from playwright.async_api import async_playwright, expect
from surges import surging

from streamfit.events.stamps import Stamps
from streamfit.formats.wire.writer import encode
from streamfit.service.state.store import Store

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
expect.set_options(timeout=TIMEOUT * 1000)
pytestmark = pytest.mark.asyncio(loop_scope="module")  # the shared browser belongs to one loop


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def browser(require):
    chromium = require(shutil.which("chromium"), "chromium is not on PATH")
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium, args=QUIET)
        yield browser
        await browser.close()


@pytest_asyncio.fixture(loop_scope="module")
async def page(browser):
    page = await browser.new_page()  # with its own storage
    page.errors, page.crashes, page.requested = [], [], []
    page.on("console", lambda message: message.type == "error" and page.errors.append(message.text))
    page.on("pageerror", lambda error: page.crashes.append(error))
    page.on("request", lambda request: page.requested.append(request.url))
    yield page
    await page.close()
    assert page.crashes == []


async def test_the_page_updates_and_shows_names_as_text(page):
    lines = wire(BURSTY, 6000, "<script>").splitlines(keepends=True)
    async with running() as client:
        answer = await page.goto(client.url)
        assert "default-src 'none'" in answer.headers["content-security-policy"]
        await expect(page.get_by_text("No events yet")).to_be_visible()
        for part in (lines[:3000], lines[3000:]):
            await client.send(b"".join(part))
            events = (await client.latest("<script>"))["events"]
            await expect(page.locator("#about")).to_contain_text(f"{events:,} events learned")
        await expect(page.locator("#name")).to_have_text("<script>")
        await expect(page.locator("#streams span")).to_have_text("<script>")
        await expect(page.locator("#checks")).to_contain_text("The hidden states help")
        await expect(page.locator("#rates svg")).to_have_count(4)
        assert await page.locator("body script").count() == 0
        assert page.errors == []
        assert all(url.startswith(client.url) for url in page.requested)


async def test_a_suggestion_is_shown_and_a_model_of_branches_has_a_circle_for_each(page):
    async with running() as client:
        await client.send(wire(two_branches(), 12_000, "lan"))
        await page.goto(client.url)
        await expect(page.locator("#checks")).to_contain_text("--kind auto")
    async with running(kind="auto") as client:
        await client.send(wire(two_branches(), 12_000, "lan"))
        await page.goto(client.url)
        await expect(page.locator("#key")).to_contain_text("Each circle is a branch")
        await expect(page.locator("#diagram circle")).to_have_count(2)


async def test_one_stream_of_states_is_found_among_thousands(page):
    async with running(kind="bivariate") as client:
        await client.send(b"".join(b"1 idle-%d a\n" % n for n in range(2000)), wire(BIVARIATE, 3000, "z+&#"))
        await page.goto(client.url)
        await expect(page.locator("#count")).to_have_text("100 of 2,001 streams")
        await page.get_by_role("link", name="idle-0").click()
        await expect(page.locator("#about")).to_contain_text("No model yet")
        await page.get_by_label("Filter streams").fill("Z+")
        await page.get_by_role("link", name="z+&#").click()
        states = len((await client.latest("z+&#"))["model"]["states"])
        await expect(page.locator("#diagram circle")).to_have_count(states)
        await expect(page.locator("#advice meter").first).to_be_visible()
        assert page.errors == []


async def test_the_page_takes_a_token_and_recovers_from_a_restart(page):
    async with running(token="sesame") as client:
        await page.goto(client.url)
        for token, outcome in (("wrong", "That token was refused."), ("sesame", "No events yet")):
            await page.get_by_label("Token").fill(token)
            await page.get_by_role("button").click()
            await expect(page.get_by_text(outcome)).to_be_visible()
    await expect(page.get_by_role("status")).to_have_text(re.compile("Disconnected"))
    async with running(token="sesame", http=str(client.addresses["http"])) as client:
        await client.send(b"AUTH sesame\n", wire(BURSTY, 2000))
        await expect(page.locator("#diagram circle")).to_have_count(2)
        await expect(page.get_by_role("status")).to_have_text("Live")


async def test_many_rates_without_errors_are_shown_a_state_at_a_time(page):
    async with running(kind="bmap", phases=3) as client:
        await client.send(wire(random_model("bmap", 3, 0), 1500))
        await page.goto(client.url)
        await page.get_by_label("Rates to show").select_option("from state 3")
        await expect(page.locator("#rates")).to_contain_text("Switch 3 →")
        await expect(page.locator("#rates")).to_contain_text("error unknown")
        await expect(page.locator("#checks")).to_contain_text("No standard error")
        assert page.errors == []


async def test_a_stream_that_is_behind_or_silent_is_not_shown_as_live(page):
    async with running() as client:
        await client.send(wire(BURSTY, 2000))
        await page.goto(client.url)
        await expect(page.locator("#health")).to_contain_text("0% of recent events lost")
        engine = client.daemon.engine
        await engine.run_on_worker(engine.streams.monitor.note_unread, "lan", 3 * 86400)
        await show(page, client, "lan")
        await expect(page.get_by_role("status")).to_have_text("Stream is behind")
        await expect(page.locator("#health")).to_contain_text("3 d older than the traffic")
        await expect(page.locator("#reason")).to_contain_text("a Kafka backlog")
        await client.pass_time(7300)
        await expect(page.get_by_role("status")).to_have_text("Stream is silent")
        await expect(page.locator("#streams a")).to_contain_text(re.compile("silent.*2 h"))
        await expect(page.locator("#health")).to_contain_text("Silent")
        assert page.errors == []


async def test_a_silent_and_a_surging_stream_are_in_view_among_a_thousand(page):
    async with running(phases=1) as client:
        await client.send(wire(BURSTY, 600, "z-stopped"))
        await client.pass_time(600)
        others = [b"1 api-%d\n" % n for n in range(998)]
        await client.send(b"".join(others), encode("z-surging", Stamps.from_arrays(surging(5000))))
        for width, height in ((1280, 720), (375, 667)):
            await page.set_viewport_size({"width": width, "height": height})
            await page.goto(client.url)
            for name in ("z-stopped silent", "z-surging surge"):
                await expect(page.get_by_role("link", name=name)).to_be_in_viewport(ratio=1)
            await expect(page.locator("#traffic rect.incident")).to_have_count(1)
            assert await page.evaluate("document.documentElement.scrollWidth") <= width


async def test_useless_states_are_not_praised_and_deleting_asks_first(page):
    times = np.random.default_rng(0).exponential(0.01, 5000).cumsum()
    async with running() as client:
        await client.send(encode("a/<b>", Stamps.from_arrays(times)))
        await page.goto(client.url)
        await expect(page.locator("#checks li").first).to_be_visible()
        assert await page.locator("#checks .good").count() == 0
        page.once("dialog", lambda dialog: dialog.dismiss())
        await page.get_by_role("button", name="Delete stream").click()
        assert list(await client.streams()) == ["a/<b>"]
        page.once("dialog", lambda dialog: dialog.accept())
        await page.get_by_role("button", name="Delete stream").click()
        await expect(page.get_by_text("No events yet")).to_be_visible()


def poisson(name, *stretches, start=1_700_000_000):
    """Lines of events, for stretches of (seconds, rate)."""
    rng, edges = np.random.default_rng(1), np.cumsum([start, *(seconds for seconds, _ in stretches)])
    times = [
        rng.uniform(edge, edge + seconds, seconds * rate)
        for edge, (seconds, rate) in zip(edges, stretches, strict=False)
    ]
    return encode(name, Stamps.from_arrays(np.sort(np.concatenate(times))))


async def show(page, client, stream):
    await page.goto("about:blank")  # so that it need not wait for the next poll
    await page.goto(f"{client.url}/#stream={stream}")
    await expect(page.locator("#health")).not_to_be_empty()


async def check_past_with_a_gap(page, client):
    await show(page, client, "web")
    await expect(page.locator("#traffic polyline.traffic")).to_have_count(2)
    await expect(page.locator("#traffic polygon.band")).to_have_count(2)
    history = (await client.get("/v1/history?stream=web"))[1]
    rates = [rate for _, rate in history["traffic"] if rate is not None]
    assert 35 < min(rates) < max(rates) < 65
    assert history["traffic"][0][0] < 1_700_000_030 > history["forecasts"][0][0]


async def test_a_restart_keeps_the_age_the_health_and_the_chart(page, tmp_path, monkeypatch):
    async with running(state_dir=tmp_path, phases=1) as client:
        await client.send(poisson("web", (200, 50), (1800, 0), (100, 50)))
        await check_past_with_a_gap(page, client)
    now, read, may_read = time.time, Store.snapshots, threading.Event()
    monkeypatch.setattr(time, "time", lambda: now() + 7300)
    monkeypatch.setattr(Store, "snapshots", lambda store: may_read.wait(TIMEOUT) and read(store))
    again = running(state_dir=tmp_path, phases=1, http=str(client.addresses["http"]), idle_timeout=3600)
    starting = asyncio.create_task(again.__aenter__())
    try:
        await expect(page.get_by_role("heading", name="Restoring saved streams")).to_be_visible()
    finally:
        may_read.set()
    client = await starting
    try:
        await check_past_with_a_gap(page, client)
        await expect(page.locator("#health")).to_contain_text(re.compile("Silent.*last event 2 h ago"))
        assert (
            await client.daemon.engine.run_on_worker(
                client.daemon.engine.streams.monitor.idle_since, time.monotonic() - 3600
            )
            == []
        )
    finally:
        await again.__aexit__(None, None, None)


async def test_a_deleted_stream_is_gone_from_the_saved_state_and_from_the_page(page, tmp_path):
    async with running(state_dir=tmp_path / "live", phases=1) as client:
        await client.send(poisson("web", (20, 50)), poisson("zoo", (20, 50)))
    async with running(state_dir=tmp_path / "live", phases=1, checkpoint_interval=3600) as client:
        await show(page, client, "zoo")
        page.once("dialog", lambda dialog: dialog.accept())
        await page.get_by_role("button", name="Delete stream").click()
        await expect(page.locator("#name")).to_have_text("web")
        # What a kill would leave.
        store = Store(shutil.copytree(tmp_path / "live", tmp_path / "killed"))
        assert list(dict(store.snapshots())) == ["web"]
        store.close()
        await expect(page.locator("#model")).to_be_visible()
        await client.daemon.engine.delete_stream("web")
        await client.send(poisson("web", (1, 5)))
        await expect(page.locator("#health")).to_contain_text("Learning")
        await expect(page.locator("#model")).to_be_hidden()


async def test_young_streams_counts_and_surges_are_told_as_they_were(page):
    counts = b"".join(b'{"time": %d, "count": 600, "stream": "counts"}\n' % (60 * n) for n in range(100))
    async with running(phases=1) as client:
        await client.send(poisson("tiny", (4, 15)), poisson("young", (8, 15)), counts)
        await client.send(poisson("surge", (600, 10), (40, 60), (300, 10)))
        for name in ("tiny", "young"):
            await show(page, client, name)
            await expect(page.locator("#traffic polyline.traffic")).to_be_visible()
        await show(page, client, "counts")
        await expect(page.locator("#about")).to_contain_text(
            re.compile(r"\d intervals learned · 10 events per")
        )
        await expect(page.locator("#forecast")).to_contain_text("Next 60 s")
        await show(page, client, "surge")
        told = r"surge to (5\.[5-9]|6|6\.[0-5]) times .* Nov 2023.*:23:(19|2[01]) .*, for (39|4[01]) s"
        await expect(page.locator("#incidents")).to_have_text(re.compile(told))
        assert page.errors == []


async def test_the_address_the_focus_and_many_tabs(browser):
    async with running(phases=1, max_subscribers=1) as client, await browser.new_context() as tabs:
        await client.send(b"1 b\n1 c\n")
        for _ in range(7):
            page = await tabs.new_page()
            await page.goto(client.url)
            await expect(page.get_by_role("status")).to_have_text("Live")
            await expect(page).to_have_url(f"{client.url}/#stream=b")
        await (link := page.locator("#streams a[href='#stream=c']")).click()
        await expect(page.locator("#name")).to_have_text("c")
        await client.send(b"1 a\n")
        await expect(page.locator("#streams a")).to_have_count(3)
        await expect(link).to_be_focused()
        await page.go_back()
        await expect(page.locator("#name")).to_have_text("b")


async def test_a_phone_shows_whole_names_and_no_label_on_another(page):
    name = "checkout.eu-west-1.production." * 3 + "a"
    boxes = "texts => texts.map(text => text.getBoundingClientRect().toJSON())"
    async with running(phases=4) as client:
        await client.send(wire(BURSTY, 2000, name))
        await page.set_viewport_size({"width": 320, "height": 640})
        await show(page, client, name)
        await expect(page.locator("#rates svg").first).to_be_visible()
        assert await page.locator("#streams span").evaluate("name => name.scrollWidth <= name.clientWidth")
        assert await page.evaluate("document.documentElement.scrollWidth") <= 320
        for a, b in combinations(await page.locator("svg text").evaluate_all(boxes), 2):
            assert any(
                a[low] >= b[high] - 1 or b[low] >= a[high] - 1
                for low, high in (("left", "right"), ("top", "bottom"))
            ), (a, b)


async def test_the_next_day_or_week_is_drawn_for_a_stream_with_a_past(page):
    async with running(phases=1) as client:
        await client.send(daily_counts(9, 20_000 * 86_400))
        await page.goto(client.url)
        await expect(page.locator("#peak")).to_contain_text("The peak is expected in the hour from")
        await expect(page.locator("#days .band")).to_be_visible()
        await page.locator("#days-span").select_option("a week")
        await expect(page.locator("#days-note")).to_contain_text("cannot show a weekly cycle yet")
        assert page.errors == []
