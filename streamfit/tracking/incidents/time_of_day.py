"""Surges and drops, judged against what is usual for the time of day and week.

Moving averages of the rate are compared with the range that is usual at that time. A departure from it is a
difference of square roots, so that busy hours do not outweigh the rest, and is an incident if it is well
beyond those of the past weeks.
"""

import math
from typing import Any

import numpy as np

from streamfit.events.arrivals import arrivals_in
from streamfit.support.arrays import Codes, Floats, Integers
from streamfit.support.compiling import inlined, kernel, part
from streamfit.support.state import require
from streamfit.tracking.forecasts.past import Past

# Sides of the usual range. They are also the kinds of incident, and the rows of the usual rates.
_NEITHER, _ABOVE, _BELOW = range(3)
_HOURS, _HOUR = 24, 3600.0
# In seconds. Gaps are gathered into slots of at least the first length, which feed the averages.
_SLOT, _MEMORIES = 60.0, (300.0, 3600.0, 14400.0)
_AVERAGES = len(_MEMORIES)
# However steady the stream, an incident is outside the range by this factor, and by so many Poisson
# deviations. It lasts while it is outside by the root of the factor.
_LEAST_FACTOR, _POISSON_DEVIATIONS = 4 / 3, 5.0
_RETURNED = math.sqrt(_LEAST_FACTOR)
# A limit is this many times the largest departure of the days before, which fades by so much a day.
_MARGIN, _FADING = 1.25, 0.985
# An incident counts as a departure of so many limits at most, so that it does not hide the next. That is
# fewer for a drop, which cannot go below zero.
_MOST_LEARNED = (3.0, 1.25)
# Until a day's departures are known, the limit is as from the mean rate to four times that.
_FIRST_LIMIT = 1.0

RECORD = np.dtype(
    [
        # By side and hour: the typical rate, and the highest and lowest that are usual.
        ("start", "f8"),
        ("hours", "f8", (3, _HOURS)),
        ("mean_root", "f8"),
        # The open slot.
        ("time", "f8"),
        ("events", "f8"),
        # The averages of the rate, and by side those of the usual rates.
        ("observed", "f8"),
        ("rates", "f8", _AVERAGES),
        ("usual", "f8", (3, _AVERAGES)),
        # For each side but the first, by average: when it was last not out there, and its departures.
        ("inside_at", "f8", (2, _AVERAGES)),
        ("largest_today", "f8", (2, _AVERAGES)),
        ("limits", "f8", (2, _AVERAGES)),
        # The incident. The shortest average that has shown it follows it, and `_AVERAGES` stands for none.
        ("kind", "i8"),
        ("average", "i8"),
        ("since", "f8"),
        ("size", "f8"),
        ("usual_rate", "f8"),
    ]
)


