"""The closed form for two phases, alone: with no other algorithm to fall back on, a failure shows as NaN."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from examples import BURSTY, arrivals, mmpp, random_model
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import forward_backward

from streamfit import Events, simulate
from streamfit.likelihood.timed.likelihood import TimedLikelihood
from streamfit.model.family import Family

# Around the lengths of a stretch and of a tile.
LENGTHS = st.sampled_from([1, 2, 31, 32, 33, 255, 256, 257, 600])
SHAPES = st.sampled_from(["mmpp", "map", "erlang", "ring", "stiff"])


def evaluate(model, events, start=None, algorithm="closed_form"):
    family = Family(model)
    return TimedLikelihood(family, events, (algorithm,)).evaluate(family.rates_of(model), start)


def check_against_the_oracle(model, events, tolerance=1e-8):
    family, start = Family(model), np.array([0.3, 0.7])
    found = evaluate(model, events, start)
    loglik, times, silent, visible, final = forward_backward(model, events, start)
    assert found.loglik == pytest.approx(loglik, abs=1e-8 * len(events))
    assert family.spread(found.jumps).sum(axis=0) == pytest.approx(silent + visible, rel=tolerance, abs=1e-9)
    assert found.exposure == pytest.approx(times[family.row], rel=tolerance)
    assert found.filter == pytest.approx(final, abs=1e-7)


@settings(max_examples=60)
@given(SHAPES, LENGTHS, st.integers(0, 10_000))
def test_statistics_match_the_oracle(shape, length, seed):
    model = random_model(shape, 2, seed)
    # expm loses digits on a stiff Van Loan matrix.
    check_against_the_oracle(model, simulate(model, length + 1, seed), 1e-4 if shape == "stiff" else 1e-8)


@pytest.mark.parametrize("apart", [0, 1e-14, 1e-9, 1e-5, 1e-3, 0.01, 0.1])
def test_eigenvalues_that_meet(apart):
    model = arrivals([[0, 7], [0, 0]], [[0, 0], [7 * (1 + apart), 0]])
    events = simulate(model, 300)
    # The reference is uniformization, since expm itself cancels on a nearly defective triangular matrix.
    for found, reference in zip(
        evaluate(model, events), evaluate(model, events, algorithm="uniformization"), strict=True
    ):
        assert found == pytest.approx(reference, rel=1e-9)


def test_ties_and_phases_that_are_alike():
    gaps = np.round(simulate(BURSTY, 300).gaps, 2)
    assert not gaps.all()
    check_against_the_oracle(mmpp(1e-6, 1e-6, 20, 20), Events.from_gaps(gaps))


@settings(max_examples=40)
@given(SHAPES, LENGTHS, st.integers(0, 10_000), st.sampled_from([0.01, 0.5, 1.0]))
def test_breaks_and_the_equilibrium_s_term_in_the_score(shape, length, seed, share):
    model = random_model(shape, 2, seed)
    gaps = simulate(model, length + 1, seed).gaps
    events = Events(np.where(np.random.default_rng(seed).random(length) < share, np.nan, gaps))
    found, reference = evaluate(model, events), evaluate(model, events, algorithm="uniformization")
    assert found.loglik == pytest.approx(reference.loglik, abs=1e-10 * length)
    rates = Family(model).rates_of(model)
    assert found.jumps - rates * found.exposure == pytest.approx(
        reference.jumps - rates * reference.exposure, rel=1e-7, abs=1e-7
    )
    assert found.filter == pytest.approx(reference.filter)
    traces = (
        TimedLikelihood(Family(model), events, (algorithm,)).trace(rates)
        for algorithm in ("closed_form", "uniformization")
    )
    for one, other in zip(*traces, strict=True):
        assert one == pytest.approx(other, abs=1e-9, nan_ok=True)


def test_a_record_out_of_its_range_is_left_to_the_other_algorithms():
    model, events = mmpp(1, 1, 1e30, 1), Events.from_gaps([1e-30] * 64 + [1e3])
    family = Family(model)
    assert np.isnan(evaluate(model, events).loglik)
    found = TimedLikelihood(family, events).evaluate(family.rates_of(model))
    assert found.loglik == pytest.approx(evaluate(model, events, algorithm="logarithmic").loglik)


@pytest.mark.parametrize("gap", [1e-9, 1e-6, 1.0, 1e3, 1e6])
def test_a_stiff_model_against_fifty_digit_arithmetic(gap):
    model = random_model("stiff", 2, 219)
    with localcontext(prec=50, Emin=-(10**15)):
        (_, onward), (back, _) = (map(Decimal, row) for row in model.matrices["D0"])
        first, second = (sum(map(Decimal, row)) for row in model.matrices["D1"])
        middle, half = -(onward + first + back + second) / 2, (back + second - onward - first) / 2
        radius = (half * half + onward * back).sqrt()
        slow, fast = (((middle + sign * radius) * Decimal(gap)).exp() for sign in (1, -1))
        density = (slow + fast) / 2 * first + (slow - fast) / (2 * radius) * (half * first + onward * second)
        expected = float(density.ln())
    found = evaluate(model, Events.from_gaps([gap]), np.array([1.0, 0.0])).loglik
    assert found == pytest.approx(expected, rel=1e-13, abs=1e-13)
