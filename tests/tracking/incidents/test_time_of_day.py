import numpy as np
import pytest
from hindsight import incidents_in
from streams import component

from streamfit import Events, Tracker
from streamfit.tracking.component import Batch
from streamfit.tracking.forecasts.calendar import Calendar
from streamfit.tracking.incidents.detector import IncidentDetector

DAY, INTERVAL = 86_400, 300
# In hours, for each count of twelve days.
HOURS = np.arange(12 * DAY // INTERVAL) * INTERVAL / 3600


def office(hours):
    """Events a second: ten times as many from 8 to 18 as at night."""
    return np.interp(hours % 24, [7, 8, 18, 20], [0.1, 1, 1, 0.1])


def between(first, last, factor, day=9):
    return np.where((24 * day + first <= HOURS) & (24 * day + last > HOURS), factor, 1.0)


def counts_at(rates):
    return np.random.default_rng(0).poisson(rates * INTERVAL)


def told(events, block=1, start=0, **settings):
    """The incidents after the first day, each as last told, with the hours of its first and last updates."""
    times = np.rint((start + events.gaps.cumsum()) * 1e9).astype(np.int64)
    batch, found = Batch(events, times, edges=list(range(0, len(times) + 1, block))), {}
    component(Calendar, **settings).through(batch)
    states = component(IncidentDetector).through(batch)
    for update, hour in enumerate((times[block - 1 :: block] / 1e9 - start) / 3600):
        if (incident := states(update).incident()) and incident["since"] > start + DAY:
            first = found.get(incident["since"], {"first": hour})["first"]
            found[incident["since"]] = incident | {"first": first, "last": hour}
    return list(found.values())


def told_of_counts(rates, **settings):
    return told(Events.from_counts(counts_at(rates), INTERVAL), **settings)


def told_of_times(rates):
    counts = counts_at(rates)
    offsets = np.random.default_rng(1).random(counts.sum()) * INTERVAL
    return told(Events(np.diff(np.sort(np.repeat(HOURS * 3600, counts) + offsets), prepend=0)), block=50)


FORMS = pytest.mark.parametrize("tell", [told_of_counts, told_of_times])


@FORMS
def test_ordinary_mornings_are_no_incident(tell):
    assert tell(office(HOURS)) == []


def test_daylight_saving_is_no_incident():
    start = 1_773_964_800  # nine days before Berlin's clocks go forward in March 2026
    local = HOURS + 1 + (HOURS >= 9 * 24 + 1)
    assert told_of_counts(office(local), start=start, timezone="Europe/Berlin") == []


@FORMS
def test_a_missing_morning_is_one_drop(tell):
    (drop,) = tell(np.where(between(7, 12, 0), office(HOURS), 0.1))
    assert drop["kind"] == "drop"
    assert 7 <= drop["since"] / 3600 - 9 * 24 <= drop["first"] - 9 * 24 < 9.5
    assert drop["last"] - 9 * 24 == pytest.approx(12, abs=0.3)
    assert drop["usual_rate"] == pytest.approx(1, rel=0.1)


@FORMS
def test_a_halving_is_found(tell):
    (drop,) = tell(office(HOURS) * between(11, 16, 0.5))
    assert drop["kind"] == "drop"
    assert drop["since"] / 3600 == pytest.approx(9 * 24 + 11, abs=0.2)
    assert drop["first"] < 9 * 24 + 11.5 < 9 * 24 + 15.9 < drop["last"] < 9 * 24 + 16.3


@pytest.mark.parametrize("hours", [6, 48])
def test_a_slow_rise_is_found(hours):
    growth = 10 ** np.clip((HOURS - 9 * 24 - 9) / hours, 0, 1)
    found = told_of_counts(office(HOURS) * growth)
    assert {incident["kind"] for incident in found} == {"surge"}
    assert 0 < found[0]["first"] - 9 * 24 - 9 < hours / 3


def test_an_outage_neither_hides_the_next_drop_nor_returns_as_a_surge():
    found = told_of_counts(office(HOURS) * between(6, 20, 0, day=3) * between(11, 16, 0.5, day=9))
    assert [(incident["kind"], incident["since"] // DAY) for incident in found] == [("drop", 3), ("drop", 9)]


def test_a_new_level_becomes_usual_but_a_stop_does_not():
    (surge,) = told_of_counts(between(12, 999, 3, day=5))
    assert 24 < surge["last"] - surge["first"] < 72
    (stop,) = told_of_counts(office(HOURS) * between(12, 999, 0, day=5))
    assert (stop["kind"], stop["size"], stop["last"]) == ("drop", pytest.approx(0), 12 * 24)


def test_a_sudden_surge_of_an_old_stream_is_found_within_seconds():
    gaps = np.random.default_rng(2).exponential(0.2, 1_000_000)
    gaps[990_000:991_500] /= 10
    (surge,) = told(Events(gaps), block=100)
    assert surge["kind"] == "surge"
    assert 0 < surge["first"] * 3600 - gaps[:990_000].sum() < 15


def test_a_tracker_tells_a_missing_morning_across_a_restart():
    counts = counts_at(office(HOURS) * between(7, 12, 0, day=3))[: 4 * 288].reshape(-1, 3).sum(axis=1)
    tracker = Tracker(phases=1)
    tracker.update(Events.from_counts(counts[: 3 * 96], 900))
    updates = Tracker.restore(tracker.snapshot()).update(Events.from_counts(counts[3 * 96 :], 900))
    assert [incident["kind"] for incident in incidents_in(updates)] == ["drop"]
