"""The library's arguments as people pass them: each is understood, or refused with its cause."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from examples import BURSTY, CHANNEL

from streamfit import Events, InputError, Model, Tracker, TrackerSettings, Update, fit, score, simulate

EVENTS = simulate(BURSTY, 500)
GENERATOR = [[-10, 10], [1, -1]]
NOON = datetime(2024, 1, 1, 12, tzinfo=UTC)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: fit(EVENTS.gaps), "look like gaps"),
        (lambda: Tracker().update(EVENTS.gaps), "look like gaps"),
        (lambda: fit(1.7e12 + EVENTS.times * 1e3), "must be seconds"),
        (lambda: Events.from_times([1e300, 2e300]), "must be seconds"),
        (lambda: Events.from_times([[1, 2], [3]]), "flat list"),
        (lambda: Events.from_times(np.array(["1500-01-01", "2000-01-01"], "M8[D]")), "1678"),
        (lambda: Events.from_gaps(np.ma.masked_array([1, 999], [0, 1])), "gap 1 is masked"),
        (lambda: Events.from_gaps([1, 2], segments=[1, np.nan]), "segment 1"),
        (lambda: Events.from_dwells([0, np.nan], [1, 1]), "event 1 has no state"),
        (lambda: Events.from_samples(["a", None], 1), "event 1 has no state"),
        (lambda: Model.mmpp(np.transpose(GENERATOR), [1e4, 5e3]), r"generator\[0\]\[0\]"),
        (lambda: Model.mmpp(GENERATOR, ["a", 1]), "event rate"),
        (lambda: fit(EVENTS, init="fit.json"), "read_model"),
        (lambda: fit(EVENTS, init=BURSTY, phases=3), "has the phases 2"),
        (lambda: simulate(BURSTY, 10, seed=None), "seed"),
        (lambda: simulate(BURSTY, 10.5), "events"),
        (lambda: Tracker({"phases": 2}), "TrackerSettings"),
        (lambda: Tracker(gain="0.1"), "gain"),
        (lambda: Tracker(clock_faults="false"), "clock_faults must be true or false"),
        (lambda: Tracker(init=CHANNEL, critical_time="5ms", shut_state="shut"), "shut_state"),
        (lambda: Tracker().update(EVENTS, [1]), "without further marks"),
        (lambda: Tracker.restore("abc"), "bytes"),
    ],
)
def test_a_mistake_is_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_whatever_holds_a_model_serves_as_one():
    result = fit(EVENTS, seed=np.int64(1), dead_time=None)
    for holder in (result, result.to_document(), result.model.to_document()):
        assert score(holder, EVENTS).loglik == pytest.approx(result.loglik)
        assert TrackerSettings(init=holder).init == result.model
        assert fit(EVENTS, init=holder).loglik == pytest.approx(result.loglik)
        assert np.array_equal(simulate(holder, 1e2).gaps, simulate(result.model, 100).gaps)


def test_numpy_scalars_and_durations_become_plain_settings():
    given = {"window": np.int32(500), "service_rate": np.float32(2), "max_gap": timedelta(minutes=1)}
    tracker = Tracker(shut_state=0, **given)
    assert Tracker.restore(tracker.snapshot()).settings == TrackerSettings(
        window=500, service_rate=2, max_gap=60
    )


def test_dates_and_durations_of_either_library():
    assert Events.from_times([NOON, NOON + timedelta(seconds=1.5)]).times.tolist() == [
        1704110400,
        1704110401.5,
    ]
    assert Events.from_gaps([timedelta(milliseconds=5)]).gaps.tolist() == [0.005]
    assert Events.from_times(np.array(["1700-01-01", "2000-01-01"], "M8[D]")).gaps[0] > 9e9
    counted = Events.from_counts(np.ma.masked_array([1, 999, 3], [0, 1, 0]), "5s")
    assert (counted.gaps.tolist(), counted.marks[2]) == ([5, 5, 5], 2**31 - 1)


@pytest.mark.parametrize("labels", [[True, False], [1.0, 0.0], np.array([True, 0.0], object), ["1", "0"]])
def test_flags_and_whole_numbers_are_the_same_labels(labels):
    assert Model.bivariate(GENERATOR, labels).states == ("1", "0")
    assert Events.from_dwells(labels, [1, 1]).labels == ("0", "1")


def test_a_tracker_takes_events_with_their_marks_and_breaks():
    states, durations = np.resize(["open", "shut"], 600), np.random.default_rng(0).exponential(1, 600)
    tracker = Tracker(phases=1)
    tracker.update(Events.from_dwells(states, durations, segments=np.arange(600) // 200))
    tracker.flush()
    assert (tracker.events, tracker.latest.model.labels) == (600, ("open", "shut"))


def test_results_cannot_be_changed_through_what_they_hand_out():
    update = Tracker().update(EVENTS)[-1]
    twin = Update.from_document(document := update.to_document())
    document["summary"]["rate"] = document["model"]["D0"][0][0] = 0
    assert update == twin
    assert update.summary["rate"] > 0
    with pytest.raises(ValueError, match="read-only"):
        BURSTY.stationary[0] = 0


def test_a_start_that_cannot_leave_the_poisson_fit_is_noted():
    result = fit(simulate(BURSTY, 2000), init=Model.mmpp([[-1, 1], [1, -1]], [15, 15]))
    assert ("try another" in " ".join(result.notes)) == (result.gain_per_event < 1e-3)
