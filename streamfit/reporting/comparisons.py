"""The numbers behind each chart: a statistic of the record beside the model's value for it."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from streamfit.analysis.channels import describe_bursts
from streamfit.analysis.exponential import expm
from streamfit.analysis.moments import dispersion_over, gap_statistics, until_next_event
from streamfit.analysis.survival import Survival
from streamfit.events.marks import UNSEEN
from streamfit.events.operations import informative
from streamfit.events.record import Events, is_in_sweeps
from streamfit.likelihood.missed.apparent_dwells import ApparentDwell, apparent_dwells
from streamfit.likelihood.missed.lattice import MOST_SAMPLES, Lattice, LatticeDwell, lattice_dwells
from streamfit.model.chain import Model, chain_of
from streamfit.results import Decoding
from streamfit.support.arrays import Document, Floats

# A histogram has the square root of its count as bins: enough to show a shape, and few enough to draw.
_MIN_BINS, _MAX_BINS = 8, 60
# More points than these would not show at the charts' size.
_MAX_SLICES, _MAX_QUANTILES, _MAX_LAGS_DRAWN, _WINDOW_LENGTHS = 300, 100, 30, 20
# Up to this lag each one is computed; beyond it they are spaced geometrically. Dwells stop here, since
# their autocorrelation alternates in sign and needs every lag.
MAX_LINEAR_LAG = 20
# Far enough to show the long memory of real traffic.
_MAX_LAG = 1000
# Of more windows than this an evenly spread sample is taken, which bounds the work on a long record.
_MAX_WINDOWS = 100_000
# A statistic of fewer pairs or windows is mostly noise, and is not drawn.
_MIN_SAMPLE_SIZE = 30
_BURST_FIGURES = ("mean_length", "mean_open_time", "mean_openings")
# The shut time within a burst is integrated over this many points, which is good to about 0.1%.
_BURST_GRID_POINTS = 200
# A slice's time is cut into at least so many pieces, and a state's chance is taken at one moment in each.
_PIECES = 20


class Curve(NamedTuple):
    """A statistic of the data and the model's value for it, at each lag, window or quantile in `at`."""

    at: Floats
    data: Floats
    model: Floats
    sample_sizes: Floats  # how many pairs or windows are behind each value of the data


class Histogram(NamedTuple):
    label: str | None
    edges: Floats
    data: Floats
    model: Floats  # the expected number in each bin
    zeros: int  # lengths that a logarithmic axis cannot show
    critical_time: float  # longer dwells were cut out; infinity if none were
    ks_distance: float  # the largest difference between the two distribution functions, at the edges


class Timeline(NamedTuple):
    edges: Floats  # of slices of observed time
    rate: Floats
    probabilities: Floats  # (state, slice); NaN where nothing is known
    decoded: Floats | None = None  # (state, slice): the time in spells of each state


def _length_distribution(
    model: Model, label: str | None, record: Events
) -> Survival | ApparentDwell | LatticeDwell:
    """The distribution of a gap, or of a dwell in this label as it appears in this record."""
    if label is not None and (dead_time := record.dead_time):
        if dead_time < MOST_SAMPLES * record.resolution:
            lattice = Lattice.for_dead_time(dead_time, record.resolution)
            return lattice_dwells(model, lattice)[model.labels.index(label)]
        return apparent_dwells(model, dead_time)[label]
    entry, silent = until_next_event(model, label)
    return Survival(entry, silent, np.ones(len(entry)))


def histograms(model: Model, record: Events, critical_times: Mapping[str | None, float]) -> list[Histogram]:
    """`critical_times` has the critical time of a label whose longer dwells were taken out of the record."""
    if record.form != "times":
        return []
    found = []
    for index, label in enumerate(model.labels or (None,)):
        chosen = record.observed
        if label is not None and record.marks is not None:
            chosen = chosen & (record.marks[:-1] == index)
            if is_in_sweeps(record):  # a sweep's first dwell began before it
                chosen &= np.append(False, record.marks[:-2] != UNSEEN)
        # Rounding can leave a resolved dwell just under the dead time.
        lengths, longest = (
            np.maximum(record.gaps[chosen], record.dead_time),
            critical_times.get(label, math.inf),
        )
        positive = lengths[lengths > 0]
        if not len(positive) or longest <= record.dead_time:
            continue
        bins = int(np.clip(np.sqrt(len(positive)), _MIN_BINS, _MAX_BINS))
        low, high = max(positive.min() / 1.5, record.dead_time), min(positive.max() * 1.5, longest)
        edges, distribution = (
            np.geomspace(low, high, bins + 1),
            _length_distribution(model, label, record),
        )
        if tick := record.resolution:  # each bin takes whole samples
            edges = (
                np.unique(np.append(np.floor(edges[:-1] / tick + 0.5), np.ceil(high / tick + 0.5))) - 0.5
            ) * tick
        below = distribution.beyond(0.0) - np.array([distribution.beyond(edge) for edge in edges])
        if longest < math.inf:
            below /= max(distribution.beyond(0.0) - distribution.beyond(longest), np.finfo(float).tiny)
        counts, zeros = np.histogram(positive, edges)[0].astype(np.float64), len(lengths) - len(positive)
        if is_in_sweeps(record) and record.marks is not None:
            counts = _completed(counts, edges, below, lengths[record.marks[1:][chosen] == UNSEEN])
        expected = len(lengths) * np.maximum(np.diff(below), 0.0)
        distance = float(abs(np.cumsum(np.append(zeros, counts)) / len(lengths) - below).max())
        found.append(Histogram(label, edges, counts, expected, zeros, longest, distance))
    return found


