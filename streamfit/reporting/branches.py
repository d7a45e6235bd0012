"""A MAP whose gaps each pass through one branch of stages, told by branch instead of by state."""

from typing import NamedTuple

import numpy as np

from streamfit.analysis.moments import after_events
from streamfit.likelihood.timed.branches import branches_of
from streamfit.model.chain import Model, chain_of
from streamfit.model.family import Family
from streamfit.support.durations import format_duration

# A model with no more states than this is readable as it is.
_MOST_STATES_LISTED = 4
HEADINGS = ("branch", "states", "mean gap", "share of gaps", "likeliest next")
EXPLANATION = "Each gap passes through the states of one branch; the more it has, the more regular its gaps."


class Branch(NamedTuple):
    states: list[int]
    mean_gap: float
    share: float  # of all gaps
    following: list[float]  # the chance of each branch after it


def branches_in(model: Model) -> list[Branch]:
    """Empty unless the model is a large one of this shape."""
    if len(model.generator) <= _MOST_STATES_LISTED:
        return []
    if (found := branches_of(Family(model))) is None:
        return []
    chain, shares, firsts = chain_of(model), after_events(model), found[:, 1]
    stays, branches = -1 / chain.silent.diagonal(), []
    for count, *stages in found.tolist():
        states = stages[:count]
        following = chain.visible[states[-1], firsts] * stays[states[-1]]
        branches.append(
            Branch(states, float(stays[states].sum()), shares.item(states[0]), following.tolist())
        )
    return branches


def branch_rows(branches: list[Branch]) -> list[tuple[str, ...]]:
    """The cells under `HEADINGS`."""
    rows: list[tuple[str, ...]] = []
    for number, (states, mean_gap, share, following) in enumerate(branches):
        is_run = len(states) > 1 and states == list(range(states[0], states[-1] + 1))
        listed = f"{states[0]}-{states[-1]}" if is_run else ", ".join(map(str, states))
        likeliest = f"{np.argmax(following)} ({max(following):.0%})"
        rows.append((str(number), listed, format_duration(mean_gap), f"{share:.1%}", likeliest))
    return rows
