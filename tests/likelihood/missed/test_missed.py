import json
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
from examples import CHANNEL, chain
from streams import core

from streamfit import Events, InputError, Model, fit, read_events, score, simulate
from streamfit.batch import score_with_record
from streamfit.events.operations import stamps_of
from streamfit.likelihood.missed.likelihood import MissedEventLikelihood
from streamfit.model.family import Family
from streamfit.tracking.core import TrackerCore

OFF_START = chain([[0, 2500, 0], [12000, 0, 25000], [0, 200, 0]], "100")


def test_glycine_bursts_match_hjcfit_s_reference(data_dir):
    bursts = read_events(data_dir / "ion/glycine-10uM-bursts.csv", values="dwells", segment_column="burst")
    for reference in json.loads((data_dir / "reference/glycine-hjcfit.json").read_text())["mechanisms"]:
        model = Model.bivariate(reference["Q"], "1" * reference["nopen"] + "00")
        corrected = score(model, bursts, dead_time="30us")
        assert corrected.loglik == pytest.approx(reference["loglik_corrected_equilibrium"], abs=1e-4)
        assert (corrected.events, corrected.segments) == (10_842, 1480)
        assert score(model, bursts).loglik == pytest.approx(
            reference["loglik_uncorrected_numpy_check"], abs=1e-4
        )


@pytest.mark.parametrize("seed", range(4))
def test_random_reversible_schemes_match_hjcfit(seed, require):
    require(find_spec("HJCFIT"), "hjcfit is not installed")
    from HJCFIT.likelihood import Log10Likelihood, QMatrix

    random = np.random.default_rng(seed)
    flows = np.triu(10 ** random.uniform(1, 3.5, (5, 5)), 1)
    model = chain((flows + flows.T) / random.uniform(0.1, 1, (5, 1)), "11000")
    _, record = score_with_record(model, simulate(model, 300, seed), dead_time=1e-4)
    first = int(np.argmax((record.marks[:-1] == 0) & record.observed))
    dwells = record.gaps[first:][:41]
    found = score(model, Events.from_dwells(np.resize([1, 0], 41), dwells), dead_time=1e-4).loglik
    expected = Log10Likelihood([dwells.tolist()], 2, 1e-4, -1.0)(QMatrix(model.generator.copy(), 2))
    assert found == pytest.approx(expected * np.log(10), abs=1e-5)


@pytest.mark.parametrize(
    ("rates", "states"), [([3000, 4000, 9000, 8000], "1100"), ([3000, 4000, 3500, 9000, 5000], "11100")]
)
def test_a_one_way_cycle_has_uniform_residuals_whether_its_roots_are_real_or_complex(rates, states):
    ring = chain(np.roll(np.diag(rates), 1, axis=1), states)
    result = score(ring, simulate(ring, 20_000), dead_time="60us")
    assert result.ks_distance < 1.6 / np.sqrt(result.events)


def test_rates_are_recovered_in_batch_and_live():
    events = simulate(CHANNEL, 200_001)
    result = fit(events, init=OFF_START, dead_time="30us")
    assert result.model.generator == pytest.approx(CHANNEL.generator, rel=0.05)
    errors = np.array(result.standard_errors["generator"])
    assert (abs(result.model.generator - CHANNEL.generator) <= 4 * errors).all()
    assert (errors <= 0.03 * abs(CHANNEL.generator)).all()
    update = core(init=OFF_START, dead_time="30us").feed(stamps_of(events)[:60_000])[-1]
    assert update.model.generator == pytest.approx(CHANNEL.generator, rel=0.15)
    assert update.fit["dead_time"] == 3e-5


def test_imposing_a_dead_time():
    states, dwells = "0101011010", np.array([1, 50, 2, 40, 90, 20, 20, 3, 4, 70]) * 1e-6
    _, record = score_with_record(CHANNEL, Events.from_dwells(list(states), dwells), dead_time=3e-5)
    assert record.gaps[record.observed] == pytest.approx(np.array([92, 90, 47, 70]) * 1e-6)


