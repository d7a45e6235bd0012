"""What other threads may know of a stream."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

from streamfit.service.streams.cadence import Cadence
from streamfit.service.streams.plain_count import Counted
from streamfit.tracking.core import TrackerCore
from streamfit.tracking.forecasts.calendar import Calendar
from streamfit.tracking.update import Update, component_of

# The lost share after dropped input is shown this long. A backlog would wash it out between two scrapes.
_DROP_SHOWN_SECONDS = 60.0
# A slow stream may hold this few events for long, and they would hardly change its answers.
_FEW_HELD = 10


class Counters(NamedTuple):
    """A stream's totals that outlast a restart."""

    received: int
    absorbed: int
    changes: int
    refits: Mapping[str, int]
    interventions: Mapping[str, int]

    @classmethod
    def of(cls, source: "TrackerCore | Status") -> Self:
        absorbed = source.latest.events if source.latest else 0
        return cls(source.received, absorbed, source.changes, source.refits, source.interventions)


class Evidence(NamedTuple):
    """What the daemon has seen for itself, against which the tracker's answers are judged."""

    counted: Counted | None = None
    unread_seconds: float = 0.0  # of traffic that waits in Kafka
    # Monotonic times: until when another tracker is taken to share it, and a fault to be recent.
    split_until: float = -math.inf
    disturbed_until: float = -math.inf


NO_EVIDENCE = Evidence()


class Planned(NamedTuple):
    """The advice of now, where the latest update's is out of date."""

    servers: int
    by_plan: int  # more, if the plan holds for a sender that is known not to be broken
    # The events that it rests on, the last one's time, and the seconds after it at which the plan last rose.
    received: int
    last_time: float
    rose_after: float


@dataclass(frozen=True, slots=True)
class Status:
    """A stream as it was after its last batch. It is replaced, never changed, so reading takes no lock."""

    stream: str
    received: int
    arrivals: int  # since this process took the stream on
    latest: Update | None
    updated_at: float | None
    rejected: Mapping[str, int]
    interventions: Mapping[str, int]
    changes: int
    refits: Mapping[str, int]
    cadence: Cadence
    lost_share: float
    lateness: float
    held_events: int
    held_bytes: int
    # The highest lost share that dropped input has lately caused, and until when it stands (monotonic).
    drop: tuple[float, float]
    saved: Counters | None = None  # at its last checkpoint; None if it is not stored
    evidence: Evidence = NO_EVIDENCE
    planned: Planned | None = None

    @property
    def seconds_behind(self) -> float:
        """How far the answers trail the traffic that is known to exist."""
        return self.evidence.unread_seconds + (self.lateness if self.held_events > _FEW_HELD else 0.0)

    @property
    def counters(self) -> Counters:
        """Those that no restore takes back. Prometheus would read a step back as a burst from zero."""
        return self.saved or Counters.of(self)

    def lost_share_at(self, now: float) -> float:
        share, until = self.drop
        return max(self.lost_share, share if now < until else 0.0)

    def drop_after(self, share: float, now: float) -> tuple[float, float]:
        """`drop`, once dropped input has caused this lost share."""
        is_highest = share >= self.drop[0] or now >= self.drop[1]
        return (share, now + _DROP_SHOWN_SECONDS) if is_highest else self.drop


def status_of(
    tracker: TrackerCore,
    cadence: Cadence,
    updated_at: float | None,
    drop: tuple[float, float] = (0.0, 0.0),
    saved: Counters | None = None,
    evidence: Evidence = NO_EVIDENCE,
) -> Status:
    return Status(
        stream=tracker.stream,
        received=tracker.received,
        arrivals=tracker.arrivals,
        latest=tracker.latest,
        updated_at=updated_at,
        rejected=tracker.rejected,
        interventions=tracker.interventions,
        changes=tracker.changes,
        refits=tracker.refits,
        cadence=cadence,
        lost_share=tracker.lost_share,
        lateness=tracker.lateness,
        held_events=tracker.held_events,
        held_bytes=tracker.held_bytes,
        drop=drop,
        saved=saved,
        evidence=evidence,
    )


def hours_of_past(update: Update | None) -> int:
    """How many hourly rates the stream had kept by this update."""
    calendar = component_of(update, Calendar) if update else None
    return len(calendar.past.rates) if calendar else 0
