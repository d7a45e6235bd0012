"""Forecasting hourly rates from a few weeks of them, by flat averages and daily and weekly profiles.

Each is weighted by how well it would have done at that lead, so a stream with no cycle loses nothing. All is
on square roots of rates, so that busy hours do not outweigh the rest. Hours follow each other in local time,
and are NaN where they were not observed.
"""

from bisect import bisect_right
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from streamfit.support.arrays import Floats
from streamfit.support.caching import computed_once
from streamfit.support.compiling import kernel

DAY, WEEK, WEEKS = 24, 168, 5
# Each profile is the median of the same hour so many periods back. A median ignores a holiday or an outage.
_PROFILES = ((DAY, 14), (DAY, 2), (WEEK, WEEKS))
# The memories, in hours, of the flat averages, and of the ratios by which a profile follows the recent level.
_FLAT_MEMORIES, _LEVEL_MEMORIES = np.array([1.0, 4.0, 24.0, 168.0]), np.array([1.0, 6.0, 48.0])
# Weights are found for these leads, and each serves the leads up to the next.
_LEADS = (1, 2, 3, 4, 6, 9, 13, 18, 24, 25, 49, 97)
# They rest on about this many hours, and are drawn towards equal weights as by this many.
_MEMORY, _PRIOR_HOURS = 500.0, 30.0
# A miss beyond this many usual ones counts for less, so that an incident does not set the weights.
_LARGE_MISS = 1.5
# Misses are relative to the forecast plus this share of the mean, which keeps those of idle hours finite.
_FLOOR = 0.5
# The size of a miss is taken halfway between the lasting size and that of about the last day.
_RECENT_HOURS = np.array([24.0])
# A lead needs this many past forecasts. Weights fitted to so few flatter them, about twofold.
FEWEST_FORECASTS = 12
_TINY = 1e-12


class _Fit(NamedTuple):
    lead: int
    weights: Floats
    misses: Floats  # relative, and as large as they are now


