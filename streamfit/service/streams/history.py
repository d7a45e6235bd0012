"""A stream's recent traffic, forecasts, advice and incidents: a few kilobytes, kept for the live page."""

import math
from typing import NamedTuple

import numpy as np

from streamfit.events.marks import UNSEEN
from streamfit.events.operations import joined
from streamfit.support.arrays import Document, Floats
from streamfit.tracking.capacity import ladder
from streamfit.tracking.capacity.adviser import Adviser
from streamfit.tracking.forecasts.forecaster import STATE, Forecaster
from streamfit.tracking.incidents.detector import IncidentDetector
from streamfit.tracking.learning.live_model import LiveModel
from streamfit.tracking.update import Update, component_of

# A point for every few pixels of a chart, and 8 kB for a stream.
MAX_POINTS = 180
# The seconds between points, in horizons. They widen as the history fills, until it spans an hour by default.
_FIRST_SPACING, _LAST_SPACING = 1 / 16, 2.0
_MAX_INCIDENTS = 20
# Traffic is worked out on request, so it can be finer than what is kept.
_TRAFFIC_POINTS = 360
# `total` counts the arrivals so far, and `observed` the seconds so far, less breaks.
_POINT = np.dtype(
    [(name, "f8") for name in ("time", "total", "observed")]
    + [(name, "f4") for name in ("0.1", "0.9", "0.99", "advice")]
)
# A step that was observed for less than this share of its length is drawn as a hole.
_LEAST_OBSERVED_SHARE = 0.5


def incident_of(update: Update) -> Document | None:
    """The update's incident, without building its document."""
    if detector := component_of(update, IncidentDetector):
        return detector.incident()
    return None


class History(NamedTuple):
    """Never changed, so any thread may read it."""

    started: float | None = None
    time: float = -math.inf
    latest: Update | None = None  # which the tracker holds anyway
    points: bytes = b""
    spacing: float = _FIRST_SPACING
    due: float = -math.inf
    incidents: tuple[Document, ...] = ()

    def after(self, update: Update) -> "History":
        if (model := component_of(update, LiveModel)) is None:
            return self
        # A new stream under the old name, or a clock that was set back, cannot share a time axis.
        past = self if update.started == self.started and update.time >= self.time else History()
        points, spacing, due = past.points, past.spacing, past.due
        if update.time >= due:
            horizon = float(model.learner.settings.horizon)
            if len(points) >= MAX_POINTS * _POINT.itemsize:
                points, spacing = _with_room(points, spacing, horizon)
            points, due = points + _point(update), update.time + spacing * horizon
        incidents = _with_incident(past.incidents, incident_of(update), update.time)
        return History(update.started, update.time, update, points, spacing, due, incidents)

    def describe(self) -> Document:
        """Series of rows that start with a time; docs/live-page.md lists them."""
        if self.latest is None or (model := component_of(self.latest, LiveModel)) is None:
            return {"traffic": [], "forecasts": [], "advice": [], "incidents": []}
        points = np.frombuffer(self.points, _POINT)
        points = np.append(points[points["time"] < self.time], np.frombuffer(_point(self.latest), _POINT))
        horizon = float(model.learner.settings.horizon)
        if (parts := model.learner.window.parts) and parts[-1].form == "counts":
            # A forecast is of the next interval: drawn sooner, it would lie on the count that it came from.
            horizon = float(np.fmax(horizon, parts[-1].gaps[-1]))
        totals = np.column_stack([points[name] for name in ("time", "total", "observed")])
        # The window has the finer traffic, and all there is after a restart.
        recent = totals[-1] - _recent_totals(model)
        totals = np.concatenate([totals[totals[:, 0] < recent[0, 0]], recent])
        return {
            "time": self.time,
            "horizon": horizon,
            "traffic": _traffic(totals, horizon),
            "forecasts": points[["time", "0.1", "0.9", "0.99"]][np.isfinite(points["0.9"])].tolist(),
            "advice": points[["time", "advice"]][points["advice"] > 0].tolist(),
            "incidents": list(self.incidents),
        }


