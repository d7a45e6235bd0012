import json
import shutil
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from streamfit import Experiment, InputError, Model, read_experiment, read_model, score, simulate
from streamfit.formats.models import read_model_file

ROOT = Path(__file__).parents[1]
STATES = {"O": "1", "C": "0", "R": "0"}
TRUTH = {"O -> C": 1000, "C -> O": 3000, "C -> R": 1500, "R -> C": 2e7}


def scheme(**changes):
    rates = {text: {"rate": 1.5 * rate, "per_molar": text == "R -> C"} for text, rate in TRUTH.items()}
    return {"states": STATES, "rates": {text: each | changes.get(text, {}) for text, each in rates.items()}}


def records(seed, events=3000, **settings):
    def record(place, molar):
        generator = [[-1000, 1000, 0], [3000, -4500, 1500], [0, 2e7 * molar, -2e7 * molar]]
        drawn = simulate(Model.bivariate(generator, list("100")), events, 2 * seed + place)
        return {"events": drawn, "concentration": molar, **settings}

    return [record(0, 3e-6), record(1, 2e-5)]


def test_a_two_state_fit_is_the_closed_form():
    given = records(0)
    rates = {"O -> C": 500, "C -> O": {"rate": 1e7, "per_molar": True}}
    found = Experiment({"states": {"O": "1", "C": "0"}, "rates": rates}, given).fit()
    openings = exposure = 0
    for record in given:
        events = record["events"]
        shut = events.gaps[events.marks[:-1] == events.labels.index("0")]
        openings, exposure = openings + len(shut), exposure + shut.sum() * record["concentration"]
    assert found["rates"]["C -> O"] == pytest.approx(openings / exposure, rel=1e-3)
    assert found["rate_errors"]["C -> O"] == pytest.approx(openings**0.5 / exposure, rel=1e-2)


@pytest.mark.slow
def test_intervals_cover_the_truth_as_often_as_they_claim():
    fits = [Experiment(scheme(), records(seed, dead_time="50us")).fit() for seed in range(100)]
    covered = [
        abs(fit["rates"][text] - rate) < 1.96 * fit["rate_errors"][text]
        for fit in fits
        for text, rate in TRUTH.items()
    ]
    assert 0.90 <= np.mean(covered) <= 0.99


def test_threads_do_not_change_the_result():
    experiment = Experiment(scheme(), records(1))
    with ThreadPoolExecutor(2) as executor:
        assert experiment.fit(executor) == experiment.fit()


def test_a_rate_stops_at_its_limit_and_one_inside_is_left_alone():
    given = records(2)
    limited = Experiment(scheme(**{"C -> R": {"max": 900}, "O -> C": {"min": 10, "max": 1200}}), given).fit()
    fixed = Experiment(scheme(**{"C -> R": {"rate": 900, "fixed": True}}), given).fit()
    assert limited["rates"] == pytest.approx(fixed["rates"], rel=5e-3)
    assert (limited["rate_errors"]["C -> R"], fixed["rate_errors"]["C -> R"]) == (None, 0)
    assert limited["rate_errors"]["O -> C"] > 0
    assert "C -> R ends at its limit of 900" in " ".join(limited["notes"])


def test_rates_that_the_data_leave_open_are_named():
    # Two shut states that all connect have more rates than their dwells can settle.
    rates = {"O -> C": 700, "C -> O": 3000, "C -> R": 1500, "R -> C": 60, "O -> R": 300, "R -> O": 20}
    found = Experiment({"states": STATES, "rates": rates}, [{"events": records(3)[0]["events"]}]).fit()
    assert found["rate_errors"]["O -> R"] is None
    assert "O -> R" in found["notes"][-1]


@pytest.mark.parametrize(
    ("changes", "settings", "cause"),
    [
        ({}, {"concentration": None}, "needs a concentration"),
        ({}, {"concentration": "10 uL"}, "not a concentration"),
        ({}, {"deadtime": "1ms"}, "deadtime"),
        ({"O -> C": {"min": 5, "max": 2}}, {}, "min the lower"),
        ({"O -> C": {"per_molar": "yes"}}, {}, "true or false"),
    ],
)
def test_bad_input_names_its_cause(changes, settings, cause):
    with pytest.raises(InputError, match=cause):
        Experiment(scheme(**changes), records(0, 50, **settings))


def test_a_reversible_loop_must_bind_as_often_each_way():
    loop = {f"{a} -> {b}": 100 for a in STATES for b in STATES if a != b}
    loop["R -> C"] = {"rate": 1e7, "per_molar": True}
    with pytest.raises(InputError, match="each direction"):
        Experiment({"states": STATES, "rates": loop, "reversible": True}, records(0, 50))


def test_a_fit_gives_its_model_at_any_concentration_but_assumes_none(tmp_path):
    found, path = Experiment(scheme(), records(4)).fit(), tmp_path / "fit.json"
    path.write_text(json.dumps(found))
    assert read_model(path, concentration="1mM").generator[2, 1] == pytest.approx(
        found["rates"]["R -> C"] / 1e3
    )
    with pytest.raises(InputError, match="concentration"):
        read_model(path)


def test_the_glycine_records_score_as_in_hjcfit(data_dir, tmp_path):
    sample = ROOT / "tests/samples/experiment-1.toml"
    assert tomllib.loads(sample.read_text()) == tomllib.loads(
        (ROOT / "config/glycine-experiment.toml").read_text()
    )
    for path in (sample, ROOT / "config/flip-scheme.toml", *data_dir.glob("ion/glycine-*.scn")):
        shutil.copy(path, tmp_path)
    reference = json.loads((data_dir / "reference/mechanisms.json").read_text())["flip"]["at_stated_rates"]
    found = read_experiment(tmp_path / sample.name).score()
    assert found["rates"] == pytest.approx(reference["rates"])
    expected = reference["loglik_levels_joined_first"]["per_record"]
    assert [each["loglik"] for each in found["records"]] == pytest.approx(list(expected.values()), abs=0.01)


def test_the_roots_are_found_from_any_start_half_off():
    flip, random = read_model_file(ROOT / "config/flip-scheme.toml").mechanism, np.random.default_rng(0)
    events = simulate(flip.at(1e-3), 500)
    for _ in range(40):
        start = flip.with_rates(
            {text: rate * float(random.choice([0.5, 1.5])) for text, rate in flip.rates.items()}
        )
        assert np.isfinite(score(start.at(1e-3), events, dead_time="30us").loglik)