def _completed(counts: Floats, edges: Floats, below: Floats, cut_off: Floats) -> Floats:
    """The counts with each cut-off dwell shared among the lengths that the model says it could have had."""
    reached = np.sort(np.interp(cut_off, edges, below))
    weights = 1 / np.maximum(1 - reached, 1e-12)
    passed = np.searchsorted(reached, below)
    ended = (
        below * np.append(0, weights.cumsum())[passed] - np.append(0, (reached * weights).cumsum())[passed]
    )
    return np.asarray(counts - np.histogram(cut_off, edges)[0] + np.diff(ended))


def burst_figures(model: Model, record: Events, shut_state: str, critical_time: float) -> Document | None:
    """The mean burst of the `file`, of the model `as_seen` under the same cut, and of the `ideal` model."""
    if shut_state not in model.labels or record.marks is None or record.form != "times":
        return None
    figures: Document = {"file": None, "as_seen": None}
    is_open = record.observed & (record.marks[:-1] != model.labels.index(shut_state))
    if critical_time and len(model.labels) == 2 and is_open.any():
        count = np.count_nonzero(np.diff(record.observed.astype(int), prepend=0) > 0)
        totals = np.array([np.nansum(record.gaps), record.gaps[is_open].sum(), is_open.sum()])
        figures["file"] = dict(zip(_BURST_FIGURES, (totals / count).tolist(), strict=True))
        opened = next(label for label in model.labels if label != shut_state)
        shut, opening = (_length_distribution(model, label, record) for label in (shut_state, opened))
        if (ending := shut.beyond(critical_time)) * len(record) > 1:
            times = np.append(0, np.geomspace(critical_time / 1e5, critical_time, _BURST_GRID_POINTS))
            within = np.trapezoid([shut.beyond(time) - ending for time in times.tolist()], times)
            means = np.array([opening.mean + within, opening.mean, 1]) / ending
            figures["as_seen"] = dict(zip(_BURST_FIGURES, means.tolist(), strict=True))
    ideal = describe_bursts(model, shut_state, critical_time)
    figures["ideal"] = ideal and {key: ideal[key] for key in _BURST_FIGURES}
    return figures if any(figures.values()) else None


def residual_quantiles(residuals: Floats) -> Curve | None:
    """Rescaled gaps against the unit exponential, with the levels spread evenly along that axis."""
    known = residuals[~np.isnan(residuals)]
    if len(known) < 2:
        return None
    expected = np.linspace(0, np.log(len(known)), min(len(known), _MAX_QUANTILES) + 1)[1:]
    levels = np.minimum(np.quantile(known, -np.expm1(-expected)), np.nextafter(1.0, 0.0))
    return Curve(expected, -np.log1p(-levels), expected, np.full(len(expected), float(len(known))))


