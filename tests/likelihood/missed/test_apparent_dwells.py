import numpy as np
import pytest
from examples import CHANNEL, chain

from streamfit import simulate
from streamfit.likelihood.missed.apparent_dwells import apparent_dwells

RING = chain([[0, 3000, 0, 0], [0, 0, 4000, 0], [0, 0, 0, 9000], [8000, 0, 0, 0]], "1100")


def seen_dwells(events, dead_time):
    """The dead time imposed by the definition, one dwell at a time."""
    dwells = [[None, 0.0]]
    for mark, gap in zip(events.marks.tolist(), events.gaps.tolist(), strict=False):
        if gap >= dead_time and mark != dwells[-1][0]:
            dwells.append([mark, 0.0])
        dwells[-1][1] += gap
    marks, lengths = np.array(dwells[1:-1]).T
    return {label: lengths[marks == index] for index, label in enumerate(events.labels)}


@pytest.mark.parametrize(("model", "dead_time"), [(CHANNEL, 3e-5), (RING, 6e-5)], ids=["channel", "ring"])
def test_apparent_dwells_match_a_simulation(model, dead_time):
    seen = seen_dwells(simulate(model, 400_000, seed=1), dead_time)
    for label, distribution in apparent_dwells(model, dead_time).items():
        lengths, times = seen[label], dead_time * np.geomspace(1, 500, 60)
        longer = [(lengths > time).mean() for time in times]
        assert [distribution.beyond(time) for time in times] == pytest.approx(
            longer, abs=1.95 / len(lengths) ** 0.5
        )
        assert distribution.mean == pytest.approx(lengths.mean(), abs=4 * lengths.std() / len(lengths) ** 0.5)


def test_two_states_have_the_mean_of_the_closed_form():
    """Colquhoun and Hawkes (1995): (open + shut) exp(dead / shut) - shut."""
    opened, shut, dead_time = 3e-4, 1e-4, 5e-5
    distribution = apparent_dwells(chain([[0, 1 / opened], [1 / shut, 0]], "10"), dead_time)["1"]
    assert distribution.mean == pytest.approx((opened + shut) * np.exp(dead_time / shut) - shut, rel=1e-4)


def test_components_give_the_tail():
    distribution = apparent_dwells(CHANNEL, 3e-5)["0"]
    tail = sum(term["area"] * np.exp(-7e-5 / term["time_constant"]) for term in distribution.components())
    assert distribution.beyond(1e-4) == pytest.approx(tail)
