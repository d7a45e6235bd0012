"""Running totals and fractional increases on the wire."""

import numpy as np
import pytest
from streams import core

from streamfit.formats.wire.parser import WireParser
from streamfit.tracking.core import TrackerCore

COUNTS = np.random.default_rng(0).poisson(10, 121)
ROWS = list(enumerate((COUNTS.cumsum() + 10**12).tolist()))


def fed(rows, values="totals", size=1000):
    """The tracker after these (time, number) rows, restored from a snapshot after every `size` of them."""
    tracker = core(values=values)
    for start in range(0, len(rows), size):
        text = "".join(f"{time} default {number}\n" for time, number in rows[start : start + size])
        for _, stamps in WireParser().feed(text.encode()).batches:
            tracker.feed(stamps)
        if start + size < len(rows):
            tracker = TrackerCore.restore(tracker.snapshot(), tracker.settings)
    tracker.flush()
    return tracker


def test_totals_give_the_model_of_their_increases():
    tracker = fed(ROWS)
    assert tracker.latest.model == fed(list(enumerate(COUNTS)), "counts").latest.model
    assert (tracker.arrivals, tracker.interventions) == (COUNTS[1:].sum(), {})


def test_a_reset_is_to_zero():
    tracker = fed(ROWS[:60] + [(time, total - ROWS[59][1]) for time, total in ROWS[60:]])
    assert (tracker.arrivals, tracker.interventions) == (COUNTS[1:].sum(), {"counter_reset": 1})


@pytest.mark.parametrize("middle", [[ROWS[51], ROWS[50]], [(50, "?"), ROWS[51]], [ROWS[51], ROWS[51]]])
def test_a_late_missing_or_repeated_total_loses_nothing(middle):
    tracker = fed(ROWS[:50] + middle + ROWS[52:])
    assert (tracker.arrivals, tracker.interventions) == (COUNTS[1:].sum(), {"skipped_total": 1})


@pytest.mark.parametrize("fault", [[(10**9, ROWS[59][1])], ROWS[20:40]])
def test_a_wild_time_or_a_replay_leaves_the_rate_right(fault):
    assert fed(ROWS[:60] + fault + ROWS[60:]).latest.summary["rate"] == pytest.approx(10, rel=0.1)


def test_counts_taken_for_totals_are_left_out_before_a_daemon_would_have_a_model():
    tracker = fed(list(enumerate(COUNTS)))
    assert tracker.events < 30
    assert "keep falling" in " ".join(tracker.take_notices())


def test_fractions_are_carried():
    tracker = fed([(time, 0.3) for time in range(100)], "counts")
    assert (tracker.arrivals, tracker.interventions) == (30, {"fractional_count": 100})


@pytest.mark.parametrize("size", [1, 7])
def test_chunks_and_restarts_change_nothing(size):
    rows = [(time, (total - 10**12) * 4 / 3 % 700) for time, total in ROWS[:70]]
    rows[40:42] = rows[41], rows[40]
    whole, split = fed(rows), fed(rows, size=size)
    assert (split.latest.model, split.interventions) == (whole.latest.model, whole.interventions)
