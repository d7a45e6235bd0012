"""Scoring a tracker's outlook against what then happened, with none of the outlook's code."""

import numpy as np
from scipy.signal import lfilter

from streamfit import Tracker

LEVELS = np.array([0.1, 0.5, 0.9, 0.99])
UNSCORED = 2000


def times_of(gaps):
    return np.concatenate([[0.0], np.cumsum(gaps)])


def forecasts(times, horizon, **settings):
    """The times and outlooks of the updates whose horizons the trace covers."""
    updates = Tracker(horizon=horizon, **settings).update(times)
    scored = [update for update in updates if update.events >= UNSCORED and update.time + horizon < times[-1]]
    return np.array([update.time for update in scored]), [update.outlook for update in scored]


def quantiles_of(outlooks):
    return np.array([list(outlook["quantiles"].values()) for outlook in outlooks])


def rates_after(times, starts, horizon):
    starts = starts + 1e-8  # an update's time is its last event's, to the nanosecond
    return (np.searchsorted(times, starts + horizon) - np.searchsorted(times, starts)) / horizon


def pinball(quantiles, rates):
    errors = rates[:, None] - quantiles
    return np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean()


def with_past_errors(expected, rates, starts, horizon):
    """Quantiles from the errors known at each start: plain, and on the square-root scale."""
    known = np.searchsorted(starts + horizon, starts)
    for power in (1.0, 0.5):
        errors, shifts = rates**power - expected**power, np.zeros((len(starts), len(LEVELS)))
        for first in range(0, len(starts), 10):
            if known[first]:
                shifts[first : first + 10] = np.quantile(errors[: known[first]], LEVELS)
        yield np.maximum(expected[:, None] ** power + shifts, 0) ** (1 / power)


def best_moving_average(times, starts, horizon, skip):
    """The least pinball loss, after `skip` starts, of exponential averages over time and over gaps."""
    rates, gaps = rates_after(times, starts, horizon), np.diff(times)
    last = np.searchsorted(times, starts + 1e-8) - 2
    tick = horizon / 50
    counts = np.bincount((times / tick).astype(int))
    losses = []
    for horizons in 2.0 ** np.arange(-3, 9):
        by_gap, by_tick = (np.exp(-step / (horizons * horizon)) for step in (gaps.mean(), tick))
        for expected in (
            1 / _average(gaps, by_gap)[last],
            _average(counts, by_tick)[(starts / tick).astype(int) - 1] / tick,
        ):
            for quantiles in with_past_errors(expected, rates, starts, horizon):
                losses.append(pinball(quantiles[skip:], rates[skip:]))
    return min(losses)


def _average(values, kept):
    return lfilter([1 - kept], [1, -kept], values) / (1 - kept ** np.arange(1, len(values) + 1))


def disturbed(gaps, start, kind, length=1500):
    """The gaps from `start` on, as a 6-fold surge, a 10-fold drop or regular at the recent rate."""
    if kind == "pattern":
        return np.full(length, gaps[max(start - 5000, 0) : start].mean())
    return gaps[start : start + length] * {"surge": 1 / 6, "drop": 10}[kind]


def incidents_in(updates):
    """Each incident as it was first told."""
    found = {}
    for update in updates:
        if incident := update.outlook["incident"]:
            found.setdefault((incident["kind"], incident["since"]), incident)
    return list(found.values())
