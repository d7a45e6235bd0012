"""A lower bound (floor) on a 2-phase pass's time, from its exponentials and memory traffic alone.

With the dominant eigenvalue taken out, a gap needs one exponential. A pass must read each gap and its code,
and write a forward vector that it reads again going backward. The floor has no recursion and no statistics.
"""

import numpy as np
from examples import BURSTY
from kernel import EVENTS, best_rates, one_pass, print_table, rate_text

from streamfit import simulate
from streamfit.likelihood.algebra import CHUNK_NUMBERS, exponentiate
from streamfit.likelihood.vectors import filled, load, total
from streamfit.support.compiling import kernel

SPAN, LANES = CHUNK_NUMBERS // 2, (0,) * 8


@kernel
def floor_pass(gaps, codes, decay, with_exponentials, factors, forward):
    """The sum of the stored numbers; returning it keeps the compiler from dropping the work."""
    checksum, rows = filled(LANES, 0.0), forward.reshape(2, -1, len(LANES))
    for first in range(0, len(gaps), SPAN):
        chunk_gaps, chunk_codes = gaps[first:][:SPAN], codes[first:][:SPAN]
        steps = len(chunk_gaps)
        for k in range(steps):
            factors[k] = decay * chunk_gaps[k]
        if with_exponentials:
            exponentiate(factors[:steps])
        for k in range(steps):
            forward[0, k], forward[1, k] = chunk_codes[k], factors[k]
        for k in range(steps // len(LANES)):
            checksum = checksum + (load(LANES, rows, (0, k)) + load(LANES, rows, (1, k)))
    return total(checksum)


def main():
    events = simulate(BURSTY, EVENTS + 1)
    gaps, codes = np.ascontiguousarray(events.gaps), np.ones(EVENTS, np.int32)
    decay = -np.ptp(np.linalg.eigvals(BURSTY.matrices["D0"]).real)
    buffers = np.empty(SPAN), np.empty((2, SPAN))
    assert np.isclose(floor_pass(gaps, codes, decay, True, *buffers), EVENTS + np.exp(decay * gaps).sum())
    traffic, floor, real = best_rates(
        (lambda: floor_pass(gaps, codes, decay, False, *buffers), EVENTS),
        (lambda: floor_pass(gaps, codes, decay, True, *buffers), EVENTS),
        (one_pass(BURSTY, events), EVENTS),
    )
    rates = {
        "memory traffic alone": traffic,
        "floor: that and one exponential an event": floor,
        "the real pass with statistics": real,
    }
    print_table(
        ("MMPP, 2 phases", "ns an event", "events a second", "x floor"),
        [(name, f"{1e9 / rate:.2f}", rate_text(rate), f"{floor / rate:.1f}") for name, rate in rates.items()],
    )


if __name__ == "__main__":
    main()
