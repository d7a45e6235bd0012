"""The forward recursion over apparent dwells."""

import math

import numpy as np

from streamfit.likelihood.algebra import boost_for, exponentiate, rotate
from streamfit.likelihood.apparent_tables import Complexes
from streamfit.likelihood.vectors import Width, filled, fused, lane, load, store, total
from streamfit.model.arrays import Codes, Floats
from streamfit.model.compiling import kernel

_CHUNK = 512


@kernel
def missed_pass(
    width: Width,
    series: Floats,
    residues: Complexes,
    roots: Complexes,
    openings: Floats,
    uniform: float,
    beyond: Floats,
    classes: Codes,
    filters: Floats,
) -> float:
    """The log-likelihood, with time in dead times. `beyond` is each dwell less one, and NaN at a break.

    `series` is indexed by (class, span, power) and `residues` by (class, root). `openings` holds each
    class's equilibrium and then the starting filter. `filters` gets one row an event, or only the last.
    """
    size, terms, traced = len(width), len(series) // 4, len(filters) > 1
    # Subtracting each class's slowest root keeps any dwell from underflowing.
    tops, decays, turns = np.full(2, -math.inf), np.zeros((2, size)), np.zeros((2, size))
    real, imaginary, turning = np.empty(residues.shape), np.empty(residues.shape), False
    for index in range(2):
        for root in range(size):
            tops[index] = max(tops[index], roots[index, root].real)
        for root in range(size):
            decays[index, root] = max(roots[index, root].real - tops[index], -1e3)
            turns[index, root] = roots[index, root].imag
            turning |= abs(turns[index, root]) > 1e-12
            for i in range(size):
                for j in range(size):
                    entry = residues[index * size + root, i, j]
                    real[index * size + root, i, j], imaginary[index * size + root, i, j] = (
                        entry.real,
                        entry.imag,
                    )
    cosines, sines = np.zeros((_CHUNK, size)), np.zeros((_CHUNK, size))
    now, loglik = load(width, openings, (2,)), 0.0
    for first in range(0, len(beyond), _CHUNK):
        times, entered = beyond[first:][:_CHUNK], classes[first:]
        for k in range(len(times)):
            time = times[k] if times[k] > 0 else 0.0
            store(cosines, (k,), load(width, decays, (entered[k],)) * time)
            if turning:
                store(sines, (k,), load(width, turns, (entered[k],)) * time)
        exponentiate(cosines.reshape(-1)[: len(times) * size])
        if turning:
            rotate(cosines.reshape(-1)[: len(times) * size], sines.reshape(-1)[: len(times) * size])
        for k in range(len(times)):
            if traced:
                store(filters, (first + k,), now * (1 / total(now)))
            after, time, own = filled(width, 0.0), times[k], np.uint32(entered[k])
            if time >= 2:
                loglik += tops[own] * time
                for i in range(size):
                    row = filled(width, 0.0)
                    for root in range(size):
                        row = fused(load(width, real, (own * size + root, i)), cosines[k, root], row)
                        if turning:
                            row = row - load(width, imaginary, (own * size + root, i)) * sines[k, root]
                    after = fused(row, lane(now, i), after)
            elif time >= 0:
                span = 1 if time >= 1 else 0
                x, base = time - span, (2 * own + span) * terms
                loglik -= uniform * x
                for i in range(size):
                    # Even and odd powers apart, which halves the chain of dependent additions.
                    even = odd = filled(width, 0.0)
                    for power in range(terms - 2, -1, -2):
                        even = fused(even, x * x, load(width, series, (base + power, i)))
                        odd = fused(odd, x * x, load(width, series, (base + power + 1, i)))
                    after = fused(fused(odd, x, even), lane(now, i), after)
            else:
                after = load(width, openings, (entered[k + 1],)) * total(now)
            now, boost = after, boost_for(total(after))
            if boost != 1.0:
                if not boost:
                    return -math.inf
                now, loglik = now * boost, loglik - math.log(boost)
    store(filters, (len(filters) - 1,), now * (1 / total(now)))
    for j in range(size):
        filters[-1, j] = max(filters[-1, j], 0.0)
    return loglik + math.log(total(now))
