"""The score by a forward recursion alone (Li, eq. 3.37 and 4.41).

It equals the forward-backward score, which the estimators use because that costs one pass for all rates
where this costs one matrix exponential for each rate and gap.
"""

import numpy as np

from streamfit.analysis.exponential import expm
from streamfit.events.record import Events
from streamfit.model.family import Family
from streamfit.support.arrays import Floats


def forward_score(family: Family, rates: Floats, events: Events, start: Floats) -> Floats:
    """The derivative in each rate of an unbroken record's log-likelihood, from the fixed filter `start`.

    `start` has one entry for each row of the generator, and marks are the family's classes or batch sizes.
    """
    order, same = len(start), family.classes[:, None] == family.classes
    # The matrices are linear in the rates, so a unit vector of rates gives each one's derivative.
    stacks = np.array([family.spread(vector) for vector in (rates, *np.eye(len(rates)))])
    silent = stacks[:, 0] * same - np.eye(order) * stacks.sum(axis=(1, 3))[:, :, None]
    doubled = np.tile(np.kron(np.eye(2), silent[0]), (len(rates), 1, 1))
    doubled[:, :order, order:] = silent[1:]
    marks = np.ones(len(events.gaps) + 1, dtype=np.int32) if events.marks is None else events.marks

    forward, derivative = start, np.zeros((len(rates), order))
    for gap, mark in zip(events.gaps, marks[1:], strict=True):
        visible = stacks[:, 0] * ~same * (family.classes == mark) if family.labels else stacks[:, mark]
        exponentials = expm(doubled * gap)
        decay = exponentials[0, :order, :order]
        density = decay @ visible[0]
        density_derivative = exponentials[:, :order, order:] @ visible[0] + decay @ visible[1:]  # eq. 4.43
        scale = (forward @ density).sum()
        derivative = (derivative @ density + forward @ density_derivative) / scale
        forward = forward @ density / scale
    return np.asarray(derivative.sum(axis=1))
