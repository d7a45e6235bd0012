"""The stream's model as a component. It cuts the gaps into blocks, and so decides where updates fall."""

from bisect import bisect_left, bisect_right
from collections import Counter
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, NamedTuple, Self

from streamfit.clock.marks import MarkReader
from streamfit.events.operations import between, check_parts, detached, joined
from streamfit.events.record import Events
from streamfit.model.kinds import default_kind
from streamfit.support.caching import computed_once
from streamfit.tracking.changes.rate_shifts import UNANNOUNCED_GAPS
from streamfit.tracking.component import Batch, Component, States, Version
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


class _Steps(NamedTuple):
    """Blocks that were learned together, and the open one after them."""

    edges: list[int]
    before: Learner
    steps: Steps | None
    after: Learner


class _Blocks:
    """One batch, learned block by block. Positions count from the start of the block that was open."""

    def __init__(self, model: LiveModel, batch: Batch) -> None:
        self.batch, self.learner = batch, model.learner.copy()
        self.events = joined([*model.open_block, batch.events])
        self.offset = offset = len(self.events.gaps) - len(batch.events.gaps)
        # Where time has passed without a full block, so that an update is due within one.
        self.overdue = [offset + release.end for release in batch.releases if release.is_overdue]
        self.learned: list[_Steps] = []  # for each update
        self.made: dict[int, LiveModel] = {}  # those states that could not wait until they are read

    def learn(self) -> States[LiveModel]:
        learner, total, start = self.learner, len(self.events.gaps), 0
        shifts, most_blocks = [(self.offset + end, since) for end, since in self.batch.rate_shifts], total
        for limit, since_shift in [*shifts, (total, 0)]:
            while start < limit:
                is_shift = since_shift > 0 and learner.estimator is not None
                length = learner.next_block_length(self.events.form == "counts")
                ends = range(max(start + length, self.offset + 1), limit + 1 - is_shift, learner.block)
                if not (ends or is_shift):
                    break
                edges = [start, *ends[:most_blocks]] if ends else [start, limit]
                taken = self._absorb(edges, 0 if ends else since_shift)
                # Blocks are prepared together, which is wasted on those that the learner then leaves.
                start, most_blocks = edges[taken], 4 * taken
        if self.overdue:
            self._add_updates(_Steps([start], learner, None, learner), total + 1, [])
        return self.state_at

    def state_at(self, update: int) -> LiveModel:
        (edges, before, steps, after), position = (
            self.learned[update],
            self.offset + self.batch.edges[update + 1],
        )
        blocks = bisect_right(edges, position) - 1
        open_block = (
            (detached(between(self.events, edges[blocks], position)),) if position > edges[blocks] else ()
        )
        learner = after if blocks == len(edges) - 1 else before.after(steps, blocks)
        return self.made.get(update) or LiveModel(learner, open_block)

    def _absorb(self, edges: list[int], since_shift: int) -> int:
        """Learn the first block between these edges, and as many more as the learner takes with it."""
        batch, learner, before = self.batch, self.learner, self.learner.copy()
        if since_shift:
            learner.forget_before_shift(since_shift, edges[1] - edges[0])
        reason, steps = learner.absorb(self.events, edges, batch.tally, batch.refit_timer)
        if since_shift and reason and learner.window.total > UNANNOUNCED_GAPS:
            batch.tally["change"], reason = batch.tally["change"] + 1, "change"
        stepped = [gaps for _, gaps in steps.scored[:-1]] if steps else []
        versions: list[Version] = [(events, "step") for events in accumulate(stepped, initial=before.events)]
        taken = len(versions)
        learned = _Steps(edges[: taken + 1], before, steps, learner.copy())
        self._add_updates(learned, edges[taken], [*versions[1:], (learner.events, reason)])
        return taken

    def _add_updates(self, learned: _Steps, end: int, versions: list[Version]) -> None:
        """One at the end of each block, with these versions, and those that are overdue before `end`."""
        batch, edges = self.batch, learned.edges
        first, done = len(batch.versions), self.offset + batch.edges[-1]
        overdue = self.overdue[bisect_right(self.overdue, done) : bisect_left(self.overdue, end)]
        positions = sorted({*edges[1:], *overdue}) if overdue else edges[1:]
        batch.edges += [position - self.offset for position in positions]
        self.learned += [learned] * len(positions)
        if not overdue:
            batch.versions += versions
            return
        ends = dict(zip(edges[1:], versions, strict=True))
        # A step on an open block can wait until it is read if it is sure to absorb every observed gap.
        span = between(self.events, edges[0], overdue[-1])
        can_wait, observed = learned.before.takes_whole(span), span.observed.cumsum()
        for update, position in enumerate(positions, first):
            if position in ends:
                batch.versions.append(ends[position])
            elif can_wait:
                batch.versions.append(
                    (learned.before.events + observed.item(position - edges[0] - 1), "step")
                )
            else:
                learner, reason = self.made.setdefault(update, self.state_at(update)).provisional
                batch.versions.append((learner.events, reason))
