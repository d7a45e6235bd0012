import json

import numpy as np
import pytest
from examples import BURSTY, CHANNEL

from streamfit.cli.app import main


@pytest.fixture
def run(capsys, tmp_path):
    def command(name, model, *options, status=0):
        file = tmp_path / "input"
        file.write_text(model if isinstance(model, str) else json.dumps(model.to_document()))
        with pytest.raises(SystemExit) as ending:
            main([name, str(file), *map(str, options)])
        output = capsys.readouterr()
        assert ending.value.code == status, output.err
        return output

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
    assert summary["capacity"] == pytest.approx(described["capacity"])
