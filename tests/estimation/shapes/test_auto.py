"""`kind="auto"`, in `fit` and live, and the suggestion to use it."""

import numpy as np
import pytest
from examples import BURSTY, CHANNEL, counted, mmpp, separated
from prediction import gain_of
from streams import times_of, track

from streamfit import Events, InputError, Model, Tracker, TrackerSettings, fit, simulate

POISSON = Model.mmpp([[0]], [30.0])


def regular_times(count, seed=0):
    return np.random.default_rng(seed).gamma(6, 0.01, count).cumsum()


@pytest.mark.parametrize(("name", "least"), [("bellcore", 0.30), ("livemaps", 0.55)])
@pytest.mark.slow
def test_real_gaps_are_predicted(name, least, data_dir):
    gaps = np.loadtxt(data_dir / f"traffic/{name}-gaps.txt", max_rows=60_000)
    assert gain_of(gaps, kind="auto") > least


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("model", "phases"), [(POISSON, 1), (BURSTY, 2), (mmpp(1, 1, 60, 20), 2), (separated(3), 3)]
)
def test_an_mmpp_ends_with_its_own_phases(model, phases, seed):
    found = track(times_of(model, 21_000, seed), kind="auto")[0].latest.model
    assert (found.kind, len(found.generator)) == ("mmpp", phases)


def test_fit_chooses_one_branch_for_erlang_gaps_and_keeps_to_max_phases():
    result = fit(regular_times(4000), kind="auto")
    assert (result.model.kind, len(result.model.generator), result.notes) == ("map", 6, ())
    assert result.summary["scv"] == pytest.approx(1 / 6)
    assert max(row["held_out_loglik"] for row in result.shapes) > result.shapes[0]["held_out_loglik"] + 500
    assert len(fit(regular_times(4000), kind="auto", max_phases=4).model.generator) == 4


def test_counts_and_states_get_their_phases_chosen():
    assert len(fit(counted(mmpp(0.1, 0.1, 20, 4), 600, 0), kind="auto").model.generator) == 2
    dwells = simulate(CHANNEL, 2000)
    assert fit(dwells, kind="auto", max_phases=2).model == fit(dwells, phases="auto", max_phases=2).model


@pytest.mark.parametrize("tick", [0.0002, 0.03, 1.0])
def test_a_coarse_clock_earns_no_gain(tick):
    times = np.floor(times_of(POISSON, 8000) / tick) * tick + 1.7e9
    assert len(fit(times, kind="auto").model.generator) == 1
    assert len(track(times, kind="auto")[0].latest.model.generator) == 1


def test_a_grid_without_ties_is_not_taken_for_peaks():
    times = regular_times(6000)
    coarse = fit(np.unique(np.floor(times / 0.02) * 0.02), kind="auto")
    assert coarse.gain_per_event < fit(times, kind="auto").gain_per_event


def test_the_shape_follows_a_change_and_new_settings():
    regular = regular_times(3000)
    tracker, _ = track(
        np.append(regular, times_of(POISSON, 13_000, start=regular[-1] + 0.1)), kind="auto", window=3000
    )
    assert len(tracker.latest.model.generator) == 1
    saved = track(regular, kind="auto")[0].snapshot()
    for settings, phases in [({"kind": "auto"}, 6), ({"kind": "auto", "max_phases": 3}, 3), ({}, 2)]:
        tracker = Tracker.restore(saved, TrackerSettings(**settings))
        assert len(tracker.update(Events.from_gaps(np.diff(regular[:600])))[-1].model.generator) == phases


def test_auto_is_suggested_only_where_it_would_be_clearly_better():
    assert "--kind auto" in track(regular_times(3000))[0].latest.fit["suggestion"]
    assert "--kind auto" in fit(regular_times(3000)).notes[-1]
    assert track(regular_times(3000), kind="auto")[0].latest.fit["suggestion"] is None
    before = times_of(BURSTY, 5000)
    updates = track(np.append(before, before[-1] + times_of(BURSTY, 5000, 1)[1:] / 3))[1]
    assert {update.fit["suggestion"] for update in updates[::3]} == {None}


@pytest.mark.parametrize("given", [{"phases": 3}, {"init": BURSTY}])
def test_what_contradicts_auto_is_refused(given):
    for use in (lambda **options: fit([0, 1, 3], **options), Tracker):
        with pytest.raises(InputError, match="kind auto"):
            use(kind="auto", **given)


@pytest.mark.parametrize("times", [[0, 1, 3], np.arange(500.0), [0.0] * 300 + [1.0] * 300])
def test_short_regular_and_tied_records_get_a_model(times):
    assert fit(times, kind="auto").summary["rate"] > 0
    assert track(times, kind="auto")[0].latest.summary["rate"] > 0
