import numpy as np
import pytest
from oracle import forward_backward
from scipy.linalg import expm

from streamfit import Events, simulate
from streamfit.likelihood.choice import likelihood_of
from streamfit.model.erlang import erlang_family

FAMILY = erlang_family((3, 1, 2))
RATES = np.random.default_rng(0).uniform(1, 9, FAMILY.size)
MODEL = FAMILY.model(RATES)
GAPS = simulate(MODEL, 60, seed=1).gaps


def test_the_loglik_filter_and_residuals_are_those_of_the_map():
    likelihood = likelihood_of(FAMILY, Events(GAPS))
    found, expected = likelihood.evaluate(RATES), forward_backward(MODEL, Events(GAPS))
    assert found.loglik == pytest.approx(expected[0], rel=1e-10)
    assert found.filter[:6] == pytest.approx(expected[-1], abs=1e-10)
    filters, residuals = likelihood.trace(RATES)
    silent = MODEL.matrices["D0"]
    assert residuals == pytest.approx(
        [1 - (row[:6] @ expm(silent * gap)).sum() for row, gap in zip(filters, GAPS, strict=True)]
    )


def test_a_break_starts_afresh_and_a_long_record_goes_on_across_chunks():
    def evaluated(gaps, start=None):
        return likelihood_of(FAMILY, Events(gaps)).evaluate(RATES, start)

    assert evaluated(np.insert(GAPS, 20, np.nan)).loglik == pytest.approx(
        evaluated(GAPS[:20]).loglik + evaluated(GAPS[20:]).loglik
    )
    gaps = np.tile(GAPS, 100)
    first = evaluated(gaps[:3000])
    assert evaluated(gaps).loglik == pytest.approx(first.loglik + evaluated(gaps[3000:], first.filter).loglik)


def test_the_statistics_give_the_score():
    likelihood = likelihood_of(FAMILY, Events(GAPS))
    start = likelihood.evaluate(RATES).filter
    found = likelihood.evaluate(RATES, start)
    moved = [likelihood.evaluate(RATES + step, start).loglik for step in 1e-7 * np.eye(FAMILY.size)]
    assert found.jumps / RATES - found.exposure == pytest.approx(
        (np.array(moved) - found.loglik) / 1e-7, abs=1e-4
    )