def test_a_stream_imposes_it_as_a_file_does_and_survives_restarts():
    stamps = stamps_of(simulate(CHANNEL, 3001, seed=2))
    whole, pieces = (core(init=CHANNEL, dead_time="30us", block_seconds="10ms") for _ in range(2))
    for first in range(0, len(stamps), 700):
        pieces.feed(stamps[first : first + 700])
        pieces = TrackerCore.restore(pieces.snapshot())
    whole.feed(stamps)
    whole.flush()
    pieces.flush()
    assert whole.latest.to_document() == pieces.latest.to_document()
    assert whole.events == score(CHANNEL, simulate(CHANNEL, 3001, seed=2), dead_time="30us").events
    assert "repeated_state" not in whole.interventions


def test_phases_by_label_fit_an_identifiable_form():
    result = fit(simulate(CHANNEL, 10_000), phases="1=1,0=2", dead_time="30us")
    assert result.parameters == np.count_nonzero(result.model.generator > 0) == 4
    assert np.isfinite(np.array(result.standard_errors["generator"], float)).all()
    assert result.summary["mean_dwell"]["1"] == pytest.approx(1e-3, rel=0.15)


def test_a_dead_time_needs_states():
    with pytest.raises(InputError, match="two states or more"):
        fit(Events.from_gaps(np.ones(6)), dead_time="1ms")


def test_dwells_on_a_grid_are_noted_and_resolution_corrects_them():
    truth = chain([[0, 800, 0], [3000, 0, 1000], [0, 100, 0]], "100")
    exact = simulate(truth, 40_000, seed=3)
    dwells = np.diff(np.rint(exact.times / 5e-5)) * 5e-5
    sampled = Events.from_dwells(np.array(exact.labels)[exact.marks[:-1]], dwells)
    assert "give --resolution 50us" in score(truth, sampled, dead_time="150us").notes[-1]
    assert "--resolution" not in " ".join(score(truth, exact, dead_time="150us").notes)
    result = fit(sampled, init=truth, dead_time="150us", resolution="50us")
    assert (result.dead_time, "--resolution" in " ".join(result.notes)) == (pytest.approx(125e-6), False)
    assert result.model.generator == pytest.approx(truth.generator, rel=0.06)


SCHEMES = {
    "two states": chain([[0, 3000], [9000, 0]], "10"),
    "padded": CHANNEL,
    "complex roots": chain(np.roll(np.diag([3000.0, 4000, 3500, 9000, 5000]), 1, axis=1), "11100"),
    "roots that nearly meet": chain(
        [[0, 3000, 0, 0], [0.1, 0, 3000, 0], [0, 0, 0, 900], [500, 0, 0, 0]], "1100"
    ),
    "twin states": chain([[0, 0, 3000], [0, 0, 3000], [2000, 2000, 0]], "110"),
    "dense": chain(10 ** np.random.default_rng(0).uniform(2, 3.7, (7, 7)), "1110000"),
}


@pytest.mark.parametrize(("spread", "from_filter"), [(0.0, False), (0.01, True)])
@pytest.mark.parametrize("name", SCHEMES)
def test_the_score_is_the_slope_of_the_log_likelihood(name, spread, from_filter):
    model = SCHEMES[name]
    record = score_with_record(model, simulate(model, 3000), dead_time="40us")[1]
    record = replace(record, gaps=np.where(np.arange(len(record.gaps)) % 97 == 50, np.nan, record.gaps))
    family = Family(model)
    likelihood = MissedEventLikelihood(family, record)
    rates = family.rates_of(model) * np.random.default_rng(1).uniform(1 - spread, 1 + spread, family.size)
    start = likelihood.trace(rates).filters[2] if from_filter else None
    found = likelihood.evaluate(rates, start)
    slopes = [
        (likelihood.evaluate(rates * step, start).loglik - likelihood.evaluate(rates / step, start).loglik)
        / 2e-5
        for step in np.exp(1e-5 * np.eye(family.size))
    ]
    assert found.jumps - rates * found.exposure == pytest.approx(slopes, abs=1e-3)


def test_a_model_whose_roots_cannot_be_found_is_blamed_and_not_the_record():
    ring = chain(np.roll(np.diag([50_000, 40_000, 3000]), 1, axis=1), "110")
    with pytest.raises(InputError, match="roots of their asymptotic form"):
        score(ring, simulate(ring, 2000), dead_time="100us")
