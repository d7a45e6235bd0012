"""Whether a channel's dwells change over the record by more than the model accounts for."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from streamfit.events.record import Events
from streamfit.support.arrays import Floats
from streamfit.support.durations import format_duration

# Tenths are compared by the scatter of batches within them, which allows for dwells that come in bursts.
_PARTS, _BATCHES, _FEWEST_IN_BATCH = 10, 5, 5
_FALSE_ALARMS = 1e-4


class Drift(NamedTuple):
    label: str
    parts: tuple[int, ...]  # the two tenths that differ most, from 1
    means: tuple[float, ...]

    def sentence(self) -> str:
        before, after = map(format_duration, self.means)
        return (
            f"The record is unsteady: the mean dwell in “{self.label}” goes from {before} in part "
            f"{self.parts[0]} of {_PARTS} to {after} in part {self.parts[1]}."
        )


def drifts(record: Events, labels: tuple[str, ...], residuals: Floats) -> list[Drift]:
    """The test is of the residuals, so slow modes that the model has are no drift."""
    found = []
    for index, label in enumerate(labels if record.form == "times" else ()):
        assert record.marks is not None
        chosen = record.observed & (record.marks[:-1] == index) & ~np.isnan(residuals)
        if chosen.sum() < _PARTS * _BATCHES * _FEWEST_IN_BATCH:
            continue
        batches = _means(residuals[chosen], _PARTS * _BATCHES).reshape(_PARTS, _BATCHES)
        between, within = _BATCHES * batches.mean(axis=1).var(ddof=1), batches.var(axis=1, ddof=1).mean()
        means = _means(record.gaps[chosen], _PARTS)
        if (
            within
            and means.all()
            and fdtrc(_PARTS - 1, batches.size - _PARTS, between / within) < _FALSE_ALARMS
        ):
            parts = np.sort([means.argmin(), means.argmax()])
            found.append(Drift(label, tuple((parts + 1).tolist()), tuple(means[parts].tolist())))
    return found


def _means(values: Floats, parts: int) -> Floats:
    return np.array([part.mean() for part in np.array_split(values, parts)])
