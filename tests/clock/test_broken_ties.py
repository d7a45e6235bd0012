"""Coarse clocks whose recorder broke the ties, and real fine structure that must not be taken for one."""

import numpy as np
import pytest

from streamfit import Events, Tracker, fit, score
from streamfit.clock.ties.recognition import examine


def broken(tick, increment, per_tick, count=6000, seed=0):
    """Poisson arrivals in nanoseconds, each tie moved one increment past the event before."""
    ticks = np.random.default_rng(seed).exponential(1 / per_tick, count).cumsum().astype(np.int64)
    place = np.arange(count) - np.searchsorted(ticks, ticks)
    return ticks * round(tick * 1e9) + place * round(increment * 1e9)


def stamps(nanoseconds, floats=False):
    return 1.7e9 + nanoseconds / 1e9 if floats else (nanoseconds + 17 * 10**17).astype("datetime64[ns]")


def tracked(times, chunk=None, **options):
    tracker, updates = Tracker(**options), []
    for first in range(0, len(times), chunk or len(times)):
        updates += tracker.update(times[first : first + (chunk or len(times))])
        tracker = Tracker.restore(tracker.snapshot()) if chunk else tracker
    return tracker, updates + tracker.flush()


@pytest.mark.parametrize(
    ("tick", "increment", "per_tick", "floats"),
    [
        (1e-3, 1e-6, 0.05, False),
        (1e-3, 1e-6, 1, True),
        (1e-2, 1e-9, 5, False),
        (1e-2, 5e-6, 0.5, False),
        (0.015625, 1e-7, 30, False),
        (0.015625, 1e-7, 2, True),
        (1, 1e-3, 60, True),
        (1, 1e-6, 2000, True),
    ],
)
def test_the_tick_and_the_rate_are_found(tick, increment, per_tick, floats):
    times = stamps(broken(tick, increment, per_tick, max(3000, 8 * per_tick)), floats)
    result, updates = fit(times), tracked(times)[1]
    assert result.resolution == pytest.approx(tick, rel=1e-3)
    assert any("had broken" in note for note in result.notes)
    assert updates[0].fit["resolution"] == pytest.approx(tick, rel=1e-3)
    assert updates[0].summary["rate"] == pytest.approx(per_tick / tick, rel=0.3)
    for each in (result, updates[-1]):
        assert each.summary["rate"] == pytest.approx(per_tick / tick, rel=0.1)
        assert each.summary["scv"] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("per_tick", "kind"), [(0.5, "mmpp"), (400, "mmpp"), (2, "bmap")])
def test_chunks_and_restarts_change_nothing(per_tick, kind):
    times = stamps(broken(0.01, 1e-6, per_tick, 3000))
    whole, pieces = tracked(times, kind=kind)[1], tracked(times, 83, kind=kind)[1]
    assert whole
    assert [update.to_document() for update in whole] == [update.to_document() for update in pieces]


def test_broken_ties_score_as_exact_ones():
    exact, moved = stamps(broken(0.01, 0, 2)), stamps(broken(0.01, 1e-6, 2))
    for kind in ("mmpp", "bmap"):
        model = fit(exact, kind=kind).model
        assert score(model, moved).loglik == pytest.approx(score(model, exact).loglik, rel=1e-6)


def test_the_resolution_setting():
    times = stamps(broken(0.01, 1e-6, 2))
    result = fit(times, resolution="off")
    assert (result.resolution, result.notes) == (None, ())
    # An increment of a tenth of the tick is recognised only when the tick is given.
    for record, rate in ((times, 200), (stamps(broken(0.01, 1e-3, 0.5)), 50)):
        summary = fit(record, resolution=0.01).summary
        assert (summary["rate"], summary["scv"]) == pytest.approx((rate, 1), rel=0.1)


def test_a_clock_that_becomes_fine_is_believed():
    coarse = broken(0.01, 1e-6, 2, 1000)
    fine = coarse[-1] + np.random.default_rng(1).exponential(1e6, 3000).cumsum().astype(np.int64)
    assert tracked(stamps(np.append(coarse, fine)))[1][-1].fit["resolution"] is None


@pytest.mark.parametrize("seed", range(5))
def test_real_bursts_are_left_alone(seed):
    rng = np.random.default_rng(seed)
    periodic, sizes = np.arange(300.0), rng.integers(1, 9, 300)
    for starts, counts, spacing in (
        (rng.exponential(1, 300).cumsum(), sizes, lambda n: np.full(n, 1e-6)),
        (periodic, sizes, lambda n: np.full(n, 12e-6)),
        (periodic + rng.normal(0, 1e-4, 300), sizes, lambda n: np.full(n, 1e-6)),
        (periodic, sizes, lambda n: rng.exponential(1e-5, n)),
        (periodic, sizes, lambda n: rng.uniform(5e-4, 2e-3, n)),
        (periodic, np.full(300, 5), lambda n: np.full(n, 1e-3)),
    ):
        times = np.concatenate([t + spacing(n).cumsum() for t, n in zip(starts, counts, strict=True)])
        gaps = np.diff(np.round(times, 6))
        assert examine(gaps) == examine(gaps[:100]) == (None, False)


def test_a_steady_sender_is_not_delayed():
    assert Tracker().update(np.arange(150) * 1e-3)


def test_the_dec_trace(data_dir):
    gaps = np.loadtxt(data_dir / "traffic/dec-udp-gaps.txt", max_rows=20_000)
    result, updates = fit(Events.from_gaps(gaps)), tracked(gaps.cumsum())[1]
    for resolution in (result.resolution, updates[0].fit["resolution"], updates[-1].fit["resolution"]):
        assert resolution == pytest.approx(976e-6, rel=1e-3)
    for model in (result.model, updates[0].model, updates[-1].model):
        assert abs(model.generator).max() < 10_000


@pytest.mark.parametrize("name", ["bellcore", "livemaps"])
def test_no_stretch_of_a_fine_trace_is_taken_for_one(data_dir, name):
    gaps = np.loadtxt(data_dir / f"traffic/{name}-gaps.txt", max_rows=100_000)
    assert {examine(piece) for piece in gaps.reshape(-1, 100)} == {(None, False)}
