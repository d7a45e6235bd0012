"""Capacity advice, corrected by the stream's own arrivals."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from streamfit.analysis.question import Question
from streamfit.clock.marks import MarkReader
from streamfit.events.arrivals import sizes_of
from streamfit.support.arrays import Document, Floats, are_rates
from streamfit.support.limits import MAX_SERVERS
from streamfit.support.state import FromSettings, require
from streamfit.tracking.capacity import ladder
from streamfit.tracking.capacity.shadow_queues import service_table
from streamfit.tracking.component import Batch, Component, States
from streamfit.tracking.settings import TrackerSettings, question_of

# Seeds are spread over this many draws, which leaves the kernel's integers room to count on.
_DRAWS, _SEED_STRIDE = 1 << 59, 0x2545F4914F6CDD1D
_COUNTS_ASSUMPTION = (
    "requests arrive at random within each interval: counts cannot show shorter bursts, "
    "which would make the real waits longer"
)


@dataclass(frozen=True, eq=False)
class Adviser(Component):
    """The capacity to run at until the next update, and the record of having followed it."""

    name = "capacity"
    sections = ("summary", "headline")

    question: FromSettings[Question]
    first_draw: int
    queues: Floats  # a column for each rung of the ladder, and one for the advice
    sums: Floats
    pool: Floats  # for each advised server, as a heap, the work before it is free
    counted: bool = False

    @classmethod
    def new(cls, settings: TrackerSettings, marks: MarkReader) -> Self | None:
        if marks.marking == "state" or settings.wait_target is None:
            return None
        question, seed = question_of(settings), settings.seed
        queues = np.zeros((len(ladder.ROWS), ladder.RUNGS + 1))
        pool = np.zeros(1 if question.asks_for_servers else question.servers or 1)
        return cls(question, seed * _SEED_STRIDE % _DRAWS, queues, np.zeros(ladder.SUMS), pool)

    def under(self, fresh: Self) -> Self:
        """A record holds only for the question that it was kept for."""
        return self if self.question == fresh.question else fresh

    def through(self, batch: Batch) -> States[Self]:
        question, gaps, counted = self.question, batch.events.gaps, batch.events.form == "counts"
        target, probability = float(question.wait_target or 0), question.wait_probability
        service_time, scv = float(question.service_time or 0), float(question.service_scv)
        sizes, table, states = sizes_of(batch.events)[1:], service_table(scv), []
        queues, sums, pool = self.queues, self.sums, self.pool
        for first, last in pairwise(batch.edges):
            queues, sums, pool = queues.copy(), sums.copy(), pool.copy()
            terms = target, probability, float(len(pool)), service_time, scv
            arrivals = gaps[first:last], sizes[first:last], counted
            ladder.advance(queues, sums, pool, *arrivals, terms, table, self.first_draw)
            if service_time:
                pool = _resized(pool, round(queues.item(ladder.CAPACITY, ladder.ADVICE) * service_time))
            states.append((queues, sums, pool))
        return lambda update: type(self)(question, self.first_draw, *states[update], counted)

    def check(self) -> None:
        queues, sums, pool, question = self.queues, self.sums, self.pool, self.question
        require(
            are_rates(queues, len(ladder.ROWS), ladder.RUNGS + 1) and are_rates(sums, ladder.SUMS), "its sums"
        )
        capacities, has_rates = (
            queues[ladder.CAPACITY],
            sums[ladder.SECONDS] > 0 and sums[ladder.WEIGHTS :].all(),
        )
        require(
            not capacities.any() or (capacities.all() and has_rates), "a capacity for every rung or for none"
        )
        is_sound = (
            sums[ladder.MISSED] <= sums[ladder.JUDGED]
            and sums[ladder.RECENT_MISSED] <= sums[ladder.RECENT_JUDGED]
        )
        require(is_sound, "no more requests late than served")
        sizes = range(1, MAX_SERVERS + 1) if question.asks_for_servers else [question.servers or 1]
        is_heap = are_rates(pool) and (pool[1:] >= pool[np.arange(len(pool) - 1) // 2]).all()
        require(is_heap and len(pool) in sizes, "a heap of its servers")

    def describe(self, section: str, so_far: Document) -> Document:
        """The model's summary, with the advice in `capacity` and the model's own answer beside it."""
        question, sums, servers = self.question, self.sums.tolist(), len(self.pool)
        total = self.queues.item(ladder.CAPACITY, ladder.ADVICE)
        summary, own = dict(so_far), so_far.get("capacity") or {}
        beside = {"model_service_rate": own.get("service_rate")}
        record = {
            "observed_over_target": _share(sums[ladder.MISSED], sums[ladder.JUDGED]),
            "recent_over_target": _share(sums[ladder.RECENT_MISSED], sums[ladder.RECENT_JUDGED]),
            "observed_events": int(sums[ladder.JUDGED]),
        }
        if question.asks_for_servers:
            beside["model_servers"] = own.get("servers")
        if not total:  # no time has passed, so there is no rate to go by
            return summary | {"capacity": own | beside | record} if own else summary
        advice: Document = {"service_rate": total / servers}
        if question.service_time:
            total = servers / question.service_time
            advice["service_rate"] = total
        if question.service_time or question.servers:
            advice["servers"] = servers
        advice |= {
            "utilisation": summary["rate"] and summary["rate"] / total,
            "wait_target": question.wait_target,
            "wait_probability": question.wait_probability,
        }
        notes = {
            "model_reason": summary.pop("capacity_reason", None),
            "shortfall": self._shortfall(),
            "assumes": _COUNTS_ASSUMPTION if self.counted else None,
        }
        notes = {key: text for key, text in notes.items() if text}
        return summary | {"capacity": own | advice | beside | record | notes}

    def _shortfall(self) -> str | None:
        """Why the advice will not meet the target, if that is known."""
        needed = round(self.queues.item(ladder.CAPACITY, ladder.ADVICE) * (self.question.service_time or 0))
        if needed > MAX_SERVERS:
            return f"about {needed:,} servers are needed; the limit is {MAX_SERVERS:,}"
        share = _share(self.queues.item(ladder.LATE, ladder.RUNGS - 1), self.sums.item(ladder.TRIED))
        if share and share > self.question.wait_probability:
            return f"no capacity tried is enough: {share:.3g} of requests were late even at the largest"
        return None


def _share(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def _resized(pool: Floats, servers: int) -> Floats:
    """New servers are free at once, and those that leave are the next to finish. Sorted, it is a heap."""
    servers = min(max(servers, 1), MAX_SERVERS)
    if servers == len(pool):
        return pool
    resized, kept = np.zeros(servers), min(servers, len(pool))
    resized[-kept:] = np.sort(pool)[-kept:]
    return resized
