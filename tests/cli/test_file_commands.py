import json
import subprocess
import sys

import numpy as np
import pytest
from examples import BURSTY, CHANNEL, chain, random_model
from streams import core

import streamfit
from streamfit.events.operations import stamps_of
from streamfit.formats.files import read_stamps

PROGRAM = [sys.executable, "-m", "streamfit"]


@pytest.fixture
def simulated(run, tmp_path):
    def files(model, events, *options):
        model_file, event_file = tmp_path / "model.json", tmp_path / "events.txt"
        model_file.write_text(json.dumps(model.to_document()))
        event_file.write_text(run("simulate", model_file, "--events", events, "--seed", 3, *options).out)
        return model_file, event_file

    return files


@pytest.mark.parametrize("options", [[], ["--json", "--stream", "a b"]])
@pytest.mark.parametrize("model", [BURSTY, CHANNEL, random_model("bmap", 2, 0)], ids=lambda model: model.kind)
def test_simulated_lines_read_back_as_the_library_drew_them(simulated, model, options):
    path = simulated(model, 500, *options)[1]
    drawn, read = streamfit.simulate(model, 500, seed=3), streamfit.read_events(path)
    assert len(path.read_text().splitlines()) == 500
    np.testing.assert_allclose(read.gaps, drawn.gaps, rtol=0, atol=1e-9)
    if drawn.marks is not None:
        first, second = (np.array(each.labels)[each.marks] for each in (stamps_of(read), stamps_of(drawn)))
        assert first.tolist() == second.tolist()


@pytest.mark.parametrize(("model", "options"), [(BURSTY, []), (CHANNEL, ["--phases", "1=1,0=2"])])
def test_a_fit_beats_the_truth_and_serves_as_a_model(run, simulated, tmp_path, model, options):
    truth, events = simulated(model, 3000)
    (saved := tmp_path / "fit.json").write_text(run("fit", events, "--json", *options).out)
    fitted = json.loads(saved.read_text())
    assert (fitted["events"], fitted["model"]["kind"]) == (2999, model.kind)
    assert fitted["loglik"] >= json.loads(run("score", truth, events, "--json").out)["loglik"]
    assert json.loads(run("score", saved, events, "--json").out)["loglik"] == pytest.approx(fitted["loglik"])


def test_replay_prints_the_trackers_updates_after_each_period_and_at_the_end(run, simulated):
    events = simulated(BURSTY, 3600)[1]
    printed = list(map(json.loads, run("replay", events, "--every", 1000, "--json").out.splitlines()))
    tracker = core()
    updates = [update for _, stamps in read_stamps(events) for update in tracker.feed(stamps)]
    updates += tracker.flush()
    due = [next(update for update in updates if update.events >= mark) for mark in (1000, 2000, 3000, 3599)]
    assert printed == [update.to_document() for update in due]


def test_replay_tracks_each_stream_of_a_file(run, simulated, tmp_path):
    texts = [simulated(BURSTY, 800, "--stream", name)[1].read_text() for name in "ab"]
    (path := tmp_path / "all.txt").write_text("".join(texts) + "1 c\n")
    output = run("replay", path, "--json")
    assert [json.loads(line)["stream"] for line in output.out.splitlines()] == ["a", "b"]
    assert "c: no model" in output.err


def test_readable_output_shows_names_as_text(run, simulated):
    truth, events = simulated(chain([[0, 5], [9, 0]], ["[/b]", "\x1b[2J"]), 800, "--stream", "\x1b[31m")
    for command in ("fit", "replay"):
        output = run(command, events, "--init", truth)
        assert "[/b]" in output.out
        assert "\\x1b[2J" in output.out
        assert "\x1b" not in output.out + output.err
    assert "log-likelihood" in run("score", truth, events).out


def test_notes_go_to_standard_error(run, tmp_path):
    (path := tmp_path / "times.txt").write_text("1\n3\n2\n7\n")
    output = run("fit", path, "--phases", 1, "--json")
    assert json.loads(output.out)["summary"]["rate"] == pytest.approx(0.5)
    assert "sorted" in output.err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("fit absent.txt", "cannot read absent.txt"),
        ("fit .", "cannot read ."),
        ("fit one.txt", "too few events"),
        ("replay one.txt", "too few"),
        ("fit one.txt --kind other", "kind"),
        ("fit one.txt --method other", "--method"),
        ("replay one.txt --max-gap soon", "soon"),
        ("score one.txt one.txt", "JSON"),
        ("score - -", "standard input"),
        ("replay one.txt --init two.json --phases 3", "has the phases 2, not 3"),
    ],
)
def test_bad_input_is_one_message_and_status_2(run, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "one.txt").write_text("1\n")
    (tmp_path / "two.json").write_text(json.dumps(BURSTY.to_document()))
    output = run(*arguments.split(), status=2)
    assert output.out == ""
    assert output.err.count("error: ") == 1
    assert cause in output.err


def test_a_closed_pipe_is_quiet_and_standard_input_is_read():
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*PROGRAM, "simulate", "-", "--events", "10000000"], **pipes) as process:
        process.stdin.write(json.dumps(BURSTY.to_document()).encode())
        process.stdin.close()
        assert process.stdout.readline() == b"0.000000000\n"
        process.stdout.close()
        assert process.stderr.read() == b""


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", *PROGRAM[1:], "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "numba", "scipy", "aiohttp", "aiokafka", "pydantic"}
    assert all(name in result.stdout for name in ("demo", "serve", "send", "watch", "fit", "simulate"))


def test_scoring_a_fit_without_its_dead_time_is_noted(run, simulated):
    model, events = simulated(CHANNEL, 500)
    model.write_text(json.dumps({"model": CHANNEL.to_document(), "dead_time": 3e-5}))
    assert "give --dead-time 3e-05" in run("score", model, events).err
    assert "give --dead-time" not in run("score", model, events, "--dead-time", "30us").err
