"""Cutting a stream's cleaned gaps into blocks, and passing them to the learner and the outlook."""

from collections import Counter, deque
from contextlib import nullcontext
from functools import partial

import numpy as np

from streamfit.clock.stage import Piece, Run
from streamfit.events.operations import between, detached, joined
from streamfit.tracking.changes.rate_shifts import first_shift
from streamfit.tracking.learning.learner import Timer
from streamfit.tracking.pipeline import Pipeline
from streamfit.tracking.stretch import Stretch
from streamfit.tracking.update_body import Describe, UpdateSource

# What may become an update: the gaps absorbed, the time in seconds, the reason, and how to make its body.
Outcome = tuple[int, float, str, Describe]


def learn_piece(pipeline: Pipeline, piece: Piece, tally: Counter[str], timer: Timer) -> list[Outcome]:
    if piece.loss_ended and pipeline.learner.forget_if_thinned(piece.loss_ended, pipeline.open_gaps):
        pipeline.forget_traffic()
    return _PieceLearning(pipeline, piece, tally, timer).run()


class _PieceLearning:
    """Positions count from the start of the block that was open before the piece."""

    def __init__(self, pipeline: Pipeline, piece: Piece, tally: Counter[str], timer: Timer) -> None:
        self.pipeline, self.piece, self.tally, self.timer = pipeline, piece, tally, timer
        self.events = joined([*pipeline.open_block, piece.events])
        self.offset = self.position = pipeline.open_gaps
        self.block_start = 0
        self.run_ends = [self.offset + run.end for run in piece.runs]
        self.overdue = deque(run for run in piece.runs if run.is_overdue)
        self.outcomes: list[Outcome] = []

    def run(self) -> list[Outcome]:
        pipeline, learner, gaps = self.pipeline, self.pipeline.learner, self.piece.events.gaps
        end, since_shift, most_blocks, takes_whole = self.offset, 0, len(gaps), False
        self._preview_if_due()
        while self.position < len(self.events.gaps):
            if self.position == end:
                end, done = len(gaps), self.position - self.offset
                if pipeline.follows_shifts:
                    end, since_shift = first_shift(pipeline.rate_bounds, gaps, done, learner.settings.window)
                end += self.offset
            reach = end
            if self.overdue and not takes_whole:
                # A preview can wait until it is read only if its number of events is known.
                takes_whole = learner.takes_whole(between(self.events, self.block_start))
                reach = end if takes_whole else min(end, self.offset + self.overdue[0].end)
            is_shift = reach == end and since_shift > 0 and learner.estimator is not None
            ends = list(range(self._block_end(), reach + 1 - is_shift, learner.block)[:most_blocks])
            if is_shift := is_shift and not ends:
                learner.forget_before_shift(since_shift, reach - self.block_start)
                ends = [reach]
            # Blocks are prepared together, which is wasted on those that the learner then leaves.
            most_blocks = 4 * self._learn(ends, None if since_shift and ends else reach, is_shift)
            self._preview_if_due()
        return self.outcomes

    def _block_end(self) -> int:
        length = self.pipeline.learner.next_block_length(self.events.form == "counts")
        return max(self.block_start + length, self.position + 1)

    def _learn(self, ends: list[int], reach: int | None, is_shift: bool) -> int:
        """Learn the first of the blocks with these ends, and go on to `reach` unless another is due by then.

        Returns how many it learned, or 1 for none.
        """
        pipeline, learner, first = self.pipeline, self.pipeline.learner, self.block_start
        before, reason, steps = learner.copy(), None, None
        if ends:
            reason, steps = learner.absorb_blocks(self.events, [first, *ends], self.tally, self.timer)
            del ends[len(steps.blocks) if steps else 1 :]
            self.position = self.block_start = ends[-1]
            self.tally["change"] += is_shift and reason is not None
        if reach is not None and self._block_end() > reach:
            self.position = reach
        previews = []
        while self.overdue and self.offset + self.overdue[0].end < self.position:
            previews.append(self.offset + self.overdue.popleft().end)
        stops, seen = sorted({*ends, *previews}), first + pipeline.outlook_gaps
        pipeline.open_gaps = self.position - self.block_start
        is_open = pipeline.open_gaps > 0
        pipeline.open_block = (
            [detached(between(self.events, self.block_start, self.position))] if is_open else []
        )
        if not stops:
            return 1
        times = self.piece.times[np.subtract(stops, self.offset + 1)] / 1e9
        outlooks = pipeline.outlook and pipeline.outlook.through(self.events, [seen, *stops], times)
        runs = self.piece.runs, self.run_ends
        stretch = Stretch(self.events, [first, *ends], stops, *runs, before, steps, learner.copy(), outlooks)
        reasons = ["step"] * len(stops)
        if ends:
            reasons[stops.index(ends[-1])] = "change" if is_shift else reason or "step"
        # The last is made at once, so that the tracker's latest update does not keep the stretch alive.
        describe, last = stretch.describe, stretch.describe(len(stops) - 1).source
        pipeline.outlook, pipeline.outlook_gaps = last.outlook, stops[-1] - self.block_start
        if reason or not ends:
            bodies: list[Describe] = [partial(describe, stop) for stop in range(len(stops) - 1)]
            bodies.append(last.describe)
            self.outcomes += zip(stretch.absorbed(), times.tolist(), reasons, bodies, strict=True)
        return max(len(ends), 1)

    def _preview_if_due(self) -> None:
        while self.overdue and self.offset + self.overdue[0].end == self.position:
            run = self.overdue.popleft()
            self.outcomes += preview(
                self.pipeline, run, self.piece.times.item(run.end - 1) if run.end else None
            )


def preview(pipeline: Pipeline, run: Run, time: int | None = None) -> list[Outcome]:
    """What the open block has taught so far. It stays open, so the time unit changes no model.

    `time` is that of its last event, if the clock stage has gone on since.
    """
    if not pipeline.open_gaps or pipeline.clock.previous is None:
        return []
    block, learner = joined(pipeline.open_block), pipeline.learner.copy()
    seconds = (pipeline.clock.previous.times.item(0) if time is None else time) / 1e9
    if pipeline.outlook is not None and (seen := pipeline.outlook_gaps) < len(block.gaps):
        pipeline.outlook = pipeline.outlook.through(block, [seen, len(block.gaps)], np.array([seconds])).at(1)
        pipeline.outlook_gaps = len(block.gaps)
    # If it can be, the step is taken only when someone reads the update.
    unlearned = [block] if learner.takes_whole(block) else []
    reason = "step" if unlearned else learner.absorb(block, Counter(), nullcontext, closed=False)
    source = UpdateSource(learner.settings, learner, unlearned, run.tick, run.lost_share, pipeline.outlook)
    return [(learner.events + sum(map(len, unlearned)), seconds, reason, source.describe)] if reason else []
