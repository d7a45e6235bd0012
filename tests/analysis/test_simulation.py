import numpy as np
from examples import BURSTY

from streamfit import simulate
from streamfit.analysis.simulation import simulate_stamps
from streamfit.events.operations import stamps_of


def test_simulation_in_pieces_is_the_same_record():
    times = np.concatenate([piece.times for piece in simulate_stamps(BURSTY, 100_000, 3)])
    assert np.array_equal(times, stamps_of(simulate(BURSTY, 100_000, 3)).times)
