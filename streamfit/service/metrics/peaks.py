"""The peaks expected over the next hour and day. Each forecast is costly, so it serves many scrapes."""

import math
import time
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfit.service import logs
from streamfit.service.metrics.per_stream import Reading, Samples
from streamfit.service.streams.status import hours_of_past
from streamfit.tracking.forecasts.forecast import forecast_of
from streamfit.tracking.update import Update, components_of

_SPANS = {"1h": 3600.0, "24h": 86_400.0}
_STEP = 300.0
# It takes two days to tell a daily cycle.
_LEAST_HOURS = 48
# In the stream's own seconds: when a forecast is due to be renewed, and when it is too old to use.
_DUE, _TOO_OLD = 60.0, 3600.0


class _Kept(NamedTuple):
    started: float
    time: float
    rates: NDArray[np.float32]  # (expected or 0.9 quantile, step); empty if it could not be made


class Peaks:
    def __init__(self) -> None:
        self._kept: dict[str, _Kept] = {}

    def refresh(self, readings: list[Reading], seconds: float) -> dict[str, Samples]:
        """Renew the oldest forecasts for so long. Returns the samples of those streams that have one."""
        deadline, ages = time.monotonic() + seconds, dict[str, float]()
        # A silent stream has no forecast, as for the horizon.
        updates = {
            each.status.stream: each.update
            for each in readings
            if each.update and each.verdict.health != "silent" and hours_of_past(each.update) >= _LEAST_HOURS
        }
        before, kept = self._kept, dict[str, _Kept]()
        for name, update in updates.items():
            old, ages[name] = before.get(name), math.inf
            if old and old.started == update.started and 0 <= update.time - old.time < _TOO_OLD:
                kept[name], ages[name] = old, update.time - old.time
        for name in sorted(ages, key=ages.__getitem__, reverse=True):
            if ages[name] < _DUE:
                break
            kept[name], ages[name] = _made(updates[name]), 0.0
            if time.monotonic() > deadline:
                break
        self._kept = kept
        return {name: _samples(each.rates, ages[name]) for name, each in kept.items() if each.rates.size}


def _made(update: Update) -> _Kept:
    try:
        forecast = forecast_of(components_of(update), max(_SPANS.values()) + _TOO_OLD, _STEP)
        rates = np.array([forecast.rate, forecast.quantiles["0.9"]], np.float32)
    except Exception:  # one stream must not spoil a scrape of many
        logs.exception("a forecast could not be made", stream=update.stream)
        rates = np.empty(0, np.float32)
    return _Kept(update.started, update.time, rates)


def _samples(rates: NDArray[np.float32], age: float) -> Samples:
    samples: Samples = {("forecast_peak_age_seconds",): age}
    for label, span in _SPANS.items():
        expected, high = rates[:, int(age // _STEP) : math.ceil((age + span) / _STEP)].max(axis=1).tolist()
        samples["forecast_peak_rate_per_second", label] = expected
        samples["forecast_high_peak_rate_per_second", label] = high
    return samples
