"""`streamfit forecast`, and the forecast in `report`."""

import json

import numpy as np
import pytest

from streamfit import Events, Model, Tracker, TrackerSettings
from streamfit.batch import forecasting
from streamfit.events.operations import stamps_of

START = np.datetime64("2024-01-01T00:00")
# Each hour's count, with a peak in the hour from 14:00.
COUNTS = np.random.default_rng(0).poisson(
    np.tile(2000 + 1500 * np.cos((np.arange(24) - 14) * np.pi / 12) ** 9, 16)
)


@pytest.fixture
def file(tmp_path):
    rows = (f"{START + np.timedelta64(hour + 1, 'h')},{count}" for hour, count in enumerate(COUNTS))
    (path := tmp_path / "load.csv").write_text("\n".join(["time,count", *rows]))
    return path


def test_it_names_the_peak_in_the_files_zone_and_ends_with_its_record(run, file):
    text = run("forecast", file, "--values", "counts", "--timezone", "Asia/Tokyo").out
    assert "The peak of the next 24 h is expected from Wed 2024-01-17 14:00 JST" in text
    assert all(rival in text.split("Track record")[1] for rival in ("last step", "yesterday", "last week"))


def test_the_json_is_the_trackers_forecast_with_a_record_that_beats_the_last_step(run, file):
    found = json.loads(run("forecast", file, "--values", "counts", "--json").out)
    tracker = Tracker(phases=1)
    tracker.update(Events.from_counts(COUNTS[1:], 3600))  # the first row only starts the clock
    expected, record = tracker.forecast("24h", "1h").to_document(), found["track_record"]
    assert found.keys() >= expected.keys()
    assert found["rate"] == pytest.approx(expected["rate"])
    # Two Poisson counts of mean m differ by 2 sqrt(m / pi) on average.
    assert record["error"]["yesterday"] == pytest.approx(2 * np.sqrt(COUNTS / np.pi).mean() / 3600, rel=0.15)
    assert record["error"]["streamfit"] < record["error"]["yesterday"] < record["error"]["last_step"]
    assert found["peak"]["rate"] < found["peak"]["high"] < 1.1 * 3500 / 3600


def test_times_and_totals_are_forecast_too(run, tmp_path):
    np.savetxt(tmp_path / "times.txt", np.random.default_rng(0).exponential(0.2, 3000).cumsum())
    np.savetxt(tmp_path / "totals.txt", 50 * np.arange(200), fmt="%d")
    for name, options in {"times": (), "totals": ("--interval", "10s")}.items():
        arguments = (tmp_path / f"{name}.txt", "--values", name, *options, "--ahead", "1min", "--step", "30s")
        found = json.loads(run("forecast", *arguments, "--json").out)
        assert found["rate"] == pytest.approx([5, 5], rel=0.1)
        assert found["track_record"]["error"].keys() == {"streamfit", "last_step"}


def test_fine_counts_are_added_up_and_what_was_unobserved_stays_so(monkeypatch):
    monkeypatch.setattr(forecasting, "_MOST_COUNTS", 100)
    stamps = stamps_of(Events.from_counts(np.arange(600) % 7, 1)).broken_at([200])
    found = forecasting.forecast_record(stamps, TrackerSettings(), 3600.0, 600.0)
    expected = (np.arange(600) % 7).reshape(10, 60).mean(axis=1)
    expected[3] = np.nan
    assert len(found.traffic.times) < 15
    assert found.traffic.rates(60.0 * np.arange(10), 60.0) == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("1\n2\n", ("--ahead", "8d"), "at most 7d"),
        ("1\n2\n", ("--step", "2d"), "step must"),
        ("1 a\n2 b\n3 a\n", (), "--stream"),
        ("time,state\n1,open\n2,shut\n3,open\n", (), "not states"),
    ],
)
def test_what_cannot_be_forecast_is_refused(run, tmp_path, text, options, cause):
    (tmp_path / "events").write_text(text)
    assert cause in run("forecast", tmp_path / "events", *options, status=2).err


def test_report_draws_the_forecast_of_a_long_file(run, file, tmp_path):
    (tmp_path / "model.json").write_text(json.dumps(Model.mmpp([[0]], [0.5]).to_document()))
    options = ("--values", "counts", "--model", tmp_path / "model.json", "--out", tmp_path / "out.html")
    assert "expected from Wed 2024-01-17 14:00 UTC" in run("report", file, *options).out
    page = (tmp_path / "out.html").read_text(encoding="utf-8")
    assert "Chart: Forecast" in page
    assert "the same time last week" in page