def check_record(memory: Floats) -> None:
    is_whole = memory.shape == (RECORD.itemsize // memory.itemsize,)
    require(is_whole and np.isfinite(memory).all(), "finite figures of what is usual")
    record = np.frombuffer(memory, RECORD)[0]
    require(0 <= record["kind"] <= _BELOW and 0 <= record["average"] <= _AVERAGES, "a known kind of incident")


def begin_day(record: Any, past: Past) -> None:
    """The usual and the limits stay as they are for a day, so that a slow rise does not take them along."""
    record["start"] = past.end / 1e9
    if (usual := past.usual) is not None:
        record["hours"], record["mean_root"] = usual, math.sqrt(usual[_ABOVE].mean()) or 1.0
    record["limits"] = np.maximum(_FADING * record["limits"], _MARGIN * record["largest_today"])
    record["largest_today"] = 0.0


def take_over(record: Any, sudden: Any) -> None:
    """Go on with the surge or drop that a stream has when its usual becomes known."""
    if sudden["kind"] in (_ABOVE, _BELOW):
        record["kind"], record["since"], record["size"] = sudden["kind"], sudden["since"], sudden["size"]
        record["usual_rate"] = sudden["usual_events"] / sudden["usual_time"]


@kernel
def judge_through(
    records: Any,
    sudden: Any,
    edges: Integers,
    times: Integers,
    gaps: Floats,
    sizes: Codes,
    counted: bool,
    first: int,
    is_new_day: bool,
) -> int:
    """Judge the updates from `first` on. Returns the first that needs a new day, or the number of them all.

    `sudden` is the state at each edge of the test against the last few thousand events.
    """
    for update in range(first, len(edges) - 1):
        end = times[edges[update + 1] - 1] / 1e9
        if not (is_new_day and update == first):
            records[update + 1] = records[update]
            if not 0 <= end - records[update].start <= _HOURS * _HOUR:
                return update
        record = records[update + 1]
        for index in range(edges[update], edges[update + 1]):
            size = arrivals_in(gaps, sizes, index, counted)
            if size < 0:
                record.time = record.events = 0.0
                continue
            record.time += gaps[index]
            record.events += size
            if record.time >= _SLOT:
                _close_slot(record, times[index] / 1e9)
        _heed(record, sudden[update + 1], end)
    return len(edges) - 1


@inlined
def _is_beyond(side: int, rate: float, usual: float, factor: float) -> bool:
    return rate > factor * usual if side == _ABOVE else rate * factor < usual


@inlined
def _departure(record: Any, side: int, rate: float, usual: float) -> float:
    return float((math.sqrt(rate) - math.sqrt(usual)) / record.mean_root * (1 if side == _ABOVE else -1))


@inlined
def _usual_at(record: Any, side: int, time: float) -> float:
    return float(record.hours[side, math.floor((time - record.start) / _HOUR) % _HOURS])


@part
def _usual_in_slot(record: Any, side: int, end: float) -> float:
    length = min(record.time, _HOURS * _HOUR)
    total, last = 0.0, (end - record.start) / _HOUR
    first = last - length / _HOUR
    for hour in range(math.floor(first), math.ceil(last)):
        total += record.hours[side, hour % _HOURS] * (min(last, hour + 1) - max(first, hour))
    return float(total * _HOUR / length)


@part
def _close_slot(record: Any, end: float) -> None:
    for average in range(_AVERAGES):
        pace = -math.expm1(-record.time / _MEMORIES[average])
        record.rates[average] += (record.events / record.time - record.rates[average]) * pace
        for side in range(3):
            record.usual[side, average] += (
                _usual_in_slot(record, side, end) - record.usual[side, average]
            ) * pace
    if record.kind != _NEITHER and record.average < _AVERAGES:
        _follow(record, end)
    for average in range(_AVERAGES):
        for side in (_ABOVE, _BELOW):
            _test(record, side, average, end)
    if record.kind != _NEITHER and record.average < _AVERAGES:
        _measure(record, record.rates[record.average], record.usual[_NEITHER, record.average])
    record.observed += record.time
    record.time = record.events = 0.0


@part
def _test(record: Any, side: int, average: int, end: float) -> None:
    rate, usual, test = record.rates[average], record.usual[side, average], (side - 1, average)
    if not _is_beyond(side, rate, usual, _RETURNED):
        record.inside_at[test] = end
    elif record.observed == 0:
        record.inside_at[test] = end - record.time
    # The average is as noisy as a plain count over this many seconds.
    span = record.time / math.tanh(record.time / _MEMORIES[average] / 2)
    limit = max(record.limits[test], _POISSON_DEVIATIONS / (2 * math.sqrt(span) * record.mean_root))
    if record.observed < _HOURS * _HOUR:
        limit = max(limit, _FIRST_LIMIT)
    departure = _departure(record, side, rate, usual)
    if departure > limit and _is_beyond(side, rate, usual, _LEAST_FACTOR):
        departure = min(departure, _MOST_LEARNED[side - 1] * limit)
        if record.kind == _NEITHER:
            record.kind, record.average, record.since = side, average, record.inside_at[test]
        elif record.kind == side:
            record.average = min(record.average, average)
    record.largest_today[test] = max(record.largest_today[test], departure)


@part
def _follow(record: Any, end: float) -> None:
    side, average = record.kind, record.average
    # A stream that has stopped has no level to get used to.
    is_stopped = side == _BELOW and record.events == 0
    if is_stopped or _is_beyond(side, record.rates[average], record.usual[side, average], _RETURNED):
        return
    # The longer averages still hold the incident, and would raise it again.
    for longer in range(average + 1, _AVERAGES):
        record.rates[longer] = record.usual[_NEITHER, longer]
    record.kind = _NEITHER
    record.inside_at[:] = end - record.time


@part
def _heed(record: Any, sudden: Any, now: float) -> None:
    """A change that is too sudden for the averages is an incident if it is also unusual for the time."""
    side, is_unusual = sudden.kind, False
    if record.kind != _NEITHER and record.average < _AVERAGES:
        return
    if side in (_ABOVE, _BELOW):
        rate, usual = sudden.size * sudden.usual_events / sudden.usual_time, _usual_at(record, side, now)
        if record.kind == side:
            is_unusual = _is_beyond(side, rate, usual, _RETURNED)
        elif now - sudden.since < _MEMORIES[0] and _is_beyond(side, rate, usual, _LEAST_FACTOR):
            is_unusual = _departure(record, side, rate, usual) > record.limits[side - 1, 0]
        if is_unusual:
            if record.kind != side:
                record.kind, record.average, record.since = side, _AVERAGES, sudden.since
            _measure(record, rate, _usual_at(record, _NEITHER, now))
    if not is_unusual:
        record.kind = _NEITHER


@inlined
def _measure(record: Any, rate: float, usual: float) -> None:
    # Where no events are usual, one a day keeps the size finite.
    record.usual_rate = max(usual, 1 / (_HOURS * _HOUR))
    record.size = rate / record.usual_rate
