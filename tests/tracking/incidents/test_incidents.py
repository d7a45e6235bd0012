import numpy as np
import pytest
from hindsight import disturbed, incidents_in, times_of
from streams import after

from streamfit import Events, Tracker
from streamfit.tracking.incidents.detector import IncidentDetector

GAPS = np.random.default_rng(1).exponential(0.1, 30_000)


def told(gaps):
    """What the detector says after each 250 gaps."""
    detector, time, found = IncidentDetector(10.0), 0.0, []
    for start in range(0, len(gaps), 250):
        detector = after(detector, Events(gaps[start : start + 250]), start=time)
        time += np.nansum(gaps[start : start + 250])
        found.append(detector.incident())
    return found


@pytest.mark.parametrize(("kind", "size"), [("surge", 6), ("drop", 0.1), ("pattern", 0.03)])
def test_an_incident_has_its_start_size_and_end_across_a_restart(kind, size):
    tracker = Tracker(phases=1)
    assert not incidents_in(tracker.update(Events.from_gaps(GAPS[:5000])))
    during = tracker.update(Events.from_gaps(disturbed(GAPS, 5000, kind))) + tracker.flush()
    assert incidents_in(during) != []
    incident = during[-1].outlook["incident"]
    assert incident["kind"] == kind
    assert incident["since"] == pytest.approx(GAPS[:5000].sum(), abs=12)
    assert incident["size"] == pytest.approx(size, rel=0.2)
    assert incident["usual_rate"] == pytest.approx(10, rel=0.1)
    restored, rest = Tracker.restore(tracker.snapshot()), Events.from_gaps(GAPS[6500:9500])
    outlooks = [update.outlook for update in restored.update(rest)]
    assert outlooks == [update.outlook for update in tracker.update(rest)]
    assert outlooks[-1]["incident"] is None


@pytest.mark.parametrize("kind", ["surge", "drop", "pattern"])
def test_counts_raise_the_same_incidents(kind):
    times = times_of(np.concatenate([GAPS[:5000], disturbed(GAPS, 5000, kind)]))
    counts = Events.from_counts(np.bincount((times / 2).astype(int))[:-1], 2.0)
    tracker = Tracker(phases=1)
    assert [found["kind"] for found in incidents_in(tracker.update(counts) + tracker.flush())] == [kind]


def test_counts_that_stop_are_a_drop_that_lasts():
    counts = np.concatenate([np.random.default_rng(2).poisson(100, 100), np.zeros(5000)])
    incident = after(IncidentDetector(10.0), Events.from_counts(counts, 1.0)).incident()
    assert (incident["kind"], incident["size"]) == ("drop", 0)
    assert incident["since"] == pytest.approx(100, abs=2)


def test_a_young_steady_stream_notices_a_halving():
    found = told(np.concatenate([GAPS[:10_000], GAPS[10_000:12_000] * 2]))
    assert not any(found[:40])
    assert found[-1]["kind"] == "drop"
    assert found[-1]["size"] == pytest.approx(0.5, rel=0.15)


def test_a_lasting_level_becomes_the_usual():
    found = told(np.concatenate([GAPS[:5000], GAPS[5000:] / 6]))
    assert all(found[26:38])
    assert not any(found[45:])


def test_a_fast_stream_notices_a_surge_that_takes_many_events_to_build():
    rates = np.concatenate([np.full(3_000_000, 50_000), np.geomspace(50_000, 300_000, 300_000)])
    found = told(np.random.default_rng(3).exponential(1 / rates))
    assert not any(found[:12_000])
    assert found[-1]["kind"] == "surge"


def test_daily_swings_usual_bursts_and_breaks_are_ordinary():
    random = np.random.default_rng(4)
    daily = random.exponential(1 / (1 + 0.8 * np.sin(np.arange(100_000) / 8000)))
    daily[::777] = np.nan
    on_off = random.exponential(np.where(random.random(50_000) < 0.004, 100, 0.1))
    assert not any(told(daily))
    assert not any(told(on_off))


@pytest.mark.parametrize("name", ["bellcore", "dec-udp", "livemaps"])
def test_real_traffic_is_ordinary(data_dir, name):
    assert not any(told(np.loadtxt(data_dir / f"traffic/{name}-gaps.txt")))
