"""The recursions over apparent dwells, with time in dead times.

`beyond` is each dwell less one, and NaN at a break. `series` is indexed by (class, span, power), and
`residues` by (class, root). `openings` holds each class's equilibrium and then the starting filter.
"""

import math

import numpy as np

from streamfit.likelihood.algebra import add_outer, boost_for, exponentiate, rotate, row_times, times_column
from streamfit.likelihood.missed.apparent_tables import Complexes
from streamfit.likelihood.vectors import Width, filled, fused, load, store, total
from streamfit.support.arrays import Codes, Floats
from streamfit.support.compiling import inlined, kernel, part

_CHUNK = 512


@kernel
def missed_forward(
    width: Width,
    series: Floats,
    residues: Complexes,
    roots: Complexes,
    openings: Floats,
    beyond: Floats,
    classes: Codes,
    uniform: float,
    filters: Floats,
) -> float:
    """The log-likelihood. `filters` gets a row for each event."""
    tops, exponents, parts, turning = _in_real_parts(residues, roots)
    waves, density = np.zeros((2, _CHUNK, len(width))), np.empty((1, len(width), len(width)))
    now, loglik = load(width, openings, (2,)), 0.0
    for first in range(0, len(beyond), _CHUNK):
        times, entered = beyond[first:][:_CHUNK], classes[first:]
        _fill_waves(width, exponents, turning, times, entered, waves)
        for k in range(len(times)):
            store(filters, (first + k,), now * (1 / total(now)))
            time, own = times[k], entered[k]
            if time >= 2:
                _fill_tail(width, parts, turning, own, waves, k, density)
                now, loglik = row_times(now, density, 0), loglik + tops[own] * time
            elif time >= 0:
                _fill_exact(width, series, own, time, density)
                now, loglik = row_times(now, density, 0), loglik - uniform * (time - (time >= 1))
            else:
                now = load(width, openings, (entered[k + 1],)) * total(now)
            boost = boost_for(total(now))
            if boost != 1.0:
                if not boost:
                    return -math.inf
                now, loglik = now * boost, loglik - math.log(boost)
    store(filters, (len(filters) - 1,), now * (1 / total(now)))
    for j in range(len(width)):
        filters[-1, j] = max(filters[-1, j], 0.0)
    return loglik + math.log(total(now))


@kernel
def missed_backward(
    width: Width,
    series: Floats,
    residues: Complexes,
    roots: Complexes,
    openings: Floats,
    beyond: Floats,
    classes: Codes,
    filters: Floats,
) -> tuple[Floats, Floats, Floats]:
    """The log-likelihood's derivatives in the series, the tails and the openings, given the filters.

    The tails' are sums of forward times backward times exp(root t), indexed by (class, root, part). The four
    parts are the real one, that times t, the imaginary one, and that times t.
    """
    size, terms = len(width), len(series) // 4
    _, exponents, parts, turning = _in_real_parts(residues, roots)
    waves, density = np.zeros((2, _CHUNK, size)), np.empty((1, size, size))
    by_series, by_tails = np.zeros(series.shape), np.zeros((4 * len(residues), size, size))
    by_openings, backward = np.zeros(openings.shape), filled(width, 1.0)
    for first in range((len(beyond) - 1) // _CHUNK * _CHUNK, -1, -_CHUNK):
        times, entered = beyond[first:][:_CHUNK], classes[first:]
        _fill_waves(width, exponents, turning, times, entered, waves)
        for k in range(len(times) - 1, -1, -1):
            time, own, forward = times[k], entered[k], load(width, filters, (first + k,))
            if not time >= 0:
                opened = (entered[k + 1],)
                share = backward * (1 / total(load(width, openings, opened) * backward))
                store(by_openings, opened, load(width, by_openings, opened) + share)
                backward = filled(width, 1.0)
                continue
            if time >= 2:
                _fill_tail(width, parts, turning, own, waves, k, density)
            else:
                _fill_exact(width, series, own, time, density)
            earlier = times_column(density, 0, backward)
            scale = 1 / total(forward * earlier)
            share, backward = backward * scale, earlier * scale
            if time >= 2:
                for root in range(size):
                    for side in range(2 if turning else 1):
                        index, weighted = 4 * (own * size + root) + 2 * side, share * waves[side, k, root]
                        add_outer(by_tails, index, forward, weighted)
                        add_outer(by_tails, index + 1, forward, weighted * time)
            else:
                span = 1 if time >= 1 else 0
                for power in range(terms):
                    add_outer(by_series, (2 * own + span) * terms + power, forward, share)
                    share = share * (time - span)
    store(by_openings, (2,), backward * (1 / total(load(width, openings, (2,)) * backward)))
    return by_series, by_tails, by_openings


@part
def _in_real_parts(residues: Complexes, roots: Complexes) -> tuple[Floats, Floats, Floats, bool]:
    """Each class's slowest root, the roots less that, the residues, and whether any root is complex.

    Taking out the slowest root keeps any dwell from underflowing.
    """
    size, turning = roots.shape[1], False
    tops, exponents = np.full(2, -math.inf), np.zeros((2, 2, size))
    parts = np.zeros((2, len(residues), size, size))
    for own in range(2):
        for root in range(size):
            tops[own] = max(tops[own], roots[own, root].real)
        for root in range(size):
            exponents[0, own, root] = max(roots[own, root].real - tops[own], -1e3)
            exponents[1, own, root] = roots[own, root].imag
            turning |= abs(roots[own, root].imag) > 1e-12
    for index in range(len(residues)):
        for i in range(size):
            for j in range(size):
                entry = residues[index, i, j]
                parts[0, index, i, j], parts[1, index, i, j] = entry.real, entry.imag
    return tops, exponents, parts, turning


@part
def _fill_waves(
    width: Width, exponents: Floats, turning: bool, times: Floats, entered: Codes, waves: Floats
) -> None:
    """The real and imaginary parts of exp(exponent t), as (part, dwell, root)."""
    for k in range(len(times)):
        time = times[k] if times[k] > 0 else 0.0
        for side in range(2 if turning else 1):
            store(waves, (side, k), load(width, exponents, (side, entered[k])) * time)
    numbers = waves.reshape(2, -1)
    exponentiate(numbers[0][: len(times) * len(width)])
    if turning:
        rotate(numbers[0][: len(times) * len(width)], numbers[1][: len(times) * len(width)])


@inlined
def _fill_tail(
    width: Width, parts: Floats, turning: bool, own: int, waves: Floats, k: int, density: Floats
) -> None:
    size = len(width)
    for i in range(size):
        row = filled(width, 0.0)
        for root in range(size):
            row = fused(load(width, parts, (0, own * size + root, i)), waves[0, k, root], row)
            if turning:
                row = fused(load(width, parts, (1, own * size + root, i)), -waves[1, k, root], row)
        store(density, (0, i), row)


@inlined
def _fill_exact(width: Width, series: Floats, own: int, time: float, density: Floats) -> None:
    span, terms = 1 if time >= 1 else 0, len(series) // 4
    x, base = time - span, (2 * own + span) * terms
    for i in range(len(width)):
        # Even and odd powers apart, which halves the chain of dependent additions.
        even = odd = filled(width, 0.0)
        for power in range(terms - 2, -1, -2):
            even = fused(even, x * x, load(width, series, (base + power, i)))
            odd = fused(odd, x * x, load(width, series, (base + power + 1, i)))
        store(density, (0, i), fused(odd, x, even))
