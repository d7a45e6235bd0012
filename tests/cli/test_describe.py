import json

import numpy as np
import pytest
from examples import BURSTY, CHANNEL


@pytest.fixture
def run(run, tmp_path):
    def command(name, model, *options, status=0):
        file = tmp_path / "input"
        file.write_text(model if isinstance(model, str) else json.dumps(model.to_document()))
        return run(name, file, *options, status=status)

    return command


def test_dwells_have_time_constants_and_areas(run):
    dwells = json.loads(run("describe", CHANNEL, "--json").out)["dwells"]
    assert dwells["1"]["components"] == [pytest.approx({"time_constant": 1e-3, "area": 1})]
    assert dwells["1"]["quantiles"]["0.5"] == pytest.approx(np.log(2) / 1000)
    mean = sum(term["area"] * term["time_constant"] for term in dwells["0"]["components"])
    assert mean == pytest.approx((1 + 10000 / 500) / 30000)
    assert "Dwells in 0" in run("describe", CHANNEL).out


def test_the_readable_form_answers_both_questions(run):
    text = run("describe", BURSTY, "--service-rate", 50, "--wait-target", "20ms").out
    assert "caudal characteristic" in text
    assert "Capacity for P(wait > 20 ms) under 0.01" in text


def test_an_unstable_queue_is_explained(run):
    output = run("describe", BURSTY, "--service-rate", 5, "--json")
    assert json.loads(output.out)["queue"] is None
    assert "unstable" in output.err


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (BURSTY, ["--service-rate", "nan"], "service_rate"),
        (BURSTY, ["--wait-target", "soon"], "wait_target"),
        (BURSTY, ["--wait-target", 1, "--wait-probability", 1], "wait_probability"),
        (BURSTY, ["--wait-probability", 0.1], "needs --wait-target"),
        (CHANNEL, ["--service-rate", 5], "arrivals"),
    ],
)
def test_bad_questions_are_refused(run, model, options, cause):
    assert cause in run("describe", model, *options, status=2).err


def test_replay_publishes_what_describe_says(run):
    question = ("--service-rate", 50, "--wait-target", "20ms", "--json")
    events = run("simulate", BURSTY, "--events", 2000).out
    update = run("replay", events, *question).out.splitlines()[-1]
    described, summary = json.loads(run("describe", update, *question).out), json.loads(update)["summary"]
    assert summary["queue"]["mean_wait"] == pytest.approx(described["queue"]["mean_wait"])
    assert summary["capacity"]["model_service_rate"] == pytest.approx(described["capacity"]["service_rate"])


def test_open_probability_is_of_all_but_the_shut_state(run):
    chance = 1 / (1 + (1 + 10000 / 500) / 30)
    assert json.loads(run("describe", CHANNEL, "--json").out)["open_probability"] == pytest.approx(chance)
    swapped = json.loads(run("describe", CHANNEL, "--shut-state", 1, "--json").out)
    assert swapped["open_probability"] == pytest.approx(1 - chance)
    assert "'C'" in run("describe", CHANNEL, "--shut-state", "C", status=2).err


def test_a_vanishing_dead_time_changes_nothing(run):
    for law in json.loads(run("describe", CHANNEL, "--dead-time", "1ns", "--json").out)["dwells"].values():
        assert law["apparent"]["mean"] == pytest.approx(law["mean"], rel=1e-3)
        assert law["apparent"]["components"] == [pytest.approx(term, rel=1e-3) for term in law["components"]]
    assert "at a dead time of 30 us" in run("describe", CHANNEL, "--dead-time", "30us").out


@pytest.mark.parametrize(
    ("model", "dead_time", "cause"),
    [(BURSTY, "30us", "two states"), (CHANNEL, "30", "briefer"), (CHANNEL, "soon", "duration")],
)
def test_a_dead_time_that_cannot_apply_is_refused(run, model, dead_time, cause):
    assert cause in run("describe", model, "--dead-time", dead_time, status=2).err
