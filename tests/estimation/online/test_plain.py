import numpy as np
import pytest
from examples import BURSTY, mmpp, random_model
from scenes import tracked

from streamfit import simulate
from streamfit.estimation.online.forward_score import forward_score
from streamfit.events.operations import between
from streamfit.likelihood.timed.likelihood import TimedLikelihood
from streamfit.model.family import Family


@pytest.mark.parametrize("shape", ["mmpp", "bmap", "bivariate"])
def test_the_forward_score_is_the_forward_backward_score(shape):
    model = random_model(shape, 2, 3)
    family, events = Family(model), simulate(model, 80)
    rates, start = family.rates_of(model), np.zeros(len(family.classes))
    start[np.argmax(family.classes == (events.marks[0] if model.states else 0))] = 1.0
    both = TimedLikelihood(family, events).evaluate(rates, np.array([1.0, 0.0]))
    assert forward_score(family, rates, events, start) == pytest.approx(
        both.jumps / rates - both.exposure, abs=1e-7
    )


@pytest.mark.parametrize("average", [True, False])
@pytest.mark.parametrize("block", [1, 10])
def test_plain_is_the_recursion_as_written(block, average):
    start, events = mmpp(7.36, 0.88, 81.7, 9.48), simulate(BURSTY, 201)
    family = Family(start)
    rates, iterates, carried = family.rates_of(start), [], None
    for step, first in enumerate(range(0, 200, block), 1):
        found = TimedLikelihood(family, between(events, first, first + block)).evaluate(rates, carried)
        rates = np.clip(rates + 0.5 * step**-0.6 * (found.jumps / rates - found.exposure), 0.5, 82)
        iterates, carried = [*iterates, rates], found.filter
    final = tracked(
        events, estimator="plain", init=start, block_events=block, gain=0.5, gain_decay=0.6, min_rate=0.5,
        max_rate=82, average=average,
    )[-1]  # fmt: skip
    assert family.rates_of(final.model) == pytest.approx(np.mean(iterates, 0) if average else rates, rel=1e-5)
