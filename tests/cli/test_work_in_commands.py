"""`--service-time measured` and `--stamped end` in the commands."""

import json

import numpy as np
import pytest


@pytest.fixture
def logs(tmp_path):
    """Bursts of requests, stamped at their starts and at their ends; and their work."""
    random = np.random.default_rng(0)
    gaps = random.exponential(1, 3000) * np.where(np.arange(3000) % 20, 0.02, 10)
    starts, work = gaps.cumsum().round(6), random.exponential(2, 3000).round(6)
    for name, times in (("starts", starts), ("ends", starts + work)):
        rows = np.c_[times, work][np.argsort(times)]
        np.savetxt(tmp_path / name, rows, "%.6f", ",", header="time,work", comments="")
    return tmp_path / "starts", tmp_path / "ends", work


def test_fit_measures_the_service_and_finds_the_bursts_that_ends_hide(run, logs):
    starts, ends, work = logs

    def servers(*arguments):
        result = json.loads(run("fit", *arguments, "--wait-target", 0.2, "--json").out)
        return result["backtest"]["capacity"]["file"]["servers"]

    given = servers(starts, "--service-time", work.mean(), "--service-scv", work.var() / work.mean() ** 2)
    assert servers(starts, "--service-time", "measured") == given
    assert servers(ends, "--service-time", "measured", "--stamped", "end") == given
    assert servers(ends, "--service-time", "measured") < 0.8 * given


def test_replay_of_ends_is_that_of_their_starts(run, logs):
    question = "--service-time", "measured", "--wait-target", 0.2, "--json"
    by_start = json.loads(run("replay", logs[0], *question).out)
    assert by_start["summary"]["capacity"]["servers"] > 5
    assert json.loads(run("replay", logs[1], *question, "--stamped", "end").out) == by_start


def test_a_measured_service_time_needs_work(run, tmp_path):
    (path := tmp_path / "times").write_text("1\n2\n3\n")
    assert "--work-column" in run("fit", path, "--service-time", "measured", status=2).err
