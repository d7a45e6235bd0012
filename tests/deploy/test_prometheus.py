"""The metrics, dashboard and alerts, against a real Prometheus."""

import asyncio
import json
import os
import re
import shutil
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import aiohttp
import pytest
import yaml
from brokers import launcher
from daemons import wire
from examples import BURSTY, CHANNEL

ROOT = Path(__file__).resolve().parents[2]
RULES = ROOT / "deploy" / "prometheus"
DASHBOARD = json.loads((ROOT / "deploy/grafana/dashboards/streamfit.json").read_text())
NAME = "lan(1)+x"


@pytest.fixture(scope="session")
def tools(require):
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "streamfit/prometheus/usr/bin"
    path = f"{os.environ['PATH']}{os.pathsep}{cache}"
    reason = "no Prometheus; run .ci/install-prometheus"
    return {name: require(shutil.which(name, path=path), reason) for name in ("prometheus", "promtool")}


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


async def test_every_dashboard_query_has_data(tools, cluster, tmp_path):
    # As Grafana fills in a variable with several values: escaped for the regex, then for the string.
    chosen = f"({re.escape(NAME)}|channel)".replace("\\", "\\\\")
    empty = [
        target["expr"].replace("$stream", chosen).replace("$__rate_interval", "1m")
        for panel in DASHBOARD["panels"]
        for target in panel["targets"]
    ]
    empty += re.findall(r"streamfit_\w+", (RULES / "alerts.yml").read_text())
    async with (
        cluster.daemon(service_rate=1e6, wait_target="5ms") as daemon,
        aiohttp.ClientSession() as session,
    ):
        await cluster.produce({"key": NAME.encode(), "value": wire(BURSTY, 3000, NAME)})
        await daemon.send(wire(CHANNEL, 3000, "channel"))
        await daemon.until("absorbed_events_total", 1, stream=NAME)
        with scraping(tools, tmp_path, daemon.addresses["http"]) as url:
            for _ in range(120):
                if not (empty := [query for query in empty if not await has_data(session, url, query)]):
                    break
                await asyncio.sleep(0.25)
        assert empty == []
        assert promtool(tools, "check metrics", (await daemon.get("/metrics"))[1]) == (0, "")
