"""`streamfit backtest`, and the pool's flags on other commands."""

import json
from dataclasses import replace

import numpy as np
import pytest

from streamfit import TrackerSettings
from streamfit.batch.scaling import backtest_scaling
from streamfit.events.stamps import Stamps
from streamfit.tracking.core import TrackerCore

QUESTION = ("--service-time", "20s", "--wait-target", "5s")
START = 1_700_000_010


def arrivals(*spells, seed=1):
    """Poisson times, through spells of so many seconds at a rate."""
    random, edges = np.random.default_rng(seed), np.cumsum([START, *(seconds for seconds, _ in spells)])
    parts = [
        at + seconds * random.random(random.poisson(seconds * rate))
        for at, (seconds, rate) in zip(edges, spells, strict=False)
    ]
    return np.sort(np.concatenate(parts))


@pytest.fixture
def file_of(tmp_path):
    def write(*spells):
        np.savetxt(path := tmp_path / "times.txt", arrivals(*spells), fmt="%.6f")
        return path

    return write


@pytest.mark.parametrize("form", ["times", "measured", "counts"])
def test_the_advice_is_what_a_polled_tracker_gives(form):
    times = arrivals(*[(7200, 0.1), (3600, 0.3), (75_600, 0.004)] * 2)
    stamps, service = Stamps.from_arrays(times), "measured" if form == "measured" else 60
    if form == "measured":
        stamps = stamps.with_work(np.random.default_rng(2).exponential(60, len(times)))
    if form == "counts":
        counts, edges = np.histogram(times, np.arange(START, times[-1], 120))
        stamps = replace(Stamps.from_arrays(edges[1:], counts), field="count")
    settings = TrackerSettings(
        phases=1, service_time=service, wait_target=10, startup_time=120, min_servers=0
    )
    found, tracker, given = backtest_scaling(stamps, settings), TrackerCore(settings), 0
    polls, advised = np.arange(0, len(found.load), 13), []
    for time in found.start + 15 * polls:
        tracker.feed(stamps[given : (given := np.searchsorted(stamps.times, int(time) * 10**9, "right"))])
        advised.append(1 if (servers := tracker.servers_at(time)) is None else servers)
    assert found.pools["advice"].wanted[polls].tolist() == advised
    assert len(set(advised)) > 10


def test_a_cycle_costs_less_than_the_fixed_pool(run, file_of):
    path = file_of(*[(7200, rate) for rate in (0.5, 0.7, 1, 1.3, 1, 0.7, 0.5, 0.3, 0.3, 0.3)])
    found = json.loads(run("backtest", path, *QUESTION, "--startup-time", "1m", "--json").out)
    advice, fixed = found["advice"], found["fixed"]
    assert found["outcome"] in ("held", "close")
    assert max(advice["late"] / 1.5, fixed["late"]) <= 0.01
    assert advice["server_hours"] < 0.8 * fixed["server_hours"]
    assert fixed["server_hours"] == pytest.approx(18 * fixed["most_servers"], rel=0.01)
    assert fixed["resizes"] == 0 < advice["resizes"]

    fewer = ("--max-servers", fixed["most_servers"] - 1, "--utilisation", 0.5, "--json")
    bounded = json.loads(run("backtest", path, *QUESTION, *fewer).out)
    assert bounded["fixed"]["late"] > 0.01
    assert bounded["autoscaler"]["server_hours"] > found["autoscaler"]["server_hours"]


def test_a_miss_is_called_a_miss(run, file_of):
    path = file_of((30_000, 0.2), (600, 3), (20_000, 0.2))
    assert "advice would have missed" in run("backtest", path, *QUESTION, "--startup-time", "10m").out
    assert "held down by --max-servers" in run("backtest", path, *QUESTION, "--max-servers", 5).out


@pytest.mark.parametrize("spell", [(10_000, 0.05), (300, 20)])
def test_a_short_file_gets_no_verdict(run, file_of, spell):
    assert "too short to tell" in run("backtest", file_of(spell), *QUESTION).out


