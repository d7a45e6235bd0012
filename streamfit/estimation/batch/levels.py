"""The event rates that large counts point at.

A count of a million fixes its rate to a thousandth. So the likelihood has a narrow peak wherever an event
rate meets a level at which many intervals lie, and EM finds one only from close by.
"""

import numpy as np

from streamfit.events.operations import informative
from streamfit.events.record import Events
from streamfit.likelihood.counts.likelihood import MOST_FITTED_EXACTLY
from streamfit.support.arrays import Floats

# In Poisson standard deviations: a level's radius, and that of the background that it must stand out from.
_LEVEL_RADIUS, _BACKGROUND_RADIUS = 2.0, 20.0


def likely_levels(events: Events, phases: int) -> list[Floats]:
    """Sets of event rates, each in rising order. There are none unless the record is of large counts."""
    if events.form != "counts" or events.marks is None or phases < 2:
        return []
    timed = informative(events) & (events.gaps > 0)
    counts, lengths = events.marks[1:][timed], events.gaps[timed]
    if counts.max(initial=0) <= MOST_FITTED_EXACTLY:
        return []
    usual = np.median(lengths)
    rates = np.sort(np.maximum(counts, 0.01) / lengths)
    places = 2 * np.sqrt(rates * usual)  # on this scale a Poisson count's deviation is 1
    near, around = (
        np.searchsorted(places, places + radius) - np.searchsorted(places, places - radius)
        for radius in (_LEVEL_RADIUS, _BACKGROUND_RADIUS)
    )
    background = (around - near) * _LEVEL_RADIUS / (_BACKGROUND_RADIUS - _LEVEL_RADIUS)
    prominence, peaks = (near - background) / np.sqrt(background + 1), []
    for _ in range(phases):
        distance = abs(places - places[prominence.argmax()])
        peaks.append(rates[distance <= _LEVEL_RADIUS].mean())
        prominence[distance <= 2 * _LEVEL_RADIUS] = -np.inf
    # With frequent switching, few intervals lie at a level, and the outer levels are the extremes.
    inner = [
        peak for peak in peaks if min(abs(places[[0, -1]] - 2 * np.sqrt(peak * usual))) > _BACKGROUND_RADIUS
    ]
    inner += np.linspace(rates[0], rates[-1], phases)[1:-1].tolist()
    return [np.sort(peaks), np.sort([rates[0], rates[-1], *inner[: phases - 2]])]
