"""Senders that flush, lag, join, leave, stall or have their own clock, against sorting the record."""

import os
from itertools import pairwise

import numpy as np
import pytest
from examples import BURSTY, mmpp
from senders import as_delivered, deliveries, flushed, poisson_times
from streams import core, mmpp_rates, times_of, track

from streamfit import Tracker, TrackerSettings, fit
from streamfit.events.stamps import Stamps
from streamfit.tracking.core import TrackerCore


def live(arrived, **settings):
    """The tracker and its updates with no flush, as in a daemon."""
    tracker = Tracker(**settings)
    return tracker, tracker.update(arrived)


def rate_of(update):
    return update.summary["rate"]


@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize(
    ("senders", "period", "rate"),
    [
        (2, 1, 5000),
        (4, 1, 5000),
        (50, 5, 50),
        (2, 5, 50),
        (2, 0.1, 50_000),
        (50, 0.1, 2000),
        (10, 5, 5000),
        (3, 60, 200),
    ],
)
def test_senders_that_flush_in_turn(senders, period, rate, together):
    random = np.random.default_rng(senders)
    times = poisson_times(rate, max(12 * period, 60_000 / rate, 4), random)
    arrived = flushed(times, senders, period, random, together)
    tracker, updates = live(arrived)
    assert rate_of(updates[-1]) == pytest.approx(rate, rel=0.02)
    assert updates[-1].fit["lost_share"] < 1e-3
    assert period > 10 or "clock_step" not in tracker.interventions
    assert sum(tracker.rejected.values()) <= 1.5 * period * rate + 20
    assert (fit(arrived, phases=1).breaks, fit(arrived, phases=1).events) == (0, len(times) - 1)


@pytest.mark.parametrize(("senders", "period", "speed"), [(4, 1, 100), (20, 5, 10), (3, 0.1, 1000)])
def test_a_bursty_stream_split_among_senders(senders, period, speed):
    times = times_of(BURSTY, 100_000, senders) / speed
    found = track(flushed(times, senders, period, np.random.default_rng(0)))[1][-1]
    best = fit(times)
    errors = best.standard_errors
    errors = [errors["generator"][0][1], errors["generator"][1][0], errors["D1"][0][0], errors["D1"][1][1]]
    rates = mmpp_rates(found.model)
    rates = rates if rates[2] > rates[3] else rates[[1, 0, 3, 2]]
    assert (abs(rates - mmpp_rates(best.model)) < 3 * np.array(errors)).all()


@pytest.mark.parametrize("tail", ["fixed", "lognormal", "uniform"])
def test_lines_written_up_to_half_a_minute_late(tail):
    random = np.random.default_rng(0)
    times = poisson_times(5000, 150, random)
    delay = {
        "fixed": np.where(random.random(len(times)) < 0.05, 30, random.exponential(0.2, len(times))),
        "lognormal": random.lognormal(np.log(0.2), 2, len(times)).clip(0, 30),
        "uniform": random.uniform(0, 30, len(times)),
    }[tail]
    is_written = times + delay < 150
    tracker, updates = live(as_delivered(times[is_written], (times + delay)[is_written]))
    assert rate_of(updates[-1]) == pytest.approx(5000, rel=0.02)
    assert "clock_step" not in tracker.interventions


@pytest.mark.parametrize("period", [1e-4, 1])
@pytest.mark.parametrize("skew", [-90, -3, 3, 90])
def test_a_sender_with_a_skewed_clock(skew, period):
    random = np.random.default_rng(1)
    times = poisson_times(1000, 400, random)
    sender = random.integers(0, 4, len(times))
    tracker, updates = live(
        as_delivered(times + skew * (sender == 0), deliveries(times, sender, period, random))
    )
    assert rate_of(updates[-1]) == pytest.approx(1000, rel=0.02)
    assert "clock_step" not in tracker.interventions
    assert sum(tracker.rejected.values()) < 5000