def test_totals_give_what_their_counts_do_and_huge_ones_flow(run, tmp_path):
    counts, found = np.random.default_rng(3).poisson(60_000, 600), []
    for values, column in (("counts", counts), ("totals", counts.cumsum())):
        rows = "".join(f"{START + 60 * row},{value}\n" for row, value in enumerate(column))
        (path := tmp_path / f"{values}.csv").write_text(f"time,count\n{rows}")
        options = ("--values", values, "--service-time", "0.1", "--wait-target", "0.05", "--json")
        found.append(json.loads(run("backtest", path, *options).out))
    assert "as a flow" in " ".join(found[0]["notes"])
    # Erlang's formula leaves 1.2% late on 107 servers, and 0.6% on 108.
    assert found[0]["fixed"]["most_servers"] == found[1]["fixed"]["most_servers"] == 108
    assert found[0]["advice"]["mean_servers"] == pytest.approx(found[1]["advice"]["mean_servers"], rel=0.01)


@pytest.mark.slow
def test_work_is_read_from_a_column_and_ends_are_moved_back(run, tmp_path):
    times, model = arrivals((10_000, 0.3)), tmp_path / "model.json"
    work, found = np.random.default_rng(4).exponential(20, len(times)).round(3), []
    question = ("--service-time", "measured", "--wait-target", 5, "--json")
    for stamped, stamps in (("end", times + work), ("start", times)):
        rows = np.c_[stamps, work][stamps.argsort()]
        np.savetxt(path := tmp_path / "log.csv", rows, "%.6f", ",", header="time,work", comments="")
        found.append(json.loads(run("backtest", path, *question, "--stamped", stamped).out))
    assert found[0]["service_time"] == pytest.approx(work.mean(), rel=0.01)
    assert found[0]["fixed"] == found[1]["fixed"]
    model.write_text(run("fit", path, "--phases", 1, "--json").out)
    report = run("report", path, "--model", model, *question, "--out", tmp_path / "page.html").out
    assert json.loads(report)["scaling"]["advice"] == found[1]["advice"]


def test_a_clock_that_is_set_back_loses_no_time():
    times = arrivals((20_000, 0.5))
    settings = TrackerSettings(service_time=20, wait_target=5)
    whole, stepped = (
        backtest_scaling(Stamps.from_arrays(times - back * (times > START + 10_000)), settings)
        for back in (0, 3600)
    )
    assert stepped.figures("advice")["server_hours"] == pytest.approx(
        whole.figures("advice")["server_hours"], rel=0.05
    )
    assert stepped.scored_requests == pytest.approx(whole.scored_requests, rel=0.01)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ((), "needs --service-time"),
        ((*QUESTION, "--utilisation", 70), "as in 0.7"),
        ((*QUESTION, "--min-servers", 3, "--max-servers", 2), "at most max_servers"),
        (("--service-time", "measured", "--wait-target", 1), "work"),
    ],
)
def test_a_question_that_cannot_be_answered_says_why(run, file_of, options, cause):
    assert cause in run("backtest", file_of((1000, 1)), *options, status=2).err


@pytest.mark.slow
def test_the_pages_draw_the_pools_and_replay_keeps_the_bounds(run, file_of, tmp_path):
    path, page, model = file_of((10_000, 0.3)), tmp_path / "page.html", tmp_path / "model.json"
    pool = (*QUESTION, "--startup-time", "1m", "--min-servers", 40)
    alone = json.loads(run("backtest", path, *pool, "--out", page, "--json").out)
    assert "Chart: Servers over time" in page.read_text()
    model.write_text(run("fit", path, "--phases", 1, "--json").out)
    report = json.loads(run("report", path, "--model", model, *pool, "--out", page, "--json").out)
    assert "Chart: Servers over time" in page.read_text()
    assert report["scaling"]["advice"] == alone["advice"]
    assert "needs --service-time" in run("replay", path, "--startup-time", "1m", status=2).err
    assert "advice 40 servers" in run("replay", path, *pool).out
