"""Cutting a stream's cleaned gaps into blocks, and passing each to the learner and the outlook."""

from collections import Counter
from contextlib import nullcontext
from typing import NamedTuple

from streamfit.clock.stage import Piece
from streamfit.events.operations import between, detached, joined
from streamfit.events.record import Events
from streamfit.tracking.changes.rate_shifts import first_shift
from streamfit.tracking.learning.learner import Learner, Timer
from streamfit.tracking.pipeline import Pipeline
from streamfit.tracking.update_body import UpdateSource


class Outcome(NamedTuple):
    """What may become an update."""

    source: UpdateSource
    time: int
    reason: str


def learn_piece(pipeline: Pipeline, piece: Piece, tally: Counter[str], timer: Timer) -> list[Outcome]:
    learner, gaps, outcomes = pipeline.learner, piece.events.gaps, list[Outcome]()
    if piece.loss_ended and learner.forget_if_thinned(piece.loss_ended, pipeline.open_gaps):
        pipeline.forget_traffic()
    follows_shifts, counts = pipeline.follows_shifts, piece.events.form == "counts"
    position = end = since_shift = 0
    while position < len(gaps):
        if position == end:
            end = len(gaps)
            if follows_shifts:
                end, since_shift = first_shift(pipeline.rate_bounds, gaps, position, learner.settings.window)
        room = max(learner.next_block_length(counts) - pipeline.open_gaps, 1)
        last = min(position + room, end)
        part = piece.events if last - position == len(gaps) else between(piece.events, position, last)
        pipeline.open_block = [*pipeline.open_block, part]
        pipeline.open_gaps += last - position
        if is_shift := last == end and since_shift > 0 and learner.estimator is not None:
            learner.forget_before_shift(since_shift, pipeline.open_gaps)
        if last - position == room or is_shift:
            block, time = joined(pipeline.open_block), piece.times.item(last - 1)
            _look_out(pipeline, block, time)
            pipeline.open_block, pipeline.open_gaps, pipeline.outlook_gaps = [], 0, 0
            if reason := learner.absorb(block, tally, timer):
                tally["change"] += is_shift
                source = _source(pipeline, learner.copy(), [], piece.lost_share)
                outcomes.append(Outcome(source, time, "change" if is_shift else reason))
        position = last
    if pipeline.open_block:
        pipeline.open_block[-1] = detached(pipeline.open_block[-1])
    if piece.is_overdue:
        outcomes += preview(pipeline, piece.lost_share)
    return outcomes


def preview(pipeline: Pipeline, lost_share: float) -> list[Outcome]:
    """What the open block has taught so far. It stays open, so the time unit changes no model."""
    if not pipeline.open_gaps or pipeline.clock.previous is None:
        return []
    block, time = joined(pipeline.open_block), pipeline.clock.previous.times.item(0)
    pipeline.open_block, learner = [block], pipeline.learner.copy()
    _look_out(pipeline, block, time)
    if learner.takes_whole(block):
        # The step is taken only if someone reads the update.
        return [Outcome(_source(pipeline, learner, [block], lost_share), time, "step")]
    reason = learner.absorb(block, Counter(), nullcontext, closed=False)
    return [Outcome(_source(pipeline, learner, [], lost_share), time, reason)] if reason else []


def _look_out(pipeline: Pipeline, block: Events, time: int) -> None:
    """Give the outlook those of the open block's gaps that it has not had."""
    if pipeline.outlook is not None and (seen := pipeline.outlook_gaps) < len(block.gaps):
        pipeline.outlook = pipeline.outlook.after(between(block, seen) if seen else block, time / 1e9)
        pipeline.outlook_gaps = len(block.gaps)


def _source(pipeline: Pipeline, learner: Learner, unlearned: list[Events], lost_share: float) -> UpdateSource:
    return UpdateSource(learner, unlearned, pipeline.clock.cleaner.tick, lost_share, pipeline.outlook)
