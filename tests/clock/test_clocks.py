"""Real clocks: each case goes through `fit` (as a file's stamps) and through a tracker."""

import numpy as np
import pytest
from examples import BURSTY, CHANNEL, MILD, mmpp
from following import on_off
from streams import mmpp_rates, times_of, track

from streamfit import Events, Tracker, fit, score, simulate
from streamfit.clock.whole_records import order_record
from streamfit.events.stamps import Stamps

EPOCH = 1.7e9


def fitted(times, **options):
    return fit(order_record(Stamps.from_arrays(times)), **options)


@pytest.mark.parametrize("tick", [0.01, 0.02])
def test_a_coarse_clock(tick):
    times = np.floor(times_of(BURSTY, 50_000) / tick) * tick + 1000
    batch, (tracker, updates) = fitted(times), track(times)
    for model, resolution in (
        (batch.model, batch.resolution),
        (updates[-1].model, updates[-1].fit["resolution"]),
    ):
        assert mmpp_rates(model) == pytest.approx([10, 1, 100, 10], rel=0.1)
        assert resolution == pytest.approx(tick, rel=1e-3)
    assert "resolution of" in batch.notes[0]
    assert tracker.interventions["tie"] == np.count_nonzero(np.diff(times) == 0)


def test_thousands_of_events_in_each_tick():
    times = np.floor(np.random.default_rng(0).exponential(2e-4, 60_000).cumsum())
    times = times[times < times[-1]]
    tracker, updates = track(times)
    assert "outage" not in tracker.interventions
    for result in (fitted(times), updates[-1]):
        assert result.summary["rate"] == pytest.approx(5000, rel=0.1)


def test_resolution_off_leaves_ties_and_stays_finite():
    result = fitted(np.round(times_of(BURSTY, 3000), 2), resolution="off")
    assert (result.notes, result.resolution) == ((), None)
    assert np.isfinite(result.model.generator).all()


def test_a_file_is_sorted_with_a_note():
    events = order_record(Stamps.from_arrays([1, 3, 2]))
    assert events.gaps.tolist() == [1, 1]
    assert "sorted" in events.notes[0]


@pytest.mark.parametrize("order", ["reversed", "shuffled", "two halves"])
def test_any_order_of_a_file_gives_the_sorted_record(order):
    times = times_of(BURSTY, 3000, start=EPOCH)
    rows = {
        "reversed": np.arange(3000)[::-1],
        "shuffled": np.random.default_rng(0).permutation(3000),
        "two halves": np.r_[1500:3000, 0:1500],
    }[order]
    found, clean = (order_record(Stamps.from_arrays(each)) for each in (times[rows], times))
    if order == "two halves":  # the same as a clock that stepped back: one break, and no gap is changed
        assert np.isin(found.gaps[found.observed], clean.gaps).sum() == 2998
    else:
        assert np.array_equal(found.gaps, clean.gaps)


def test_a_stream_is_reordered_within_its_buffer_and_counts_what_comes_later():
    times = times_of(MILD, 6000)
    arrival = np.argsort(np.arange(6000) + np.random.default_rng(0).uniform(0, 6, 6000))
    tracker, updates = track(times[arrival])
    assert updates[-1].model == track(times)[1][-1].model
    assert (tracker.rejected, tracker.interventions["reordered"] > 1000) == ({}, True)
    tracker, _ = track(np.insert(times, 5000, times[100] + 1e-6))
    assert tracker.rejected == {"late": 1}


@pytest.mark.parametrize("row", [0, 1, 50, 100, 1249, 1250, 1251, 2998])
def test_one_stamp_ten_years_ahead(row):
    times = times_of(BURSTY, 3000, start=EPOCH)
    wild = np.insert(times, row, EPOCH + 3.15e8)
    tracker, updates = track(wild)
    assert tracker.rejected == {"wild": 1}
    assert (updates[-1].events, updates[-1].model) == (2999, track(times)[1][-1].model)
    assert fitted(wild).loglik == fitted(times).loglik


