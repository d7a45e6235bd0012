"""Each event's work reaches the components with that event, whatever the clock stage does on the way."""

import numpy as np
import pytest

from streamfit import Events, InputError, Tracker, TrackerSettings
from streamfit.events.stamps import Stamps
from streamfit.tracking.core import TrackerCore
from streamfit.tracking.pipeline import Pipeline
from streamfit.tracking.snapshot.journal import Journal, read_journal

MEASURED = {"wait_target": 0.5, "service_time": "measured", "phases": 1}


@pytest.fixture
def passed(monkeypatch):
    """A function that gives the times and the work of all that the clock stage has passed on."""
    parts, take = [], Pipeline.take
    monkeypatch.setattr(
        Pipeline, "take", lambda self, gaps, *rest: parts.append(gaps) or take(self, gaps, *rest)
    )
    return lambda: (
        np.concatenate([gaps.times for gaps in parts]) / 1e9,
        np.concatenate([gaps.work for gaps in parts if len(gaps.times)]),
    )


def poisson(count, rate=10):
    return np.round(np.random.default_rng(0).exponential(1 / rate, count).cumsum(), 6)


def fed(times, marks=None, *, work, **settings):
    tracker = Tracker(**MEASURED | settings)
    for rows in np.array_split(np.arange(len(times)), 7):
        tracker.update(times[rows], None if marks is None else marks[rows], work=work[rows])
        tracker = Tracker.restore(tracker.snapshot())
    tracker.flush()
    return tracker


def test_work_stays_with_its_event_through_disorder_and_drops(passed):
    times = poisson(4000)
    times = times[np.argsort(times + np.random.default_rng(1).uniform(0, 3, len(times)))]
    times = np.concatenate([times[:3000], times[2980:3000], times[3000:]])
    work = times / 1000
    times[1500] += 3e8
    tracker = fed(times, work=work)
    assert tracker.rejected["wild"] == 1
    assert tracker.interventions["resent"] == 20
    times, work = passed()
    assert len(times) > 3900
    assert work == pytest.approx(times / 1000)


def test_work_is_held_with_a_tick_whose_ties_were_broken(passed):
    ticks = np.floor(poisson(3000, rate=2000) * 100) / 100
    times = ticks + (np.arange(len(ticks)) - np.searchsorted(ticks, ticks)) * 1e-6
    work = np.arange(len(times)) / 1000
    assert fed(times, work=work)._core._tally["broken_tie"]
    assert passed()[1] == pytest.approx(work[1:])


def test_a_merged_batch_has_the_mean_of_its_known_work(passed):
    times, sizes = np.repeat(poisson(400), 3), np.tile([1, 3, 2], 400)
    fed(times, sizes, work=np.tile([0.1, 0.5, np.nan], 400), kind="bmap")
    assert passed()[1] == pytest.approx(np.full(399, 0.4))


def test_summed_counts_have_the_mean_of_their_work(passed):
    times = np.repeat(np.arange(200) * 10.0, 2) + np.tile([0, 1], 200)
    tracker = fed(times, np.tile([30, 10], 200), work=np.tile([0.1, 0.5], 200), values="counts")
    assert tracker.interventions["summed_count"] > 150
    assert passed()[1][-100:-1] == pytest.approx(np.full(99, 0.2))


@pytest.mark.parametrize("work", [0.25, np.timedelta64(250, "ms"), [0.25] * 2000, [0.25] * 1999])
def test_events_take_work_as_times_do(work):
    tracker, given = Tracker(**MEASURED), Tracker(wait_target=0.5, service_time=0.25, service_scv=0)
    for each, arguments in ((tracker, {"work": work}), (given, {})):
        each.update(Events.from_times(times := poisson(2000, rate=40)), **arguments)
    assert tracker.servers_at(times[-1]) == pytest.approx(given.servers_at(times[-1]), abs=2)


@pytest.mark.parametrize(
    ("work", "message"),
    [
        ([1, -1, 1], "work 1 is -1"),
        (np.inf, "work 0 is inf"),
        ([1], "3 events but 1 values"),
        ("slow", "must be a number"),
        (np.datetime64("2020-01-01"), "must be a number"),
    ],
)
def test_bad_work_is_refused(work, message):
    with pytest.raises(InputError, match=message):
        Tracker(**MEASURED).update([1, 2, 3], work=work)


def test_a_stream_that_is_not_measured_counts_the_work_that_it_ignores():
    tracker = Tracker()
    tracker.update([1, 2, 3], work=[1, np.nan, 1])
    assert tracker.interventions == {"ignored_work": 2}


def test_a_restored_stream_may_start_or_stop_being_measured():
    times, tracker = poisson(3000), Tracker(phases=1)
    for part, settings in zip(
        np.array_split(times, 4), [MEASURED, {"phases": 1}, MEASURED, MEASURED], strict=True
    ):
        tracker.update(part, work=0.2)
        tracker = Tracker.restore(tracker.snapshot(), TrackerSettings(**settings))
    assert tracker.servers_at(times[-1]) >= 3


def test_a_journal_keeps_work():
    times, tracker = poisson(3000), TrackerCore(TrackerSettings(**MEASURED))
    stamps = Stamps.from_arrays(times).with_work(times / 1000)
    tracker.feed(stamps[:2900])
    tracker.journal = journal = Journal(snapshot := tracker.snapshot(), 0, lambda: 0.0)
    tracker.feed(stamps[2900:])
    restored = TrackerCore.restore(snapshot, inputs=read_journal(snapshot, journal.take_segment()))
    assert restored.snapshot() == tracker.snapshot()


def ended(arrivals, work):
    order = np.argsort(arrivals + work)
    return (arrivals + work)[order], work[order]


def test_ends_are_moved_back_to_arrivals_and_none_is_lost(passed):
    arrivals = poisson(6000)
    ends, work = ended(arrivals, np.random.default_rng(1).lognormal(1, 1, len(arrivals)))
    tracker = fed(ends, work=work, stamped="end")
    times = passed()[0]
    assert (tracker.rejected, len(times)) == ({}, len(arrivals) - 1)
    assert (np.diff(times) >= 0).all()
    moved = np.count_nonzero(~np.isin(np.round(times, 6), arrivals))
    assert moved == tracker.interventions["long_work"] < 0.01 * len(times)


def test_ends_in_whole_seconds_are_not_taken_for_a_burst_each_second():
    ends, work = ended(poisson(6000, rate=30), np.random.default_rng(1).exponential(0.05, 6000))
    assert fed(np.floor(ends), work=work, stamped="end").latest.summary["rate"] == pytest.approx(30, rel=0.1)
    assert fed(np.floor(ends), work=work, stamped="end").interventions["tie"] > 5500


def test_the_requests_still_being_served_do_not_lower_the_advice():
    arrivals = poisson(8000, rate=1)
    work = np.random.default_rng(1).exponential(200, len(arrivals))
    ends, work_by_end = ended(arrivals, work)
    by_start, by_end = Tracker(**MEASURED), Tracker(**MEASURED, stamped="end")
    by_start.update(arrivals[arrivals < 7000], work=work[arrivals < 7000])
    by_end.update(ends[ends < 7000], work=work_by_end[ends < 7000])
    assert by_end.servers_at(7000) == pytest.approx(by_start.servers_at(7000), rel=0.1)
