"""What the daemon knows of a stream and its tracker does not, as it is stored with each checkpoint.

A note is a line of JSON with the fields that have changed since the note before, then points of the history
(`series.POINT`). These replace the earlier points if the line has `anew`, and otherwise follow them. Times
are times of day. A reader passes over fields that it does not know, so a new field needs no new version.
"""

import math
import time
from collections.abc import Iterable
from typing import NamedTuple

import orjson

from streamfit.service.history.series import MAX_POINTS, POINT, History
from streamfit.service.streams.cadence import Cadence, Pause
from streamfit.service.streams.plain_count import PlainCount
from streamfit.service.streams.status import Evidence, Status
from streamfit.support.arrays import Document
from streamfit.tracking.update import Update

_MAX_POINTS_BYTES = MAX_POINTS * POINT.itemsize
_DEADLINES = ("split_until", "disturbed_until")


class Past(NamedTuple):
    fields: Document
    points: bytes = b""

    @classmethod
    def of(cls, status: Status | None, history: History, count: PlainCount | None = None) -> "Past":
        fields: Document = {key: getattr(history, key) for key in ("events", "spacing", "incidents")}
        if status is not None:
            cadence, now = status.cadence, time.monotonic()
            to_time_of_day = time.time() - now
            fields["delivered"] = round(now - cadence.age(now) + to_time_of_day, 2)
            fields["updated"] = status.updated_at and round(status.updated_at, 2)
            for key in ("pauses", "delays"):
                fields[key] = [
                    (round(seconds, 2), round(end + to_time_of_day)) for seconds, end in getattr(cadence, key)
                ]
            for key in _DEADLINES:
                if (until := getattr(status.evidence, key)) > now:
                    fields[key] = round(until + to_time_of_day)
        if count is not None:
            fields["bins"], fields["interval"] = count.bins, count.interval
        return cls(fields, history.points)

    @classmethod
    def from_notes(cls, notes: Iterable[bytes]) -> "Past":
        fields, points = dict[str, object](), b""
        for note in notes:
            line, _, added = note.partition(b"\n")
            fields |= orjson.loads(line)
            points = added if fields.pop("anew", False) else (points + added)[-_MAX_POINTS_BYTES:]
        return cls(fields, points)

    def note_since(self, before: "Past | None") -> bytes:
        old_fields, old_points = before or ({}, b"")
        changed = {key: new for key, new in self.fields.items() if old_fields.get(key) != new}
        added = self.points.rpartition(old_points[-POINT.itemsize :])[2] if old_points else self.points
        if (old_points + added)[-_MAX_POINTS_BYTES:] != self.points:
            changed["anew"], added = True, self.points
        return orjson.dumps(changed, default=list, option=orjson.OPT_SERIALIZE_NUMPY) + b"\n" + added

    @property
    def updated_at(self) -> float | None:
        return self.fields.get("updated")

    @property
    def bins_and_interval(self) -> tuple[list[tuple[float, float, bool]], float]:
        return self.fields.get("bins", []), self.fields.get("interval", 0.0)

    def evidence(self, now: float) -> Evidence:
        to_monotonic = now - time.time()
        split, disturbed = (self.fields.get(key, -math.inf) + to_monotonic for key in _DEADLINES)
        return Evidence(split_until=split, disturbed_until=disturbed)

    def cadence(self, now: float) -> Cadence:
        """It has no last event, so that the wait across a restart is not learned as a usual pause."""
        to_monotonic = now - time.time()
        pauses, delays = (
            tuple(Pause(seconds, end + to_monotonic) for seconds, end in self.fields.get(key, ()))
            for key in ("pauses", "delays")
        )
        delivered_at = self.fields.get("delivered", time.time()) + to_monotonic
        return Cadence(min(delivered_at, now), pauses=pauses, delays=delays)

    def history(self, latest: Update | None) -> History:
        if "events" not in self.fields:
            return History().after(latest) if latest else History()
        fields = self.fields
        return History(latest, self.points, fields["events"], fields["spacing"], tuple(fields["incidents"]))
