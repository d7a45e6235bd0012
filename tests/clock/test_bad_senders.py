"""No minority of senders, and no single delivery, moves a stream's clock or rate far or for long."""

import numpy as np
import pytest
from senders import EPOCH, as_delivered, deliveries, poisson_times
from streams import core, track

from streamfit.events.stamps import Stamps
from streamfit.tracking.core import TrackerCore

RATE = 50


def stamps(times, delivered):
    return Stamps(as_delivered(times, delivered).astype(np.int64))


def by_the_minute(tracker, times, delivered):
    """The end of each minute of deliveries, once the tracker has taken it."""
    for end in range(60, int(delivered.max()), 60):
        if (due := (end - 60 < delivered) & (delivered <= end)).any():
            tracker.feed(stamps(times[due], delivered[due]))
        yield end


def rate_of(update):
    return update.summary["rate"]


@pytest.mark.parametrize("period", [1e-4, 1])
@pytest.mark.parametrize(
    ("skew", "words"), [(3600, "1 h ahead"), (-3600, "1 h behind"), (6.3e7, "2 years ahead")]
)
def test_a_small_sender_on_another_clock_is_left_out_and_named(skew, words, period):
    random, tracker = np.random.default_rng(0), core()
    times = poisson_times(RATE, 1200, random)
    is_odd, sender = random.random(len(times)) < 0.01, random.integers(0, 3, len(times))
    delivered = np.where(is_odd, np.ceil(times / 60) * 60 - 1e-3, deliveries(times, sender, period, random))
    for now in by_the_minute(tracker, times + skew * is_odd, delivered):
        if now > 120:
            assert rate_of(tracker.latest) == pytest.approx(RATE, rel=0.05)
            assert 0 <= now - (tracker.latest.time - EPOCH) < 60
    assert "break" not in tracker.interventions
    assert sum(tracker.rejected.values()) == pytest.approx(is_odd.sum(), rel=0.15)
    (notice,) = (each for each in tracker.take_notices() if "a sender whose clock" in each)
    assert words in notice
    assert float(notice.split("sends ")[1].split("%")[0]) == pytest.approx(1, abs=0.15)


def test_a_backlog_delays_updates_for_minutes_only():
    random, tracker = np.random.default_rng(1), core()
    times = poisson_times(RATE, 2400, random)
    sender = random.integers(0, 3, len(times))
    delivered = deliveries(times, sender, 1, random)
    delivered[(sender == 0) & (delivered > 600) & (delivered < 1080)] = 1080
    for now in by_the_minute(tracker, times, delivered):
        if now == 1140:
            assert tracker.lost_share > 0.1
        if now > 1500:
            assert now - (tracker.latest.time - EPOCH) < 90
            assert rate_of(tracker.latest) == pytest.approx(RATE, rel=0.05)
            assert tracker.lost_share < 0.01


@pytest.mark.parametrize("share", [0.05, 0.6])
@pytest.mark.parametrize("fault", ["stall", "clock"])
def test_a_rate_that_lacked_a_sender_for_half_an_hour_is_not_kept(fault, share):
    random, tracker = np.random.default_rng(7), core()
    times = poisson_times(5, 4200, random)
    sender = np.where(random.random(len(times)) < share, 0, random.integers(1, 4, len(times)))
    delivered, is_hit = deliveries(times, sender, 5, random), (sender == 0) & (times > 1200) & (times < 2900)
    if fault == "stall":
        delivered[is_hit] = 2905
    rates = {
        now: tracker.latest and rate_of(tracker.latest)
        for now in by_the_minute(tracker, times + 1e6 * is_hit * (fault == "clock"), delivered)
    }
    assert [rates[3900], rates[4140]] == pytest.approx([5, 5], rel=0.1)
    assert (tracker.lost_share, tracker.interventions.get("clock_step")) == (0, None)


