"""What a checkpoint stores of each stream, and which streams have changed since theirs."""

from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass

from streamfit.service.history.past import Past
from streamfit.service.history.series import History
from streamfit.service.pool.backlog import Backlog
from streamfit.service.pool.task import remade
from streamfit.service.state.changes import changes_of, is_segment, with_note
from streamfit.service.state.deletions import Deletions
from streamfit.service.streams.monitor import Monitor
from streamfit.service.streams.status import Counters


@dataclass(slots=True)
class _Record:
    backlog: Backlog
    # A checkpoint that finds the stream in a task asks for its changes at that task's end, for the next one.
    is_wanted: bool = False
    prepared: tuple[bytes, Counters] | None = None
    being_saved: Counters | None = None
    past: Past | None = None  # as of the last change that was taken


class Storage:
    """Only the worker calls it. The state folder and Kafka's partitions write what it gives them."""

    def __init__(
        self, monitor: Monitor, histories: Mapping[str, History], kafka_streams: Container[str]
    ) -> None:
        # Socket streams changed since their checkpoint; None without a state folder.
        self.unsaved: set[str] | None = None
        self.deletions = Deletions()  # of socket streams
        self._monitor, self._histories, self._kafka_streams = monitor, histories, kafka_streams
        self._records: dict[str, _Record] = {}

    def add(self, backlog: Backlog) -> None:
        self._records[backlog.name] = _Record(backlog)

    def remove(self, name: str) -> None:
        del self._records[name]
        self.mark_unsaved(name)

    def mark_unsaved(self, name: str) -> None:
        if self.unsaved is not None and name not in self._kafka_streams:
            self.unsaved.add(name)

    def note_tracked(self, name: str) -> None:
        self.mark_unsaved(name)
        if (record := self._records[name]).is_wanted:
            record.is_wanted, record.prepared = False, self._changes(name)

    def take_unsaved(self) -> dict[str, bytes | None]:
        """What to store of the socket streams that have changed; None for those that are gone."""
        names, self.unsaved = self.unsaved or (), set()
        self.deletions.note_taken()
        taken: dict[str, bytes | None] = {}
        for name in names:
            if (record := self._records.get(name)) is None or name in self._kafka_streams:
                taken[name] = None
                continue
            backlog, prepared, record.prepared = record.backlog, record.prepared, None
            if backlog.has_task:
                record.is_wanted = True
                self.unsaved.add(name)
                if prepared:
                    taken[name], record.being_saved = prepared
                continue
            if prepared:
                # They may be out of date, and later changes would build on them. A new tracker gives all.
                backlog.tracker = remade(backlog.tracker, backlog.tracker.settings)
            taken[name] = self.take_changes(name)
        return taken

    def take_changes(self, name: str) -> bytes:
        """What to store of a stream that has no task."""
        changes, self._records[name].being_saved = self._changes(name)
        return changes

    def note_saved(self, names: Iterable[str]) -> None:
        """What was last taken of these streams has been written."""
        for name in names:
            if (record := self._records.get(name)) and record.being_saved:
                self._monitor.note_saved(name, record.being_saved)

    def _changes(self, name: str) -> tuple[bytes, Counters]:
        record, monitor = self._records[name], self._monitor
        past = Past.of(monitor.statuses.get(name), self._histories[name], monitor.count_of(name))
        change = changes_of(record.backlog.tracker)
        note, record.past = past.note_since(record.past if is_segment(change) else None), past
        return with_note(change, note), Counters.of(record.backlog.tracker)
