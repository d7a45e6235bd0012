"""A forecast from the end of a record, and how such forecasts did on the record itself."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from streamfit.events.marks import UNSEEN, UNSEEN_LABEL
from streamfit.events.stamps import Stamps
from streamfit.support.arrays import Document, Floats, Integers
from streamfit.support.durations import format_duration, parse_duration
from streamfit.support.errors import InputError
from streamfit.tracking.core import TrackerCore
from streamfit.tracking.forecasts.forecast import FURTHEST, MOST_STEPS, Forecast
from streamfit.tracking.settings import TrackerSettings

DAY, WEEK = 86_400.0, 604_800.0
OURS = "streamfit"
# Each rival repeats the rate of a whole number of these periods before. None is the step.
RIVALS = {"last_step": None, "yesterday": DAY, "last_week": WEEK}
_MOST_ORIGINS, _FEWEST_ORIGINS, _FEWEST_PEAKS = 60, 3, 10
# Origins come after this much of the record, or half of it, so that every rival has its past.
_LEARNING = 8 * DAY
_EVENTS_A_FEED = 1 << 16
# These bound the time that a long record takes.
_MOST_UPDATES, _LONG_BLOCK, _MOST_COUNTS = 2000, 2000, 100_000


class Traffic(NamedTuple):
    """Running totals at each event or count."""

    times: Floats
    arrivals: Floats
    unobserved: Floats  # seconds
    is_counted: bool

    @classmethod
    def of(cls, stamps: Stamps) -> Self:
        times, is_counted, sizes = stamps.times / 1e9, stamps.field == "count", np.ones(len(stamps))
        if stamps.marks is not None:
            unknown = np.nan if is_counted else 1.0
            sizes = np.array([float(text) if text.isdecimal() else unknown for text in stamps.labels])
            sizes = sizes[stamps.marks]
        is_unseen = np.isnan(sizes) if stamps.breaks is None else np.isnan(sizes) | stamps.breaks
        # Where the clock was set back, time stands still until it has caught up, and none of it is scored.
        reached = np.maximum.accumulate(times)
        unobserved = np.diff(reached, prepend=times[0]) * is_unseen + (times < reached)
        return cls(reached, np.nancumsum(sizes), unobserved.cumsum(), is_counted)

    def rates(self, starts: Floats, step: float) -> Floats:
        """Over so many seconds from each start; NaN unless all of them were observed."""
        edges = np.array([starts, starts + step])
        if self.is_counted:
            totals = np.interp(edges, self.times, self.arrivals)
        else:
            totals = self.arrivals[np.maximum(np.searchsorted(self.times, edges, "right") - 1, 0)]
        unobserved = np.interp(edges, self.times, self.unobserved)
        is_inside = (edges[0] >= self.times[0]) & (edges[1] <= self.times[-1] + 1e-6)
        return np.where(
            is_inside & (unobserved[1] - unobserved[0] < 1e-6), (totals[1] - totals[0]) / step, np.nan
        )


@dataclass(frozen=True, eq=False)
class FileForecast:
    forecast: Forecast
    traffic: Traffic
    # The forecasts that were made on the way, each from the events before it, and how they did.
    earlier: list[Forecast]
    track_record: Document | None

    @property
    def peak(self) -> Document:
        """The step with the highest expected rate. `high` is for whichever step turns out the busiest."""
        forecast, place = self.forecast, int(self.forecast.rate.argmax())
        quantiles = {level: rates.item(place) for level, rates in forecast.quantiles.items()}
        rate, factor = forecast.rate.item(place), self.track_record and self.track_record["peak_factor"]
        high = rate * factor if factor else None
        return {"time": forecast.times.item(place), "rate": rate, "quantiles": quantiles, "high": high}

    def to_document(self) -> Document:
        return self.forecast.to_document() | {"peak": self.peak, "track_record": self.track_record}


def span_of(ahead: str, step: str | None) -> tuple[float, float]:
    """How far to look and by what step, in seconds, checked before any events are read."""
    seconds = parse_duration(ahead)
    length = parse_duration(step) if step is not None else 3600.0 if seconds >= 7200 else seconds / 12
    if not 0 < seconds <= FURTHEST:
        raise InputError(f"ahead must be above zero and at most 7d, not {ahead}")
    if not seconds / MOST_STEPS <= length <= seconds:
        raise InputError(
            f"step must divide the {ahead} ahead into 1 to {MOST_STEPS:,} steps, and {step} does not"
        )
    return seconds, length


def forecast_record(
    stamps: Stamps,
    settings: TrackerSettings,
    ahead: float,
    step: float,
    progress: Callable[[float], None] = lambda _: None,
) -> FileForecast:
    if len(stamps) < 2:
        raise InputError("a forecast needs arrivals or counts over some time, and the record has too few")
    stamps = _coarser(stamps, min(60.0, step / 10))
    traffic, earlier, given = Traffic.of(stamps), list[Forecast](), 0
    tracker = TrackerCore(_quick(settings, traffic.times[-1] - traffic.times[0]))
    origins = set(_origins(traffic.times, math.ceil(ahead / step - 1e-9) * step, step).tolist())
    for end in sorted({*origins, *range(_EVENTS_A_FEED, len(stamps), _EVENTS_A_FEED), len(stamps)}):
        tracker.feed(stamps[given:end])
        given = end
        if end in origins:
            with suppress(InputError):  # too little has come yet; any other fault recurs below
                earlier.append(tracker.forecast(ahead, step))
        progress(end / len(stamps))
    forecast, record = tracker.forecast(ahead, step), _track_record(earlier, traffic)
    notes = [*forecast.notes, *tracker.take_notices()]
    if traffic.is_counted and step < 0.99 * (interval := float(np.median(np.diff(traffic.times)))):
        notes.append(f"counts of {format_duration(interval)} cannot show how shorter steps vary")
    return FileForecast(replace(forecast, notes=tuple(notes)), traffic, earlier, record)


def _quick(settings: TrackerSettings, seconds: float) -> TrackerSettings:
    """Forecasts do not use the model, so it is the simplest, and on a long record seldom updated."""
    settings = replace(settings, phases=1, refit_every=0)
    if (between := float(seconds) / _MOST_UPDATES) <= float(settings.block_seconds):
        return settings
    return replace(settings, block_seconds=between, block_events=_LONG_BLOCK, window=_LONG_BLOCK)


def _coarser(stamps: Stamps, seconds: float) -> Stamps:
    """Very many counts, added up over intervals of this length. What was not observed stays as it is."""
    if stamps.field != "count" or len(stamps) <= _MOST_COUNTS or not (np.diff(stamps.times) > 0).all():
        return stamps
    traffic = Traffic.of(stamps)
    is_unseen = np.diff(traffic.unobserved, prepend=-1.0) > 0  # the first count only starts the clock
    intervals = (stamps.times - 1) // max(round(seconds * 1e9), 1)
    ends = np.flatnonzero(np.append((np.diff(intervals) > 0) | is_unseen[1:], True) | is_unseen)
    sums = np.where(is_unseen[ends], -1, np.diff(traffic.arrivals[ends], prepend=0.0)).astype(np.int64)
    if sums.max() >= UNSEEN:
        return stamps
    distinct, codes = np.unique(sums, return_inverse=True)
    labels = tuple(UNSEEN_LABEL if count < 0 else str(count) for count in distinct.tolist())
    breaks = None if stamps.breaks is None else stamps.breaks[ends]
    return Stamps(stamps.times[ends], codes.astype(np.int32), labels, "count", breaks)


def _origins(times: Floats, ahead: float, step: float) -> Integers:
    """How many events come before each earlier forecast."""
    first, last = times[0] + min(_LEARNING, (times[-1] - times[0]) / 2), times[-1] - ahead
    count = min(_MOST_ORIGINS, max(math.floor((last - first) / step), 0))
    # Even spacing could put them all at one time of day. Each is moved within its share by the golden ratio.
    places = np.arange(count) + np.arange(count) * (math.sqrt(5) - 1) / 2 % 1
    return np.unique(np.searchsorted(times, first + places / max(count, 1) * (last - first), "right"))


def _track_record(forecasts: list[Forecast], traffic: Traffic) -> Document | None:
    """All are scored on the same steps. A rival that has a past for under half of them is left out."""
    if not forecasts:
        return None
    starts, step = np.array([each.times for each in forecasts]), forecasts[0].step
    real, leads = traffic.rates(starts, step), step * np.arange(1, starts.shape[1] + 1)
    guesses, is_scored = {OURS: np.array([each.rate for each in forecasts])}, ~np.isnan(real)
    for name, period in RIVALS.items():
        back = leads if period is None else period * np.ceil(leads / period - 1e-9)
        guess = traffic.rates(starts - back, step)
        if 2 * (is_known := is_scored & ~np.isnan(guess)).sum() >= is_scored.sum():
            guesses[name], is_scored = guess, is_known
    if (origins := is_scored.any(axis=1)).sum() < _FEWEST_ORIGINS:
        return None

    def peaks(rates: Floats) -> Floats:
        return np.asarray(np.where(is_scored, rates, 0.0).max(axis=1)[origins])

    quantiles = {
        level: np.array([each.quantiles[level] for each in forecasts]) for level in forecasts[0].quantiles
    }
    expected = peaks(guesses[OURS])
    factors = peaks(real)[expected > 0] / expected[expected > 0]
    return {
        "origins": int(origins.sum()),
        "steps": int(is_scored.sum()),
        "mean_rate": float(real[is_scored].mean()),
        "mean_peak": float(peaks(real).mean()),
        "error": {name: float(abs(guess - real)[is_scored].mean()) for name, guess in guesses.items()},
        "peak_error": {
            name: float(abs(peaks(guess) - peaks(real)).mean()) for name, guess in guesses.items()
        },
        "exceeded": {level: float((real > rates)[is_scored].mean()) for level, rates in quantiles.items()},
        "peak_factor": float(np.quantile(factors, 0.9)) if len(factors) >= _FEWEST_PEAKS else None,
    }
