"""Breuer's simpler estimator (§3): a phase-type distribution of gaps, then empirical arrival matrices."""

import numpy as np

from streamfit.estimation.batch.floors import ZERO_ESTIMATE_JUMPS
from streamfit.estimation.batch.phase_type import PhaseType, fit_phase_type
from streamfit.events.record import Events
from streamfit.model.family import Family
from streamfit.support.arrays import Floats
from streamfit.support.errors import InputError


def simple_estimate(family: Family, events: Events, start: Floats) -> tuple[Floats, int, bool]:
    """The family's rates, the iterations of the phase-type EM, and whether it converged."""
    check_arrivals("simple", family, events)
    return estimate_from_gaps(family, events, gap_distribution(family, start))


def check_arrivals(method: str, family: Family, events: Events) -> None:
    """Refuse what an estimator that works on the gaps between arrivals cannot use."""
    if family.labels:
        raise InputError(
            f"the method {method} fits mmpp, map and bmap, not {family.kind.name}; use the method em"
        )
    if events.form != "times":
        raise InputError(f"the method {method} needs event times, not {events.form}; use the method em")
    if not (events.observed[:-1] & events.observed[1:]).any() or not np.nansum(events.gaps) > 0:
        raise InputError(f"the method {method} needs three events in a row and two distinct times")


def gap_distribution(family: Family, rates: Floats) -> PhaseType:
    """The distribution of a gap in equilibrium."""
    stack = family.spread(rates)
    arrivals = stack[1:].sum(axis=0)
    entry = family.stationary(rates) @ arrivals
    return PhaseType(entry / entry.sum(), stack[0], arrivals.sum(axis=1))


def estimate_from_gaps(family: Family, events: Events, start: PhaseType) -> tuple[Floats, int, bool]:
    """Fit the gaps' distribution from `start`, infer the phase at each gap's ends, and count the changes."""
    observed = events.observed
    gaps = events.gaps[observed]
    fitted = fit_phase_type(gaps, start)
    sizes = np.ones(len(gaps), np.int32) if events.marks is None else events.marks[1:][observed]
    # §3.3. After a break or the last event the next phase is unknown, so it has its prior.
    following = np.roll(fitted.first, -1, axis=0)
    following[~np.append(observed[1:], False)[observed]] = fitted.distribution.entry
    counts = np.zeros(family.allowed.shape)
    for size in np.unique(sizes):
        counts[size] = fitted.last[sizes == size].T @ following[sizes == size]
    rates = family.gather(_projected(family, fitted.distribution, counts))
    return np.maximum(rates, ZERO_ESTIMATE_JUMPS / gaps.sum()), fitted.iterations, fitted.converged


def _projected(family: Family, distribution: PhaseType, counts: Floats) -> Floats:
    """The stack of matrices with the family's zeros, keeping each phase's rate of arrivals.

    A change of phase that may not come with an arrival becomes a silent one, so an MMPP keeps the
    generator of the unconstrained estimate.
    """

    def as_rates(numbers: Floats) -> Floats:
        totals = np.maximum(numbers.sum(axis=(0, 2)), np.finfo(float).tiny)
        return np.asarray(numbers / totals[:, None] * distribution.exits[:, None])

    stack = as_rates(counts * family.allowed)
    stack[0] = distribution.moves + (as_rates(counts) * ~family.allowed).sum(axis=0)
    return stack
