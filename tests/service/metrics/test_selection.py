import re
from pathlib import Path

from daemons import running, tracked, wire
from examples import BURSTY, CHANNEL
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from streamfit.service.metrics.collector import Metrics
from streamfit.service.metrics.per_stream import STREAM_METRICS
from streamfit.service.metrics.selection import CostlyFigures
from streamfit.service.settings import Settings
from streamfit.service.streams.publisher import Publisher
from streamfit.tracking.update import section_of


def series(body):
    return {
        (family.type, sample.name, *sorted(sample.labels.items())): sample.value
        for family in text_string_to_metric_families(body.decode())
        for sample in family.samples
        if "stream" in sample.labels and sample.name != "streamfit_seconds_since_event"
    }


async def test_the_exposition_says_what_the_client_library_would():
    async with running(wait_target="5ms") as daemon:
        await daemon.send(wire(BURSTY, 1000, 'a"b\\cé'), wire(CHANNEL, 1000, "patch"), b"1 new\n")
        metrics = Metrics(daemon.daemon.engine, Publisher(0), 1000)
        metrics.exposition()
        assert series(metrics.exposition()) == series(generate_latest(metrics)) != {}


async def test_each_streams_share_of_the_default_cap_holds_its_alerts_forecast_and_advice():
    rules = (Path(__file__).resolve().parents[3] / "deploy/prometheus/alerts.yml").read_text()  # noqa: ASYNC240
    needed = set(re.findall(r"streamfit_(\w+)", rules)) & STREAM_METRICS.keys()
    needed |= {"event_rate_per_second", "forecast_rate_per_second", "required_servers"}
    share = Settings().max_series // Settings().max_streams
    async with running(wait_target="5ms", service_time="1ms", max_series=3 * share) as daemon:
        await daemon.send(*(wire(BURSTY, 3000, name) for name in "abc"))
        found = series((await daemon.get("/metrics"))[1].encode())
        assert await daemon.metric("unexported_details") == 3
    assert needed <= {key[1].removeprefix("streamfit_") for key in found if ("stream", "c") in key}


def test_with_no_time_the_oldest_figures_are_renewed_and_the_others_show_their_age():
    a, b = (tracked(wire(BURSTY, 1000, name)) for name in "ab")
    costly, age = CostlyFigures(), ("model_figures_age_seconds",)
    assert list(costly.refresh([a[0], b[0]], deadline=0)) == ["a"]
    figures = costly.refresh([a[1], b[1]], deadline=0)
    assert figures["a"][age] > figures["b"][age] == 0
    assert figures["a"]["ks_distance",] == a[0].fit["ks_distance"]
    figures = costly.refresh([a[2], b[2]], deadline=0)
    assert figures["b"][age] > figures["a"][age] == 0


def test_the_headline_agrees_with_the_whole_document():
    for update in tracked(wire(BURSTY, 1000), wait_target="5ms"):
        headline, rate, summary = section_of(update, "headline"), update.rate, update.to_document()["summary"]
        assert (rate, headline["current_rate"]) == (summary["rate"], summary["current_rate"])
        assert headline["capacity"] == summary["capacity"] | {"model_service_rate": None}