@pytest.mark.parametrize("slowness", [0.01, 1, 100])
@pytest.mark.parametrize("row", [1500, 1740])
def test_the_clock_steps_back_an_hour(slowness, row):
    times = times_of(BURSTY, 4000) * slowness + 1e4
    times[row:] -= 3600
    tracker, updates = track(times)
    assert (tracker.rejected, tracker.interventions) == ({}, {"clock_step": 1, "break": 1})
    assert updates[-1].events == 3998
    assert (fitted(times).breaks, fitted(times).events) == (1, 3998)


@pytest.mark.parametrize("row", [60, 5000])
def test_a_day_s_silence_is_one_break_and_no_slow_phase(row):
    times = times_of(mmpp(100, 100, 15_000, 5000), 20_000, start=1000)
    times[row:] += 86_400
    batch, (tracker, updates) = fitted(times), track(times)
    assert (batch.breaks, tracker.interventions) == (1, {"outage": 1, "break": 1})
    for model in (batch.model, updates[-1].model):
        assert mmpp_rates(model)[2:] == pytest.approx([15_000, 5000], rel=0.15)
    assert fitted(times, max_gap="off").breaks == 0


def test_lulls_and_long_shut_times_are_data():
    times = times_of(mmpp(1, 1, 1000, 0.5), 50_000)
    assert np.diff(times).max() > 500 * np.diff(times).mean()
    assert (fitted(times).breaks, track(times)[0].interventions) == (0, {})
    record = simulate(CHANNEL, 2000)
    record.gaps[np.flatnonzero(record.marks == 1)[500]] = 1e4
    tracker = Tracker()
    tracker.update(record)
    assert (score(CHANNEL, record).breaks, tracker.interventions) == (0, {})


def test_lost_events_are_a_break_and_not_a_long_gap():
    times, tracker = times_of(MILD, 3000), Tracker()
    tracker.update(times[:1000])
    tracker.interrupt()
    tracker.update(times[2000:])
    assert tracker.flush()[-1].events == 1998
    assert tracker.interventions == {"break": 1}


def test_the_same_state_twice_is_one_dwell():
    split = score(CHANNEL, Events.from_dwells(list("11001"), [0.001, 0.002, 0.01, 0.02, 0.004]))
    whole = score(CHANNEL, Events.from_dwells(list("101"), [0.003, 0.03, 0.004]))
    assert (split.events, split.loglik) == (3, pytest.approx(whole.loglik))
    tracker, updates = track(np.random.default_rng(0).random(900).cumsum(), np.resize(list("110"), 900))
    assert (tracker.interventions["repeated_state"], updates[-1].events) == (300, 599)


def test_segments_are_independent():
    gaps = simulate(BURSTY, 201).gaps
    parts = [score(BURSTY, Events.from_gaps(part)).loglik for part in (gaps[:80], gaps[80:])]
    assert score(BURSTY, Events.from_gaps(gaps, segments=np.arange(200) < 80)).loglik == pytest.approx(
        sum(parts)
    )


def test_clock_faults_can_be_turned_off():
    times = times_of(BURSTY, 1000, start=EPOCH)
    times[500] += 3e8
    assert len(order_record(Stamps.from_arrays(times), clock_faults=False)) == 999
    assert "wild" not in track(times, clock_faults=False)[0].rejected


@pytest.mark.parametrize("slowness", [1, 100])
@pytest.mark.parametrize("run", [2, 4, 5, 7, 9])
def test_a_run_of_stamps_far_ahead_never_stalls_a_stream(slowness, run):
    for row in range(1244, 1253):
        times = times_of(BURSTY, 2000) * slowness + EPOCH
        times[row : row + run] += 3e8
        tracker, updates = track(times)
        assert sum(tracker.rejected.values()) <= run
        assert updates[-1].time == pytest.approx(times[-1], abs=1e-3)
        assert updates[-1].events >= 1999 - run - 2


@pytest.mark.parametrize("slowness", [1, 100])
@pytest.mark.parametrize(("run", "ahead"), [(1, 2), (1, 15), (1, 30), (2, 30)])
def test_stamps_a_little_ahead_cost_no_other_events(slowness, run, ahead):
    for row in (1100, 1250, 1333):
        times = times_of(BURSTY, 3000)
        times[row : row + run] += ahead
        tracker, updates = track(times * slowness + EPOCH)
        assert tracker.rejected in ({}, {"wild": run})
        assert updates[-1].events >= 2999 - run


