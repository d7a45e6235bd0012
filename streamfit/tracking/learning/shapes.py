"""With `kind = "auto"`: when a stream's kind and size of model are chosen again, and the fit that follows."""

import math
from typing import NamedTuple

import numpy as np

from streamfit.estimation.shapes.clock_grid import off_grid
from streamfit.estimation.shapes.erlang import fit_branches
from streamfit.estimation.shapes.selection import LIVE, choose_shape
from streamfit.events.record import Events
from streamfit.likelihood.choice import likelihood_of
from streamfit.model.erlang import ErlangFamily
from streamfit.model.family import Family
from streamfit.support.arrays import Floats
from streamfit.tracking.learning.refit import Candidate, fit_window
from streamfit.tracking.settings import TrackerSettings, most_phases

# The shape is chosen again each time the gaps have grown by this factor, until they fill the window.
_GROWTH, _WINDOWS_APART = 4, 4
# Passes over all the gaps, after the choice has been made on a part of them.
_FINAL_PASSES = 3


class ShapeSchedule(NamedTuple):
    """Positions, in gaps. They ignore regimes, since traffic that never settles has only short ones."""

    since: int = 0  # nothing earlier may count
    chosen_at: int = 0
    due: int = 0  # zero for never

    def after_choice(self, position: int, settings: TrackerSettings) -> "ShapeSchedule":
        if (length := position - self.since) < settings.window:
            return self._replace(chosen_at=position, due=self.since + min(_GROWTH * length, settings.window))
        return self._replace(chosen_at=position, due=settings.refit_every and position + settings.refit_every)

    def after_change(self, began: int, window: int) -> "ShapeSchedule":
        """The choice is due once the new regime fills the window, but it costs too much to make for each."""
        due = max(began + window, self.chosen_at + _WINDOWS_APART * window)
        return self._replace(due=min(self.due or due, due)) if self.chosen_at else self

    def gaps_left(self, position: int) -> float:
        return self.due - position if self.due else math.inf


def best_shape(
    events: Events, family: Family, rates: Floats, settings: TrackerSettings, fits: int
) -> tuple[Family, Candidate] | None:
    """The best model of these events, unless it is of this same family, which has refits of its own."""
    most = most_phases(settings)
    (chosen, fitted, _), _ = choose_shape(events, most, settings.seed + fits, LIVE, (family, rates))
    if isinstance(chosen, ErlangFamily):
        chosen, fitted, _ = fit_branches(
            off_grid(events, settings.seed), chosen, fitted, most, _FINAL_PASSES, LIVE.tolerance
        )
        # With no information matrix the steps are EM's, which suit branches that the gaps tell well apart.
        return chosen, Candidate(fitted, likelihood_of(chosen, events).evaluate(fitted), np.empty((0, 0)))
    if chosen.pattern == family.pattern:
        return None
    candidate = fit_window(likelihood_of(chosen, events), [fitted], (settings.seed, fits))
    return candidate and (chosen, candidate)