class Seasons:
    def __init__(self, rates: Floats) -> None:
        self._roots = roots = _with_usual_silences(np.sqrt(rates))
        self._mean, self._flat = float(np.nanmean(roots)) + _TINY, _averages(roots, _FLAT_MEMORIES)
        # For each hour up to a week ahead. Where a profile is not known yet, the one before stands in.
        profiles = [np.concatenate([[np.nan], self._flat[-1], np.full(WEEK - 1, self._flat[-1, -1])])]
        for period, count in _PROFILES:
            profile = _median(_earlier(roots, period, count))
            profiles.append(np.where(np.isnan(profile), profiles[min(len(profiles) - 1, 1)], profile))
        self._profiles, self._fits = np.array(profiles), dict[int, _Fit | None]()

    def usual(self) -> Floats:
        """The typical, highest and lowest usual roots of the next days' hours. No recent hour can move them.

        The typical is the profile that has erred least. The range takes in the daily and the weekly one, each
        also at the level of the last two days, and the hours on either side.
        """
        count = len(self._roots)
        known = self._profiles[:, min(DAY, count - 1) : count]
        best = self._best_profile()
        ahead = self._profiles[[best, 1, 3], count - 1 :]
        if count >= 3 * DAY:
            ratios = (self._roots[-2 * DAY :] + _TINY) / (known[[best, 1, 3], -2 * DAY :] + _TINY)
            ahead = np.concatenate([ahead, ahead * np.nan_to_num(_median(ratios.T), nan=1.0)[:, None]])
        near = np.concatenate([ahead[:, :-2], ahead[:, 1:-1], ahead[:, 2:]])
        return np.array([ahead[0, 1:-1], np.fmax.reduce(near), np.fmin.reduce(near)])

    def typical(self) -> Floats:
        """The next week's roots by the profile that has erred least."""
        return np.asarray(self._profiles[self._best_profile(), len(self._roots) :])

    def _best_profile(self) -> int:
        count = len(self._roots)
        known = self._profiles[:, min(DAY, count - 1) : count]
        errors = np.nansum(abs(known - self._roots[-known.shape[1] :])[:, -2 * WEEK :], axis=1)
        return min((0, 1, 3), key=lambda row: errors[row])  # two days are too few to be usual

    @property
    def has_record(self) -> bool:
        return self._fit_for(1) is not None

    def roots(self, leads: list[int]) -> Floats:
        now = len(self._roots) - 1
        fits = [(lead, fit) for lead in leads if (fit := self._fit_for(lead))]
        return np.array([fit.weights @ self._experts(lead, now, now + 1)[:, 0] for lead, fit in fits])

    def misses(self, lead: int, hours: int) -> Floats:
        """Those of past forecasts of the mean over so many hours, in units of `size`."""
        fit = self._fit_for(lead)
        assert fit is not None
        hours = max(min(hours, len(fit.misses) // FEWEST_FORECASTS), 1)
        # A lead that has no record of its own is taken to err more, as a random walk would, up to a day.
        widening = (
            np.sqrt(min(lead, DAY) / fit.lead) if fit.lead < _LEADS[bisect_right(_LEADS, lead) - 1] else 1.0
        )
        return np.asarray(np.convolve(fit.misses, np.ones(hours) / hours, "valid") * max(widening, 1.0))

    def size(self, roots: Floats) -> Floats:
        return roots + _FLOOR * self._mean

    def _experts(self, lead: int, first: int, last: int) -> Floats:
        """(expert, origin): each one's forecast for `lead` hours after each of these hours."""
        shifts = [(lead - 1) % period + 1 for period, _ in _PROFILES]
        profiles = np.array([self._profiles[row, first + by : last + by] for row, by in enumerate(shifts, 1)])
        scaled = (profiles[:, None] * self._ratios[:, :, first:last]).reshape(-1, last - first)
        return np.concatenate([self._flat[:, first:last], profiles, scaled])

    @computed_once
    def _ratios(self) -> Floats:
        """(profile, memory, hour): the recent level over the profile's."""
        past, floor = self._profiles[1:, : len(self._roots)], 0.05 * self._mean
        unknown = 0 * (self._roots + past[0])
        level = _averages(self._roots + unknown, _LEVEL_MEMORIES) + floor
        return np.array([level / (_averages(each + unknown, _LEVEL_MEMORIES) + floor) for each in past])

    def _fit_for(self, lead: int) -> _Fit | None:
        """That of this lead, or else of the longest shorter one that has a record."""
        for shared in _LEADS[: bisect_right(_LEADS, lead)][::-1]:
            if shared not in self._fits:
                self._fits[shared] = self._fit(shared)
            if self._fits[shared]:
                return self._fits[shared]
        return None

    def _fit(self, lead: int) -> _Fit | None:
        last = len(self._roots) - lead
        if last < FEWEST_FORECASTS:
            return None
        first = min(2 * DAY, last // 3)  # the profiles of the first days rest on too little
        experts, real = self._experts(lead, first, last), self._roots[first + lead :]
        known = ~np.isnan(real + experts.sum(axis=0))
        experts, real = experts[:, known], real[known]
        if len(real) < FEWEST_FORECASTS:
            return None
        weights, fading = np.full(len(experts), 1 / len(experts)), np.exp(np.arange(-len(real), 0) / _MEMORY)
        for _ in range(2):
            size = self.size(fitted := weights @ experts)
            misses = abs(real - fitted) / size
            usual = np.median(misses) + 1e-6
            trust, prior = (
                fading / size**2 / np.maximum(misses / (_LARGE_MISS * usual), 1.0),
                _PRIOR_HOURS * usual**2,
            )
            products = (experts * trust) @ experts.T
            factor = np.linalg.cholesky(products + (prior + 1e-12 * products.trace()) * np.eye(len(experts)))
            weights = nnls(
                factor.T, np.linalg.solve(factor, experts @ (trust * real) + prior / len(experts))
            )[0]
        misses = (real - (fitted := weights @ experts)) / self.size(fitted)
        lasting = abs(misses).mean() + _TINY
        scales = (_averages(np.minimum(abs(misses), 5 * lasting), _RECENT_HOURS)[0] + lasting) / 2
        known_then = np.append(np.full(min(lead, len(scales)), lasting), scales[:-lead])
        return _Fit(lead, weights, misses / known_then * scales[-1] * (1 + FEWEST_FORECASTS / len(real)))


def _with_usual_silences(roots: Floats) -> Floats:
    """A long silence is a break in observation. One that comes at the same hour on most days is traffic."""
    if not (unseen := np.isnan(roots)).any():
        return roots
    silences = np.cumsum(~unseen)
    lengths = np.bincount(silences, unseen)[silences] * unseen
    for period in (DAY, WEEK):
        # One silence that outlasts the period is no sign of another.
        hours, shown = np.arange(len(roots)) % period, lengths < period
        missed, occasions = (np.bincount(hours, each, period)[hours] for each in (unseen & shown, shown))
        roots = np.where(unseen & (missed >= 2) & (2 * missed > occasions), 0.0, roots)
    return roots


def _earlier(roots: Floats, period: int, count: int) -> Floats:
    """(period, hour): for each hour up to a week ahead, the value so many periods before."""
    padded = np.concatenate([np.full(count * period, np.nan), roots, np.full(WEEK, np.nan)])
    return np.array([padded[(count - back) * period :][: len(roots) + WEEK] for back in range(1, count + 1)])


def _median(rows: Floats) -> Floats:
    """Of each column's known values. `nanmedian` is many times slower."""
    ordered, known, columns = np.sort(rows, axis=0), (rows == rows).sum(axis=0), np.arange(rows.shape[1])
    return np.asarray((ordered[(known - 1) // 2, columns] + ordered[known // 2, columns]) / 2)


@kernel
def _averages(values: Floats, memories: Floats) -> Floats:
    """(memory, hour): the exponential average of the known values so far."""
    averages = np.empty((len(memories), len(values)))
    for row in range(len(memories)):
        total, weight, kept = 0.0, 0.0, 1 - 1 / memories[row]
        for hour in range(len(values)):
            if values[hour] == values[hour]:
                total, weight = total * kept + values[hour], weight * kept + 1
            averages[row, hour] = total / weight
    return averages