def test_a_long_lag_that_recurs_is_waited_for_until_it_stops():
    random, tracker = np.random.default_rng(2), core()
    times = poisson_times(10, 6000, random)
    sender = random.integers(0, 3, len(times))
    is_slow = (sender == 0) & (times > 300) & (times < 3600)
    delivered = np.where(is_slow, np.ceil(times / 300) * 300, deliveries(times, sender, 1, random))
    seen = {}
    for now in by_the_minute(tracker, times, delivered):
        seen[now] = tracker.lateness, tracker.rejected
    assert seen[3600][0] > 300
    assert seen[1200][1] == seen[5400][1]
    assert seen[5400][0] < 60


@pytest.mark.parametrize(("tick", "period"), [(1e-9, 1), (1e-3, 1), (1e-3, 15), (0.1, 15), (1, 60)])
def test_batches_sent_twice_do_not_double_the_rate(tick, period):
    random = np.random.default_rng(3)
    times = poisson_times(RATE, 1200, random)
    delivered = deliveries(times, random.integers(0, 3, len(times)), period, random)
    times = np.floor(times / tick) * tick
    arrived = stamps(np.tile(times, 2), np.append(delivered, delivered + 0.1))
    whole, pieces, honest = core(), core(), core()
    last = whole.feed(arrived)[-1]
    assert rate_of(last) == pytest.approx(RATE, rel=0.05)
    assert whole.interventions["resent"] > 0.8 * len(times)
    for rows in np.array_split(np.arange(len(arrived)), 7):
        pieces.feed(arrived[rows])
        pieces = TrackerCore.restore(pieces.snapshot())
    assert (pieces.latest, pieces.interventions) == (last, whole.interventions)
    honest.feed(stamps(times, delivered))
    assert "resent" not in honest.interventions


@pytest.mark.parametrize("rate", [0.3, 3, 30, None])
def test_senders_that_share_whole_seconds_repeat_nothing(rate):
    random, tracker = np.random.default_rng(4), core()
    if rate:
        times = np.floor(poisson_times(10 * rate, 3000 / rate, random))
        sender = random.integers(0, 10, len(times))
    else:  # each sends one event a second
        times, sender = np.repeat(np.arange(1000.0), 10), np.tile(np.arange(10), 1000)
    tracker.feed(stamps(times, deliveries(times, sender, 30, random)))
    assert "resent" not in tracker.interventions


@pytest.mark.parametrize(("run", "off"), [(1, -100), (1, 300), (6, -100), (9, 300), (9, -1e6)])
def test_a_step_back_that_wild_stamps_follow_is_one_break(run, off):
    times = poisson_times(RATE, 400, np.random.default_rng(5)) + EPOCH
    times[5000:] -= 120
    times[5400 : 5400 + run] += off
    tracker, updates = track(times)
    assert tracker.interventions["clock_step"] == 1
    assert sum(tracker.rejected.values()) <= run
    assert rate_of(updates[-1]) == pytest.approx(RATE, rel=0.05)


def test_a_slow_stream_s_outage_of_minutes_is_not_learned():
    times = poisson_times(5, 1500, np.random.default_rng(8))
    tracker, updates = track(times + 300 * (times > 1200))
    assert tracker.interventions == {"outage": 1, "break": 1}
    assert rate_of(updates[-1]) == pytest.approx(5, rel=0.05)


def test_one_event_an_hour_has_an_early_answer():
    times = np.random.default_rng(6).exponential(3600, 130).cumsum()
    tracker = core(service_time=7200, wait_target=600)
    first = tracker.feed(stamps(times[:36], times[:36]))[0]
    assert first.fit["early"] is True
    assert rate_of(first) == pytest.approx(1 / 3600, rel=0.4)
    assert first.summary["capacity"]["servers"] >= 3  # two are busy on average
    later = tracker.feed(stamps(times[36:], times[36:]))
    assert [update.fit["early"] for update in later] == [update.events < 100 for update in later]
    assert not later[-1].fit["early"]
