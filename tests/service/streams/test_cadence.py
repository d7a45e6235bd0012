import math

import numpy as np
import pytest

from streamfit.service.streams.cadence import Cadence


def delivered(cadence, now, *seconds):
    return cadence.after_delivery(now, (np.array(seconds) * 1e9).astype(np.int64))


def flushing(period, flushes, cadence=None):
    """A sender of 1,000 events a second that writes them once a period."""
    cadence = cadence or Cadence(0.0)
    for now in cadence.delivered_at + period * np.arange(1, flushes + 1):
        cadence = delivered(cadence, now, now - period + 0.001, now - 0.001, now)
    return cadence


@pytest.mark.parametrize("period", [0.01, 1, 5])
def test_a_fast_stream_is_silent_within_15_seconds_and_keeps_its_rate_between_flushes(period):
    cadence = flushing(period, 200)
    assert 2 * period < cadence.silent_after() < 15
    assert cadence.rate_ceiling(cadence.delivered_at + 1.2 * period) == math.inf
    assert cadence.rate_ceiling(cadence.delivered_at + 10) < 5


@pytest.mark.parametrize("period", [60, 86_400])
def test_batches_are_expected_once_their_pause_has_recurred(period):
    for flushes in range(3, 120):
        assert 2 * period < flushing(period, flushes).silent_after() < 3 * period


def test_one_outage_does_not_delay_the_next_alarm_and_two_are_forgotten():
    cadence = flushing(1, 100, flushing(600, 1, flushing(1, 100)))
    assert cadence.silent_after() < 15
    cadence = flushing(600, 1, cadence)
    assert cadence.silent_after() > 600
    assert flushing(5, 6001, cadence).silent_after() < 15


def test_counts_keep_their_rate_until_the_next_is_overdue():
    cadence = delivered(delivered(Cadence(0.0), 0, 0), 60, 60)
    assert cadence.silent_after(has_model=False) > 120
    assert cadence.rate_ceiling(125) == math.inf
    assert cadence.rate_ceiling(200) < 1


@pytest.mark.parametrize("shape", [1.2, 1.5, 2.5])
def test_heavy_tailed_pauses_are_seldom_silence_and_lower_the_rate(shape):
    cadence, now, alarms = Cadence(0.0), 0.0, []
    for pause in 5 * (1 + np.random.default_rng(0).pareto(shape, 2000)):
        cadence = delivered(cadence, now, now - 0.001, now)
        alarms.append(pause > cadence.silent_after())
        assert cadence.rate_ceiling(now + 5) < 3
        now += pause
    assert np.mean(alarms[20:]) < 0.01


def test_gaps_are_measured_only_in_a_pause_and_once():
    cadence = flushing(1, 10)
    assert not cadence.needs_longest_gap(10.5, 10_000)
    assert cadence.needs_longest_gap(13, 10_000)
    cadence = cadence.with_longest_gap(100, 10_000)
    assert not cadence.needs_longest_gap(1000, 10_000)
    assert not cadence.needs_longest_gap(13, 10_001)
    assert cadence.needs_longest_gap(200, 10_001)
