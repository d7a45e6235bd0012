import json

from examples import BURSTY


def test_the_commands_say_that_a_smooth_model_fails(run, tmp_path):
    model, file, page = tmp_path / "model.json", tmp_path / "events.txt", tmp_path / "page.html"
    model.write_text(json.dumps(BURSTY.to_document()))
    file.write_text(run("simulate", model, "--events", 5000).out)
    model.write_text(run("fit", file, "--phases", 1, "--json").out)
    question = ("--servers", 3, "--service-time", "100ms", "--wait-target", "200ms")
    assert "model's alone" in run("describe", model, *question).err
    assert "would have failed" in run("fit", file, "--phases", 1, *question).out
    assert "would have failed" in run("score", model, file, *question).out
    report = json.loads(run("report", file, "--model", model, "--out", page, "--json", *question).out)
    assert (report["verdict"]["grade"], report["verdict"]["headline"]) == (
        "poor",
        report["backtest"]["headline"],
    )
    assert "Chart: Waits at the model" in page.read_text(encoding="utf-8")
