"""Forecasts over hours and days, against the rate that made the traffic."""

import json
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from examples import CHANNEL, mmpp
from hindsight import forecasts, pinball, quantiles_of, rates_after
from streams import times_of

from streamfit import InputError, Tracker, simulate
from streamfit.tracking.forecasts import forecaster
from streamfit.tracking.forecasts.past import Past

MONDAY = datetime(2024, 3, 4, tzinfo=UTC).timestamp()


def office(times, zone="UTC"):
    """Events a second: busy from 9 to 17, and less so at weekends."""
    moments = [datetime.fromtimestamp(time, ZoneInfo(zone)) for time in times]
    return np.array(
        [(1.0 if each.weekday() < 5 else 0.3) if 9 <= each.hour < 17 else 0.1 for each in moments]
    )


def hourly(days, rate=office, **settings):
    starts = MONDAY + 3600 * np.arange(-1, 24 * days)
    counts = np.random.default_rng(0).poisson(3600 * rate(starts))
    tracker = Tracker(phases=1, **{"values": "counts"} | settings)
    tracker.update(starts + 3600, counts.cumsum() if settings.get("values") == "totals" else counts)
    return tracker


@pytest.mark.parametrize("values", ["counts", "totals"])
def test_the_week_is_learned_and_asking_changes_nothing(values):
    tracker = hourly(28, values=values)
    saved, forecast = tracker.snapshot(), tracker.forecast("7d", "1h")
    assert (tracker.snapshot(), forecast.notes) == (saved, ())
    assert forecast.times.tolist() == (MONDAY + 3600 * np.arange(24 * 28, 24 * 35)).tolist()
    assert forecast.rate == pytest.approx(office(forecast.times), rel=0.2)
    assert (np.diff(list(forecast.quantiles.values()), axis=0) >= 0).all()
    assert json.loads(json.dumps(forecast.to_document()))["rate"] == forecast.rate.tolist()
    assert tracker.forecast("7d", "1d").rate == pytest.approx(
        forecast.rate.reshape(7, 24).mean(axis=1), rel=0.02
    )
    assert tracker.forecast("1d", "5min").rate.mean() == pytest.approx(forecast.rate[:24].mean(), rel=0.02)


@pytest.mark.parametrize("days", [27, 29])
def test_daylight_saving_shifts_no_profile(days):
    def rate(times):
        return office(times, "Europe/Berlin")  # whose clocks went forward on day 27

    forecast = hourly(days, rate, timezone="Europe/Berlin").forecast("3d", "1h")
    assert forecast.rate == pytest.approx(rate(forecast.times), rel=0.25)


@pytest.mark.parametrize("factor", [0, 0.2, 8])
def test_an_outage_a_holiday_or_a_surge_does_not_come_back_next_week(factor):
    def rate(times):
        return office(times) * np.where((times - MONDAY) // 86400 == 22, factor, 1)

    forecast = hourly(29, rate).forecast("1d", "1h")
    assert forecast.quantiles["0.5"] == pytest.approx(office(forecast.times), rel=0.2)


def test_growth_is_followed():
    def rate(times):
        return office(times) * 1.05 ** ((times - MONDAY) / 86400)

    forecast = hourly(30, rate).forecast("1d", "1h")
    assert forecast.rate == pytest.approx(rate(forecast.times), rel=0.15)


def test_a_long_horizon_s_outlook_knows_the_day():
    tracker = hourly(22 + 9 / 24, horizon="6h")
    assert tracker.latest.outlook["rate"] == pytest.approx(1.0, rel=0.25)


def test_event_times_that_stop_every_night():
    random = np.random.default_rng(1)
    times = np.concatenate(
        [MONDAY + 86400 * day + np.sort(random.uniform(9, 17, 4000)) * 3600 for day in range(5)]
    )
    tracker = Tracker(phases=1)
    tracker.update(times[:-2000])
    forecast = Tracker.restore(tracker.snapshot()).forecast("1d", "1h")
    hours = forecast.times % 86400 / 3600
    assert forecast.times[0] == pytest.approx(times[-2001], abs=1e-6)
    assert forecast.rate[(hours > 9) & (hours < 16)] == pytest.approx(4000 / 8 / 3600, rel=0.2)
    assert forecast.rate[(hours > 18) | (hours < 7)].max() < 0.01


@pytest.mark.parametrize("step", [2, 10, 300])
def test_a_young_steady_stream_gets_a_flat_forecast_that_starts_as_its_outlook(step):
    tracker = Tracker()
    tracker.update(np.random.default_rng(2).exponential(0.02, 100_001).cumsum())
    tracker.flush()
    forecast = tracker.forecast(6 * step, step)
    assert forecast.rate == pytest.approx(50, rel=0.03)
    assert forecast.quantiles["0.9"][0] == pytest.approx(50 + 1.28 * np.sqrt(50 / step), rel=0.07)
    assert step != 10 or forecast.rate[0] == tracker.latest.outlook["rate"]
    assert "daily cycle" in tracker.forecast("1d", "1h").notes[0]


@pytest.mark.parametrize("jump", [-7200, -3e7, 3e7])
def test_a_clock_that_jumps_keeps_the_past(jump):
    tracker = hourly(10)
    later = MONDAY + 86400 * 10 + jump // 3600 * 3600 + 3600 * np.arange(40)
    tracker.update(later, np.full(40, 1000))
    forecast = Tracker.restore(tracker.snapshot()).forecast("2h", "1h")
    assert (forecast.times[0], forecast.notes) == (later[-1], ())


def test_what_cannot_be_forecast_is_named():
    for ahead, step in [("8d", "1h"), ("1h", "2h"), ("1d", "1s"), (10, 0)]:
        with pytest.raises(InputError, match="at most a week"):
            hourly(1).forecast(ahead, step)
    states = Tracker()
    states.update(simulate(CHANNEL, 300))
    for tracker in (Tracker(), states):
        with pytest.raises(InputError, match="no forecast"):
            tracker.forecast("1h", "1h")
    with pytest.raises(InputError, match="timezone"):
        Tracker(timezone="Mars/Olympus")


def test_the_model_sharpens_a_short_forecast_of_traffic_that_it_fits(monkeypatch):
    times, losses = times_of(mmpp(1, 0.5, 100, 10), 120_000), []
    for first_model in (forecaster._FIRST_MODEL, 10**9):
        monkeypatch.setattr(forecaster, "_FIRST_MODEL", first_model)
        starts, outlooks = forecasts(times, 0.5, block_seconds=1)
        losses.append(pinball(quantiles_of(outlooks), rates_after(times, starts, 0.5)))
    assert losses[0] < 0.95 * losses[1]


@pytest.mark.parametrize("hours_before", [1, 30])
def test_one_outage_of_days_is_not_taken_for_a_silence_that_comes_daily(hours_before):
    rates = np.concatenate([np.full(hours_before, 5.0), np.full(100, np.nan), [5.0]])
    assert Past("UTC", 0, rates.astype(np.float32)).typical_week() == pytest.approx(5.0, rel=1e-3)
