"""A quick look at whether `kind = "auto"` would predict clearly better than the model that was asked for."""

import math

import numpy as np

from streamfit.estimation.shapes.clock_grid import off_grid
from streamfit.estimation.shapes.erlang import first_branches, fit_branches
from streamfit.events.record import Events
from streamfit.likelihood.choice import likelihood_of
from streamfit.model.family import Family
from streamfit.model.identification import identification
from streamfit.support.arrays import Floats
from streamfit.support.limits import MAX_PHASES

# The look fits this many branches in this many passes, to at least this many gaps and at most this many.
_BRANCHES, _PASSES, _FEWEST_GAPS, MOST_GAPS = 4, 6, 500, 2000
# Clearly better, in log-likelihood a gap.
_CLEAR_GAIN = 0.05
# A model whose gaps pass Kolmogorov and Smirnov's test at about the 5% level is spared the look.
_KS_LIMIT = 1.36


def suggestion_for(
    family: Family, rates: Floats, events: Events, ks_distance: float | None, tested: int
) -> str | None:
    """`events` are a sample of those on `tested` of which the model has this `ks_distance`."""
    is_plain = events.marks is None and np.count_nonzero(events.gaps > 0) >= _FEWEST_GAPS
    if not is_plain or ks_distance is None or ks_distance * math.sqrt(tested) < _KS_LIMIT:
        return None
    events = off_grid(events, 0)
    start = first_branches(events, _BRANCHES, MAX_PHASES)
    other, fitted, _ = fit_branches(events, *start, MAX_PHASES, _PASSES, 0.0)
    own, better = (
        likelihood_of(each, events).evaluate(at).loglik for each, at in ((family, rates), (other, fitted))
    )
    # Akaike's correction, since only the other model was fitted to these very gaps.
    gain = (better - identification(other).parameters - own) / len(events)
    if not _CLEAR_GAIN < gain < math.inf:
        return None
    return f"--kind auto would predict the gaps clearly better, by about {gain:.1g} in log-likelihood a gap"
