"""Given arrivals put through a pool, with seeded service times."""

import math

import numpy as np

from streamfit.analysis.question import Pool, Question
from streamfit.analysis.queues.kernels import waits_in_pool
from streamfit.analysis.queues.service import draw_service_times
from streamfit.analysis.queues.sizing import NoAnswerError, fewest_servers, waiting_power
from streamfit.analysis.survival import QUANTILE_LEVELS
from streamfit.events.marks import UNSEEN
from streamfit.events.operations import informative
from streamfit.events.record import Events
from streamfit.support.arrays import Codes, Flags, Floats

# Bounds the time and memory.
MAX_CUSTOMERS = 10_000_000
# A shorter record is run again with fresh service times, so that their luck decides little.
_LEAST_CUSTOMERS = 300_000
# A rate is found to this share of itself, which is finer than that luck.
_RATE_TOLERANCE = 2e-3
# Beyond this multiple of the arrival rate, service times vanish in the rounding of the clock.
_MOST_OVERSIZE = 1e8
# A simulation's standard error is by the method of batch means, with this many batches.
_BATCHES = 20
# Unlike any small seed that a user simulates arrivals with, so that service times are independent of them.
_SEED = 0x5E41CE


class SampledWaits:
    """The waits of a simulation, with the members of `Survival` that answers use."""

    def __init__(self, waits: Floats) -> None:
        self.values, self.mean = waits, float(waits.mean())

    def beyond(self, time: float) -> float:
        return int(np.count_nonzero(self.values > time)) / len(self.values)

    def quantiles(self) -> dict[str, float]:
        found = np.quantile(self.values, QUANTILE_LEVELS)
        return {str(level): float(wait) for level, wait in zip(QUANTILE_LEVELS, found, strict=True)}

    def relative_error(self, target: float | None = None) -> float:
        """The standard error of the mean, or of the share over a target, as a share of it."""
        values = self.values if target is None else self.values > target
        means = np.array([batch.mean() for batch in np.array_split(values, _BATCHES)])
        return float(means.std(ddof=1) / means.mean()) / math.sqrt(_BATCHES) if means.any() else math.inf


class Trace:
    def __init__(self, record: Events, service_scv: float) -> None:
        random = np.random.default_rng(_SEED)
        gaps = _gaps_of_counts(record, random) if record.form == "counts" else _gaps_of_batches(record)
        if not np.nansum(gaps) > 0:
            raise NoAnswerError("the record has too few arrivals to put through a queue")
        self.customers = len(gaps)
        self.rate = int(np.count_nonzero(gaps >= 0)) / float(np.nansum(gaps))
        self._gaps = np.tile(gaps, math.ceil(_LEAST_CUSTOMERS / len(gaps)))
        self._work = draw_service_times(service_scv, len(self._gaps), random)

    def waits(self, pool: Pool) -> SampledWaits:
        return SampledWaits(waits_in_pool(self._gaps, self._work, pool.servers, float(pool.service_rate)))

    def capacity(self, question: Question) -> Pool:
        """The least that meets the target, and keeps up with the mean rate."""
        target, servers = question.wait_target or 0.0, question.servers or 1

        def is_enough(pool: Pool) -> bool:
            return self.waits(pool).beyond(target) <= question.wait_probability

        if question.service_time is not None:
            return fewest_servers(is_enough, self.rate, question.service_time)
        low, high = self.rate / servers, 2 * self.rate / servers
        while not is_enough(Pool(servers, high)):
            low, high = high, 4 * high
            if high > _MOST_OVERSIZE * self.rate:
                raise NoAnswerError("no service rate is enough: too many arrivals come at the same time")
        while high > low * (1 + _RATE_TOLERANCE):
            middle = low * math.sqrt(high / low)
            low, high = (low, middle) if is_enough(Pool(servers, middle)) else (middle, high)
        return Pool(servers, high)


