"""Matching a record to a family, and choosing the likelihood for its form."""

import math
from dataclasses import replace

import numpy as np

from streamfit.events.marks import UNSEEN
from streamfit.events.record import Events, bursts_of, is_in_sweeps
from streamfit.likelihood.base import Likelihood
from streamfit.likelihood.constrained import ConstrainedLikelihood
from streamfit.likelihood.counts.likelihood import CountLikelihood
from streamfit.likelihood.missed.lattice import MOST_SAMPLES
from streamfit.likelihood.missed.lattice_likelihood import LatticeLikelihood
from streamfit.likelihood.missed.likelihood import MissedEventLikelihood
from streamfit.likelihood.timed.erlang import ErlangLikelihood
from streamfit.likelihood.timed.likelihood import TimedLikelihood
from streamfit.model.erlang import ErlangFamily
from streamfit.model.family import Family
from streamfit.support.arrays import Flags, Floats
from streamfit.support.errors import InputError


def likelihood_of(family: Family, events: Events) -> Likelihood:
    """The likelihood of events that `align` has matched to the family."""
    sort = likelihood_class(family, events)
    if sort is ConstrainedLikelihood:
        return ConstrainedLikelihood(family, likelihood_of(family.whole, events))
    return sort(family, events)


def likelihood_class(family: Family, events: Events) -> type[Likelihood]:
    if isinstance(family, ErlangFamily):
        return ErlangLikelihood
    takes_lattice = _takes_lattice(family, events)
    if (events.dead_time or bursts_of(events)) and not takes_lattice:
        return MissedEventLikelihood
    if family.solution is not None:
        return ConstrainedLikelihood
    if events.form == "counts":
        return CountLikelihood
    return LatticeLikelihood if takes_lattice else TimedLikelihood


def _takes_lattice(family: Family, events: Events) -> bool:
    """The likelihood for missed events in continuous time needs two labels, whole dwells and a fine clock."""
    if not family.labels or bursts_of(events):
        return False
    is_coarse = events.dead_time < MOST_SAMPLES * events.resolution
    return is_in_sweeps(events) or (events.dead_time > 0 and (len(family.labels) > 2 or is_coarse))


def align(family: Family, events: Events) -> tuple[Events, Flags | None]:
    """The events with their marks renumbered to the family's labels.

    A gap that ends in a jump or a batch size that the family forbids becomes a break. The second result
    flags those gaps, and is None if there are none.
    """
    if events.marks is None or events.form == "counts":
        return events, None
    marks = events.marks
    if family.labels:
        known = [family.labels.index(label) if label in family.labels else UNSEEN for label in events.labels]
        marks = np.array([*known, UNSEEN], dtype=np.int32)[np.minimum(marks, len(known))]
        count = len(family.labels)
        allowed = np.zeros((count + 1, count + 1), dtype=np.bool_)
        allowed[family.classes[family.row], family.classes[family.column]] = True
        allowed[:count, :count] |= events.form == "samples"
        if events.dead_time and count > 2:  # a level between two others may have been missed
            allowed[:count, :count] |= ~np.eye(count, dtype=np.bool_)
        clipped = np.minimum(marks, count)
        possible = allowed[clipped[:-1], clipped[1:]] | (
            (events.marks[1:] == UNSEEN) & (clipped[:-1] < count)
        )
    else:
        sizes = np.append(family.allowed.any(axis=(1, 2)), False)
        possible = sizes[np.minimum(marks[1:], len(sizes) - 1)]
    forbidden = ~possible & events.observed
    if not forbidden.any():
        return replace(events, marks=marks, labels=family.labels), None
    gaps = np.where(forbidden, np.nan, events.gaps)
    return replace(events, gaps=gaps, marks=marks, labels=family.labels), forbidden


def first_impossible(likelihood: Likelihood, rates: Floats, start: Floats | None = None) -> int:
    """The first gap that has probability zero, in a record whose log-likelihood is -inf."""
    return int(np.isnan(likelihood.trace(rates, start).filters[:, 0]).argmax())


def with_impossible_gaps_as_breaks(
    family: Family, events: Events, rates: Floats, start: Floats | None
) -> Likelihood:
    """The likelihood of these events, with each gap that the family cannot produce taken as a break."""
    likelihood = likelihood_of(family, align(family, events)[0])
    while likelihood.steps and likelihood.evaluate(rates, start).loglik == -math.inf:
        gaps, first = likelihood.events.gaps.copy(), first_impossible(likelihood, rates, start)
        # If the first impossible gap is a break already, the model can produce none of the record.
        gaps[slice(None) if np.isnan(gaps[first]) else first] = np.nan
        likelihood = likelihood_of(family, replace(likelihood.events, gaps=gaps))
    return likelihood


def impossible_event(events: Events, gap: int) -> InputError:
    """The error that names the event at the end of this gap."""
    seconds = events.times[gap + 1]
    what = f"a gap of {events.gaps[gap]:g} s"
    if events.marks is not None and events.labels:
        before, after = (
            repr(events.labels[mark]) if mark != UNSEEN else "another state"
            for mark in events.marks[gap:][:2]
        )
        what = f"a jump from state {before} to {after} after {events.gaps[gap]:g} s"
    elif events.marks is not None:
        what = f"a {'count' if events.form == 'counts' else 'batch'} of {events.marks[gap + 1]}"
    return InputError(f"the model cannot produce event {gap + 2} (time {seconds:.9g}): {what}")
