"""A forecast step by step: from the forecaster's level for the next moments, to the calendar's for later."""

import math
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy.interpolate import PchipInterpolator

from streamfit.support.arrays import Document, Floats
from streamfit.support.durations import format_duration, parse_duration
from streamfit.support.errors import InputError
from streamfit.tracking.forecasts.calendar import Calendar
from streamfit.tracking.forecasts.forecaster import LEVELS, Forecaster
from streamfit.tracking.forecasts.seasons import DAY, WEEK, Seasons
from streamfit.tracking.update import Components

FURTHEST, MOST_STEPS = WEEK * 3600.0, 20_000
# What the last minutes say beyond the last hours fades over this many seconds.
_RECENCY = 1200.0
# The levels' standard normal quantiles. The last is wider, as real errors' tails are.
_DEVIATIONS = np.array([-1.2816, 0.0, 1.2816, 2.7])
# With no hourly record, the root of the rate is taken to drift by this share over the stream's age, and by
# at most this share.
_DRIFT, _MOST_DRIFT = 0.05, 0.3
# The mean leaves out the size of this share of past misses on each side, which one spike would otherwise set.
_TRIMMED = 0.02


@dataclass(frozen=True, eq=False)
class Forecast:
    """The rate expected in each step ahead, as `Tracker.forecast` returns it.

    Attributes:
        times: Each step's start, in seconds. The first is the time of the latest event or count.
        step: Their length, in seconds.
        rate: The events a second expected, on average over each step.
        quantiles: Of that rate, under "0.1", "0.5", "0.9" and "0.99".
        notes: Any reason for doubt.

    >>> from streamfit import Tracker
    >>> tracker = Tracker()
    >>> _ = tracker.update([0.5 * step for step in range(500)])
    >>> tracker.forecast("2min", "1min").rate.round().tolist()
    [2.0, 2.0]
    """

    times: Floats
    step: float
    rate: Floats
    quantiles: dict[str, Floats]
    notes: tuple[str, ...] = ()

    def to_document(self) -> Document:
        """The forecast, ready for `json.dumps`."""
        quantiles = {level: rates.tolist() for level, rates in self.quantiles.items()}
        steps = {"times": self.times.tolist(), "step": self.step, "rate": self.rate.tolist()}
        return steps | {"quantiles": quantiles, "notes": list(self.notes)}


def forecast_of(components: Components, ahead: float | str, step: float | str) -> Forecast:
    """From the components of a stream of arrivals. The last step may end after `ahead`."""
    ahead, step = parse_duration(ahead), parse_duration(step)
    if not 0 < step <= ahead <= FURTHEST or ahead > MOST_STEPS * step:
        raise InputError(f"a forecast has 1 to {MOST_STEPS:,} steps, and looks at most a week ahead")
    forecaster = cast(Forecaster | None, components.get(Forecaster.name))
    calendar = cast(Calendar | None, components.get(Calendar.name))
    if not (forecaster and calendar and calendar.hour and forecaster.age):
        raise InputError("there is no forecast: it needs arrivals or counts over some time, and not states")
    edges = step * np.arange(math.ceil(ahead / step - 1e-9) + 1)
    leads, width = (edges[:-1] + edges[1:]) / 2, max(forecaster.horizon, calendar.hour.interval / 1e9)
    outlook, level = forecaster.describe("outlook", {}), np.sqrt(forecaster.levels_at(leads))
    # The variance of a root: Poisson's, and beyond it that of bursts, which averages out only slowly.
    low, _, high, _ = np.sqrt(list(outlook["quantiles"].values()))
    bursts = max(((high - low) / 2 / _DEVIATIONS[2]) ** 2 - 0.25 / width, 0.0)
    variance, hourly = (0.25 / seconds + bursts * math.sqrt(width / seconds) for seconds in (step, 3600))
    into, notes = (calendar.hour.time - calendar.past.end) / 1e9, list[str]()
    found = calendar.past.seasons(math.ceil((into + edges[-1]) / 3600) + 1)
    if found and found[0].has_record:
        recency = np.exp(-np.maximum(leads - width, 0) / _RECENCY) * (max(width, step) < 1.5 * _RECENCY)
        rate, roots = _by_calendar(*found, into + edges, level, recency, max(variance - hourly, 0.0))
    else:
        drift = level * np.minimum(_DRIFT * np.sqrt(leads / forecaster.age), _MOST_DRIFT)
        spread = np.sqrt(variance + drift**2 + bursts / 2 * (leads > width))
        rate, roots = level**2, level[:, None] + spread[:, None] * _DEVIATIONS
    quantiles = np.maximum(roots, 0) ** 2
    if step == forecaster.horizon < 3600:
        rate[0], quantiles[0] = outlook["rate"], list(outlook["quantiles"].values())
    if (hours := len(calendar.past.rates)) < 2 * DAY and ahead > 3600:
        notes.append(
            f"{format_duration(max(hours * 3600, forecaster.age))} of traffic cannot show a daily cycle yet"
        )
    elif hours < 2 * WEEK and ahead > DAY * 3600:
        notes.append(f"{hours // DAY} days of traffic cannot show a weekly cycle yet")
    by_level = {str(each): quantiles[:, column] for column, each in enumerate(LEVELS)}
    return Forecast(calendar.hour.time / 1e9 + edges[:-1], step, rate, by_level, tuple(notes))


def _by_calendar(
    seasons: Seasons, hours: list[int], edges: Floats, level: Floats, recency: Floats, within_hour: float
) -> tuple[Floats, Floats]:
    """Each step's rate, and the roots of its quantiles. `edges` are seconds since the last whole hour."""
    # A smooth curve with each hour's mean, which is never below zero.
    total = PchipInterpolator(np.arange(len(hours) + 1), np.append(0, (seasons.roots(hours) ** 2).cumsum()))
    usual, now = (
        np.sqrt(np.maximum(rates, 0))
        for rates in (np.diff(total(edges / 3600)) / np.diff(edges / 3600), total(edges[0] / 3600, 1))
    )
    roots = np.maximum(usual + recency * (level - now), 0)
    rates, quantiles = np.empty(len(roots)), np.empty((len(roots), len(LEVELS)))
    own_hours, length = ((edges[:-1] + edges[1:]) / 7200).astype(int), round((edges[1] - edges[0]) / 3600)
    for hour in np.unique(own_hours).tolist():
        rows, misses = own_hours == hour, seasons.misses(hours[hour], length)
        least, most, *offsets = np.quantile(misses, [_TRIMMED, 1 - _TRIMMED, *LEVELS])
        size, kept = (
            (seasons.size(roots[rows]) * np.sqrt(1 - recency[rows] ** 2))[:, None],
            misses.clip(least, most),
        )
        rates[rows] = (np.maximum(roots[rows, None] + size * kept, 0) ** 2).mean(axis=1)
        middle, spread = size * offsets[1], size * (np.array(offsets) - offsets[1])
        quantiles[rows] = (
            roots[rows, None]
            + middle
            + np.sign(_DEVIATIONS) * np.sqrt(spread**2 + within_hour * _DEVIATIONS**2)
        )
    return rates, quantiles
