"""Which series a scrape holds: those that fit in max_series, and the costly ones that there is time for."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple
from weakref import ref

from streamfit.service import logs
from streamfit.service.metrics import per_stream
from streamfit.service.metrics.peaks import Peaks
from streamfit.service.metrics.per_stream import Key, Reading, Samples
from streamfit.service.streams.table import Status
from streamfit.tracking.learning.live_model import LiveModel
from streamfit.tracking.update import Update, component_of, components_of, remade

# Costly figures are refreshed until a scrape has taken the first time, and for the second in any case, so
# that they keep moving however many streams there are.
_SCRAPE_SECONDS, _LEAST_REFRESH_SECONDS = 1.0, 0.2
# Learning an open block costs more than all else in a reading. After this long, a scrape takes the model
# of the last full block.
_OPEN_BLOCK_SECONDS = 0.4
# Streams with no model may be junk, so their health comes first only within this share of the cap.
_SHARE_WITHOUT_MODEL = 0.1
# No stream with a model has fewer series of detail. It bounds how many streams are worth refreshing.
_FEWEST_DETAILS = 12


class _Figures(NamedTuple):
    samples: Samples
    update: "ref[Update]"  # weak, since an update holds its learner's window
    started: float
    events: int
    current_at: float  # when they were last seen to be of the latest update


class CostlyFigures:
    """Each stream's figures that take milliseconds, kept from scrape to scrape."""

    def __init__(self) -> None:
        self._kept: dict[str, _Figures] = {}
        self.peaks = Peaks()

    def refresh(self, updates: list[Update], deadline: float) -> dict[str, Samples]:
        """Renew the oldest until the monotonic deadline. Returns what these streams have, with its age."""
        now, before, kept, due = time.monotonic(), self._kept, dict[str, _Figures](), []
        for update in updates:
            old = before.get(update.stream)
            if old and old.update() is update:
                kept[update.stream] = old._replace(current_at=now)
                continue
            due.append(update)
            # Otherwise the name has started anew, and the figures are another stream's.
            if old and old.started == update.started and old.events < update.events:
                kept[update.stream] = old
        due.sort(key=lambda update: kept[update.stream].current_at if update.stream in kept else -1.0)
        for update in due:
            samples = _guarded(per_stream.costly_samples, update)
            kept[update.stream] = _Figures(samples, ref(update), update.started, update.events, now)
            if time.monotonic() > deadline:
                break
        self._kept = kept
        return {
            stream: figures.samples | {("model_figures_age_seconds",): now - figures.current_at}
            for stream, figures in kept.items()
        }


@dataclass
class _Stream:
    name: str
    reading: Reading
    groups: int = 0  # of samples, taken so far


class StreamSeries:
    """The per-stream samples of one scrape, and how much was left out.

    Each group of samples goes to every stream, the oldest first, before the next goes to any.
    """

    def __init__(self, max_series: int, statuses: list[Status], now: float, costly: CostlyFigures) -> None:
        began = time.monotonic()
        self.values: defaultdict[Key, dict[str, float]] = defaultdict(dict)  # then by stream
        self._room = max_series
        streams = [
            _Stream(status.stream, _read(status, now, time.monotonic() - began > _OPEN_BLOCK_SECONDS))
            for status in statuses
        ]
        modelled = [stream for stream in streams if stream.reading.update]
        learning = [stream for stream in streams if not stream.reading.update]
        favoured = int(max_series * _SHARE_WITHOUT_MODEL)

        self._take(modelled + learning[:favoured], per_stream.alert_samples)
        self._take(modelled, per_stream.traffic_samples)
        hopeful = modelled[: max(self._room, 0) // _FEWEST_DETAILS]
        peaks = costly.peaks.refresh([stream.reading for stream in hopeful], _LEAST_REFRESH_SECONDS)
        figures = costly.refresh(
            [stream.reading.status.latest for stream in hopeful if stream.reading.status.latest],
            max(began + _SCRAPE_SECONDS, time.monotonic() + _LEAST_REFRESH_SECONDS),
        )
        self._take(
            modelled,
            lambda each: (
                per_stream.detail_samples(each)
                | figures.get(each.status.stream, {})
                | peaks.get(each.status.stream, {})
            ),
        )
        for index, stream in enumerate(learning):
            if index >= favoured:
                self._take([stream], per_stream.alert_samples)
            self._take([stream], per_stream.traffic_samples)
            self._take([stream], per_stream.detail_samples)
        self.unexported_streams = sum(not stream.groups for stream in streams)
        self.unexported_details = sum(0 < stream.groups < 3 for stream in streams)
        ages = self.values.get(("model_figures_age_seconds",), {})
        self.stale_figures = sum(stream.groups == 3 and ages.get(stream.name) != 0 for stream in modelled)

        if self._room > 0:
            smallest_first = sorted(modelled, key=lambda stream: per_stream.matrix_entries(stream.reading))
            self._take(smallest_first, per_stream.matrix_samples)
        self.unexported_matrices = sum(0 < stream.groups < 4 for stream in modelled)

    def _take(self, streams: Iterable[_Stream], samples_of: Callable[[Reading], Samples]) -> None:
        """Once a group does not fit, nothing more is taken."""
        values = self.values
        for stream in streams:
            if self._room <= 0:
                return
            known = [sample for sample in samples_of(stream.reading).items() if sample[1] is not None]
            self._room -= len(known)
            if self._room >= 0:
                stream.groups += 1
                for key, value in known:
                    values[key][stream.name] = value  # type: ignore[assignment]


def _read(status: Status, now: float, is_hurried: bool) -> Reading:
    """One stream must not spoil a scrape of many."""
    try:
        update = status.latest
        if (
            is_hurried
            and update
            and (model := component_of(update, LiveModel))
            and model.open_block
            and model.learner.estimator
        ):
            update = remade(update, components_of(update) | {model.name: LiveModel(model.learner)})
        return Reading.of(status, update, now)
    except Exception:
        logs.exception("an update could not be described", stream=status.stream)
        return Reading.of(status, None, now)


def _guarded(samples_of: Callable[[Update], Samples], update: Update) -> Samples:
    try:
        return samples_of(update)
    except Exception:
        logs.exception("an update could not be described", stream=update.stream)
        return {}
