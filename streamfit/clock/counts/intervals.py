"""Deciding what interval each line of counts stands for.

A lone sender's line counts the events since its line before. That fails when senders share a stream, since
each counts from its own last line, and when a sender has been away. Both show in the stream's recent lines.
"""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from streamfit.events.marks import UNSEEN
from streamfit.events.record import Events
from streamfit.events.work import mean_work
from streamfit.support.arrays import Codes, Floats, Integers, are_rates
from streamfit.support.limits import MAX_COUNT
from streamfit.support.state import require

# The senders' period is sought in this many lines, which have three periods of this many senders.
_RECENT_LINES, _MOST_SENDERS = 48, 16
# Lengths of time within this share of each other are the same, but for jitter.
_JITTER = 0.15
# Senders share a stream if its shorter intervals hold this many times the rate of its longer ones.
_OVERFULL = 1.25
# A sender was away if an interval is this many times the usual, fewer than this many others are as long, and
# at least this many events are lacking.
_AWAY_INTERVALS, _HABIT, _LACKING_EVENTS = 1.75, 4, 30


@dataclass
class Intervals:
    # The latest lines: the seconds since the line before, and the count.
    gaps: Floats = field(default_factory=lambda: np.empty(0))
    counts: Floats = field(default_factory=lambda: np.empty(0))
    # The lines since the last one that ended an interval.
    open_seconds: float = 0.0
    open_count: int = 0
    open_work: tuple[float, float] = (0.0, 0.0)  # their mean work, and of how many requests
    follows_unobserved: bool = False
    is_open_partial: bool = False

    def check(self) -> None:
        require(are_rates(self.gaps) and are_rates(self.counts, len(self.gaps)), "a count for each gap")

    def joined(self, lines: Events, finds_outages: bool, tally: Counter[str]) -> tuple[Events, Integers]:
        """The intervals of these ordered lines, and the row of each line that starts or ends one.

        A line that comes within the senders' period is added to the next interval, so none has to wait.
        """
        assert lines.marks is not None
        gaps, counts = lines.gaps.copy(), lines.marks[1:]
        gaps[:1] = np.maximum(gaps[:1] - self.open_seconds, 0.0)
        known = ~np.isnan(gaps) & (counts != UNSEEN)
        self.gaps = np.append(self.gaps, gaps[known])[-_RECENT_LINES:]
        self.counts = np.append(self.counts, counts[known])[-_RECENT_LINES:]
        shortest = _shortest_interval(self.gaps, self.counts)
        lengths, marks, rows = [], [lines.marks.item(0)], [0]
        for row, (gap, count) in enumerate(zip(gaps.tolist(), counts.tolist(), strict=True), 1):
            if finds_outages and count != UNSEEN and self._was_away(gap, count):
                tally["missing_count"], count = tally["missing_count"] + 1, UNSEEN
            self.open_seconds += gap
            self.open_count = (
                UNSEEN if UNSEEN in (count, self.open_count) else min(self.open_count + count, MAX_COUNT)
            )
            if self.open_seconds <= shortest:
                tally["summed_count"] += 1
                # Most of this line's own interval lay in the last one.
                self.is_open_partial = self.follows_unobserved
                continue
            lengths.append(self.open_seconds)
            marks.append(UNSEEN if self.is_open_partial else self.open_count)
            rows.append(row)
            self.follows_unobserved = self.open_count == UNSEEN
            self.open_seconds, self.open_count, self.is_open_partial = 0.0, 0, False
        return replace(lines, gaps=np.array(lengths, float), marks=np.array(marks, np.int32)), np.array(rows)

    def joined_work(self, work: Floats, counts: Codes, rows: Integers) -> Floats:
        """The mean work at each of the rows that `joined` gave for these lines."""
        requests = np.where(counts == UNSEEN, 0.0, counts)
        # The first line has been passed on, so its place is free for those since. A last run stays open.
        work, requests = np.r_[self.open_work[0], work[1:], np.nan], np.r_[self.open_work[1], requests[1:], 0]
        means, known = mean_work(work, requests, np.append(0, rows[1:] + 1))
        self.open_work = float(np.nan_to_num(means[-1])), float(known[-1])
        return np.concatenate([[np.nan], means[:-1]])

    def _was_away(self, gap: float, count: int) -> bool:
        """Whether a rare long interval has the count of a usual one, so that lines must be missing."""
        if len(self.gaps) <= 2 * _HABIT or not gap > _AWAY_INTERVALS * np.sort(self.gaps)[-_HABIT] > 0:
            return False
        is_usual = self.gaps * _AWAY_INTERVALS < gap
        expected = gap * self.counts[is_usual].sum() / self.gaps[is_usual].sum()
        return bool(count * _AWAY_INTERVALS < expected - _LACKING_EVENTS)


def _shortest_interval(gaps: Floats, counts: Floats) -> float:
    """The time in which each of several senders sends one line, less jitter."""
    if len(gaps) < 4:
        return 0.0
    times = np.append(0, gaps.cumsum())
    if period := _period(times, 1):
        return period / 2  # a lone sender's line that comes so soon has a wrong stamp
    order = np.argsort(gaps, kind="stable")[: len(gaps) - len(gaps) // 24]  # the longest may be outages
    is_short = gaps[order] < gaps[order].mean()
    short, long = order[is_short], order[~is_short]
    is_overfull = counts[short].sum() * gaps[long].sum() > _OVERFULL * counts[long].sum() * gaps[short].sum()
    if len(long) < 2 or not is_overfull:
        return 0.0
    for senders in range(2, min(_MOST_SENDERS, len(gaps) // 2) + 1):
        if period := _period(times, senders):
            return (1 - _JITTER / 3) * period
    # Senders with periods of their own have none in common, and are evened out over several lines.
    return float(gaps[order].mean()) * _MOST_SENDERS / 2


def _period(times: Floats, lines: int) -> float:
    """The time that this many lines take, if that is nearly always the same, and otherwise 0."""
    spans = np.sort(times[lines:] - times[:-lines])
    low, period, high = (spans.item(int(share * len(spans))) for share in (0.15, 0.5, 0.85))
    return float(period) if high - low < _JITTER * period else 0.0
