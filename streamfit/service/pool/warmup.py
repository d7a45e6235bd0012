"""Compiling or loading the kernels at the start, so that the first real events do not wait for them."""

from collections.abc import Iterable

import numpy as np

from streamfit.analysis.simulation import simulate
from streamfit.events.operations import stamps_of
from streamfit.events.stamps import Stamps
from streamfit.formats.wire.parser import WireParser
from streamfit.model.kinds import KINDS
from streamfit.tracking.core import TrackerCore
from streamfit.tracking.settings import TrackerSettings

# Enough for a bootstrap and a step.
_EVENTS = 300
# Enough for refits, forecasts and a change. A light stream must never wait for their kernels.
_LONG_EVENTS = 20_000
# A refit of more phases is slow anyway, and would delay the start.
_MAX_LIGHT_PHASES = 4


def warm_up(profiles: Iterable[TrackerSettings]) -> None:
    WireParser().feed(b"1 a b\n")
    for settings in profiles:
        tracker, stamps = TrackerCore(settings), _made_up_stream(settings)
        for update in [*tracker.feed(stamps[:200]), *tracker.feed(stamps[200:]), *tracker.flush()][-1:]:
            update.to_document()
        if isinstance(settings.phases, int) and settings.phases <= _MAX_LIGHT_PHASES and stamps.marks is None:
            for update in TrackerCore(settings).feed(_eventful_stream())[-1:]:
                update.to_document()


def _eventful_stream() -> Stamps:
    """Bursts, then a surge, with some events out of order."""
    random = np.random.default_rng(0)
    scales = np.resize(np.repeat([1e-2, 1e-3], 50), _LONG_EVENTS)
    scales[-_LONG_EVENTS // 4 :] /= 10
    times = random.exponential(scales).cumsum()
    times[1000::1000] = times[997:-3:1000] + 1e-6
    return Stamps.from_arrays(times)


def _made_up_stream(settings: TrackerSettings) -> Stamps:
    if settings.init is not None:
        return stamps_of(simulate(settings.init, _EVENTS))
    times = np.random.default_rng(0).exponential(1e-3, _EVENTS).cumsum()
    if isinstance(settings.phases, dict):
        return Stamps.from_arrays(times, np.resize(list(settings.phases), _EVENTS))
    has_states = (settings.kind in KINDS and KINDS[settings.kind].has_states) or settings.dead_time
    return Stamps.from_arrays(times, np.resize(["0", "1"], _EVENTS) if has_states else None)
