"""The stream's model as a component. It cuts the gaps into blocks, and so decides where updates fall."""

from collections import Counter, deque
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

from streamfit.clock.marks import MarkReader
from streamfit.events.operations import between, check_parts, detached, joined
from streamfit.events.record import Events
from streamfit.model.kinds import default_kind
from streamfit.support.caching import computed_once
from streamfit.tracking.component import Batch, Component, States
from streamfit.tracking.learning.learner import Learner
from streamfit.tracking.learning.sections import ModelSections
from streamfit.tracking.learning.steps import Steps
from streamfit.tracking.settings import BLOCK_COUNTS, BLOCK_GAPS, TrackerSettings, given_kind


@dataclass(frozen=True, eq=False)
class LiveModel(Component):
    name = "model"
    sections = ("model", "standard_errors", "state_probabilities", "fit", "summary", "headline")

    learner: Learner  # as it was after the last full block
    open_block: tuple[Events, ...] = ()  # the gaps since then

    @classmethod
    def new(cls, settings: TrackerSettings, marks: MarkReader) -> Self:
        block = settings.block_events or (BLOCK_COUNTS if marks.form == "counts" else BLOCK_GAPS)
        return cls(Learner(settings, given_kind(settings) or default_kind(marks.marking), block))

    def under(self, fresh: Self) -> Self:
        new = fresh.learner
        return replace(
            self, learner=replace(self.learner, settings=new.settings, kind=new.kind, block=new.block)
        )

    def through(self, batch: Batch) -> States[Self]:
        return _Blocks(self, batch).learn()  # type: ignore[return-value]

    def describe(self, section: str, so_far: Any) -> Any:
        return getattr(self._described, section)()

    def check(self) -> None:
        check_parts([*self.learner.window.parts, *self.open_block])

    @computed_once
    def provisional(self) -> tuple[Learner, str | None]:
        """The learner after the open block, and why its model is new.

        The block stays open for the stream's own learner, so the unit of time changes no later model.
        """
        if not self.open_block:
            return self.learner, None
        learner, block = self.learner.copy(), joined(self.open_block)
        return learner, learner.absorb(block, [0, len(block.gaps)], Counter(), nullcontext, closed=False)[0]

    @computed_once
    def _described(self) -> ModelSections:
        return ModelSections(self.provisional[0])


class _Blocks:
    """One batch, learned block by block. Positions count from the start of the block that was open."""

    def __init__(self, model: LiveModel, batch: Batch) -> None:
        self.batch, self.learner = batch, model.learner.copy()
        self.events = joined([*model.open_block, batch.events])
        self.offset = offset = len(self.events.gaps) - len(batch.events.gaps)
        self.start = 0  # of the open block
        # Where time has passed without a full block, so that an update is due within one.
        self.overdue = deque(offset + release.end for release in batch.releases if release.is_overdue)
        self.states: list[Callable[[], LiveModel]] = []

    def learn(self) -> States[LiveModel]:
        learner, total = self.learner, len(self.events.gaps)
        shifts, most_blocks = [(self.offset + end, since) for end, since in self.batch.rate_shifts], total
        for limit, since_shift in [*shifts, (total, 0)]:
            while self.start < limit:
                is_shift = since_shift > 0 and learner.estimator is not None
                length = learner.next_block_length(self.events.form == "counts")
                first_end = max(self.start + length, self.offset + 1)
                ends = range(first_end, limit + 1 - is_shift, learner.block)[:most_blocks]
                if ends:
                    # Blocks are prepared together, which is wasted on those that the learner then leaves.
                    most_blocks = 4 * self._absorb([self.start, *ends], 0)
                elif is_shift:
                    self._absorb([self.start, limit], since_shift)
                else:
                    break
        self._add_overdue(learner, learner.copy, learner.events, self.start, total + 1)
        states = self.states
        return lambda update: states[update]()

    def _absorb(self, edges: list[int], since_shift: int) -> int:
        """Learn the first block between these edges, and as many more as the learner takes with it."""
        batch, learner, before = self.batch, self.learner, self.learner.copy()
        if since_shift:
            learner.forget_before_shift(since_shift, edges[1] - edges[0])
        reason, steps = learner.absorb(self.events, edges, batch.tally, batch.refit_timer)
        if since_shift and reason:
            batch.tally["change"], reason = batch.tally["change"] + 1, "change"
        count, absorbed = len(steps.blocks) if steps else 1, before.events
        for block in range(count):
            if self.overdue and self.overdue[0] < edges[block + 1]:
                self._add_overdue(
                    before, partial(before.after, steps, block), absorbed, *edges[block : block + 2]
                )
            if steps and block + 1 < count:
                absorbed += steps.scored[block][1]
                self._add(edges[block + 1], absorbed, "step", partial(_model_after, before, steps, block + 1))
        self.start = edges[count]
        self._add(self.start, learner.events, reason, partial(LiveModel, learner.copy()))
        return count

    def _add_overdue(
        self, like: Learner, learner: Callable[[], Learner], absorbed: int, start: int, end: int
    ) -> None:
        """The updates within the block from `start` to `end`. `like` has the family of its `learner`."""
        while self.overdue and self.overdue[0] < end:
            if (position := self.overdue.popleft()) <= self.offset + self.batch.edges[-1]:
                continue
            block = between(self.events, start, position)
            state = partial(_with_open_block, learner, block)
            if like.takes_whole(block):  # its version is known, so its step can wait until it is read
                self._add(position, absorbed + len(block), "step", state)
            else:
                learned, reason = (model := state()).provisional
                self._add(position, learned.events, reason, partial(_itself, model))

    def _add(self, position: int, absorbed: int, reason: str | None, state: Callable[[], LiveModel]) -> None:
        self.batch.edges.append(position - self.offset)
        self.batch.versions.append((absorbed, reason))
        self.states.append(state)


def _model_after(before: Learner, steps: Steps, blocks: int) -> LiveModel:
    return LiveModel(before.after(steps, blocks))


def _with_open_block(learner: Callable[[], Learner], block: Events) -> LiveModel:
    return LiveModel(learner(), (detached(block),))


def _itself(model: LiveModel) -> LiveModel:
    return model
