"""The component that tells a stream's incident.

`sudden` compares the latest events with those just before. Once a day has passed, `time_of_day` has the last
word on surges and drops.
"""

from bisect import bisect_right
from dataclasses import dataclass, replace
from itertools import pairwise
from operator import itemgetter
from typing import Annotated, Any, Self

import numpy as np

from streamfit.clock.marks import MarkReader
from streamfit.events.arrivals import sizes_of
from streamfit.support.arrays import Codes, Document, Floats, Integers
from streamfit.support.state import FromSettings, require
from streamfit.tracking.component import Batch, Component, States
from streamfit.tracking.forecasts.seasons import DAY
from streamfit.tracking.incidents.sudden import (
    DROP,
    MEASURES,
    NONE,
    PATTERN,
    STATE,
    SURGE,
    advance_through,
    first_state,
)
from streamfit.tracking.incidents.time_of_day import RECORD, begin_day, check_record, judge_through, take_over
from streamfit.tracking.settings import TrackerSettings

KINDS = (None, "surge", "drop", "pattern")


@dataclass(frozen=True, eq=False)
class IncidentDetector(Component):
    name = "incidents"
    sections = ("outlook",)

    horizon: FromSettings[float]
    state: Annotated[bytes, STATE] = first_state()  # bytes copy far faster than a structured array
    time_of_day: Annotated[bytes, RECORD] | None = None

    @classmethod
    def new(cls, settings: TrackerSettings, marks: MarkReader) -> Self | None:
        return None if marks.marking == "state" else cls(float(settings.horizon))

    def under(self, fresh: Self) -> Self:
        return replace(self, horizon=fresh.horizon)

    def through(self, batch: Batch) -> States[Self]:
        events, edges = batch.events, np.array(batch.edges)
        states = np.frombuffer(bytearray(self.state) * len(edges), STATE)
        gaps = batch.times, events.gaps, sizes_of(events), events.form == "counts"
        if advance_through(states, edges, *gaps, self.horizon):
            # The forecast must follow a shift whether or not it is usual for the time.
            for update, kinds in enumerate(pairwise(states["kind"].tolist())):
                if kinds[0] != kinds[1] and {SURGE, DROP} & {*kinds}:
                    state = states[update + 1]
                    size = state["size"] if kinds[1] in (SURGE, DROP) else 1.0
                    batch.new_levels.append(
                        (update, float(size * state["usual_events"] / state["usual_time"]))
                    )
        first, records = self._judged(batch, states, edges, gaps)
        return lambda update: type(self)(
            self.horizon,
            states[update + 1].tobytes(),
            records[update + 1].tobytes() if update >= first else None,
        )

    def _judged(
        self, batch: Batch, states: Any, edges: Integers, gaps: tuple[Integers, Floats, Codes, bool]
    ) -> tuple[int, Any]:
        """The first update that is judged by the time of day, and the record of that at each edge."""
        count, first, pasts = len(edges) - 1, 0, batch.pasts
        if self.time_of_day is None:
            days = (update for update, past in pasts if len(past.rates) >= DAY and past.usual is not None)
            if (first := next(days, count)) == count:
                return count, None
            records = np.zeros(count + 1, RECORD)
            take_over(records[first + 1], states[first])
            update = first
        else:
            records = np.frombuffer(bytearray(self.time_of_day) * len(edges), RECORD)
            update = judge_through(records, states, edges, *gaps, 0, False)
        while update < count:
            if known := bisect_right(pasts, update, key=itemgetter(0)):
                begin_day(records[update + 1], pasts[known - 1][1])
            update = judge_through(records, states, edges, *gaps, update, True)
        return first, records

    def check(self) -> None:
        state = np.frombuffer(self.state, STATE)[0]
        require(np.isfinite(np.frombuffer(self.state)).all(), "finite figures, and no count below zero")
        require(state["measure"] < MEASURES and state["kind"] < len(KINDS), "a known kind of incident")
        require(state["usual_time"] > 0 or not state["kind"], "a usual rate beside its incident")
        if self.time_of_day is not None:
            check_record(np.frombuffer(self.time_of_day))

    def describe(self, section: str, so_far: Document) -> Document:
        return so_far | {"incident": self.incident()}

    def incident(self) -> Document | None:
        known = self.time_of_day
        if known is not None and (record := np.frombuffer(known, RECORD)[0])["kind"] != NONE:
            return _told(record, record["usual_rate"])
        state = np.frombuffer(self.state, STATE)[0]
        if state["kind"] == NONE or (known is not None and state["kind"] != PATTERN):
            return None
        return _told(state, state["usual_events"] / state["usual_time"])


def _told(found: Any, usual_rate: float) -> Document:
    return {
        "kind": KINDS[found["kind"]],
        "since": float(found["since"]),
        "size": float(found["size"]),
        "usual_rate": float(usual_rate),
    }
