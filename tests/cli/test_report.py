import json
import sys

import pytest

from streamfit import Model


@pytest.fixture
def run(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = Model.bivariate([[-1, 1], [2, -2]], ["<script>", "$x^$"])
    (tmp_path / "model.json").write_text(json.dumps(model.to_document()))
    rows = [f"{model.labels[row % 2]},{0.1 + row % 7 / 5}" for row in range(99)]
    (tmp_path / "a&b.csv").write_text("\n".join(["state,duration", *rows]))

    def command(out, status):
        return run(
            "report",
            "a&b.csv",
            "--values",
            "dwells",
            "--model",
            "model.json",
            "--out",
            out,
            "--json",
            status=status,
        )

    return command


def test_the_page_is_self_contained_and_keeps_text_as_text(run, tmp_path):
    assert json.loads(run("out.html", 0).out)["events"] == 99
    page = (tmp_path / "out.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("&lt;script&gt;", "$x^$", "a&amp;b.csv"))
    assert "<script" not in page
    assert page.count("src=") == page.count('src="data:') == 6


@pytest.mark.parametrize(("out", "cause"), [("model.json", "overwrite"), ("no/out.html", "folder")])
def test_a_bad_destination_is_refused(run, out, cause):
    assert cause in run(out, 2).err


def test_the_missing_extra_is_named(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert 'pip install ".[plot]"' in run("out.html", 2).err