@pytest.mark.parametrize("period", [1e-4, 1])
@pytest.mark.parametrize("skew", [-3600, 3600])
def test_a_clock_too_far_off_to_merge_is_a_loss_that_shows(skew, period):
    random = np.random.default_rng(2)
    times = poisson_times(1000, 300, random)
    sender = random.integers(0, 4, len(times))
    tracker, updates = live(
        as_delivered(times + skew * (sender == 0), deliveries(times, sender, period, random))
    )
    assert updates[-1].fit["lost_share"] == pytest.approx(0.25, abs=0.03)
    assert rate_of(updates[-1]) == pytest.approx(750, rel=0.03)
    assert tracker.interventions.get("clock_step", 0) <= 2


def test_a_stalled_sender_s_backlog_is_a_loss_that_shows_and_passes():
    random = np.random.default_rng(3)
    times = poisson_times(1000, 250, random)
    sender = random.integers(0, 4, len(times))
    delivered = deliveries(times, sender, 1, random)
    delivered[(sender == 0) & (delivered > 40) & (delivered < 70)] = 70
    tracker, updates = live(as_delivered(times, delivered))
    assert max(update.fit["lost_share"] for update in updates[::10]) > 0.05
    assert (updates[-1].fit["lost_share"], "clock_step" in tracker.interventions) == (0, False)
    assert rate_of(updates[-1]) == pytest.approx(1000, rel=0.02)


def test_a_sender_that_joins_is_waited_for_and_one_that_has_left_is_not():
    random = np.random.default_rng(4)
    times = poisson_times(100, 4000, random)
    is_guest = (random.random(len(times)) < 0.5) & (times > 100) & (times < 400)
    arrived = as_delivered(times, np.where(is_guest, np.ceil(times / 5) * 5, times)).astype(np.int64)
    tracker = core()
    latenesses = [(tracker.feed(Stamps(part)), tracker.lateness)[1] for part in np.array_split(arrived, 40)]
    assert (latenesses[0], 5 < latenesses[3] < 10, latenesses[-1]) == (0, True, 0)
    assert tracker.rejected["late"] < 300


@pytest.mark.parametrize("step", [-3600, -45, 3600])
@pytest.mark.parametrize("senders", [1, 4])
def test_a_real_step_of_every_clock(senders, step):
    random = np.random.default_rng(5)
    times = poisson_times(1000, 120, random)
    delivered = deliveries(times, random.integers(0, senders, len(times)), 1, random)
    arrived = as_delivered(times + step * (times > 50.3), delivered)
    tracker, updates = track(arrived)
    reason = "clock_step" if step < 0 else "outage"
    assert (tracker.interventions[reason], tracker.interventions["break"]) == (1, 1)
    assert sum(tracker.rejected.values()) <= 1000 * (senders > 1)
    assert rate_of(updates[-1]) == pytest.approx(1000, rel=0.02)
    assert fit(arrived, phases=1).summary["rate"] == pytest.approx(1000, rel=0.02)


def test_a_record_sent_again_is_a_step_each_time():
    times = times_of(BURSTY, 2000) / 30
    tracker, updates = live(np.tile(times, 4))
    assert (tracker.interventions["clock_step"], tracker.rejected, updates[-1].events > 7700) == (3, {}, True)


@pytest.mark.parametrize("room", [0, 1000])
def test_reorder_events_limits_what_is_held_and_the_loss_shows(room):
    random = np.random.default_rng(6)
    arrived = flushed(poisson_times(5000, 20, random), 4, 1, random).astype(np.int64)
    tracker, most = core(reorder_events=room), 0
    for part in np.array_split(arrived, 200):
        tracker.feed(Stamps(part))
        most = max(most, tracker.held_events * (tracker.received > 10_000))
    assert most <= room + 250
    assert tracker.latest.fit["lost_share"] == pytest.approx(1 - rate_of(tracker.latest) / 5000, abs=0.1)
    assert tracker.lost_share > 0.2