@pytest.mark.parametrize("rate", [20, 500, 3000])
def test_a_wild_stamp_on_a_clock_of_whole_seconds(rate):
    times = np.floor(np.random.default_rng(0).exponential(1 / rate, 9000).cumsum()) + EPOCH
    for row in (100, 4321):
        tracker, updates = track(np.insert(times, row, EPOCH + 3e8))
        assert (tracker.rejected, updates[-1].events) == ({"wild": 1}, 8999)
        assert updates[-1].summary["rate"] == pytest.approx(rate, rel=0.1)


@pytest.mark.parametrize(("start", "end"), [(0.9, 30.0), (0.0, 30.2), (0.999, 29.01)])
def test_a_log_that_starts_and_ends_within_a_second(start, end):
    times = start + np.random.default_rng(1).exponential(1e-3, 40_000).cumsum()
    times = np.floor(times[times < end]) + EPOCH
    tracker, updates = track(times)
    assert (tracker.changes, updates[-1].events) == (0, len(times) - 1)
    for result in (fitted(times), updates[-1]):
        assert result.summary["rate"] == pytest.approx(1000, rel=0.03)


@pytest.mark.parametrize(("burst", "events"), [(1, 100_000), (10, 300_000)])
def test_silences_that_keep_coming_are_traffic(burst, events):
    times = times_of(mmpp(1 / burst, 0.1 / burst, 1000, 0), events, seed=1)
    batch, (tracker, updates) = fitted(times), track(times)
    assert (batch.breaks, tracker.interventions.get("outage", 0) <= 5) == (0, True)
    assert batch.summary["rate"] == pytest.approx(events / times[-1], rel=0.1)
    assert updates[-1].summary["rate"] == pytest.approx(events / times[-1], rel=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_the_first_pauses_of_bursty_traffic_are_no_outages(seed):
    assert "outage" not in track(on_off(40, seed), phases=1)[0].interventions


def test_many_brief_outages_in_a_long_record_are_still_outages():
    gaps = np.random.default_rng(0).exponential(1e-3, 400_000)
    gaps[25_000::50_000] = 4.0
    assert (fitted(gaps.cumsum(), phases=1).breaks, track(gaps.cumsum())[0].interventions["outage"]) == (8, 8)


@pytest.mark.parametrize("tick", [1, 0.1])
@pytest.mark.parametrize("seed", range(3))
def test_an_outage_on_a_coarse_clock_makes_no_slow_phase(tick, seed):
    random = np.random.default_rng(seed)
    times = random.exponential(1e-4, 100_000).cumsum() + random.random()
    times[50_000:] += 86_400 + random.random()
    times = np.floor(times / tick) * tick
    batch, (tracker, updates) = fitted(times), track(times)
    assert (batch.breaks, tracker.interventions["break"], tracker.changes) == (1, 1, 0)
    for result in (batch, updates[-1]):
        assert result.summary["rate"] == pytest.approx(10_000, rel=0.03)


def test_senders_that_deliver_in_batches_are_merged():
    random = np.random.default_rng(1)
    times, sender = random.exponential(1e-3, 60_000).cumsum(), random.integers(0, 2, 60_000)
    arrived = times[np.argsort(np.ceil(times / 5 + sender / 2) - sender / 2, kind="stable")]
    assert (fitted(arrived).breaks, fitted(arrived).loglik) == (0, fitted(times).loglik)
    tracker, updates = track(arrived, reorder_events=20_000)
    assert "clock_step" not in tracker.interventions
    assert tracker.rejected["late"] < 0.1 * len(times)
    assert updates[-1].summary["rate"] == pytest.approx(1000, rel=0.05)


def test_sweeps_that_each_start_at_zero_are_separate():
    assert fitted(np.concatenate([times_of(MILD, 3000, seed) for seed in range(6)])).breaks == 5


def test_an_array_gets_the_rules_that_a_file_does():
    times = times_of(BURSTY, 4000, start=1e4)
    times[2000:] -= 3600
    assert fit(times) == fitted(times)
