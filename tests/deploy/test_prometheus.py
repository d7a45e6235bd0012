"""The metrics, dashboard and alerts, against a real Prometheus."""

import asyncio
import json
import re
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import aiohttp
import pytest
import yaml
from brokers import launcher
from daemons import daily_counts, running, wire
from examples import BURSTY, CHANNEL
from surges import surging

from streamfit.events.stamps import Stamps
from streamfit.formats.wire.writer import encode

ROOT = Path(__file__).resolve().parents[2]
RULES = ROOT / "deploy" / "prometheus"
DASHBOARD = json.loads((ROOT / "deploy/grafana/dashboards/streamfit.json").read_text())
NAME = "lan(1)+x"


def promtool(tools, command, text=""):
    arguments = [tools["promtool"], *command.split()]
    done = subprocess.run(arguments, input=text, cwd=RULES, capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


@contextmanager
def scraping(tools, folder, target):
    config = yaml.safe_load((RULES / "prometheus.yml").read_text())
    config["global"]["scrape_interval"] = "1s"
    config["rule_files"] = [str(RULES / name) for name in config["rule_files"]]
    config["scrape_configs"][0]["static_configs"] = [{"targets": [str(target)]}]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    address = f"127.0.0.1:{launcher.free_port()}"
    with subprocess.Popen(
        [
            tools["prometheus"],
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=data",
            f"--web.listen-address={address}",
        ],
        cwd=folder,
    ) as process:
        try:
            yield f"http://{address}/api/v1/query"
        finally:
            process.kill()


async def has_data(session, url, query):
    with suppress(aiohttp.ClientConnectionError):
        async with session.get(url, params={"query": query}) as answer:
            return answer.ok and (await answer.json())["data"]["result"]
    return False


@pytest.mark.parametrize(
    "command", ["check config prometheus.yml", "check rules alerts.yml", "test rules alerts.test.yml"]
)
def test_promtool_accepts(tools, command):
    status, output = promtool(tools, command)
    assert status == 0, output


def test_each_panel_has_the_field_configuration_that_grafanas_schema_requires():
    found = [panel["fieldConfig"] for panel in DASHBOARD["panels"] if "fieldConfig" in panel]
    assert {frozenset(each) for each in found} == {frozenset({"defaults", "overrides"})}


async def test_every_dashboard_query_has_data(tools, cluster, tmp_path):
    # As Grafana fills in a variable with several values: escaped for the regex, then for the string.
    chosen = f"({re.escape(NAME)}|channel|pool|shop)".replace("\\", "\\\\")
    empty = [
        target["expr"].replace("$stream", chosen).replace("$focus", chosen).replace("$__rate_interval", "1m")
        for panel in DASHBOARD["panels"]
        for target in panel["targets"]
    ]
    empty += re.findall(r"streamfit_\w+", (RULES / "alerts.yml").read_text())
    config = tmp_path / "settings.toml"
    config.write_text(
        '[[streams]]\nmatch = "pool"\nservice_time = "1ms"\n[[streams]]\nmatch = "*"\nservice_rate = 1e6'
    )
    async with (
        cluster.daemon(config=config, wait_target="5ms") as daemon,
        aiohttp.ClientSession() as session,
    ):
        await daemon.send(daily_counts(3, 1_700_000_000))
        await cluster.produce({"key": NAME.encode(), "value": wire(BURSTY, 3000, NAME)})
        await daemon.send(wire(CHANNEL, 3000, "channel"), encode("pool", Stamps.from_arrays(surging())))
        await daemon.until("absorbed_events_total", 1, stream=NAME)
        with scraping(tools, tmp_path, daemon.addresses["http"]) as url:
            for _ in range(120):
                if not (empty := [query for query in empty if not await has_data(session, url, query)]):
                    break
                await asyncio.sleep(0.25)
        assert empty == []
        assert promtool(tools, "check metrics", (await daemon.get("/metrics"))[1]) == (0, "")


async def test_the_keda_queries_give_one_value_and_the_advice_outlasts_silence(tools, tmp_path):
    page = (ROOT / "docs/how-to.md").read_text()
    (trigger,) = yaml.safe_load(re.search(r"```yaml\n(apiVersion: keda.*?)```", page, re.S)[1])["spec"][
        "triggers"
    ]
    queries = trigger["metadata"]["query"], re.search(r"```promql\n(.*?)```", page, re.S)[1]

    async def values(*counts):
        async with asyncio.timeout(60):
            while True:
                found = [await has_data(session, url, query) or [] for query in queries]
                if tuple(map(len, found)) == counts:
                    return [float(each["value"][1]) for result in found for each in result]
                await asyncio.sleep(0.25)

    async with (
        running(wait_target="200ms", service_time="40ms") as daemon,
        aiohttp.ClientSession() as session,
    ):
        await daemon.send(wire(BURSTY, 20_000, "api"), wire(BURSTY, 3000, "other", seed=1))
        update = await daemon.latest("api")
        # Longer than Prometheus takes to start, so that the stream is not silent by then.
        await daemon.pass_time(-60)
        with scraping(tools, tmp_path, daemon.addresses["http"]) as url:
            servers = await daemon.metric("autoscaler_servers", stream="api")
            assert servers >= update["summary"]["capacity"]["servers"]
            expected = [servers, update["outlook"]["quantiles"]["0.99"]]
            assert await values(1, 1) == pytest.approx(expected)
            await daemon.pass_time(600)
            assert (await values(1, 0))[0] >= 1
