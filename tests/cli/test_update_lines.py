"""The lines that `watch` and `replay` print."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from streams import track
from surges import surging

from streamfit import Events
from streamfit.cli.rendering import update_line


def last_line(events, **settings):
    return update_line(track(events, **settings)[1][-1].to_document())


def test_a_line_has_the_advice_and_the_incident():
    line = last_line(surging(), wait_target=0.05, service_time=0.02)
    assert re.search(r"advice \d+ servers \([\d.]+% late so far\)", line)
    size, usual = re.search(r"INCIDENT: surge to ([\d.]+) times the usual ([\d.]+)/s", line).groups()
    assert (float(size), float(usual)) == pytest.approx((6, 100), rel=0.25)


def test_a_line_of_counts_has_the_forecast():
    line = last_line(Events.from_counts(np.random.default_rng(0).poisson(20, 500), 1.0), wait_target=0.5)
    rate, low, high = map(float, re.search(r"next 10 s (\S+)/s \(80%: (\S+) to (\S+)\)", line).groups())
    assert 15 < low < rate < high < 25
    assert "if the counts hide no bursts" in line
    assert "INCIDENT" not in line


def test_the_advice_for_a_given_pool_is_a_rate():
    line = last_line(surging(2000, 0), wait_target=0.05, servers=4)
    assert 100 / 4 < float(re.search(r"advice (\S+)/s for each of 4 servers", line)[1]) < 100


def test_an_update_of_the_first_release_has_a_line():
    update = json.loads((Path(__file__).parents[1] / "samples/update-1.json").read_text())
    assert "gain per event" in update_line(update)
