"""A stream's recent traffic, forecasts, advice and incidents: a few kilobytes, kept for the live page."""

import math
from typing import NamedTuple

import numpy as np

from streamfit.events.stamps import NANOSECONDS, Stamps
from streamfit.service.history import traffic
from streamfit.support.arrays import Document, Floats
from streamfit.tracking.incidents.detector import IncidentDetector
from streamfit.tracking.learning.live_model import LiveModel
from streamfit.tracking.update import Update, component_of, section_of

# A point for every few pixels of a chart, and 8 kB for a stream.
MAX_POINTS = 180
# The seconds between points, in horizons. They widen as the history fills, until it spans an hour by default.
_FIRST_SPACING, _LAST_SPACING = 1 / 16, 2.0
_MAX_INCIDENTS = 20
_LEVELS = ("0.1", "0.9", "0.99")
# `total` counts the arrivals so far, and `observed` the seconds so far, less breaks. It is a stored format.
POINT = np.dtype(
    [(name, "<f8") for name in ("time", "total", "observed")]
    + [(name, "<f4") for name in (*_LEVELS, "advice")]
)


def incident_of(update: Update) -> Document | None:
    """The update's incident, without building its document."""
    if detector := component_of(update, IncidentDetector):
        return detector.incident()
    return None


class History(NamedTuple):
    """Never changed, so any thread may read it."""

    latest: Update | None = None  # which the tracker holds anyway
    points: bytes = b""  # before the first update, one for each event
    events: int = 0  # of the update that gave the last point
    spacing: float = _FIRST_SPACING
    incidents: tuple[Document, ...] = ()

    def after_delivery(self, stamps: Stamps) -> "History":
        """Until there is an update, single events are drawn as they came."""
        room = MAX_POINTS - len(self.points) // POINT.itemsize
        if self.latest or room <= 0 or not (stamps.marks is None or stamps.field == "state"):
            return self
        times = np.append(np.frombuffer(self.points, POINT)["time"], stamps.times[:room] / NANOSECONDS)
        points = np.full(len(times), math.nan, POINT)
        points["time"] = points["observed"] = np.sort(times)
        points["total"] = np.arange(len(times))
        return self._replace(points=points.tobytes())

    def after(self, update: Update) -> "History":
        if (model := component_of(update, LiveModel)) is None:
            return self
        past, before, horizon = self, self.latest, float(model.learner.settings.horizon)
        # A new stream under the old name, or a clock that was set back, cannot share a time axis.
        if before is None or update.started != before.started or update.time < before.time:
            past = History()
        elif update.time - before.time > self.spacing * horizon and before.events > self.events:
            past = self._with_point(before, horizon)  # so that a pause keeps its edge
        if not past.points or update.time >= past._last_point()[0] + past.spacing * horizon:
            past = past._with_point(update, horizon)
        return past._replace(latest=update)._with_incident(update, model)

    def describe(self) -> Document:
        """Series of rows that start with a time; docs/live-page.md lists them."""
        if (latest := self.latest) is None or (model := component_of(latest, LiveModel)) is None:
            early = _totals(np.frombuffer(self.points, POINT))
            rates = traffic.mean_rates(early, math.inf) if len(early) else []
            end = {"time": early[-1, 0]} if rates else {}
            return {**end, "traffic": rates, "forecasts": [], "advice": [], "incidents": []}
        points, horizon = self._points_until(latest), float(model.learner.settings.horizon)
        learned = "events"
        if (last := traffic.last_gaps(model, 1)) is not None and last.form == "counts":
            # A forecast is of the next interval: drawn sooner, it would lie on the count that it came from.
            horizon, learned = float(np.fmax(horizon, last.gaps[-1])), "intervals"
        elif last is not None and last.marks is not None:
            learned = "changes of state" if last.labels else "batches"
        return {
            "time": latest.time,
            "horizon": horizon,
            "unit": learned,
            "traffic": traffic.mean_rates(traffic.with_window(_totals(points), model), horizon),
            "forecasts": points[["time", *_LEVELS]][np.isfinite(points["0.9"])].tolist(),
            "advice": points[["time", "advice"]][points["advice"] > 0].tolist(),
            "incidents": list(self.incidents),
        }

    def _last_point(self) -> list[float]:
        """Its time, total and observed seconds."""
        return list(np.frombuffer(self.points[-POINT.itemsize :], "<f8", 3).tolist())

    def _point(self, update: Update) -> bytes:
        total = observed = 0.0
        if self.points and (model := component_of(update, LiveModel)):
            time, total, observed = self._last_point()
            step = traffic.arrivals_and_seconds(model, update.events - self.events, update.time - time)
            total, observed = total + step[0], observed + step[1]
        quantiles = (section_of(update, "outlook") or {}).get("quantiles", {})
        advice = section_of(update, "headline").get("capacity") or {}
        # Where the number of servers is given, `service_rate` is that of each.
        servers = 1 if "model_servers" in advice else advice.get("servers") or 1
        figures = *(quantiles.get(level) for level in _LEVELS), (advice.get("service_rate") or 0) * servers
        return np.array((update.time, total, observed, *figures), POINT).tobytes()

    def _points_until(self, update: Update) -> np.ndarray:
        return np.frombuffer(
            self.points + (self._point(update) if update.events > self.events else b""), POINT
        )

    def _with_point(self, update: Update, horizon: float) -> "History":
        """When full, space the points more widely, or once they are wide enough, drop the oldest."""
        rows, spacing = np.frombuffer(self.points, POINT), self.spacing
        while len(rows) >= MAX_POINTS and spacing < _LAST_SPACING:
            spacing *= 2
            slots = rows["time"] // (spacing * horizon)
            # The first of each slot, and the last before a pause.
            rows = rows[(np.diff(slots, prepend=-math.inf) > 0) | (np.diff(slots, append=math.inf) > 1)]
        points = rows[1 - MAX_POINTS :].tobytes() + self._point(update)
        return self._replace(points=points, events=update.events, spacing=spacing)

    def _with_incident(self, update: Update, model: LiveModel) -> "History":
        """An incident that lasts has the most extreme size that it has had."""
        past, now = self.incidents, incident_of(update)
        if past and (last := past[-1])["until"] is None:
            past = past[:-1]
            if now and all(now[key] == last[key] for key in ("kind", "since")):
                now["size"] = (max if last["size"] > 1 else min)(now["size"], last["size"])
            else:
                totals = traffic.with_window(_totals(self._points_until(update)), model)
                earliest = past[-1]["until"] if past else -math.inf
                past = (*past, traffic.measured(last | {"until": update.time}, totals, earliest))
        return self._replace(incidents=(*past, now | {"until": None})[-_MAX_INCIDENTS:] if now else past)


def _totals(points: np.ndarray) -> Floats:
    return np.column_stack([points[name] for name in ("time", "total", "observed")])