def test_the_default_is_no_limit_and_stays_so_in_a_snapshot():
    random = np.random.default_rng(7)
    arrived = flushed(poisson_times(5000, 20, random), 4, 1, random)
    saved = live(arrived[:50_000])[0].snapshot()
    free, limited = Tracker.restore(saved), Tracker.restore(saved, TrackerSettings(reorder_events=1000))
    assert free.update(arrived[50_000:])[-1].fit["lost_share"] == 0
    assert limited.update(arrived[50_000:])[-1].fit["lost_share"] > 0.2


def test_one_sender_s_lost_connection_costs_the_others_nothing():
    random = np.random.default_rng(8)
    arrived = flushed(poisson_times(1000, 30, random), 4, 1, random)
    tracker = live(arrived[:20_000])[0]
    late = tracker.rejected
    tracker.interrupt()
    tracker.update(arrived[20_000:])
    assert (tracker.rejected, tracker.interventions["break"]) == (late, 1)


def test_events_without_a_usable_state_count_as_lost():
    states = np.resize(["a", "b", "a", "b", ""], 5000)
    assert track(times_of(BURSTY, 5000), states)[1][-1].fit["lost_share"] == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize("seed", range(int(os.environ.get("STREAMFIT_TEST_STREAMS", "20"))))
def test_any_senders_give_what_sorting_gives_however_they_are_chunked(seed):
    random = np.random.default_rng(seed)
    senders, period = random.integers(2, 51), 10 ** random.uniform(-1, np.log10(5))
    rate = min(10 ** random.uniform(np.log10(50), np.log10(50_000)), 2500 / period)
    source = mmpp(*(rate * np.array([0.05, 0.05, 1.5, 0.5])))
    times = times_of(source, 120_000, seed)
    times = np.floor(times * 1e3) / 1e3 if random.random() < 0.2 else times
    sender, span = random.integers(0, senders, len(times)), times[-1]
    delivered = deliveries(times, sender, period, random, random.random() < 0.3)
    fault = random.choice(["none", "skew", "stall", "join", "leave", "wild", "step", "outage"])
    start, is_mine = span * random.uniform(0.1, 0.2), sender == 0
    if fault == "skew":
        times = times + random.uniform(-1, 1, senders)[sender] * min(span / 30, 100)
    elif fault == "stall":
        delivered[is_mine & (delivered > start) & (delivered < start + span / 20)] = start + span / 20
    elif fault in ("join", "leave"):
        kept = ~is_mine | ((times > start) == (fault == "join"))
        times, delivered = times[kept], delivered[kept]
    elif fault in ("step", "outage"):
        times = times + (times > start) * (-7200 if fault == "step" else 86_400)
    in_order = as_delivered(
        times, times + 7200 * (fault == "step") * (np.arange(len(times)) >= times.argmin())
    )
    if fault == "wild":
        times[random.integers(0, len(times), 3)] += random.choice([-1e9, 3e8], 3)
    stamps, whole, pieces, found = Stamps(as_delivered(times, delivered).astype(np.int64)), core(), core(), []
    expected = whole.feed(stamps)
    for first, last in pairwise([0, *np.sort(random.integers(0, len(stamps), 12)), len(stamps)]):
        found += pieces.feed(stamps[first:last])
        pieces = TrackerCore.restore(pieces.snapshot())
    assert [(u.events, u.time, u.reason) for u in found] == [(u.events, u.time, u.reason) for u in expected]
    assert (found[-1], pieces.rejected, pieces.interventions) == (
        expected[-1],
        whole.rejected,
        whole.interventions,
    )

    assert whole.interventions.get("clock_step", 0) == (fault == "step"), fault
    assert expected[-1].fit["lost_share"] < 1e-3, fault
    # Sorting gives the same gaps; the two models differ in how much of the start they remember.
    same_moment = min(live(in_order)[1], key=lambda update: abs(update.time - expected[-1].time))
    error = 3 * np.sqrt(6 / min(expected[-1].fit["memory_events"], same_moment.fit["memory_events"]))
    assert rate_of(expected[-1]) == pytest.approx(rate_of(same_moment), rel=max(0.02, error)), fault