class FluidTrace(Trace):
    """Counts that stand for too many customers to serve singly. It follows an even sample of them.

    Each waits for the backlog that builds while the rate is above the capacity. Below the capacity it also
    waits as a Poisson arrival at that rate would, by Sakasegawa's chance of waiting.
    """

    def __init__(self, record: Events, service_scv: float) -> None:
        self._seen, self._lengths, self._counts = _intervals(record)
        ends, self._scv = np.cumsum(self._counts, dtype=np.int64), service_scv
        self.customers, self.rate = int(ends[-1]), float(ends[-1] / self._lengths.sum())
        numbers = (np.arange(_LEAST_CUSTOMERS) + 0.5) * self.customers / _LEAST_CUSTOMERS
        self._intervals = np.searchsorted(ends, numbers)
        self._passed = 1 - (ends[self._intervals] - numbers) / self._counts[self._intervals]
        self._luck = np.random.default_rng(_SEED).exponential(size=_LEAST_CUSTOMERS)

    def waits(self, pool: Pool) -> SampledWaits:
        capacity, at, backlogs = float(pool.total_rate), self._intervals, [0.0]
        growth = self._counts - capacity * self._lengths
        for more, is_seen in zip(growth.tolist(), self._seen.tolist(), strict=True):
            backlogs.append(max(backlogs[-1] + more, 0.0) * is_seen)
        waiting = np.maximum(np.array(backlogs)[at] + self._passed * growth[at], 0.0)
        spare = -growth[at] / np.maximum(capacity * self._lengths[at], 1e-300)
        # Near the capacity, chance has only the interval in which to build a queue.
        spare = np.clip(spare, 1 / np.sqrt(self._counts[at] + 1.0), 1 - 1e-12)
        by_chance = np.maximum(self._luck + waiting_power(pool.servers) * np.log1p(-spare), 0.0)
        return SampledWaits((waiting + by_chance * (1 + self._scv) / (2 * spare)) / capacity)


def trace_of(record: Events, service_scv: float) -> Trace:
    marks = record.marks if record.form == "counts" else None
    is_fluid = marks is not None and marks[marks != UNSEEN].sum() >= MAX_CUSTOMERS
    return (FluidTrace if is_fluid else Trace)(record, service_scv)


def _capped(sizes: np.ndarray) -> np.ndarray:
    """The sizes, with none left after the first MAX_CUSTOMERS."""
    return np.diff(np.minimum(np.cumsum(sizes, dtype=np.int64), MAX_CUSTOMERS), prepend=0)


def _gaps_of_batches(record: Events) -> Floats:
    """The gap before each customer: zero within a batch, and NaN at the start and after a break."""
    before = np.append(np.nan, record.gaps)
    if record.marks is None or record.labels:
        return before[:MAX_CUSTOMERS]
    sizes = _capped(np.where(record.marks == UNSEEN, 1, record.marks))
    gaps = np.zeros(sizes.sum())
    gaps[(np.cumsum(sizes) - sizes)[sizes > 0]] = before[sizes > 0]
    return gaps


def _intervals(record: Events) -> tuple[Flags, Floats, Codes]:
    """Which have a count, and their lengths and counts; zeros for the others."""
    assert record.marks is not None
    seen = informative(record)
    return seen, np.where(seen, record.gaps, 0.0), np.where(seen, record.marks[1:], 0)


def _gaps_of_counts(record: Events, random: np.random.Generator) -> Floats:
    """The same, with each interval's customers placed in it at random. A missing count is a break."""
    seen, lengths, counts = _intervals(record)
    interval = np.repeat(np.arange(len(counts)), counts)
    times = np.sort(
        (np.cumsum(lengths) - lengths)[interval] + lengths[interval] * random.random(len(interval))
    )
    gaps = np.diff(times, prepend=np.nan)
    gaps[np.diff(np.cumsum(~seen)[interval], prepend=-1) > 0] = np.nan
    return gaps
