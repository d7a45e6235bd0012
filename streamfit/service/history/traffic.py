"""A stream's traffic over time. Totals are rows of a time, the arrivals so far and the seconds observed."""

import math

import numpy as np

from streamfit.events.marks import UNSEEN
from streamfit.events.operations import joined
from streamfit.events.record import Events
from streamfit.support.arrays import Document, Floats
from streamfit.tracking.learning.live_model import LiveModel

# Traffic is worked out on request, so it can be finer than what is kept.
_TRAFFIC_POINTS = 360
# What was observed for less than this share of its length is drawn as a hole.
_LEAST_OBSERVED_SHARE = 0.5
# The detector dates an incident to a block of 100 events, so it began no more than this many earlier.
_EVENTS_BEFORE_INCIDENT = 200
_LEAST_SIZE = 1e-3  # of a drop, so that a total stop has a logarithm


def last_gaps(model: LiveModel, count: int) -> Events | None:
    """At least the latest `count` gaps, if the tracker has that many."""
    window = model.learner.window
    parts = [*([window.last(count)] if window.parts else []), *model.open_block]
    return joined(parts) if parts else None


def arrivals_and_seconds(model: LiveModel, gaps: int, elapsed: float) -> tuple[float, float]:
    """Of the latest `gaps` observed gaps, which took this long with any breaks."""
    if gaps <= 0 or (events := last_gaps(model, 2 * gaps)) is None:
        return 0.0, 0.0
    steps = _steps(events)[events.observed][-gaps:]
    if len(steps) == gaps:
        return steps[:, 1].sum(), steps[:, 2].sum()
    return (gaps * steps[:, 1].mean(), elapsed) if len(steps) else (0.0, 0.0)


def with_window(totals: Floats, model: LiveModel) -> Floats:
    """Totals that end at this model's update, in the finer detail of its window.

    That reaches back to the last break, whose length is not kept.
    """
    if (events := last_gaps(model, model.learner.window.held)) is None:
        return totals
    steps = _steps(events)[np.flatnonzero(np.isnan(events.gaps)).max(initial=-1) + 1 :]
    back = np.concatenate([np.zeros((1, 3)), steps[::-1].cumsum(axis=0)])
    # Evenly in time, with the event on each side of a mark, so that a pause keeps its edges.
    after = np.searchsorted(back[:, 0], np.linspace(0, back[-1, 0], 4 * _TRAFFIC_POINTS))
    recent = totals[-1] - back[np.unique(np.clip([after - 1, after], 0, len(back) - 1))[::-1]]
    return np.concatenate([totals[totals[:, 0] < recent[0, 0]], recent])


def mean_rates(totals: Floats, horizon: float) -> list[list[float | None]]:
    """The mean rate over the horizon before each time, which is what a forecast is of; None in a hole."""
    times, arrivals, observed = _known(totals)
    if (span := times[-1] - times[0]) <= 0:
        return []
    # Evenly in time, and evenly in observed time, so that a long hole leaves detail on both sides.
    evenly = np.linspace(0, 1, _TRAFFIC_POINTS + 1)[1:]
    ends, seen = times[0] + span * evenly, observed[-1] or span
    if seen < _LEAST_OBSERVED_SHARE * span:
        ends = np.union1d(ends, np.interp(observed[-1] * evenly, observed, times))
    # A record of a few horizons would be averaged flat, and a long one must not skip what lies between ends.
    length = max(min(horizon, seen / 8), seen / _TRAFFIC_POINTS)
    came, seconds = (
        np.interp(ends, times, sums) - np.interp(ends - length, times, sums) for sums in (arrivals, observed)
    )
    # At the edge of a hole, one event in a sliver of time would be a spike.
    return [
        [end, count / time if time >= _LEAST_OBSERVED_SHARE * length else None]
        for end, count, time in zip(ends.tolist(), came.tolist(), seconds.tolist(), strict=True)
        if end - length >= times[0]
    ]


def measured(incident: Document, totals: Floats, earliest: float) -> Document:
    """A surge or drop that is over, with the start, end and size that best explain the traffic.

    The detector needs up to 1,200 events to see an end, and by then its size is back near 1.
    """
    usual, size = incident["usual_rate"], incident["size"]
    if incident["kind"] == "pattern" or usual <= 0:
        return incident
    times, arrivals, observed = _known(totals)
    earliest = max(earliest, incident["since"] - _EVENTS_BEFORE_INCIDENT / usual)
    first = max(int(np.searchsorted(times, earliest, "right")) - 1, 0)
    times, arrivals, expected = times[first:], arrivals[first:], usual * observed[first:]
    for _ in range(2):
        # The log-likelihood of this size against the usual rate rises over the incident and falls elsewhere.
        evidence = arrivals * math.log(max(size, _LEAST_SIZE)) - (size - 1) * expected
        end = int(np.argmax(evidence - np.minimum.accumulate(evidence)))
        start = int(np.argmin(evidence[: end + 1]))
        if expected[end] <= expected[start]:
            break
        size = float((arrivals[end] - arrivals[start]) / (expected[end] - expected[start]))
        incident = incident | {"since": float(times[start]), "until": float(times[end]), "size": size}
    return incident


def _steps(events: Events) -> Floats:
    """Each gap's length, arrivals and observed seconds."""
    gaps, sizes, seen = events.gaps, np.ones(len(events.gaps)), np.ones(len(events.gaps))
    if events.marks is not None and not events.labels:
        unseen = events.marks[1:] == UNSEEN
        if events.form == "counts":
            seen[unseen] = 0
        sizes = np.where(unseen, seen, events.marks[1:])
    return np.column_stack([gaps, sizes, gaps * seen])


def _known(totals: Floats) -> tuple[Floats, Floats, Floats]:
    """The columns, without the steps that were mostly unobserved."""
    steps = np.diff(totals, axis=0)
    is_known = (steps[:, 1] >= 0) & (steps[:, 2] >= _LEAST_OBSERVED_SHARE * steps[:, 0])
    arrivals, observed = (np.append(0, (steps[:, column] * is_known).cumsum()) for column in (1, 2))
    return totals[:, 0], arrivals, observed
