"""Keeping each stream's `Status`, by which its health is judged, from its deliveries and its tracker."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from streamfit.events.stamps import Stamps
from streamfit.service.health_log import HealthLog
from streamfit.service.streams.cadence import MIN_SILENCE_SECONDS, Cadence
from streamfit.service.streams.doubts import doubt_about
from streamfit.service.streams.plain_count import PlainCount
from streamfit.service.streams.status import NO_EVIDENCE, Counters, Evidence, Status, status_of
from streamfit.tracking.core import TrackerCore
from streamfit.tracking.settings import TrackerSettings

# A stream is split for this long after the last sign of another tracker, and disturbed after a fault.
SPLIT_SECONDS, _DISTURBED_SECONDS = 600.0, 3600.0
# A disturbance is renewed if the answers are still in doubt this long before its end.
_RENEWAL_SECONDS = 300.0
# The interventions that show a fault, as every rejection does.
_FAULTS = ("clock_step", "outage", "counter_reset", "implausible_total", "skipped_total", "unsteady_total")


@dataclass(slots=True)
class _Record:
    """What the daemon knows of a stream, and its tracker does not."""

    cadence: Cadence
    saved: Counters | None  # at its last checkpoint
    added_at: float  # no stream is idle for the time that the daemon was down
    count: PlainCount
    evidence: Evidence = NO_EVIDENCE
    is_slow: bool = False  # it was still busy at the end of a round


class Monitor:
    """Only the worker calls it; other threads may read `statuses` and `held_bytes`. `now` is monotonic."""

    def __init__(self, idle_tracker: Callable[[str], TrackerCore | None]) -> None:
        self.statuses: dict[str, Status] = {}
        self.held_bytes = 0  # the sum over `statuses`
        self._idle_tracker = idle_tracker  # None while the stream has something to track
        self._records: dict[str, _Record] = {}
        self._health_log = HealthLog()

    def add(self, tracker: TrackerCore, now: float, is_stored: bool = False) -> None:
        self._records[tracker.stream] = _Record(
            Cadence(now), Counters.of(tracker) if is_stored else None, now, PlainCount(tracker.settings)
        )

    def count_of(self, name: str) -> PlainCount:
        return self._records[name].count

    def resume(self, name: str, cadence: Cadence, evidence: Evidence) -> None:
        """Go on from what was known of a stream that has been restored."""
        self._records[name].cadence, self._records[name].evidence = cadence, evidence

    def remove(self, name: str) -> None:
        del self._records[name]
        if status := self.statuses.pop(name, None):
            self.held_bytes -= status.held_bytes

    def note_delivery(self, name: str, stamps: Stamps, now: float) -> None:
        """Every event passes here as it arrives, however long it then waits for its tracker."""
        record = self._records[name]
        age = record.cadence.age(now)
        if age > MIN_SILENCE_SECONDS and record.count.counted and age > record.cadence.silent_after():
            record.evidence = record.evidence._replace(disturbed_until=now + _DISTURBED_SECONDS)
        record.cadence = record.cadence.after_delivery(now, stamps.times)
        record.count.add(stamps, now)
        if record.cadence.last_gap < record.count.interval:
            # Senders of counts share a stamp, and the next lines are not due for a whole interval.
            record.cadence = record.cadence._replace(last_gap=record.count.interval)

    def note_tracked(
        self, tracker: TrackerCore, now: float, updated_at: float | None, is_busy: bool = False
    ) -> Status:
        """The stream's new status. `updated_at` is the time of day, or None if there was no update."""
        record, before = self._records[name := tracker.stream], self.statuses.get(name)
        if record.is_slow and not is_busy:
            # Its sender may have been slowed until now.
            record.is_slow, record.cadence = False, record.cadence._replace(delivered_at=now)
        cadence = record.cadence._replace(is_busy=True) if record.is_slow else record.cadence
        if before and updated_at is None:
            updated_at = before.updated_at
        if is_reconfigured := record.count.settings is not tracker.settings:
            record.count = PlainCount(tracker.settings)
        evidence = record.evidence._replace(counted=record.count.counted)
        if before and is_busy:  # what has been read of a backlog is not yet tracked
            evidence = evidence._replace(unread_seconds=before.evidence.unread_seconds)
        drop = before.drop if before else (0.0, 0.0)
        status = status_of(tracker, cadence, updated_at, drop, record.saved, evidence)
        if (before and _faults_of(status) > _faults_of(before)) or _outlasts_disturbance(status, now):
            record.evidence = record.evidence._replace(disturbed_until=(until := now + _DISTURBED_SECONDS))
            status = replace(status, evidence=evidence._replace(disturbed_until=until))
        if before and not is_reconfigured and _plan_is_newer(before, status):
            status = replace(status, planned=before.planned)
        self.statuses[name] = status
        self.held_bytes += status.held_bytes - (before.held_bytes if before else 0)
        return status

    def note_slow(self, name: str, settings: TrackerSettings) -> None:
        """It is still busy at the end of a round. It is not silent until it has caught up."""
        if not (record := self._records[name]).is_slow:
            record.is_slow = True
            status = self.statuses.get(name) or status_of(TrackerCore(settings, name), record.cadence, None)
            self.statuses[name] = replace(status, cadence=record.cadence._replace(is_busy=True))

    def note_drop(self, tracker: TrackerCore, highest_share: float, now: float) -> None:
        """Dropped input has raised the tracker's lost share, at its highest to this."""
        if status := self.statuses.get(tracker.stream):
            drop = status.drop_after(highest_share, now)
            self.statuses[tracker.stream] = replace(status, lost_share=tracker.lost_share, drop=drop)

    def note_unread(self, name: str, seconds: float) -> None:
        """This much of its traffic waits in Kafka. A fall shows once what was read has been tracked."""
        record, status = self._records[name], self.statuses.get(name)
        record.evidence = record.evidence._replace(unread_seconds=seconds)
        if status and (seconds > status.evidence.unread_seconds or self._idle_tracker(name)):
            self.statuses[name] = replace(status, evidence=status.evidence._replace(unread_seconds=seconds))

    def note_split(self, name: str, now: float) -> None:
        """Another tracker gets a part of its events."""
        if record := self._records.get(name):
            record.evidence = record.evidence._replace(split_until=(until := now + SPLIT_SECONDS))
            if status := self.statuses.get(name):
                self.statuses[name] = replace(status, evidence=status.evidence._replace(split_until=until))

    def note_saved(self, name: str, counters: Counters) -> None:
        self._records[name].saved = counters
        if status := self.statuses.get(name):
            self.statuses[name] = replace(status, saved=counters)

    def idle_since(self, then: float) -> list[str]:
        records = self._records.items()
        return [name for name, each in records if max(each.cadence.delivered_at, each.added_at) < then]

    def measure_gaps(self, now: float) -> None:
        """Find the longest recent gap of the streams that have paused, before they could be called silent."""
        for name, status in self.statuses.items():
            if status.cadence.needs_longest_gap(now, status.received) and (idle := self._idle_tracker(name)):
                cadence = status.cadence.with_longest_gap(idle.longest_recent_gap(), status.received)
                self._set_cadence(name, cadence)

    def log_health(self, now: float) -> None:
        self._health_log.check(self.statuses, now)

    def discount_wait(self, streams: Iterable[str], seconds: float, now: float) -> None:
        """Their senders were not read for this long, which is no silence of theirs."""
        for name in filter(self._idle_tracker, self._records.keys() & streams):
            cadence = self._records[name].cadence
            self._set_cadence(name, cadence._replace(delivered_at=min(cadence.delivered_at + seconds, now)))

    def _set_cadence(self, name: str, cadence: Cadence) -> None:
        self._records[name].cadence = cadence
        if status := self.statuses.get(name):
            self.statuses[name] = replace(status, cadence=cadence)


def _plan_is_newer(before: Status, status: Status) -> bool:
    """An update may be of events that were held, and that the plan has already allowed for."""
    if not (before.planned and before.latest and status.latest):
        return False
    return before.latest.time <= status.latest.time <= before.planned.last_time


def _faults_of(status: Status) -> int:
    return sum(status.rejected.values()) + sum(status.interventions.get(kind, 0) for kind in _FAULTS)


def _outlasts_disturbance(status: Status, now: float) -> bool:
    """A wrong answer must not become `ok` only because its cause is old."""
    latest, counted = status.latest, status.evidence.counted
    if not (latest and counted and 0 < status.evidence.disturbed_until - now < _RENEWAL_SECONDS):
        return False
    return doubt_about(latest, counted, is_incident=False, is_disturbed=True) is not None
