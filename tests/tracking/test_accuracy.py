"""A few seeds of the study in benchmarks/accuracy.py, held to the same bounds."""

import numpy as np
import pytest
from examples import BIVARIATE, BURSTY, mmpp, random_model
from scenes import (
    CASES,
    GENERAL_MAP,
    UNSCORED,
    covered,
    excess_meter,
    predicted_after,
    random_start,
    regret,
    tracked,
)
from streams import mmpp_rates, times_of, track

from streamfit import Events, fit, simulate


@pytest.mark.parametrize(("case", "bound"), [("MMPP B", 1.5), ("MMPP D", 1.5), ("chain C", 3)])
@pytest.mark.slow
def test_excess_loss_is_near_a_batch_fit_s_from_a_far_start(case, bound):
    truth, count, *starts = CASES[case]
    meter, records = excess_meter(truth, 1_000_000), [simulate(truth, count + 1, seed) for seed in range(5)]
    online = sum(meter(tracked(events, init=starts[-1])[-1].model, count) for events in records)
    assert online <= bound * sum(meter(fit(events, init=truth).model, count) for events in records)


def test_the_estimate_does_not_stay_where_a_rate_is_near_zero():
    # On these records the best fit to the first window has such a rate. Staying there loses 22 to 36.
    meter, online, batch = excess_meter(BIVARIATE, 1_000_000), 0, 0
    for seed in (20, 21, 23):
        events = simulate(BIVARIATE, 200_001, seed)
        online += meter(tracked(events, init=random_start(BIVARIATE, seed))[-1].model, 200_000)
        batch += meter(fit(events, init=BIVARIATE).model, 200_000)
    assert online <= 2 * batch


@pytest.mark.slow
def test_a_short_memory_seldom_leads_on_a_stream_that_has_long_been_still():
    runs = [tracked(simulate(GENERAL_MAP, 250_001, seed), kind="map") for seed in range(26, 36)]
    late = [update for updates in runs for update in updates if update.events > 150_000]
    assert np.mean([update.fit["memory_events"] < 100_000 for update in late]) < 0.01


def test_rates_that_are_truly_zero_are_not_pushed_away_from_it():
    erlang = random_model("erlang", 3, 0)
    model = tracked(simulate(erlang, 20_001), kind="map", phases=3)[-1].model
    assert excess_meter(erlang, 200_000)(model, 20_000) < 8


@pytest.mark.parametrize(("name", "bound"), [("still", 20), ("jump", 600), ("ramp", 160)])
def test_regret_and_changes(name, bound):
    runs = [regret(name, seed) for seed in range(3)]
    assert np.mean([lost for lost, _ in runs]) <= bound
    for _, changes in runs:
        assert bool(changes) == (name != "still")
        assert name != "jump" or 200_000 < changes[0] <= 201_000


def test_the_tracker_beats_hindsight_on_bellcore(data_dir):
    gaps = np.loadtxt(data_dir / "traffic/bellcore-gaps.txt")
    assert predicted_after(tracked(Events.from_gaps(gaps))) / (len(gaps) - UNSCORED) > 5.002


def test_intervals_cover_the_truth():
    records = [simulate(BURSTY, 6001, seed) for seed in range(60)]
    for results in ([fit(e, init=BURSTY) for e in records], [tracked(e)[-1] for e in records]):
        assert 0.9 <= np.mean([covered(BURSTY, r.model, r.standard_errors) for r in results]) <= 0.99


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_the_time_unit_changes_nothing_but_the_scale(scale):
    times = np.round(times_of(BURSTY, 5100), 6)
    plain, scaled = track(times)[1][-1], track(times * scale)[1][-1]
    assert mmpp_rates(scaled.model) * scale == pytest.approx(mmpp_rates(plain.model), rel=1e-4)


def test_phases_keep_their_index_when_their_rates_cross():
    speeds = np.geomspace(100, 1, 100)
    gaps = np.concatenate([simulate(mmpp(2, 0.2, speed, 10), 2001, k).gaps for k, speed in enumerate(speeds)])
    updates = tracked(Events(gaps), refit_every=10_000)
    assert mmpp_rates(updates[40].model)[2:] == pytest.approx([85, 10], rel=0.2)
    assert mmpp_rates(updates[-1].model)[2] < 3 < 9 < mmpp_rates(updates[-1].model)[3] < 11


def test_a_refit_revives_a_dead_phase():
    poisson = np.random.default_rng(0).exponential(1 / 18, 30_000)
    updates = tracked(Events(np.append(poisson, simulate(BURSTY, 30_001).gaps)))
    assert sorted(mmpp_rates(updates[-1].model)) == pytest.approx([1, 10, 10, 100], rel=0.15)


def test_a_fixed_memory_is_kept_to():
    updates = tracked(simulate(BURSTY, 40_001), memory=2000)
    assert 2000 <= updates[-1].fit["memory_events"] <= 4000


def test_rates_that_are_not_identified_have_no_error():
    events = simulate(BURSTY, 5001)
    for result in (fit(events, kind="map"), tracked(events, kind="map")[-1]):
        assert result.standard_errors["D1"] == [[None, None], [None, None]]
