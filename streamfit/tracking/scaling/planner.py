"""The component that advises on the number of servers, for a service time and a wait target."""

import math
from bisect import bisect_right
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray

from streamfit.clock.marks import MarkReader
from streamfit.events.arrivals import sizes_of
from streamfit.support.arrays import Codes, Document, Floats, Integers, are_rates
from streamfit.support.caching import computed_once
from streamfit.support.durations import format_duration
from streamfit.support.limits import MAX_SERVERS
from streamfit.support.state import FromSettings, Time, require
from streamfit.tracking.capacity.advice import Record, with_advice
from streamfit.tracking.capacity.shadow_queues import first_draw, service_table
from streamfit.tracking.component import Batch, Component, States
from streamfit.tracking.forecasts.past import Past
from streamfit.tracking.scaling.demand import FIRST_VARIANCE
from streamfit.tracking.scaling.state import STATE, Terms, Usual
from streamfit.tracking.scaling.steps import advance
from streamfit.tracking.settings import MEASURED, TrackerSettings

# A plan looks this many seconds ahead, and lists at most this many changes.
_PLANNED, _MOST_CHANGES = 7 * 86_400, 200
_NO_CHANGES, _NO_WORK = np.empty((0, 2), np.int64), np.empty(0)
_NO_ARRIVALS = _NO_WORK, np.empty(0, np.int64), np.empty(0, np.int32), _NO_WORK

Plan = list[tuple[float, int]]


