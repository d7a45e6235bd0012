"""Spells, the record's own rate, suggestions, and large models of branches."""

import json

import numpy as np
import pytest
from examples import BURSTY, two_branches

from streamfit import Events, decode, fit, score, simulate
from streamfit.cli.app import main
from streamfit.cli.rendering import UpdateLines, render_branches
from streamfit.reporting.branches import branch_rows, branches_in


def test_spells_are_the_same_in_each_form(tmp_path, capsys):
    times = simulate(BURSTY, 400).times
    (model := tmp_path / "model.json").write_text(json.dumps(BURSTY.to_document()))
    np.savetxt(file := tmp_path / "times.txt", times, "%.9f")

    def printed(*options):
        with pytest.raises(SystemExit, match="0"):
            main(["decode", str(model), str(file), *options])
        return capsys.readouterr().out.splitlines()

    expected = pytest.approx(np.array(decode(BURSTY, times).spells), abs=1e-6)
    assert np.loadtxt(printed()[2:]) == expected
    assert np.loadtxt(printed("--csv")[1:], delimiter=",") == expected
    assert (
        np.array([list(spell.values()) for spell in json.loads(printed("--json")[0])["spells"]]) == expected
    )


def test_the_observed_rate_leaves_out_breaks_and_missing_counts():
    assert score(
        BURSTY, Events.from_gaps([0.1, 0.3, 0.1], segments=[0, 0, 1])
    ).observed_rate == pytest.approx(6)
    assert score(BURSTY, Events.from_counts([12, np.nan, 8], 0.5)).observed_rate == pytest.approx(20)
    assert fit(simulate(BURSTY, 2000)).notes == ()


def test_a_fit_says_when_its_rate_is_not_the_records():
    random = np.random.default_rng(0)
    gaps = np.append(random.exponential(0.01, 300), random.exponential(5, 12))
    assert any(
        f"record's own is {312 / gaps.sum():.3g}" in note for note in fit(Events.from_gaps(gaps)).notes
    )


def test_a_suggestion_is_shown_once():
    fitted = {"loglik_per_event": 1.0, "baseline_loglik_per_event": 0.5, "suggestion": "Try --kind auto."}
    update = {"stream": "lan", "events": 9, "reason": "step", "summary": {"rate": 2.0}, "fit": fitted}
    lines = UpdateLines()
    assert ["--kind auto" in lines.text(update) for _ in range(2)] == [True, False]


def test_a_model_of_branches_has_a_row_for_each():
    model = two_branches()
    assert branch_rows(branches_in(model)) == [
        ("0", "0-3", "100 ms", "75.0%", "0 (75%)"),
        ("1", "4-9", "1.5 s", "25.0%", "0 (75%)"),
    ]
    assert render_branches(model.to_document())
    assert render_branches(BURSTY.to_document()) is None
