"""The public tracker."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamfit.events.arguments import refuse_gaps
from streamfit.events.operations import stamps_of
from streamfit.events.record import Events, has_own_clock
from streamfit.events.stamps import Stamps
from streamfit.events.work import work_vector
from streamfit.support.arrays import Floats
from streamfit.support.checks import real_number
from streamfit.support.errors import InputError
from streamfit.tracking.core import TrackerCore
from streamfit.tracking.forecasts.forecast import Forecast
from streamfit.tracking.settings import TrackerSettings, warn_of_unused_phases
from streamfit.tracking.update import Update


class Tracker:
    """Keeps one stream's model current: EM for the first model, then Li's recursion with refits.

    >>> from streamfit import Model, simulate
    >>> events = simulate(Model.mmpp([[-10, 10], [1, -1]], [100, 10]), 5001, seed=1)
    >>> Tracker(phases=2).update(events)[0].reason
    'bootstrap'

    Args:
        settings: The stream's settings; the defaults if None.
        stream: The name that its updates carry.
        **fields: Fields of `TrackerSettings`, which take the place of those in `settings`.
    """

    def __init__(
        self, settings: TrackerSettings | None = None, *, stream: str = "default", **fields: Any
    ) -> None:
        if not isinstance(stream, str):
            raise InputError(f"stream must be text, not {stream!r}")
        self._core = TrackerCore(replace(_checked(settings) or TrackerSettings(), **fields), stream)
        if "phases" in fields and self.settings.phases == TrackerSettings.phases:
            warn_of_unused_phases(self.settings)

    def update(
        self, times: Events | ArrayLike, marks: ArrayLike | None = None, *, work: ArrayLike | None = None
    ) -> list[Update]:
        """Take events, and return the updates that they complete.

        Args:
            times: Seconds, or `datetime64` values to keep every nanosecond; or `Events`, which bring their
                own marks and breaks. Those made from gaps, dwells or counts go on from the last event given.
            marks: For each time, the state entered, or the batch size for the kind `bmap`.
            work: For `service_time="measured"`, how long each request took to serve, in seconds or as
                `timedelta64`; or one value for all. NaN is unknown. For a count or a batch, give the mean.
                With `Events`, give one for each event, or for each gap or count.
        """
        if not isinstance(times, Events):
            stamps = Stamps.from_arrays(times, marks).with_work(work)
            if not self.received:
                refuse_gaps(stamps.times / 1e9)
            return self._core.feed(stamps)
        if marks is not None or times.form == "samples":
            raise InputError("a tracker takes Events without further marks, and not samples of a state")
        each = times.work if work is None else _work_of_events(times, work)
        if has_own_clock(times):
            return self._core.feed(replace(stamps_of(times), work=each))
        return self._core.feed_chunk(times, each)

    def interrupt(self) -> None:
        """Say that events were lost here. The next event starts a new segment, and no gap spans the loss."""
        self._core.interrupt()

    def flush(self) -> list[Update]:
        """At the end of a record: learn the events still held back, and return the remaining updates."""
        return self._core.flush()

    def forecast(self, ahead: float | str, step: float | str) -> Forecast:
        """The rate to expect after the latest event or count, with its daily and weekly cycles if it has any.

        Args:
            ahead: How far to look, up to a week: in seconds, or as text such as "24h".
            step: The length of each step.
        """
        return self._core.forecast(ahead, step)

    def servers_at(self, time: float) -> int | None:
        """The servers to ask for at this time, in seconds, from all the events so far and if no more come.

        It needs the settings `service_time` and `wait_target`, and is None until there is advice.
        """
        return self._core.servers_at(real_number("time", time))

    def snapshot(self) -> bytes:
        """The tracker's whole state. A restored tracker goes on exactly as this one would."""
        return self._core.snapshot()

    @classmethod
    def restore(cls, data: bytes, settings: TrackerSettings | None = None) -> Self:
        """The tracker of a snapshot, from this release or an earlier one.

        Args:
            data: What `snapshot` returned.
            settings: Those to go on with. If they ask for another model, it is fitted to the saved window.

        >>> tracker = Tracker(stream="lan")
        >>> _ = tracker.update([1.0, 2.5])
        >>> Tracker.restore(tracker.snapshot()).received
        2
        """
        tracker = cls.__new__(cls)
        tracker._core = TrackerCore.restore(data, _checked(settings))
        return tracker

    @property
    def settings(self) -> TrackerSettings:
        return self._core.settings

    @property
    def stream(self) -> str:
        return self._core.stream

    @property
    def latest(self) -> Update | None:
        return self._core.latest

    @property
    def current_state(self) -> list[float] | None:
        """Each hidden state's probability just after the latest event in order; None before the first model.

        The states are those of `latest.model`. Unlike `latest.state_probabilities`, it allows for the events
        that came after that update.
        """
        now = self._core.current_state()
        return None if now is None else list(now.tolist())

    @property
    def received(self) -> int:
        """How many events it has been given."""
        return self._core.received

    @property
    def events(self) -> int:
        """How many gaps the latest update has absorbed."""
        return self._core.events

    @property
    def rejected(self) -> dict[str, int]:
        """Events left out so far, by reason."""
        return self._core.rejected

    @property
    def interventions(self) -> dict[str, int]:
        """Everything else that the clock stage did: ties spread, events reordered, breaks and so on."""
        return self._core.interventions

    @property
    def changes(self) -> int:
        """How many changes it has announced."""
        return self._core.changes

    @property
    def refits(self) -> dict[str, int]:
        """How many refits were adopted, and how many rejected."""
        return self._core.refits


def _work_of_events(events: Events, work: ArrayLike) -> Floats:
    """Work for each gap belongs to the event that ends it."""
    gaps = len(events.gaps)
    if np.shape(work) == (gaps,):
        return np.concatenate([[np.nan], work_vector(work, gaps)])
    return work_vector(work, gaps + 1)


def _checked(settings: TrackerSettings | None) -> TrackerSettings | None:
    if not isinstance(settings, TrackerSettings | None):
        raise InputError(f"settings must be a TrackerSettings, not {type(settings).__name__}")
    return settings
