"""The Baum-based estimator for a state seen on a grid (Mark and Ephraim §4.1).

Marks must already be the family's classes. Likelihoods are conditional on each segment's first sample.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm, logm

from streamfit.estimation.batch.floors import ZERO_ESTIMATE_JUMPS
from streamfit.events.marks import UNSEEN
from streamfit.events.record import Events
from streamfit.model.family import Family
from streamfit.support.arrays import Codes, Flags, Floats
from streamfit.support.compiling import kernel
from streamfit.support.errors import InputError

# Baum's algorithm converges slowly on a fine grid, and each iteration reads the whole record.
_MOST_BAUM_ITERATIONS = 2000
_CONVERGED_RELATIVE_GAIN = 1e-7  # the paper's stopping rule, §4.3
# Keeps every transition possible in Baum's algorithm, even those of a state that is never left or seen.
_LEAST_WEIGHT = 1e-30
# The transition matrix is sure to have a unique real logarithm only if its diagonal is above this.
_LEAST_DIAGONAL_FOR_LOGARITHM = 0.5
# Intervals that differ by less than this share are one interval, rounded.
_INTERVAL_TOLERANCE = 1e-6


class SampledFit(NamedTuple):
    rates: Floats
    loglik: float  # of the samples, under the generator that `rates` names
    iterations: int
    converged: bool
    notes: tuple[str, ...]


class _SampleArrays(NamedTuple):
    """A record as the kernel takes it."""

    emissions: Floats  # (mark, state): 1 where the state can show the mark; the last mark is "unseen"
    marks: Codes
    joined: Flags  # (sample,): whether it follows the one before without a break


def sampled_estimate(family: Family, events: Events, start: Floats) -> SampledFit:
    """Baum's estimate of the transition matrix from `start`, turned into rates of the family."""
    if not family.labels:
        raise InputError(f"samples of a state fit the kinds bivariate and mmmp, not {family.kind.name}")
    interval, model = _interval(events), family.model(start)
    transitions, _, iterations, converged = _baum(
        _sample_arrays(family.classes, events), expm(model.generator * interval), model.stationary
    )
    notes: tuple[str, ...] = ()
    if (stay := transitions.diagonal().min()) > _LEAST_DIAGONAL_FOR_LOGARITHM:
        generator = np.real(logm(transitions)) / interval  # eq. 60
    else:
        generator = (transitions - np.eye(len(transitions))) / interval  # eq. 62
        notes = (
            f"the grid of {interval:g} s is too coarse: a hidden state is still held at the next sample "
            f"only {stay:.0%} of the time, so the rates are a first-order approximation and too low; "
            "sample more often",
        )
    floor = ZERO_ESTIMATE_JUMPS / (interval * len(events))
    rates = np.maximum(family.gather(np.maximum(generator, 0.0)[None]), floor)
    return SampledFit(rates, sampled_loglik(family, rates, events), iterations, converged, notes)


def sampled_loglik(family: Family, rates: Floats, events: Events) -> float:
    """The log-probability of the samples under a model; -inf where it cannot produce them."""
    model = family.model(rates)
    transitions = np.maximum(expm(model.generator * _interval(events)), 0.0)
    return _forward_backward(*_sample_arrays(family.classes, events), transitions, model.stationary)[0]


def sampled_baseline(events: Events) -> float:
    """The log-probability of the samples under the best Markov chain on the states seen."""
    _interval(events)
    assert events.marks is not None
    size = int(events.marks.max(where=events.marks != UNSEEN, initial=0)) + 1
    samples = _sample_arrays(np.arange(size, dtype=np.int32), events)
    # With no sample missing, the first iteration is already the matrix of empirical frequencies.
    return _baum(samples, (np.eye(size) + 1 / size) / 2, np.full(size, 1 / size))[1]


def _interval(events: Events) -> float:
    if events.form != "samples" or events.marks is None:
        raise InputError(f"the Baum-based estimator needs samples of a state, not {events.form}")
    gaps = events.gaps[events.observed]
    if not len(gaps):
        raise InputError("too few samples: two in a row are needed")
    if not gaps.min() > (1 - _INTERVAL_TOLERANCE) * gaps.max():
        raise InputError(f"samples need one positive interval, not {gaps.min():g} to {gaps.max():g} s")
    return float(gaps.mean())


def _sample_arrays(classes: Codes, events: Events) -> _SampleArrays:
    assert events.marks is not None
    count = int(classes.max()) + 1
    if ((events.marks >= count) & (events.marks != UNSEEN)).any():
        raise InputError("a sample shows a state that the model does not have")
    emissions = np.vstack([np.arange(count)[:, None] == classes, np.ones(len(classes))])
    return _SampleArrays(emissions, np.minimum(events.marks, count), np.append(False, events.observed))


def _baum(samples: _SampleArrays, transitions: Floats, initial: Floats) -> tuple[Floats, float, int, bool]:
    """The transition matrix, its log-likelihood, the iterations and whether they converged."""
    transitions, initial = np.maximum(transitions, _LEAST_WEIGHT), np.maximum(initial, _LEAST_WEIGHT)
    previous, iterations = -math.inf, 0
    while True:
        loglik, counts = _forward_backward(*samples, transitions, initial)
        converged = abs(loglik - previous) <= _CONVERGED_RELATIVE_GAIN * max(abs(loglik), 1.0)
        if converged or iterations == _MOST_BAUM_ITERATIONS:
            return transitions, loglik, iterations, converged
        counts += _LEAST_WEIGHT * (1 + len(counts) * np.eye(len(counts)))
        visits = counts.sum(axis=1)
        # Segments start in equilibrium, which is estimated by each state's share of the visits.
        transitions, initial = counts / visits[:, None], visits / visits.sum()
        previous, iterations = loglik, iterations + 1


@kernel
def _forward_backward(
    emissions: Floats, marks: Codes, joined: Flags, transitions: Floats, initial: Floats
) -> tuple[float, Floats]:
    """The log-likelihood and the expected number of each transition, by the scaled recursions."""
    size = len(initial)
    forward, scales = np.zeros((len(marks), size)), np.empty(len(marks))
    counts, loglik = np.zeros((size, size)), 0.0
    for k in range(len(marks)):
        total = 0.0
        for j in range(size):
            if emissions[marks[k], j]:
                if joined[k]:
                    for i in range(size):
                        forward[k, j] += forward[k - 1, i] * transitions[i, j]
                else:
                    forward[k, j] = initial[j]
                total += forward[k, j]
        if not total > 0:
            return -math.inf, counts
        scales[k] = 1 / total
        for j in range(size):
            forward[k, j] *= scales[k]
        if joined[k]:
            loglik += math.log(total)
    backward, ahead = np.ones(size), np.empty(size)
    for k in range(len(marks) - 1, 0, -1):
        for j in range(size):
            ahead[j] = backward[j] * emissions[marks[k], j] * scales[k]
        for i in range(size):
            backward[i] = 0.0 if joined[k] else 1.0
            if joined[k] and forward[k - 1, i] > 0:
                for j in range(size):
                    onward = transitions[i, j] * ahead[j]
                    backward[i] += onward
                    counts[i, j] += forward[k - 1, i] * onward
    return loglik, counts
