"""What /v1/forecast says."""

from typing import NamedTuple

import numpy as np

from streamfit.service.streams.health import judge
from streamfit.service.streams.status import Status
from streamfit.service.streams.table import Streams
from streamfit.support.arrays import Document
from streamfit.tracking.forecasts.calendar import Calendar
from streamfit.tracking.forecasts.forecast import Forecast, forecast_of
from streamfit.tracking.forecasts.seasons import WEEK
from streamfit.tracking.update import component_of, components_of, section_of


class Question(NamedTuple):
    stream: str
    ahead: float
    step: float


def from_latest_event(streams: Streams, question: Question) -> Forecast | None:
    """Only the worker may call it. None if the stream's tracker is in use, or gone."""
    name, ahead, step = question
    if name not in streams or streams[name].backlog.is_busy:
        return None
    return streams.tracker(name).forecast(ahead, step)


def forecast_document(status: Status, question: Question, forecast: Forecast | None, now: float) -> Document:
    """Without a forecast, one is made from the latest update, which any thread may read."""
    latest = status.latest
    forecast = forecast or forecast_of(components_of(latest) if latest else {}, question.ahead, question.step)
    verdict = judge(status, {"outlook": latest and section_of(latest, "outlook")}, now)
    past: Document = {"times": [], "rate": []}
    if latest and (calendar := component_of(latest, Calendar)):
        rates = calendar.past.rates[-WEEK:]  # JSON has null for an hour that was not observed
        past = {"times": calendar.past.end / 1e9 + 3600.0 * np.arange(-len(rates), 0), "rate": rates}
    return {
        "stream": status.stream,
        "health": verdict.health,
        "health_reason": verdict.reason,
        "seconds_since_event": verdict.seconds_since_event,
        "seconds_behind": verdict.seconds_behind,
        **forecast.to_document(),
        "past": past,
    }
