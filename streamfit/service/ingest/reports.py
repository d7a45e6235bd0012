"""What became of one sender's events, for a sender that asks. docs/formats.md has the protocol."""

import threading
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from streamfit.formats.wire.numeric_names import NUMERIC_NAMES_HINT, NumericNames
from streamfit.service.streams.status import Status
from streamfit.service.streams.table import Streams

# One report names at most this many streams, so that a flood of names takes bounded memory.
_MOST_LISTED = 20_000


@dataclass
class _Outcome:
    events: int = 0
    rejected: Counter[str] = field(default_factory=Counter)
    maybe_rejected: Counter[str] = field(default_factory=Counter)


@dataclass
class _Account:
    """A stream's status when it was last looked at, and this sender's events that it had yet to track."""

    seen: Status | None
    waiting: int = 0


class Ledger:
    """The worker thread enters events, and the event loop takes reports."""

    def __init__(self, streams: Streams) -> None:
        self._streams, self._lock = streams, threading.Lock()
        self._accounts: dict[str, _Account] = {}
        self._outcomes: defaultdict[str, _Outcome] = defaultdict(_Outcome)
        self._unlisted, self._lines = _Outcome(), Counter[str]()
        self._names, self._has_hinted = NumericNames(), False

    def reject_lines(self, counts: Mapping[str, int]) -> None:
        with self._lock:
            self._lines.update(counts)

    def enter(self, stream: str, events: int, refusal: str | None) -> None:
        """Call before the events are fed to their tracker."""
        with self._lock:
            self._names.add(stream)
            if refusal:
                self._reject(stream, events, refusal)
                return
            account = self._accounts.setdefault(stream, _Account(self._streams.statuses.get(stream)))
            self._settle(stream, account)
            account.waiting += events

    def close_account(self, stream: str, has_failed: bool) -> None:
        """The stream was removed."""
        with self._lock:
            if (account := self._accounts.pop(stream, None)) and account.waiting:
                if has_failed:
                    self._reject(stream, account.waiting, "internal_error")
                else:
                    self._outcome(stream).events += account.waiting

    def take_report(self, final: bool) -> dict[str, Any]:
        """What has happened since the last report."""
        with self._lock:
            for stream, account in self._accounts.items():
                self._settle(stream, account)
            hints = [NUMERIC_NAMES_HINT] if self._names.is_flood and not self._has_hinted else []
            report = {
                "final": final,
                "streams": {stream: vars(outcome) for stream, outcome in self._outcomes.items()},
                "unlisted": vars(self._unlisted),
                "rejected_lines": self._lines,
                "hints": hints,
            }
            self._has_hinted = self._names.is_flood
            self._outcomes, self._unlisted, self._lines = defaultdict(_Outcome), _Outcome(), Counter()
        return report

    def _outcome(self, stream: str) -> _Outcome:
        has_room = stream in self._outcomes or len(self._outcomes) < _MOST_LISTED
        return self._outcomes[stream] if has_room else self._unlisted

    def _reject(self, stream: str, events: int, reason: str) -> None:
        outcome = self._outcome(stream)
        outcome.events += events
        outcome.rejected[reason] += events

    def _settle(self, stream: str, account: _Account) -> None:
        """A tracker does not know who sent what, so what may be another sender's is kept apart."""
        before, now = account.seen, self._streams.statuses.get(stream)
        if now is None or now is before:
            return
        tracked = max(now.received - (before.received if before else 0), 0)
        own = min(tracked, account.waiting)
        account.seen, account.waiting = now, account.waiting - own
        if not own:
            return
        outcome = self._outcome(stream)
        outcome.events += own
        for reason, count in (Counter(now.rejected) - Counter(before.rejected if before else {})).items():
            certain = min(max(count - (tracked - own), 0), own)
            outcome.rejected += Counter({reason: certain})
            outcome.maybe_rejected += Counter({reason: min(count, own) - certain})
