"""The sum of a daemon's reports to a sender, and its wording."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

# Rejections that go on are told at most this often.
_TELLING_SECONDS = 5.0
_CAUSES = {
    "too_many_streams": "the daemon's table of streams is full; see max_streams",
    "kafka_stream": "the daemon reads that stream from Kafka",
    "internal_error": "the stream's tracker failed; see the daemon's log",
    "late": "older than events that the stream has already learned",
    "wild": "a time far from all others",
    "bad_state": "no state, or one beyond the model's labels",
    "bad_size": "a batch size that is no whole number from 1 up",
    "bad_count": "a count out of range, or sent to a stream that is not of counts",
    "line_too_long": "over the daemon's max_line_bytes",
}


class Receipt:
    """It may span several connections. `tell` is given the totals as they grow."""

    def __init__(self, tell: Callable[[str], None] | None = None) -> None:
        self.sent = 0
        self.is_reported = False  # whether any daemon has agreed to report
        self.events, self.accepted = Counter[str](), Counter[str]()  # by stream
        self.rejected, self.maybe_rejected = Counter[str](), Counter[str]()  # by reason
        self.rejected_lines = Counter[str]()
        self._unlisted = self._unreadable = self._confirmed = 0
        self._tell, self._told, self._tell_at = tell, list[str](), 0.0

    @property
    def unconfirmed(self) -> int:
        """Events that no report has accounted for."""
        return self.sent - self._confirmed - self._unreadable

    @property
    def total_rejected(self) -> int:
        return self.rejected.total() + self._unreadable

    def add(self, report: Mapping[str, Any]) -> int:
        """Returns the number of events that the report accounts for."""
        events = 0
        for stream, outcome in [*report["streams"].items(), (None, report["unlisted"])]:
            events += outcome["events"]
            self.rejected.update(outcome["rejected"])
            self.maybe_rejected.update(outcome["maybe_rejected"])
            accepted = outcome["events"] - sum(outcome["rejected"].values())
            if stream is None:
                self._unlisted += accepted
            else:
                self.events[stream] += outcome["events"]
                self.accepted[stream] += accepted
        self.rejected_lines.update(report["rejected_lines"])
        self._confirmed += events
        return events

    def add_unreadable(self, events: int) -> None:
        """Events that a connection's reports, the final one included, left out: their lines were rejected."""
        self._unreadable += events

    def shut_out(self, streams: Iterable[str]) -> list[str]:
        """Those of these streams that are known to have got no event in."""
        if self._unlisted or self.unconfirmed:
            streams = [stream for stream in streams if stream in self.events]
        return [stream for stream in streams if self.accepted[stream] <= 0]

    def sentences(self) -> list[str]:
        return [
            f"{count:,} {noun}{'' if count == 1 else 's'} {verb} as {reason}"
            + (f" ({_CAUSES[reason]})" if reason in _CAUSES else "")
            for counts, noun, verb in (
                (self.rejected, "event", "rejected"),
                (self.rejected_lines, "line", "rejected"),
                (self.maybe_rejected, "event", "of this sender or another rejected"),
            )
            for reason, count in counts.most_common()
        ]

    def tell_news(self) -> None:
        if self._tell and time.monotonic() >= self._tell_at and (sentences := self.sentences()) != self._told:
            for sentence in sentences:
                if sentence not in self._told:
                    self._tell(f"so far, {sentence}")
            self._told, self._tell_at = sentences, time.monotonic() + _TELLING_SECONDS
