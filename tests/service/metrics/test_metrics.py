import re
from pathlib import Path

import pytest
from daemons import running, wire
from examples import BURSTY
from prometheus_client.parser import text_string_to_metric_families


async def test_the_docs_name_every_metric_with_its_labels():
    page = (Path(__file__).resolve().parents[3] / "docs" / "daemon.md").read_text()  # noqa: ASYNC240
    rows = re.findall(r"^\| (`streamfit_.*?) \| ?(.*?) ?\|", page, re.MULTILINE)
    documented = {
        name: set(re.findall(r"\w+", labels)) for names, labels in rows for name in re.findall(r"\w+", names)
    }
    async with running() as daemon:
        await daemon.send(wire(BURSTY, 1000))
        _, text = await daemon.get("/metrics")
    assert set(re.findall(r"# TYPE (streamfit_\w+)", text)) == documented.keys()
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    assert [each for each in samples if documented.get(each.name, set(each.labels)) != set(each.labels)] == []


async def test_matrices_are_left_out_before_streams():
    data = wire(BURSTY, 3000, "first") + wire(BURSTY, 3000, "second")
    async with running() as daemon:
        await daemon.send(data)
        series = (await daemon.get("/metrics"))[1].count('stream="')
    async with running(max_series=series - 1) as daemon:
        await daemon.send(data)
        assert (await daemon.get("/metrics"))[1].count('stream="') < series
        assert await daemon.metric("unexported_streams") == 0
        assert await daemon.metric("unexported_matrices") == 1
        fit = (await daemon.latest("second"))["fit"]
        gain = fit["loglik_per_event"] - fit["baseline_loglik_per_event"]
        assert await daemon.metric("log_likelihood_gain_per_event", stream="second") == pytest.approx(gain)
