"""Reading the text of each event's mark as a state, a batch size or a count."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from streamfit.clock.counts.repeats import Repeats
from streamfit.clock.counts.totals import Rounding, RunningTotal
from streamfit.events.marks import UNSEEN, UNSEEN_LABEL, Marking
from streamfit.events.record import Form
from streamfit.events.stamps import Field, Stamps
from streamfit.support.arrays import Codes, Flags
from streamfit.support.limits import MAX_LABELS
from streamfit.support.state import FromSettings, require

# The mark of an event that must be left out.
UNREADABLE = -1
_RECENT_LINES = 16


@dataclass
class MarkReader:
    """Gives a stream's labels lasting numbers, in order of first appearance."""

    marking: FromSettings[Marking]
    form: FromSettings[Form] = "times"
    labels: list[str] = field(default_factory=list)
    # False where a starting model or phases by label fix the labels: any other is then rejected.
    open_ended: FromSettings[bool] = True
    most_labels: FromSettings[int] = MAX_LABELS
    repeats: Repeats = field(default_factory=Repeats)
    unusable_lines: int = 0  # a bit for each recent line of counts, set if it gave none
    rounding: Rounding = field(default_factory=Rounding)
    running_total: RunningTotal | None = None  # only where the counts are given as totals

    @classmethod
    def for_field(cls, name: Field | None, marking: Marking | None) -> Self:
        """The reader for events whose marks the source calls `name` (None if they have none)."""
        if name == "count" and marking != "state":
            return cls(marking or "none", "counts")
        return cls(marking or ("none" if name is None else "size" if name == "size" else "state"))

    def check(self) -> None:
        require(len(self.labels) <= self.most_labels, f"at most {self.most_labels} labels")

    @property
    def keeps_marks(self) -> bool:
        return self.marking != "none" or self.form == "counts"

    @property
    def unusable_share(self) -> float:
        """Of recent lines of counts, once that is half. A few missing intervals bias nothing."""
        share = self.unusable_lines.bit_count() / _RECENT_LINES
        return share if share >= 0.5 else 0.0

    def read(self, stamps: Stamps, tally: Counter[str]) -> Stamps:
        """The events with numbers for marks: `UNREADABLE` for those with no usable one."""
        if not self.keeps_marks:
            if stamps.marks is None:
                return stamps
            if stamps.field != "count":
                tally["ignored_mark"] += int(np.array([*map(bool, stamps.labels)])[stamps.marks].sum())
                return Stamps(stamps.times, breaks=stamps.breaks, work=stamps.work)
        texts = ("",) if stamps.marks is None else stamps.labels
        codes = np.zeros(len(stamps), dtype=np.int32) if stamps.marks is None else stamps.marks
        if stamps.field == "count" and self.form != "counts":
            marks, reason = np.full(len(codes), UNREADABLE, np.int32), "bad_count"  # such a line is no event
        elif self.marking == "state":
            marks, reason = self._states(texts, codes), "bad_state"
        elif self.form == "counts":
            return self._counts(stamps, texts, codes, tally)
        else:
            marks, reason = np.array([_size(text) for text in texts], np.int32)[codes], "bad_size"
        tally[reason] += int(np.count_nonzero(marks == UNREADABLE))
        return _numbered(stamps, marks)

    def arrivals_in(self, read: Stamps) -> int:
        """The traffic that events from `read` stand for: one each, or their counts or batch sizes."""
        if read.marks is None or self.marking == "state":
            return len(read)
        return int(read.marks[(read.marks != UNREADABLE) & (read.marks != UNSEEN)].sum())

    def _counts(self, stamps: Stamps, texts: tuple[str, ...], codes: Codes, tally: Counter[str]) -> Stamps:
        limit = UNSEEN if self.running_total is None else math.inf
        amounts = np.array([_amount(text, limit) for text in texts])[codes]
        breaks = np.zeros(len(stamps), np.bool_) if stamps.breaks is None else stamps.breaks
        if (is_repeat := self.repeats.among(stamps.times, amounts, breaks)).any():
            tally["repeated_count" if self.running_total is None else "skipped_total"] += int(is_repeat.sum())
            new = ~is_repeat
            stamps, amounts, codes, breaks = stamps[new], amounts[new], codes[new], breaks[new]
        is_bad = amounts == UNREADABLE
        tally["bad_count"] += int(is_bad.sum())
        amounts[is_bad] = np.nan
        if self.running_total is None:
            self._note_unusable(np.isnan(amounts))
            tally["missing_count"] += int(np.array([not text for text in texts])[codes].sum())
            marks = np.where(is_bad, np.int32(UNREADABLE), self.rounding.counts(amounts, tally))
            return _numbered(stamps, marks)
        increases, kept = self.running_total.increases(stamps.times, amounts, breaks, tally)
        self._note_unusable(np.isnan(increases))
        return _numbered(stamps, self.rounding.counts(increases, tally))[kept]

    def _note_unusable(self, lines: Flags) -> None:
        for is_unusable in lines[-_RECENT_LINES:].tolist():
            self.unusable_lines = (self.unusable_lines << 1 | is_unusable) % (1 << _RECENT_LINES)

    def _states(self, texts: tuple[str, ...], codes: Codes) -> Codes:
        if any(text not in self.labels for text in texts) and self.open_ended:
            present, first = np.unique(codes, return_index=True)
            for code in present[np.argsort(first)]:
                if (
                    texts[code] not in ("", UNSEEN_LABEL, *self.labels)
                    and len(self.labels) < self.most_labels
                ):
                    self.labels.append(texts[code])
        known = {label: code for code, label in enumerate(self.labels)} | {UNSEEN_LABEL: UNSEEN}
        return np.array([known.get(text, UNREADABLE) for text in texts], dtype=np.int32)[codes]


def _numbered(stamps: Stamps, marks: Codes) -> Stamps:
    return Stamps(stamps.times, marks, breaks=stamps.breaks, work=stamps.work)


def _amount(text: str, limit: float) -> float:
    """The number from 0 to below `limit` that the text spells; NaN if it gives none; or `UNREADABLE`."""
    if text in ("", UNSEEN_LABEL):
        return math.nan
    try:
        number = float(text)
    except ValueError:
        return float(UNREADABLE)
    return number if 0 <= number < limit else float(UNREADABLE)


def _size(text: str) -> int:
    number = _amount(text or "1", UNSEEN)
    return int(number) if number >= 1 and number.is_integer() else UNREADABLE
