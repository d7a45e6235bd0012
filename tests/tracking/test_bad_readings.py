"""One bad reading or sender of counts must not move the answers far, or for long."""

import numpy as np
import pytest

from streamfit import Tracker

POOL = {"phases": 1, "service_time": "200ms", "wait_target": "500ms"}
TIMES = 1.7e9 + 15.0 * np.arange(300)
COUNTS = np.random.default_rng(0).poisson(750, len(TIMES))


def tracked(times, numbers, values="counts", **settings):
    """The tracker and its updates, which are the same line by line with restarts."""
    tracker, parts = (Tracker(values=values, **POOL, **settings) for _ in range(2))
    updates, found = tracker.update(times, numbers), []
    for first in range(0, len(times), 41):
        found += parts.update(times[first : first + 41], numbers[first : first + 41])
        parts = Tracker.restore(parts.snapshot())
    assert (found[-1], parts.interventions) == (updates[-1], tracker.interventions)
    return tracker, updates


def assert_steady(updates):
    """At 50 events a second, which need about 13 servers."""
    for update in updates[::7]:
        assert update.rate == pytest.approx(50, rel=0.06)
        assert update.outlook["rate"] == pytest.approx(50, rel=0.1)
        assert 11 <= update.summary["capacity"]["servers"] <= 18


@pytest.mark.parametrize(
    ("rows", "change", "counted"),
    [
        (slice(150, None), -753 - COUNTS[150], {"implausible_total": 1}),
        (slice(150, None), -400_000, {"implausible_total": 1}),
        (slice(150, 155), -30_000, {"implausible_total": 2}),
        (slice(150, None), 10**7, {"implausible_total": 1}),
        (slice(150, None), -(10**6) - COUNTS[:150].sum(), {"counter_reset": 1}),
    ],
    ids=["a few below", "a pod leaves", "a pod is missed for a while", "an old pod joins", "a reset"],
)
def test_a_total_that_no_count_explains_leaves_its_interval_unobserved(rows, change, counted):
    totals = 10**6 + COUNTS.cumsum()
    totals[rows] += change
    tracker, updates = tracked(TIMES, totals, "totals")
    assert tracker.interventions == counted
    assert_steady(updates)


@pytest.mark.parametrize("values", ["counts", "totals"])
@pytest.mark.parametrize(("rows", "error"), [(150, 14), (150, 67), (150, -14), (slice(150, None), 70_000)])
def test_a_wrong_stamp_makes_no_surge_or_lull(values, rows, error):
    times = TIMES.copy()
    times[rows] += error
    assert_steady(tracked(times, COUNTS.cumsum() if values == "totals" else COUNTS, values)[1][-60:])


def test_a_32_bit_counter_wraps():
    tracker, updates = tracked(TIMES, (2**32 - 100_000 + COUNTS.cumsum()) % 2**32, "totals")
    assert tracker.interventions == {"counter_wrap": 1}
    assert updates[-1].model == tracked(TIMES, COUNTS)[1][-1].model


def test_a_lasting_surge_of_totals_is_believed_however_large():
    counts = COUNTS * np.repeat([1, 1000], [200, 100])
    assert tracked(TIMES, counts.cumsum(), "totals")[1][-1].outlook["rate"] == pytest.approx(50_000, rel=0.1)


def test_lines_sent_again_are_dropped_and_counted():
    rows = np.concatenate([[*range(end - 20, end), *range(end - 3, end)] for end in range(20, 301, 20)])
    tracker, updates = tracked(TIMES[rows], COUNTS[rows])
    assert tracker.interventions == {"repeated_count": 45}
    assert updates[::-9] == tracked(TIMES, COUNTS)[1][::-9]


@pytest.mark.parametrize("offsets", [[0, 0], [0, 0.3], [0, 2, 9], [0] * 10, np.arange(10) ** 1.2])
@pytest.mark.parametrize("is_constant", [False, True])
def test_senders_that_share_a_stream_are_summed(offsets, is_constant):
    times, mean = (TIMES[:120, None] + offsets).ravel(), 750 // len(offsets)
    counts = np.full(len(times), mean) if is_constant else np.random.default_rng(1).poisson(mean, len(times))
    tracker, updates = tracked(times, counts)
    assert "repeated_count" not in tracker.interventions
    assert_steady(updates[len(updates) // 4 :])


def test_a_lone_sender_s_unequal_intervals_stay_as_they_are():
    random = np.random.default_rng(2)
    lengths = random.uniform(2, 30, 200)
    assert tracked(lengths.cumsum(), random.poisson(50 * lengths))[0].interventions == {}


@pytest.mark.parametrize("missed", [1, 120])
def test_the_time_for_which_a_sender_was_away_is_unobserved(missed):
    tracker, updates = tracked(TIMES + 15 * missed * (np.arange(len(TIMES)) >= 150), COUNTS)
    assert tracker.interventions == {"missing_count": 1}
    assert_steady(updates)


@pytest.mark.parametrize("zeros", [120, 360])
def test_the_forecast_returns_with_the_traffic_after_zeros(zeros):
    counts = np.random.default_rng(3).poisson(3000, 300 + zeros + 1500)
    counts[300 : 300 + zeros] = 0
    updates = Tracker(values="counts", horizon="1h", phases=1).update(15.0 * np.arange(len(counts)), counts)
    later = [update.outlook["rate"] for update in updates if update.time > 15 * (300 + zeros + 60)]
    assert later == pytest.approx([200] * len(later), rel=0.25)


def test_shared_counts_are_observed_again_after_their_senders_were_away():
    times = 15.0 * np.delete(np.arange(400), range(100, 110)).repeat(3)
    counts = np.random.default_rng(0).poisson(np.where(times < 3000, 25, 50))
    assert Tracker(values="counts").update(times, counts)[-1].outlook["rate"] == pytest.approx(10, rel=0.15)


@pytest.mark.parametrize(
    ("outages", "rate"), [([100], 5), (range(50, 1200, 100), 2.5)], ids=["rare", "habit"]
)
def test_zeros_are_forgotten_unless_they_are_a_habit(outages, rate):
    counts = np.random.default_rng(0).poisson(50, outages[-1] + 200 if len(outages) == 1 else 1250)
    for start in outages:
        counts[start : start + 50] = 0
    updates = Tracker(values="counts").update(10.0 * np.arange(len(counts)), counts)
    assert updates[-1].summary["rate"] == pytest.approx(rate, rel=0.05 if len(outages) == 1 else 0.3)
