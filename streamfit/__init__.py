"""Hidden continuous-time Markov models of event streams, fitted in batch or kept current live."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamfit.analysis.simulation import simulate
    from streamfit.batch import decode, fit, score
    from streamfit.events.record import Events
    from streamfit.experiment import Experiment
    from streamfit.formats.experiments import read_experiment
    from streamfit.formats.files import read_events
    from streamfit.formats.models import read_model
    from streamfit.model.chain import Model
    from streamfit.results import Decoding, FitResult, ScoreResult
    from streamfit.service.clients.subscriber import subscribe
    from streamfit.service.clients.watcher import watch
    from streamfit.support.errors import InputError
    from streamfit.tracking.forecasts.forecast import Forecast
    from streamfit.tracking.settings import TrackerSettings
    from streamfit.tracking.tracker import Tracker
    from streamfit.tracking.update import Update

__all__ = [
    "Decoding",
    "Events",
    "Experiment",
    "FitResult",
    "Forecast",
    "InputError",
    "Model",
    "ScoreResult",
    "Tracker",
    "TrackerSettings",
    "Update",
    "decode",
    "fit",
    "read_events",
    "read_experiment",
    "read_model",
    "score",
    "simulate",
    "subscribe",
    "watch",
]

# Names load on first use, so that `--help` does not wait for numba and the core never loads aiohttp.
_HOMES = {
    "Decoding": "results",
    "Events": "events.record",
    "Experiment": "experiment",
    "FitResult": "results",
    "Forecast": "tracking.forecasts.forecast",
    "InputError": "support.errors",
    "Model": "model.chain",
    "ScoreResult": "results",
    "Tracker": "tracking.tracker",
    "TrackerSettings": "tracking.settings",
    "Update": "tracking.update",
    "decode": "batch",
    "fit": "batch",
    "read_events": "formats.files",
    "read_experiment": "formats.experiments",
    "read_model": "formats.models",
    "score": "batch",
    "simulate": "analysis.simulation",
    "subscribe": "service.clients.subscriber",
    "watch": "service.clients.watcher",
}


def __dir__() -> list[str]:
    return list(__all__)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'streamfit' has no attribute {name!r}")
    return getattr(import_module(f"streamfit.{_HOMES[name]}"), name)
