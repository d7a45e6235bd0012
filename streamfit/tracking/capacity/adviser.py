"""The component that advises on a service rate, for one server or a given number of them."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from streamfit.analysis.question import Question
from streamfit.clock.marks import MarkReader
from streamfit.events.arrivals import sizes_of
from streamfit.support.arrays import Document, Floats, are_rates
from streamfit.support.state import FromSettings, require
from streamfit.tracking.capacity import ladder
from streamfit.tracking.capacity.advice import Record, with_advice
from streamfit.tracking.capacity.shadow_queues import first_draw, service_table
from streamfit.tracking.component import Batch, Component, States
from streamfit.tracking.settings import TrackerSettings, question_of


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
        if marks.marking == "state" or settings.wait_target is None or settings.service_time is not None:
            return None
        question, seed = question_of(settings), settings.seed
        queues = np.zeros((len(ladder.ROWS), ladder.RUNGS + 1))
        pool = np.zeros(question.servers or 1)
        return cls(question, first_draw(seed), queues, np.zeros(ladder.SUMS), pool)

    def under(self, fresh: Self) -> Self:
        """A record holds only for the question that it was kept for."""
        return self if self.question == fresh.question else fresh

    def through(self, batch: Batch) -> States[Self]:
        question, gaps, counted = self.question, batch.events.gaps, batch.events.form == "counts"
        terms = (
            float(question.wait_target or 0),
            question.wait_probability,
            float(len(self.pool)),
            float(question.service_scv),
        )
        sizes, table, states = sizes_of(batch.events)[1:], service_table(terms[-1]), []
        queues, sums, pool = self.queues, self.sums, self.pool
        for first, last in pairwise(batch.edges):
            queues, sums, pool = queues.copy(), sums.copy(), pool.copy()
            arrivals = gaps[first:last], sizes[first:last], counted
            ladder.advance(queues, sums, pool, *arrivals, terms, table, self.first_draw)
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
        is_heap = are_rates(pool) and (pool[1:] >= pool[np.arange(len(pool) - 1) // 2]).all()
        require(is_heap and len(pool) == (question.servers or 1), "a heap of its servers")

    def describe(self, section: str, so_far: Document) -> Document:
        question, total = self.question, self.queues.item(ladder.CAPACITY, ladder.ADVICE)
        advice = {"service_rate": total / len(self.pool)} | (
            {"servers": question.servers} if question.servers else {}
        )
        record = Record(
            *self.sums[[ladder.JUDGED, ladder.MISSED, ladder.RECENT_JUDGED, ladder.RECENT_MISSED]].tolist()
        )
        late, tried = self.queues.item(ladder.LATE, ladder.RUNGS - 1), self.sums.item(ladder.TRIED)
        shortfall = None
        if late > question.wait_probability * tried:
            shortfall = (
                f"no capacity tried is enough: {late / tried:.3g} of requests were late even at the largest"
            )
        target = question.wait_target, question.wait_probability
        return with_advice(so_far, advice if total else None, record, target, shortfall, self.counted)
