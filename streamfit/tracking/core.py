"""Events in, updates out, as a pure function of the settings and the events' order.

The daemon and `replay` drive this class directly. `Tracker` is the part of it that is public.
"""

from collections import Counter
from contextlib import nullcontext
from typing import Self

from streamfit.clock.notices import INTERVENTIONS, REJECTIONS, notices
from streamfit.events.operations import between, joined
from streamfit.events.record import Events
from streamfit.events.stamps import Stamps
from streamfit.tracking import snapshot
from streamfit.tracking.cruise import Cruise, cruise
from streamfit.tracking.details import Picture
from streamfit.tracking.learner import Learner, Timer
from streamfit.tracking.settings import TrackerSettings
from streamfit.tracking.stages import Stages
from streamfit.tracking.update import Update

# Events offered to the shortcut at a time, and events that go the long way before it is tried again.
_LONGEST_CRUISE, _BETWEEN_CRUISES = 1 << 15, 600
# The shortcut needs a model, which comes soon after the first hundred events.
_BEFORE_A_MODEL = 110
_INTERVENTIONS = {"break", *INTERVENTIONS}


class TrackerCore:
    def __init__(self, settings: TrackerSettings, stream: str = "default") -> None:
        self.settings, self.stream = settings, stream
        self.received = 0
        self.latest: Update | None = None
        self.refit_timer: Timer = nullcontext
        self._stages: Stages | None = None
        self._interrupted = False
        self._tally: Counter[str] = Counter()
        self._noticed: Counter[str] = Counter()
        self._picture: Picture | None = None  # what `latest` describes

    def feed(self, stamps: Stamps) -> list[Update]:
        """Take events, and return the updates that they complete."""
        if not len(stamps):
            return []
        if self._stages and self.received == 1 and stamps.field == "count":
            self._stages = self._stages.as_counts(self.settings)
        self.received += len(stamps)
        stages = self._stages = self._stages or Stages.opened_by(stamps, self.settings)
        stamps, ends_in_hole = stages.marks.read(stamps, self._tally)
        if self._interrupted and len(stamps):
            stamps, self._interrupted = stamps.broken_at([0]), False
        self._interrupted |= ends_in_hole
        updates: list[Update] = []
        position, count = 0, len(stamps)
        while position < count:
            if found := cruise(stages, stamps[position : position + _LONGEST_CRUISE]):
                self._follow(stages, found, updates)
                position += found.taken
            stretch = _BEFORE_A_MODEL if stages.learner.estimator is None else _BETWEEN_CRUISES
            some, position = stamps[position : position + stretch], position + stretch
            for run, overdue in stages.buffer.push(some, stages.lacking, self.settings, self._tally):
                self._absorb(stages, run, updates)
                if overdue:
                    self._preview(stages, updates)
        return updates

    def interrupt(self) -> None:
        self._interrupted = self._stages is not None

    def flush(self) -> list[Update]:
        updates: list[Update] = []
        if (stages := self._stages) is None:
            return updates
        if len(stages.buffer.pending):
            run = stages.buffer.release(self.settings, self._tally, final=True)
            if len(run):
                self._absorb(stages, run, updates, final=True)
        self._preview(stages, updates)
        return updates

    def rename(self, stream: str) -> None:
        self.stream, latest = stream, self.latest
        if latest and self._picture:
            self.latest = Update(
                stream, latest.started, latest.events, latest.time, latest.reason, self._picture.describe
            )

    def snapshot(self) -> bytes:
        latest = self.latest
        return snapshot.pack(
            {
                "stream": self.stream,
                "settings": self.settings,
                "received": self.received,
                "interrupted": self._interrupted,
                "tally": {name: count for name, count in sorted(self._tally.items()) if count},
                "stages": self._stages,
                "latest": latest and [latest.started, latest.events, latest.time, latest.reason],
                "picture": self._picture,
            }
        )

    @classmethod
    def restore(cls, data: bytes, settings: TrackerSettings | None = None) -> Self:
        with snapshot.unpacked(data) as saved:
            core = cls(saved["settings"], saved["stream"])
            core.received, core._interrupted = saved["received"], saved["interrupted"]
            core._stages, core._picture = saved["stages"], saved["picture"]
            core._tally, core._noticed = Counter(saved["tally"]), Counter(saved["tally"])
            if saved["latest"]:
                started, events, time, reason = saved["latest"]
                core.latest = Update(core.stream, started, events, time, reason, saved["picture"].describe)
        if settings is not None and settings != core.settings:
            core.settings, core._stages = settings, core._stages and core._stages.under(settings, core._tally)
        return core

    @property
    def events(self) -> int:
        return 0 if self.latest is None else self.latest.events

    @property
    def rejected(self) -> dict[str, int]:
        return {reason: count for reason, count in self._tally.items() if count and reason in REJECTIONS}

    @property
    def interventions(self) -> dict[str, int]:
        return {name: count for name, count in self._tally.items() if count and name in _INTERVENTIONS}

    @property
    def changes(self) -> int:
        return self._tally.get("change", 0)

    @property
    def refits(self) -> dict[str, int]:
        return {outcome: self._tally.get(f"refit_{outcome}", 0) for outcome in ("adopted", "rejected")}

    def take_notices(self) -> list[str]:
        """Sentences on what was done to the events: at the first of each kind, then at each tenfold."""
        return notices(self._tally, self._noticed, self._stages.cleaner.tick if self._stages else None)

    def _follow(self, stages: Stages, found: Cruise, updates: list[Update]) -> None:
        """What `_absorb` and `_preview` would do with these runs."""
        first, learner = 0, stages.learner.picture()
        for end, time, closes in found.runs:
            block = Events(found.gaps[first:end].copy())
            if not closes:
                self._publish(stages, learner, [block], learner.events + len(block), time, "step", updates)
            elif reason := stages.learner.absorb(block, self._tally, self.refit_timer):
                first, learner = end, stages.learner.picture()
                self._publish(stages, learner, [], learner.events, time, reason, updates)

    def _absorb(self, stages: Stages, run: Stamps, updates: list[Update], final: bool = False) -> None:
        events, times = stages.to_gaps(run, self._tally, final)
        position = 0
        while position < len(times):
            room = max(stages.lacking(), 1)
            is_whole = room >= len(times) and not position
            piece = events if is_whole else between(events, position, position + room)
            position += len(piece.gaps)
            stages.open_block = [*stages.open_block, piece]
            stages.open_gaps += len(piece.gaps)
            if len(piece.gaps) == room:
                block, stages.open_block, stages.open_gaps = joined(stages.open_block), [], 0
                if reason := stages.learner.absorb(block, self._tally, self.refit_timer):
                    learner, time = stages.learner.picture(), int(times[position - 1])
                    self._publish(stages, learner, [], learner.events, time, reason, updates)

    def _preview(self, stages: Stages, updates: list[Update]) -> None:
        """Publish what the open block has taught so far. It stays open, so the time unit changes no model."""
        if not stages.open_gaps or stages.previous is None:
            return
        block, learner = joined(stages.open_block), stages.learner.picture()
        stages.open_block, time = [block], int(stages.previous.times[0])
        if learner.takes_whole(block):
            self._publish(stages, learner, [block], learner.events + len(block), time, "step", updates)
        elif reason := learner.absorb(block, Counter(), nullcontext, closed=False):
            self._publish(stages, learner, [], learner.events, time, reason, updates)

    def _publish(
        self,
        stages: Stages,
        learner: Learner,
        unlearned: list[Events],
        events: int,
        time: int,
        reason: str,
        updates: list[Update],
    ) -> None:
        if events > self.events:
            self._picture = Picture(learner, unlearned, stages.cleaner.tick)
            started, reason = (stages.started or 0) / 1e9, reason if stages.announced else "bootstrap"
            stages.announced = True
            self.latest = Update(self.stream, started, events, time / 1e9, reason, self._picture.describe)
            updates.append(self.latest)
