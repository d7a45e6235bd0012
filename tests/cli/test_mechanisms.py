import json
from pathlib import Path

import pytest

from streamfit.service.configuration import load_settings
from streamfit.service.streams.profiles import Profiles

FLIP = Path(__file__).parents[2] / "config/flip-scheme.toml"
SCHEME = '[states]\nO = "1"\nC = "0"\n[rates]\n"O -> C" = 800\n"C -> O" = { rate = 2e7, per_molar = true }\n'


@pytest.fixture
def reference(data_dir):
    return json.loads((data_dir / "reference/mechanisms.json").read_text())


def test_ch82_s_bursts_and_dose_response_are_scalcs_s(run, reference, tmp_path):
    ch82, path = reference["ch82"], tmp_path / "ch82.toml"
    lines = ["[states]", *(f'"{each["name"]}" = {int(each["open"])}' for each in ch82["states"]), "[rates]"]
    for each in ch82["transitions"]:
        text, per_molar = each["transition"], json.dumps(each["per_molar"])
        lines.append(f'"{text}" = {{ rate = {ch82["rates"][text]}, per_molar = {per_molar} }}')
    path.write_text("\n".join(lines))
    found, ideal = json.loads(run("describe", path, "--concentration", "100nM", "--json").out), ch82["ideal"]
    bursts, response = found["bursts"], found["dose_response"]
    assert bursts["ended_by"] == ["R"]
    names = (
        "burst_length_mean_s",
        "openings_per_burst_mean",
        "open_time_per_burst_mean_s",
        "gap_between_bursts_mean_s",
    )
    assert [bursts[f"mean_{key}"] for key in ("length", "openings", "open_time", "gap")] == pytest.approx(
        [ideal[name] for name in names], rel=1e-3
    )
    assert [each["area"] for each in bursts["components"]] == pytest.approx(
        [each["area"] for each in ideal["burst_length_components"]], rel=1e-3
    )
    assert (response["ec50"], response["maximum"]) == pytest.approx(
        (ideal["EC50_M"], ideal["max_popen"]), rel=1e-3
    )
    assert response["hill_slope"] == pytest.approx(ideal["hill_slope"], rel=1e-2)


def test_the_flip_scheme_s_ec50_is_scalcs_s(run, reference):
    found = json.loads(run("describe", FLIP, "--concentration", "10uM", "--json").out)
    expected = reference["flip"]["at_stated_rates"]["dose_response"]
    assert found["dose_response"]["ec50"] == pytest.approx(expected["EC50_M"], rel=1e-3)
    assert found["open_probability"] == pytest.approx(expected["popen_at"]["A-10"])
    assert "69.08 uM" in run("describe", FLIP, "--concentration", "10uM").out


def test_an_experiment_stands_where_a_record_does(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("co.toml").write_text(SCHEME)
    Path("a.dwt").write_text("Segment: 1\n" + "1 1.5\n0 2.5\n1 0.5\n0 7.5\n" * 50)
    Path("all.toml").write_text('scheme = "co.toml"\n[[records]]\nfile = "a.dwt"\nconcentration = "10uM"\n')
    Path("fit.json").write_text(text := run("fit", "all.toml", "--json").out)
    found = json.loads(text)
    assert found["rates"] == pytest.approx({"O -> C": 1000, "C -> O": 2e7}, rel=1e-3)
    assert "/M/s" in run("fit", "all.toml").out
    for arguments in (("all.toml",), ("a.dwt", "--concentration", "10uM")):
        scored = json.loads(run("score", "fit.json", *arguments, "--json").out)
        assert scored["loglik"] == pytest.approx(found["loglik"])
    alone = json.loads(run("fit", "a.dwt", "--init", "co.toml", "--concentration", "10uM", "--json").out)
    assert alone["loglik"] == pytest.approx(found["loglik"])
    assert "--dead-time" in run("fit", "all.toml", "--dead-time", "1ms", status=2).err
    assert "--concentration" in run("fit", "a.dwt", "--init", "co.toml", status=2).err
    drawn = json.loads(run("report", "all.toml", "--model", "fit.json", "--out", "all.html", "--json").out)
    assert drawn["records"][0]["verdict"]["grade"] == drawn["verdict"]["grade"] == "poor"
    for text in ("a.dwt at 10 uM", "Dwells in “1”", "Bursts", "EC50 50 uM", "C -&gt; O", "±"):
        assert text in Path("all.html").read_text()
    run("report", "a.dwt", "--model", "fit.json", "--concentration", "10uM", "--out", "one.html")
    assert "O (“1”) → C (“0”)" in Path("one.html").read_text()
    Path("co.toml").write_text(SCHEME.replace("true", "true, max = 1e8"))
    limited = "a.dwt", "--init", "co.toml", "--concentration", "1uM"
    assert json.loads(run("fit", *limited, "--json").out)["rates"]["C -> O"] == 1e8
    assert "min and max" in run("replay", *limited, status=2).err


def test_each_live_stream_takes_its_own_concentration(tmp_path):
    (tmp_path / "co.toml").write_text(SCHEME)
    (path := tmp_path / "settings.toml").write_text(
        '[model]\ninit = "co.toml"\nconcentration = "1uM"\n'
        '[[streams]]\nmatch = "high"\nconcentration = "1mM"\n'
    )
    settings = load_settings(path)
    profiles = Profiles(settings.model, settings.streams)
    assert [profiles.of(name).init.generator[1, 0] for name in ("low", "high")] == pytest.approx([20, 2e4])
