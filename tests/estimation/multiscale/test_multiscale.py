"""The multiscale fit against queues simulated here, and its fast figures against those of `analysis`."""

import numpy as np
import pytest

from streamfit import Events, InputError, Model, fit, score, simulate
from streamfit.analysis.moments import dispersion_over, gap_statistics
from streamfit.analysis.question import Question
from streamfit.analysis.queues.answers import answer_questions
from streamfit.estimation.multiscale.cascade import Cascade
from streamfit.estimation.multiscale.forward import forward_pass
from streamfit.estimation.multiscale.misfit import models_at

SHAPE, POINT = Cascade(stages=2, switches=2), np.array([-1.0, 0.5, -1.0, 2.0, 6.0, 0.5, 1.0])


def model_at(point):
    return Model.map(*SHAPE.matrices(point)[:2])


def waits(gaps, service_rate):
    gaps = np.tile(gaps, 300_000 // len(gaps))
    walk = np.cumsum(np.random.default_rng(7).exponential(1 / service_rate, len(gaps)) - gaps)
    return walk - np.minimum.accumulate(np.minimum(walk, 0))


def multiscale(gaps, **options):
    return fit(Events.from_gaps(gaps), method="multiscale", **options)


def check_advice(model, gaps):
    for target in np.array([5, 15, 50]) * gaps.mean():
        advice = answer_questions(model, Question(wait_target=target))["capacity"]["service_rate"]
        assert np.mean(waits(gaps, advice) > target) <= 0.025
        assert np.mean(waits(gaps, advice / 1.5) > target) > 0.01


def check_mean_waits(model, gaps, factor):
    for rate in 1 / (np.array([0.3, 0.5, 0.7, 0.85]) * gaps.mean()):
        ratio = answer_questions(model, Question(rate))["queue"]["mean_wait"] / waits(gaps, rate).mean()
        assert 1 / factor < ratio < factor


def test_the_fast_figures_and_their_slopes_are_those_of_the_analysis():
    def exact(point):
        model = model_at(point)
        queue = answer_questions(model, Question(1.5, 20.0))["queue"]
        figures = queue["mean_wait"], queue["probability_over_target"], dispersion_over(model, 64.0)
        return np.array([*figures, gap_statistics(model)[1]])

    step, rate = 2e-7, np.array([1.5])
    models = models_at(SHAPE, POINT + step * np.eye(len(POINT) + 1, len(POINT), k=-1))
    matrices = models.rate_matrices(rate)
    queues = models.mean_waits(matrices, rate), models.late(matrices, rate, np.array([20.0]))
    fast = np.hstack([*queues, models.dispersions(0.25, 5)[:, -1:], models.scv()])
    assert fast[0] == pytest.approx(exact(POINT), rel=1e-4)
    slopes = [(exact(POINT + move) - exact(POINT - move)) / 2e-3 for move in 1e-3 * np.eye(len(POINT))]
    assert (fast[1:] - fast[0]) / step == pytest.approx(np.array(slopes), rel=0.01, abs=1e-4)


def test_the_forward_pass_agrees_with_score_across_breaks_ties_and_silences():
    model = model_at(POINT)
    gaps = simulate(model, 2000, seed=1).gaps.copy()
    gaps[[100, 700, 1500]] = np.nan, 0.0, 1e5
    expected = score(model, Events(gaps), resolution="off", max_gap=1e9)
    assert forward_pass(model, gaps).loglik == pytest.approx(expected.loglik, abs=1e-3)


@pytest.mark.slow
def test_real_packets_queue_as_the_model_says(data_dir):
    gaps = np.loadtxt(data_dir / "traffic/dec-udp-gaps.txt")
    model = multiscale(gaps).model
    assert len(model.generator) > 8
    check_mean_waits(model, gaps, 1.6)
    check_advice(model, gaps)


def test_a_few_dozen_bursts_get_sound_advice():
    random = np.random.default_rng(3)
    bursts = [
        np.append(random.exponential(80), random.exponential(random.lognormal(-3, 0.5), size))
        for size in random.geometric(1 / 250, 36)
    ]
    gaps = np.concatenate(bursts)
    assert gaps.var() / gaps.mean() ** 2 > 100
    check_advice(multiscale(gaps, max_phases=16).model, gaps)


def test_heavy_tailed_bursts_are_not_overprovided():
    random = np.random.default_rng(4)
    bursts = [
        np.append(
            random.pareto(1.5) * 30,
            random.exponential(random.lognormal(-3, 1), int(random.pareto(1.3) * 60) + 20),
        )
        for _ in range(30)
    ]
    gaps = np.concatenate(bursts)
    check_advice(multiscale(gaps, max_phases=8).model, gaps)


def test_smooth_traffic_gets_stages_unless_an_mmpp_is_asked_for():
    gaps = np.random.default_rng(0).gamma(4, 1e-3, 50_000)
    result = multiscale(gaps, max_phases=8)
    assert result.model.kind == "map"
    assert len(result.model.generator) <= 8
    assert simulate(result, 50_000).gaps.std() == pytest.approx(gaps.std(), rel=0.1)
    check_mean_waits(result.model, gaps, 1.15)
    rough = multiscale(gaps, kind="mmpp", max_phases=2)
    assert rough.model.kind == "mmpp"
    assert any("the model's mean wait is" in note for note in rough.notes)
    assert any("coefficient of variation" in note for note in rough.notes)


def test_the_result_is_repeatable_and_says_what_it_is():
    gaps = simulate(Model.mmpp([[-1, 1], [1, -1]], [100, 10]), 5000).gaps
    result = multiscale(gaps, max_phases=2)
    assert result.to_document() == multiscale(gaps, max_phases=2).to_document()
    assert (result.method, result.parameters) == ("multiscale", 4)
    assert result.summary["rate"] == pytest.approx(1 / gaps.mean(), rel=1e-9)
    assert result.standard_errors["D1"] == [[None, 0], [0, None]]
    scored = score(result.model, Events.from_gaps(gaps))
    assert (result.loglik, result.ks_distance) == pytest.approx((scored.loglik, scored.ks_distance), rel=1e-5)
    assert multiscale(gaps * 1000, max_phases=2).model.generator * 1000 == pytest.approx(
        result.model.generator, rel=1e-3
    )


TIMES = np.cumsum(np.random.default_rng(0).exponential(1, 600))


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        (TIMES, {"phases": 4}, "--max-phases in place of --phases"),
        (TIMES, {"phases": "auto"}, "--max-phases in place of --phases"),
        (TIMES, {"init": Model.mmpp([[0]], [1.0])}, "leave out --init"),
        (TIMES, {"min_gain": 0.1}, "goes with phases auto"),
        (TIMES, {"kind": "bmap"}, "without states or batch sizes"),
        (TIMES[:100], {}, "needs 500 gaps"),
        (Events.from_times(TIMES, states=[0, 1] * 300), {}, "without states or batch sizes"),
        (Events.from_times(TIMES, sizes=[1, 2] * 300), {}, "without states or batch sizes"),
        (Events.from_counts([3, 1] * 300, 1.0), {}, "needs event times, not counts"),
    ],
)
def test_what_does_not_go_with_the_method_is_refused(events, options, message):
    with pytest.raises(InputError, match=message):
        fit(events, method="multiscale", **options)