def _point(update: Update) -> bytes:
    if (forecaster := component_of(update, Forecaster)) is None:
        return np.array((update.time, update.events, update.time, *[math.nan] * 4), _POINT).tobytes()
    state = np.frombuffer(forecaster.state, STATE)[0]
    quantiles, advice = forecaster.describe("outlook", {})["quantiles"], math.nan
    if adviser := component_of(update, Adviser):
        service_time = adviser.question.service_time
        total = adviser.queues.item(ladder.CAPACITY, ladder.ADVICE)
        advice = len(adviser.pool) / service_time if service_time and total else total
    band = (quantiles[level] for level in ("0.1", "0.9", "0.99"))
    return np.array((update.time, state["total"], state["time"], *band, advice), _POINT).tobytes()


def _with_room(points: bytes, spacing: float, horizon: float) -> tuple[bytes, float]:
    """Space the points more widely, or once they are wide enough, drop the oldest."""
    rows = np.frombuffer(points, _POINT)
    while len(rows) >= MAX_POINTS and spacing < _LAST_SPACING:
        spacing *= 2
        rows = rows[np.unique(rows["time"] // (spacing * horizon), return_index=True)[1]]
    return rows[1 - MAX_POINTS :].tobytes(), spacing


def _with_incident(past: tuple[Document, ...], now: Document | None, time: float) -> tuple[Document, ...]:
    if past and past[-1]["until"] is None:
        goes_on = now is not None and all(now[key] == past[-1][key] for key in ("kind", "since"))
        past = past[:-1] if goes_on else (*past[:-1], past[-1] | {"until": time})
    return (*past, now | {"until": None})[-_MAX_INCIDENTS:] if now else past


def _recent_totals(model: LiveModel) -> Floats:
    """Rows of the seconds, arrivals and observed seconds that remain until the update, oldest first.

    They come from the tracker's window, back to its last break, whose length is not kept.
    """
    if not (parts := [*model.learner.window.parts, *model.open_block]):
        return np.zeros((1, 3))
    events = joined(parts)
    gaps, sizes, seen = events.gaps, np.ones(len(events.gaps)), np.ones(len(events.gaps))
    if events.marks is not None and not events.labels:
        unseen = events.marks[1:] == UNSEEN
        if events.form == "counts":
            seen[unseen] = 0
        sizes = np.where(unseen, seen, events.marks[1:])
    first = np.flatnonzero(np.isnan(gaps)).max(initial=-1) + 1
    steps = np.column_stack([gaps, sizes, gaps * seen])[first:]
    back = np.concatenate([np.zeros((1, 3)), steps[::-1].cumsum(axis=0)])
    # Evenly in time, with the event on each side of a mark, so that a pause keeps its edges.
    after = np.searchsorted(back[:, 0], np.linspace(0, back[-1, 0], 4 * _TRAFFIC_POINTS))
    return np.asarray(back[np.unique(np.clip([after - 1, after], 0, len(back) - 1))[::-1]])


def _traffic(totals: Floats, horizon: float) -> list[list[float | None]]:
    """The mean rate over the horizon before each time, which is what a forecast is of; None in a hole."""
    # Totals start again when the outlook does, so only their steps count.
    steps = np.diff(totals, axis=0)
    is_known = (steps[:, 1] >= 0) & (steps[:, 2] >= _LEAST_OBSERVED_SHARE * steps[:, 0])
    arrivals, observed = (np.append(0, (steps[:, column] * is_known).cumsum()) for column in (1, 2))
    times = totals[:, 0]
    if (span := times[-1] - times[0]) <= 0:
        return []
    ends = np.linspace(times[0], times[-1], _TRAFFIC_POINTS + 1)[1:]
    # A record of a few horizons would be averaged flat, and a long one must not skip what lies between ends.
    length = max(min(horizon, span / 8), span / len(ends))
    came, seconds = (
        np.interp(ends, times, sums) - np.interp(ends - length, times, sums) for sums in (arrivals, observed)
    )
    rows = zip(ends.tolist(), came.tolist(), seconds.tolist(), strict=True)
    return [
        [end, count / seen if seen > 0 else None] for end, count, seen in rows if end - length >= times[0]
    ]
