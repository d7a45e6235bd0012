import numpy as np
import pytest
from hindsight import best_moving_average, forecasts, pinball, quantiles_of, rates_after, times_of
from scipy.stats import poisson
from streams import after

from streamfit import Events, Tracker
from streamfit.tracking.forecasts.forecaster import Forecaster


def poisson_gaps(rate, count, seed=1):
    return np.random.default_rng(seed).exponential(1 / rate, count)


def fed(forecaster, gaps):
    return after(forecaster, Events(gaps), 250)


def test_real_traffic_is_calibrated_and_the_record_is_true(data_dir):
    gaps = np.loadtxt(data_dir / "traffic/bellcore-gaps.txt", max_rows=120_000)
    times, horizon = times_of(gaps), 100 * gaps.mean()
    starts, outlooks = forecasts(times, horizon, phases=1)
    quantiles, rates = quantiles_of(outlooks), rates_after(times, starts, horizon)
    over = (rates[:, None] > quantiles).mean(axis=0)
    assert 0.06 < over[2] < 0.14
    assert over[3] < 0.025
    assert list(outlooks[-1]["exceeded"].values()) == pytest.approx(over, abs=0.015)
    assert pinball(quantiles[20:], rates[20:]) < best_moving_average(times, starts, horizon, 20)


@pytest.mark.parametrize("horizon", [0.002, 0.5, 5.0, 200.0])
def test_poisson_traffic_gets_poisson_quantiles(horizon):
    forecaster, outlooks = Forecaster(horizon), []
    for gaps in np.split(poisson_gaps(1.0, 200_000), 20):
        forecaster = fed(forecaster, gaps)
        outlooks.append(forecaster.describe("outlook", {}))
    expected = poisson.ppf([0.1, 0.5, 0.9, 0.99], horizon)
    assert np.median(quantiles_of(outlooks), axis=0) * horizon == pytest.approx(expected, rel=0.04, abs=1.01)
    assert np.mean([outlook["rate"] for outlook in outlooks]) == pytest.approx(
        1.0, rel=0.1 if horizon > 0.1 else 0.5
    )


def test_the_first_update_has_a_forecast_and_no_record():
    outlook = Tracker(phases=1).update(Events.from_gaps(poisson_gaps(50_000, 2000)))[0].outlook
    assert outlook["quantiles"]["0.1"] < 50_000 < outlook["quantiles"]["0.9"] < 100_000
    assert set(outlook["exceeded"].values()) == {None}


@pytest.mark.parametrize(("factor", "error"), [(6, 0.25), (0.1, 0.25), (0.001, 1.5)])
def test_a_fast_stream_is_followed_within_three_horizons_of_a_shift(factor, error):
    before = fed(Forecaster(10.0), poisson_gaps(10_000, 2_000_000))
    assert before.describe("outlook", {})["quantiles"]["0.99"] == pytest.approx(10_000, rel=0.02)
    rate = 10_000 * factor
    outlook = fed(before, poisson_gaps(rate, round(30 * rate), seed=2)).describe("outlook", {})
    assert outlook["rate"] == pytest.approx(rate, rel=error)
    assert outlook["quantiles"]["0.1"] < 1.02 * rate
    assert outlook["quantiles"]["0.99"] > rate


def test_breaks_more_frequent_than_the_horizon_are_left_out():
    gaps = poisson_gaps(100, 100_000)
    gaps[::300] = np.nan
    outlook = fed(Forecaster(10.0), gaps).describe("outlook", {})
    assert outlook["rate"] == pytest.approx(100, rel=0.03)
    assert 0.02 < outlook["exceeded"]["0.9"] < 0.2


def test_batches_and_counts_are_forecast_in_events():
    random = np.random.default_rng(3)
    batches = Events.from_gaps(poisson_gaps(10, 20_000), sizes=np.full(20_000, 3))
    assert after(Forecaster(10.0), batches).describe("outlook", {})["rate"] == pytest.approx(30, rel=0.08)
    counts = random.poisson(40, 5000).astype(float)
    counts[::50] = np.nan
    outlook = after(Forecaster(10.0), Events.from_counts(counts, 2.0)).describe("outlook", {})
    assert outlook["quantiles"]["0.9"] == pytest.approx(poisson.ppf(0.9, 200) / 10, rel=0.03)


def test_the_forecast_depends_on_neither_the_cuts_nor_the_time_unit():
    gaps = poisson_gaps(1, 10_000)
    cut, whole = fed(Forecaster(80.0), gaps), after(Forecaster(80.0 * 1024), Events(gaps * 1024))
    assert cut.describe("outlook", {})["rate"] == pytest.approx(
        whole.describe("outlook", {})["rate"] * 1024, rel=1e-9
    )


def test_the_forecast_moves_with_an_incident():
    gaps = np.random.default_rng(0).exponential(0.01, 20_000) / np.repeat([1, 6, 1], [12_000, 4000, 4000])
    outlooks = [update.outlook for update in Tracker().update(gaps.cumsum())]
    during = [index for index, outlook in enumerate(outlooks) if outlook["incident"]]
    assert outlooks[during[0]]["rate"] == pytest.approx(600, rel=0.1)
    assert outlooks[during[-1] + 1]["rate"] == pytest.approx(100, rel=0.1)
