"""The component that counts a stream's events hour by hour."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from streamfit.clock.marks import MarkReader
from streamfit.events.arrivals import all_arrivals
from streamfit.events.record import extent_of
from streamfit.support.state import Time, require
from streamfit.tracking.component import Batch, Component, States
from streamfit.tracking.forecasts.past import HOUR, MOST_HOURS, Past
from streamfit.tracking.forecasts.seasons import WEEK
from streamfit.tracking.settings import TrackerSettings

# An hour that was observed for less than this share of its length has no rate.
_LEAST_OBSERVED = 0.25


class OpenHour(NamedTuple):
    """Whole numbers, so that their sums do not depend on how the events came."""

    time: Time  # of the last event
    events: int = 0
    observed: int = 0  # nanoseconds
    interval: int = 0  # of the last count, in nanoseconds; 0 for a stream of times


@dataclass(frozen=True, eq=False)
class Calendar(Component):
    name = "calendar"
    sections = ()

    past: Past
    hour: OpenHour | None = None

    @classmethod
    def new(cls, settings: TrackerSettings, marks: MarkReader) -> Self | None:
        return None if marks.marking == "state" else cls(Past(settings.timezone))

    def under(self, fresh: Self) -> Self:
        return replace(self, past=replace(self.past, timezone=fresh.past.timezone))

    def describe(self, section: str, so_far: Any) -> Any:
        return so_far

    def check(self) -> None:
        require(
            not self.hour or 0 <= self.hour.time - self.past.end < HOUR, "its last event in the open hour"
        )

    def expected_within(self, seconds: float) -> float:
        """The events to come in so many seconds, or -1 while there is no forecast."""
        hours = math.ceil(seconds / 3600) + 1
        if not self.hour or hours > WEEK + 1 or (totals := self.past.totals_ahead(hours)) is None:
            return -1.0
        into = (self.hour.time - self.past.end) / HOUR
        first, last = np.interp([into, into + seconds / 3600], np.arange(hours + 1), totals)
        return float(last - first)

    def through(self, batch: Batch) -> States[Self]:
        events, times, edges = batch.events, batch.times, batch.edges
        past, hour = (self.past, self.hour) if self.hour else _first_hour(self.past, batch)
        batch.pasts.append((0, past))
        is_plain = events.marks is None and extent_of(events).steps == len(times)
        if is_plain and hour.time <= times.item(0) <= times.item(-1) < past.end + HOUR:
            return lambda update: type(self)(
                past, _after(hour, times.item(edges[update + 1] - 1), edges[update + 1])
            )
        arrivals, states = all_arrivals(events), []
        unseen, totals = (np.append(0, each.cumsum())[edges].tolist() for each in (arrivals < 0, arrivals))
        for update, last in enumerate(times[np.subtract(edges[1:], 1)].tolist()):
            first, end = edges[update], edges[update + 1]
            if unseen[update] == unseen[update + 1] and hour.time <= last < past.end + HOUR:
                previous = times.item(end - 2) if end - first > 1 else hour.time
                hour = _after(hour, last, totals[update + 1] - totals[update])
                hour = hour._replace(interval=last - previous) if events.form == "counts" else hour
            else:
                gaps = zip(times[first:end].tolist(), arrivals[first:end].tolist(), strict=True)
                for done, (time, count) in enumerate(gaps, first + 1):
                    later, hour = _after_gap(past, hour, time, count, events.form == "counts")
                    if later is not past:
                        past = batch.new_hours[done] = later
                if past is not batch.pasts[-1][1]:
                    batch.pasts.append((update + 1, past))
            states.append((past, hour))
        return lambda update: type(self)(*states[update])


def _first_hour(past: Past, batch: Batch) -> tuple[Past, OpenHour]:
    """Hours begin with the clock's, or for counts with the interval nearest to that, so as to split none."""
    gap = int(np.nan_to_num(batch.events.gaps.item(0)) * 1e9 + 0.5)
    start = batch.times.item(0) - gap
    into = start % HOUR
    return replace(
        past, end=start - (into // gap * gap if batch.events.form == "counts" and gap else into)
    ), OpenHour(start)


def _after(hour: OpenHour, time: int, events: int) -> OpenHour:
    return OpenHour(time, hour.events + events, hour.observed + time - hour.time)


def _after_gap(past: Past, hour: OpenHour, time: int, count: int, is_spread: bool) -> tuple[Past, OpenHour]:
    """`count` events came by this time, or -1 if the gap was not observed. A count `is_spread` over it."""
    if abs(time - hour.time) > WEEK * HOUR:
        # The clock has jumped, or the stream was long away. Skipping whole weeks keeps the profiles.
        shift = (time - hour.time) // (WEEK * HOUR) * (WEEK * HOUR)
        past, hour, count = replace(past, end=past.end + shift), hour._replace(time=hour.time + shift), -1
    if time < past.end:  # the hours that the clock has gone back over will come again
        back = -((time - past.end) // HOUR)
        return replace(past, end=past.end - back * HOUR, rates=past.rates[:-back]), OpenHour(time)
    start, events, observed, interval = hour
    count, rates, end = count if time >= start else -1, [], past.end
    interval = time - start if is_spread and count >= 0 else interval
    while time >= end + HOUR:
        end += HOUR
        if count >= 0:
            share = round(count * (end - start) / (time - start)) if is_spread else 0
            events, observed, count = events + share, observed + end - start, count - share
        rates.append(events / observed * 1e9 if observed >= _LEAST_OBSERVED * HOUR else np.nan)
        start, events, observed = end, 0, 0
    if rates:
        past = Past(past.timezone, end, np.append(past.rates, np.array(rates, np.float32))[-MOST_HOURS:])
    return past, OpenHour(time, events + max(count, 0), observed + (time - start) * (count >= 0), interval)
