"""The shipped alerts on whole traces, played at their own pace on a made-up clock."""

import subprocess
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
import yaml
from surges import surging

from streamfit.events.stamps import Stamps
from streamfit.formats.files import read_stamps
from streamfit.formats.options import ReadOptions
from streamfit.service.metrics.per_stream import STREAM_METRICS
from streamfit.service.metrics.selection import CostlyFigures, StreamSeries
from streamfit.service.streams.monitor import Monitor
from streamfit.service.streams.profiles import Profiles
from streamfit.tracking.core import TrackerCore

RULES = Path(__file__).resolve().parents[2] / "deploy/prometheus/alerts.yml"
SCRAPE_SECONDS = 15


def scrapes(stamps, silence, **settings):
    """What each scrape would hold, if each second's events were delivered at its end."""
    tracker = TrackerCore(Profiles(settings).of("a"), "a")
    monitor = Monitor(lambda _: tracker)
    monitor.add(tracker, 0)
    seconds = (stamps.times - stamps.times[0]) // 10**9
    ends = np.searchsorted(seconds, np.arange(seconds[-1] + silence + 2))
    for now in range(len(ends)):
        if now and ends[now] > ends[now - 1]:
            monitor.note_delivery("a", delivery := stamps[ends[now - 1] : ends[now]], now)
            monitor.note_tracked(tracker, now, updated_at=now if tracker.feed(delivery) else None)
        monitor.measure_gaps(now)
        if now % SCRAPE_SECONDS == 0:
            scrape = {"streamfit_rejected_total": sum(tracker.rejected.values())}
            series = StreamSeries(1000, [*monitor.statuses.values()], now, CostlyFigures())
            for (name, *values), by_stream in series.values.items():
                for stream, value in by_stream.items():
                    labels = map('{}="{}"'.format, ["stream", *STREAM_METRICS[name][1]], [stream, *values])
                    scrape[f"streamfit_{name}{{{','.join(labels)}}}"] = value
            yield scrape


@pytest.fixture
def check_alerts(tools, tmp_path):
    def check(stamps, expected, silence=0, ignored="", **settings):
        history, series = list(scrapes(stamps, silence, **settings)), defaultdict(list)
        rules = RULES.read_text()
        for name in {name for scrape in history for name in scrape if name.split("{")[0] in rules}:
            series[name] = [f"{scrape[name]:f}" if name in scrape else "stale" for scrape in history]
        end = f"{(len(history) - 1) * SCRAPE_SECONDS}s"
        firing = f'ALERTS{{alertstate="firing", alertname!="{ignored}"}}'
        test = {
            "interval": f"{SCRAPE_SECONDS}s",
            "input_series": [{"series": name, "values": " ".join(values)} for name, values in series.items()],
            "promql_expr_test": [
                {
                    "expr": f"group by (alertname) (count_over_time({firing}[{end}]))",
                    "eval_time": end,
                    "exp_samples": [{"labels": f'{{alertname="{name}"}}', "value": 1} for name in expected],
                }
            ],
        }
        suite = {"rule_files": [str(RULES)], "evaluation_interval": f"{SCRAPE_SECONDS}s", "tests": [test]}
        (path := tmp_path / "test.yml").write_text(yaml.safe_dump(suite))
        done = subprocess.run([tools["promtool"], "test", "rules", path], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return history

    return check


@pytest.mark.parametrize(
    "name",
    ["bellcore-gaps.txt", "dec-udp-gaps.txt", "livemaps-gaps.txt", "azure-llm-requests.csv", "nasa-http.csv"],
)
def test_ordinary_traffic_fires_no_alert_but_a_rare_incident(check_alerts, data_dir, name):
    batches = read_stamps(
        data_dir / "traffic" / name, ReadOptions(values="gaps" if "gaps" in name else "times")
    )
    stamps = Stamps(np.concatenate([batch.times for _, batch in batches]))
    mean_gap = np.ptp(stamps.times) / 1e9 / len(stamps)
    history = check_alerts(stamps, [], ignored="StreamfitIncident", wait_target=5 * mean_gap)
    assert 'streamfit_advice_over_target_ratio{stream="a"}' in history[-1]


def test_a_surge_and_then_silence_each_fire_theirs(check_alerts):
    stamps = Stamps.from_arrays(surging(surge=60_000))
    check_alerts(stamps, ["StreamfitIncident", "StreamfitStreamSilent"], silence=120)
