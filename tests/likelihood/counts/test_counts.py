"""Counts in intervals: the likelihood against one large exponential, fits and tracking."""

import numpy as np
import pytest
from scipy.linalg import expm, null_space
from scipy.stats import poisson
from streams import core

import streamfit
from streamfit import Events, InputError, Model
from streamfit.estimation.diagnostics.goodness import baseline_loglik
from streamfit.events.marks import UNSEEN
from streamfit.formats.files import read_events, read_stamps
from streamfit.formats.options import ReadOptions
from streamfit.formats.wire.parser import WireParser
from streamfit.formats.wire.writer import encode
from streamfit.likelihood.choice import likelihood_of
from streamfit.model.family import Family
from streamfit.support.limits import MAX_COUNT
from streamfit.tracking.core import TrackerCore

RECORD = Events.from_counts(
    [3, 0, np.nan, 40, 7, 7, np.nan, 1], [1, 0.5, 2, 9, 1, 1, 30, 0.1], [1, 1, 1, 1, 1, 2, 2, 2]
)


def oracle(stack, events):
    silent, arrivals = stack[0] - np.diag(stack.sum(axis=(0, 2))), stack[1]
    order, stationary = len(silent), null_space((silent + arrivals).T)[:, 0]
    vector = stationary = stationary / stationary.sum()
    loglik = 0.0
    for length, count in zip(events.gaps, events.marks[1:].tolist(), strict=True):
        if np.isnan(length):
            vector = stationary
        elif count == UNSEEN:
            vector = vector @ expm((silent + arrivals) * length)
        else:
            levels = np.kron(np.eye(count + 1), silent) + np.kron(np.eye(count + 1, k=1), arrivals)
            vector = vector @ expm(levels * length)[:order, -order:]
        loglik += np.log(vector.sum())
        vector = vector / vector.sum()
    return loglik


@pytest.mark.parametrize(("kind", "phases"), [("mmpp", 2), ("map", 2), ("map", 3)])
def test_likelihood_and_score_match_one_large_exponential(kind, phases):
    family = Family.full(kind, [phases], [], [1])
    rates = np.random.default_rng(phases).uniform(0.2, 4, family.size)
    found = likelihood_of(family, RECORD).evaluate(rates)
    assert found.loglik == pytest.approx(oracle(family.spread(rates), RECORD), abs=1e-9)
    slopes = [
        (oracle(family.spread(rates + step), RECORD) - oracle(family.spread(rates - step), RECORD)) / 2e-5
        for step in 1e-5 * np.eye(family.size)
    ]
    assert found.jumps / rates - found.exposure == pytest.approx(slopes, abs=1e-6)


@pytest.mark.parametrize("rate", [0.01, 1000, 30_000])
def test_far_tails_keep_their_digits(rate):
    counts = [1000, 0, 1200]
    family = Family.full("mmpp", [2], [], [1])
    found = streamfit.score(family.model(np.array([1.0, 2.0, rate, rate])), Events.from_counts(counts, 1))
    assert found.loglik == pytest.approx(poisson.logpmf(counts, rate).sum(), rel=1e-10)


def test_baseline_is_the_best_poisson_process():
    events = Events.from_counts([3, np.nan, 0, 9], [1, 5, 2, 3])
    assert baseline_loglik(events) == pytest.approx(poisson.logpmf([3, 0, 9], [2, 4, 6]).sum())


def test_a_count_over_the_limit_is_refused():
    with pytest.raises(InputError, match="the limit is 1,000,000,000"):
        streamfit.fit(Events.from_counts([5, MAX_COUNT + 1, 7], 1))


@pytest.mark.parametrize(("phases", "published"), [(2, -178.311), (3, -167.855)])
def test_fetal_lamb_reaches_breuer_and_kume(data_dir, phases, published):
    events = read_events(data_dir / "fetal-lamb-counts.txt", values="counts", interval="5s")
    assert streamfit.fit(events, kind="map", phases=phases).loglik >= published


def test_large_counts_recover_an_mmpp():
    truth = Model.mmpp([[-0.1, 0.1], [0.1, -0.1]], [1000, 880])
    counts = np.bincount(streamfit.simulate(truth, 150_000).gaps.cumsum().astype(int))[:-1]
    events = Events.from_counts(counts, 1)
    result = streamfit.fit(events, init=Model.mmpp([[-1, 1], [1, -1]], [1200, 700]))
    assert result.loglik >= streamfit.score(truth, events).loglik
    assert np.diag(result.model.to_document()["D1"]) == pytest.approx([1000, 880], rel=0.02)


def test_counts_are_tracked_over_the_wire_and_across_a_snapshot(data_dir):
    options = ReadOptions(values="counts", interval="5s")
    [(name, read)] = read_stamps(data_dir / "fetal-lamb-counts.txt", options)
    [(_, stamps)] = WireParser().feed(encode(name, read)).batches
    tracker = core()
    assert tracker.feed(stamps[:120])[0].events <= 30
    restored = TrackerCore.restore(tracker.snapshot())
    ends = [[*each.feed(stamps[120:]), *each.flush()][-1].to_document() for each in (tracker, restored)]
    assert ends[0]["events"] == 240
    assert ends[0]["model"] == ends[1]["model"]