@dataclass(frozen=True, eq=False)
class Planner(Component):
    name = "planner"
    sections = ("summary", "headline")

    terms: FromSettings[Terms]
    counted: FromSettings[bool]
    state: Annotated[bytes, STATE]
    pool: Floats = field(default_factory=lambda: np.empty(0))  # see `pool`
    # The calendar's usual rates for the week from this time, once it has any.
    usual_start: Time = 0
    usual_rates: NDArray[np.float32] = field(default_factory=lambda: np.empty(0, np.float32))

    @classmethod
    def new(cls, settings: TrackerSettings, marks: MarkReader) -> Self | None:
        if marks.marking == "state" or settings.wait_target is None or settings.service_time is None:
            return None
        terms = Terms(
            float(settings.wait_target),
            settings.wait_probability,
            max(-NormalDist().inv_cdf(settings.wait_probability), 0.0),
            0.0 if settings.service_time == MEASURED else float(settings.service_time),
            float(settings.service_scv),
            float(settings.startup_time),
            settings.min_servers,
            settings.max_servers or MAX_SERVERS,
        )
        state = np.zeros(1, STATE)
        state["servers"], state["service_time"], state["draws"] = (
            -1,
            terms.service_time,
            first_draw(settings.seed),
        )
        state["variance"] = FIRST_VARIANCE
        return cls(terms, marks.form == "counts", state.tobytes())

    def under(self, fresh: Self) -> Self:
        """What is known of the traffic stays. A record holds only for the question that it was kept for."""
        if self.terms == fresh.terms:
            return self
        state = np.frombuffer(bytearray(self.state), STATE)
        for name in ("judged", "missed", "recent_judged", "recent_missed", "debt", "needs"):
            state[name] = 0
        state["servers"], state["service_time"] = -1, fresh.terms.service_time or state["mean_work"]
        return replace(self, terms=fresh.terms, state=state.tobytes(), pool=fresh.pool)

    def check(self) -> None:
        state, pool = self._state, self.pool
        figures = [state[name] for name in STATE.names or () if STATE[name].base.kind == "f"]
        require(np.isfinite(np.concatenate(figures, axis=None)).all(), "finite figures")
        is_heap = are_rates(pool) and (pool[1:] >= pool[np.arange(len(pool) - 1) // 2]).all()
        require(is_heap and len(pool) == max(state["servers"], 0) <= MAX_SERVERS, "a heap of its servers")
        require(
            are_rates(self.usual_rates.astype(float)) and state["service_time"] >= 0,
            "rates that are positive",
        )
        require(
            not state["has_started"] or 0 < state["ends"] - state["began"] < 10**15, "a step that is open"
        )

    def through(self, batch: Batch) -> States[Self]:
        # Only the last state is sure to be wanted. Any other is worked out from the nearest one before it.
        count, known = len(batch.edges) - 1, [(0, self)]
        last = self._advanced(batch, 0, count)

        def at(update: int) -> Any:
            if update + 1 == count:
                return last
            done, planner = nearest if (nearest := known[0])[0] <= update + 1 else (0, self)
            known[0] = update + 1, (planner := planner._advanced(batch, done, update + 1))
            return planner

        return at

    def _advanced(self, batch: Batch, first: int, last: int) -> Self:
        """Through these updates of the batch."""
        return self.with_changes(batch, batch.edges[first], batch.edges[last], _NO_CHANGES)[0]

    def with_changes(self, batch: Batch, first: int, last: int, changes: Integers) -> tuple[Self, int]:
        """After these gaps, and how many rows of `changes` it filled with a nanosecond and its new advice."""
        planner, pasts, events, filled = self, batch.new_hours, batch.events, 0
        for end in [*(gaps for gaps in pasts if first < gaps < last), last]:
            work = _NO_WORK if batch.work is None else batch.work[first:end]
            arrivals = events.gaps[first:end], batch.times[first:end], sizes_of(events)[first:], work
            states, pool, found = planner._run(arrivals, np.iinfo(np.int64).min, changes[filled:])
            planner, first, filled = (
                planner._with(states.tobytes(), pool, pasts.get(end)),
                end,
                filled + found,
            )
        return planner, filled

    def _with(self, state: bytes, pool: Floats, past: Past | None) -> Self:
        usual = self.usual_start, self.usual_rates
        if past is not None and (typical := past.typical_week()) is not None:
            usual = past.end, typical.astype(np.float32)
        return type(self)(self.terms, self.counted, state, pool, *usual)

    def _run(
        self, arrivals: tuple[Floats, Integers, Codes, Floats], until: int, changes: Any
    ) -> tuple[Any, Floats, int]:
        states, usual = np.frombuffer(bytearray(self.state), STATE), Usual(self.usual_start, self.usual_rates)
        table = service_table(self.terms.scv)
        return states, *advance(
            states, self.pool.copy(), self.terms, usual, table, (*arrivals, self.counted), until, changes
        )

    @computed_once
    def _state(self) -> Any:
        return np.frombuffer(self.state, STATE)[0]

    @property
    def servers(self) -> int | None:
        return int(self._state["servers"]) if self._state["servers"] >= 0 else None

    @property
    def time(self) -> float:
        """That of the last event, in seconds."""
        return int(self._state["time"]) / 1e9

    def plan(self, seconds: float = _PLANNED) -> Plan:
        """The servers from each time on, for so many seconds after the last event, if no more come."""
        changes = np.empty((_MOST_CHANGES, 2), np.int64)
        until = min(int(self._state["time"]) + math.ceil(min(seconds, _PLANNED) * 1e9) + 1000, 2**63 - 1)
        found = self._run(_NO_ARRIVALS, until, changes)[2]
        first = [] if self.servers is None else [(self.time, self.servers)]
        return first + [(time / 1e9, servers) for time, servers in changes[:found].tolist()]

    def servers_at(self, time: float) -> int | None:
        # The whole plan is kept, since a long silence is asked about again and again.
        plan = self.plan(time - self.time) if time - self.time < 60 else self._whole_plan
        row = bisect_right(plan, (time + 1e-6, 0))
        return plan[row - 1][1] if row else self.servers

    @computed_once
    def _whole_plan(self) -> Plan:
        return self.plan()

    def describe(self, section: str, so_far: Document) -> Document:
        state, terms, servers = self._state, self.terms, self.servers
        service_time, advice = float(state["service_time"]), None
        if servers is not None:
            advice = {
                "service_rate": servers / service_time,
                "servers": servers,
                "service_time": service_time,
            }
            if section == "summary":
                advice["plan"] = list(map(list, self._whole_plan))  # type: ignore[assignment]
        elif not service_time and section == "summary":
            return so_far | {"capacity": None, "capacity_reason": "no event has carried its work yet"}
        open_step = 2 * [state["count"], state["late"]] if state["judged"] else 4 * [0.0]
        record = Record(
            *(float(state[name] + more) for name, more in zip(Record._fields, open_step, strict=True))
        )
        return with_advice(so_far, advice, record, terms[:2], self._shortfall(), self.counted, is_pool=True)

    def _shortfall(self) -> str | None:
        """Why the advice may not meet the target, if that is known."""
        state, most = self._state, self.terms.most
        if state["needed"] > most:
            return f"about {math.ceil(state['needed']):,} servers are needed; the limit is {most:,}"
        if not self.terms.service_time and 0 < state["believed_share"] < 0.8:
            measured, assumed = (format_duration(state[name]) for name in ("mean_work", "service_time"))
            return (
                f"work has grown to {measured} in the way that waiting does, so the advice assumes {assumed}"
            )
        return None
