import json

import numpy as np
import pytest
from examples import CHANNEL, arrivals, chain, random_model, separated
from scenes import tracked
from streams import track

from streamfit import Events, fit, score, simulate


@pytest.mark.parametrize("phases", [1, 2, 3, 4])
def test_auto_finds_the_order(phases):
    result = fit(simulate(separated(phases), 6000, seed=phases), phases="auto")
    assert len(result.model.generator) == phases
    assert min(result.orders, key=lambda row: row["bic"])["phases"] == phases


def test_auto_by_likelihood_gain():
    events = simulate(separated(3), 6000)
    assert len(fit(events, phases="auto", min_gain=0.01).model.generator) == 3
    assert len(fit(events, phases="auto", min_gain=5).model.generator) == 1


def test_auto_grows_each_label_separately():
    assert fit(simulate(CHANNEL, 5000), phases="auto", max_phases=3).model.states == ("0", "0", "1")


def test_the_tracker_grows_its_order_without_flapping():
    orders = [
        len(update.model.generator) for update in tracked(simulate(separated(3), 130_000), phases="auto")
    ]
    assert orders[-1] == 3
    assert (np.diff(orders) >= 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("peer", [1, 2, 5, 6])
def test_fit_reaches_the_peers_on_bellcore(data_dir, peer):
    best = json.loads((data_dir / "reference/bellcore-peer-fits.json").read_text())["fits"][peer]
    events = Events.from_gaps(np.loadtxt(data_dir / "traffic/bellcore-gaps.txt", max_rows=100_000))
    result = fit(events, kind=best["model"]["kind"], phases=len(best["model"]["D0"]))
    assert result.loglik_per_event >= best["loglik_per_event"] - 5e-6


def test_a_bmap_from_sizes_or_from_equal_times():
    truth = random_model("bmap", 2, 4)
    events = simulate(truth, 5000)
    times = np.append(0, events.gaps.cumsum())
    by_size, by_ties = fit(events), fit(np.repeat(times, events.marks), kind="bmap")
    assert by_size.loglik >= score(truth, events).loglik
    assert by_ties.loglik == pytest.approx(by_size.loglik, abs=0.01)


def test_a_batch_size_first_seen_midstream_is_learned_up_to_the_cap():
    events = simulate(arrivals([[0, 1], [1, 0]], np.diag([50, 5]), np.diag([10, 2])), 4000)
    sizes = events.marks.copy()
    sizes[2000::10], sizes[3001] = 5, 99
    tracker, updates = track(np.append(0, events.gaps.cumsum()), sizes, kind="bmap", max_batch=6)
    assert "D5" not in updates[3].model.matrices
    assert updates[-1].model.matrices["D5"].sum() > 1
    assert (tracker.interventions["oversize_batch"], "D7" in updates[-1].model.matrices) == (1, False)


def test_an_mmmp_shares_its_hidden_generator():
    truth = chain([[0, 2, 100, 0], [1, 0, 0, 10], [60, 0, 0, 2], [0, 15, 1, 0]], "aabb")
    events = simulate(truth, 30_000)
    for model in (fit(events, kind="mmmp").model, tracked(events, kind="mmmp")[-1].model):
        assert model.generator[[0, 1], [1, 0]].tolist() == model.generator[[2, 3], [3, 2]].tolist()
        assert model.generator == pytest.approx(truth.generator, rel=0.2)
