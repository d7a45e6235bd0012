"""Checking the model's rate against the plain count, for a while after events went missing.

What a fault leaves in the window can become a phase of its own. The model then predicts the present well, so
no alarm comes, but its mean rate stays wrong.
"""

from typing import NamedTuple

import numpy as np

from streamfit.analysis.moments import mean_and_current_rate
from streamfit.events.arrivals import all_arrivals
from streamfit.events.record import Events
from streamfit.model.chain import Model

# The check is of this many blocks. It comes after every other block, for this many after the last fault.
CHECKED_BLOCKS, _WATCHED_BLOCKS = 3, 40
# It cuts them into this many parts, whose counts must vary no more than Poisson's do 98 times in 100.
_PARTS, _STEADY_CHI_SQUARE = 6, 13.4
# The model is wrong if it is off by this share, and by this many deviations of the count.
_WRONG_SHARE, _DEVIATIONS = 0.12, 3.5


class Recovery(NamedTuple):
    """Positions in the stream, in gaps."""

    due: int = 0  # zero while no fault is recent
    until: int = 0

    @classmethod
    def after_fault(cls, position: int, block: int) -> "Recovery":
        return cls(position + CHECKED_BLOCKS * block, position + _WATCHED_BLOCKS * block)

    def after_check(self, position: int, block: int) -> "Recovery":
        return self._replace(due=position + 2 * block) if position < self.until else Recovery()


def has_wrong_rate(model: Model, recent: Events) -> bool:
    """Whether these gaps are steady, at a rate that is not the model's."""
    arrivals = all_arrivals(recent)
    if len(arrivals) < _PARTS or arrivals.min() < 0:
        return False
    firsts = np.arange(_PARTS) * len(arrivals) // _PARTS
    counts, seconds = np.add.reduceat(arrivals, firsts), np.add.reduceat(recent.gaps, firsts)
    if not (total := counts.sum()) or not seconds.all():
        return False
    expected = seconds * total / seconds.sum()
    error = abs(mean_and_current_rate(model, model.stationary)["rate"] * seconds.sum() / total - 1)
    is_steady = ((counts - expected) ** 2 / expected).sum() < _STEADY_CHI_SQUARE
    return bool(is_steady and error > max(_WRONG_SHARE, _DEVIATIONS / np.sqrt(total)))