def autocorrelation(model: Model, record: Events) -> Curve | None:
    """The autocorrelation of gaps, dwells or evenly spaced counts. No pair spans a break."""
    interval = _even_interval(record)
    if record.form != "times" and interval is None:
        return None
    values = record.gaps if interval is None else np.where(informative(record), _events_added(record), np.nan)
    known, segment = ~np.isnan(values), np.cumsum(~record.observed)
    longest = min(int(known.sum()) // 10, MAX_LINEAR_LAG if model.labels else _MAX_LAG)
    if longest < 1 or not np.nanvar(values) > 0:
        return None
    lags = np.arange(1, longest + 1)
    if longest > MAX_LINEAR_LAG:
        lags = np.unique(np.rint(np.geomspace(1, longest, _MAX_LAGS_DRAWN)).astype(int))
    standardised = np.where(known, (values - np.nanmean(values)) / np.nanstd(values), 0.0)
    sums, pairs = np.empty((2, len(lags)))
    for index, lag in enumerate(lags):
        paired = known[lag:] & known[:-lag] & (segment[lag:] == segment[:-lag])
        sums[index], pairs[index] = (standardised[lag:] * paired) @ standardised[:-lag], paired.sum()
    if interval is None:
        expected = gap_statistics(model, longest)[2][lags - 1]
    else:
        # A covariance of counts is half the second difference of the variance of their sums.
        variances = np.array(
            [[span * dispersion_over(model, span * interval) for span in lags + step] for step in (-1, 0, 1)]
        )
        expected = np.diff(variances, 2, axis=0)[0] / (2 * dispersion_over(model, interval))
    kept = pairs >= _MIN_SAMPLE_SIZE
    if not kept.any():
        return None
    return Curve(lags[kept].astype(np.float64), sums[kept] / pairs[kept], expected[kept], pairs[kept])


def dispersion(model: Model, record: Events) -> Curve | None:
    """A count's variance over its mean, by length of window. No window holds a break or a missing count."""
    interval = _even_interval(record)
    if (record.form != "times" and interval is None) or len(record) < 2 * _MIN_SAMPLE_SIZE:
        return None
    # Counts are placed by their number, so that rounding cannot move one into the next window.
    times = np.cumsum(np.nan_to_num(record.gaps) if interval is None else record.observed.astype(np.float64))
    totals, unobserved = (
        np.append(0, np.cumsum(_events_added(record))),
        np.append(0, np.cumsum(~informative(record))),
    )
    widths = np.geomspace(times[-1] / len(record), times[-1] / (_MIN_SAMPLE_SIZE + 1), _WINDOW_LENGTHS)
    rows = []
    for width in np.append(widths[0] / [10, 3], widths) if interval is None else np.unique(np.floor(widths)):
        windows = int(times[-1] / width)
        starts = np.arange(0, windows, windows // _MAX_WINDOWS + 1) * width
        first, last = np.searchsorted(times, [starts, starts + width], side="right")
        counts = (totals[last] - totals[first])[unobserved[last] == unobserved[first]]
        # Where most windows are lost to breaks, the rest are no fair sample.
        if len(counts) >= max(_MIN_SAMPLE_SIZE, len(starts) / 2) and counts.any():
            seconds = width * (interval or 1.0)
            rows.append(
                (seconds, counts.var(ddof=1) / counts.mean(), dispersion_over(model, seconds), len(counts))
            )
    return Curve(*np.array(rows).T) if rows else None


def timeline(model: Model, record: Events, filters: Floats) -> Timeline:
    """The rate in each slice of observed time, and the state probabilities averaged over that time."""
    lengths, seen = np.nan_to_num(record.gaps), informative(record)
    ends = np.cumsum(lengths)
    slices = int(np.clip(len(record) // 10, 1, _MAX_SLICES))
    edges = np.linspace(0, ends[-1], slices + 1)
    where = np.minimum(((ends - lengths) * slices / ends[-1]).astype(int), slices - 1)
    counting, chain = record.form == "counts", chain_of(model)
    cuts = np.union1d(ends, np.linspace(0, ends[-1], slices * _PIECES + 1))
    widths = np.diff(cuts)
    moments = cuts[:-1] + widths * np.random.default_rng(0).uniform(0.001, 0.999, len(widths))
    gap = np.searchsorted(ends, cuts[1:])
    slice_of = np.minimum((moments * slices / ends[-1]).astype(int), slices - 1)
    classes = record.marks[gap] if model.labels and record.marks is not None else np.zeros(len(gap))
    sums = np.zeros((len(model.generator), slices))
    for label in range(max(len(model.labels), 1)):
        states, own = np.flatnonzero(chain.classes == label), classes == label
        chances = filters[gap[own], : len(states)]
        if not counting:
            ages = (moments - (ends - lengths)[gap])[own]
            chances = _after_silence(chances, chain.silent[np.ix_(states, states)], ages)
        for state, chance in zip(states, np.nan_to_num(chances).T, strict=True):
            sums[state] = np.bincount(slice_of[own], chance * widths[own], slices)
    exposure = np.bincount(where, lengths * seen, slices) if counting else np.diff(edges)
    with np.errstate(invalid="ignore", divide="ignore"):
        rate = np.bincount(where, _events_added(record), slices) / exposure
        return Timeline(edges, rate, sums / sums.sum(axis=0))


def time_in_spells(decoding: Decoding, edges: Floats) -> Floats:
    """For each state and each slice between the edges, the seconds that its spells cover."""
    starts, ends, states = np.array(decoding.spells).T
    totals = [
        np.interp(
            edges, np.append(starts[0], ends), np.append(0, np.cumsum((ends - starts) * (states == state)))
        )
        for state in range(decoding.probabilities.shape[1])
    ]
    return np.diff(totals)


def _after_silence(chances: Floats, silent: Floats, ages: Floats) -> Floats:
    """Each row of chances after so long with no event. Ages are rounded to 10%, to share exponentials."""
    decay = np.linalg.eigvals(silent).real.max() * np.eye(len(silent))  # taken out, against underflow
    steps, moved = np.rint(10 * np.log(np.maximum(ages, 1e-12))), np.empty_like(chances)
    for step in np.unique(steps):
        moved[steps == step] = chances[steps == step] @ expm((silent - decay) * np.exp(step / 10))
    return np.asarray(moved / np.maximum(moved.sum(axis=1, keepdims=True), np.finfo(float).tiny))


def _events_added(record: Events) -> Floats:
    """How many events each gap adds."""
    sizes = 1.0 if record.labels or record.marks is None else record.marks[1:]
    return np.where(informative(record), sizes, 0.0)


def _even_interval(record: Events) -> float | None:
    """The length of the intervals, if the record is of counts and they all have one length."""
    if record.form != "counts":
        return None
    lengths = record.gaps[record.observed]
    return float(lengths.mean()) if np.ptp(lengths) <= 1e-3 * lengths.mean() else None
