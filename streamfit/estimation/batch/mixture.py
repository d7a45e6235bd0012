"""The hidden-Markov form of Breuer's simpler estimator (§5), with exponential gaps in each regime."""

import numpy as np

from streamfit.estimation.batch.phase_type import PhaseType
from streamfit.estimation.batch.simple import check_arrivals, estimate_from_gaps, gap_distribution
from streamfit.events.record import Events
from streamfit.model.family import Family
from streamfit.support.arrays import Floats


def mixture_estimate(family: Family, events: Events, start: Floats) -> tuple[Floats, int, bool]:
    """The family's rates, the iterations of the mixture's EM, and whether it converged.

    A mixture of exponentials is a phase-type distribution with no moves between phases. The simple
    estimator's steps then become §5.1 to §5.3, and give D1[i, j] as regime i's rate times the empirical
    transition probability p[i, j].
    """
    check_arrivals("mixture", family, events)
    distribution = gap_distribution(family, start)
    phases = len(distribution.entry)
    mean_waits = np.linalg.solve(-distribution.generator, np.ones(phases))
    # A component that starts with no weight would never gain any.
    weights = (distribution.entry + 1 / phases) / 2
    return estimate_from_gaps(family, events, PhaseType(weights, np.zeros((phases, phases)), 1 / mean_waits))
