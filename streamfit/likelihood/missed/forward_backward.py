"""The recursions over apparent dwells, with time in dead times. See `apparent` for the density.

`excess` is each dwell less one dead time, and NaN at a break. `series` is indexed by (class, span, power),
and `residues` by (class, root). `initials` holds each class's start, the starting filter, and the end vector
of a burst. `ends` flags the events at which that vector applies: some of those before a break, and the last.
"""

import math

import numpy as np

from streamfit.likelihood.algebra import (
    add_outer,
    exponentiate,
    rescaling_for,
    rotate,
    row_times,
    times_column,
)
from streamfit.likelihood.missed.apparent_tables import Complexes
from streamfit.likelihood.vectors import Width, filled, fused, load, store, total
from streamfit.support.arrays import Codes, Flags, Floats
from streamfit.support.compiling import allocating_part, inlined, kernel, part

# Exponentials are computed for this many dwells at a time: enough to vectorise, few enough to stay in cache.
_CHUNK_DWELLS = 512
# Roots are clipped this far below the slowest. Their terms are zero either way, and padding stays finite.
_LOWEST_RELATIVE_ROOT = -1e3
# A smaller imaginary part is rounding, and not worth computing sines and cosines for.
_REAL_ROOT_TOLERANCE = 1e-12


@kernel
def missed_forward(
    width: Width,
    series: Floats,
    residues: Complexes,
    roots: Complexes,
    initials: Floats,
    excess: Floats,
    classes: Codes,
    ends: Flags,
    uniform_rate: float,
    filters: Floats,
) -> float:
    """The log-likelihood. `filters` gets a row for each event."""
    dominant, exponents, parts, is_complex = _in_real_parts(residues, roots)
    exponentials, density = np.zeros((2, _CHUNK_DWELLS, len(width))), np.empty((1, len(width), len(width)))
    forward, loglik = load(width, initials, (2,)), 0.0
    for first in range(0, len(excess), _CHUNK_DWELLS):
        times, entered = excess[first:][:_CHUNK_DWELLS], classes[first:]
        _fill_exponentials(width, exponents, is_complex, times, entered, exponentials)
        for k in range(len(times)):
            store(filters, (first + k,), forward * (1 / total(forward)))
            time, own = times[k], entered[k]
            if time >= 2:
                _fill_tail(width, parts, is_complex, own, exponentials, k, density)
                forward, loglik = row_times(forward, density, 0), loglik + dominant[own] * time
            elif time >= 0:
                _fill_exact(width, series, own, time, density)
                forward, loglik = row_times(forward, density, 0), loglik - uniform_rate * (time - (time >= 1))
            else:
                if ends[first + k]:
                    forward = forward * load(width, initials, (3,))
                forward = load(width, initials, (entered[k + 1],)) * total(forward)
            rescaling = rescaling_for(total(forward))
            if rescaling != 1.0:
                if not rescaling:
                    return -math.inf
                forward, loglik = forward * rescaling, loglik - math.log(rescaling)
    store(filters, (len(filters) - 1,), forward * (1 / total(forward)))
    for j in range(len(width)):
        filters[-1, j] = max(filters[-1, j], 0.0)
    if ends[-1]:
        forward = forward * load(width, initials, (3,))
    return loglik + math.log(total(forward))


@kernel
def missed_backward(
    width: Width,
    series: Floats,
    residues: Complexes,
    roots: Complexes,
    initials: Floats,
    excess: Floats,
    classes: Codes,
    ends: Flags,
    filters: Floats,
) -> tuple[Floats, Floats, Floats]:
    """The log-likelihood's derivatives in the series, the tails and the initials, given the filters.

    A tail is a term of the asymptotic form. Its derivatives are sums of forward times backward times
    exp(root t), indexed by (class, root, part). The four parts are the real one, that times t, the
    imaginary one, and that times t.
    """
    size, terms = len(width), len(series) // 4
    _, exponents, parts, is_complex = _in_real_parts(residues, roots)
    exponentials, density = np.zeros((2, _CHUNK_DWELLS, size)), np.empty((1, size, size))
    by_series, by_tails = np.zeros(series.shape), np.zeros((4 * len(residues), size, size))
    by_initials, backward = np.zeros(initials.shape), filled(width, 1.0)
    ending, by_ending = load(width, initials, (3,)), filled(width, 0.0)
    if ends[-1]:
        last = load(width, filters, (len(excess),))
        backward, by_ending = ending, last * (1 / total(last * ending))
    for first in range((len(excess) - 1) // _CHUNK_DWELLS * _CHUNK_DWELLS, -1, -_CHUNK_DWELLS):
        times, entered = excess[first:][:_CHUNK_DWELLS], classes[first:]
        _fill_exponentials(width, exponents, is_complex, times, entered, exponentials)
        for k in range(len(times) - 1, -1, -1):
            time, own, forward = times[k], entered[k], load(width, filters, (first + k,))
            if not time >= 0:
                next_class = (entered[k + 1],)
                normalised = backward * (1 / total(load(width, initials, next_class) * backward))
                store(by_initials, next_class, load(width, by_initials, next_class) + normalised)
                backward = filled(width, 1.0)
                if ends[first + k]:
                    backward, by_ending = ending, by_ending + forward * (1 / total(forward * ending))
                continue
            if time >= 2:
                _fill_tail(width, parts, is_complex, own, exponentials, k, density)
            else:
                _fill_exact(width, series, own, time, density)
            earlier = times_column(density, 0, backward)
            scale = 1 / total(forward * earlier)
            normalised, backward = backward * scale, earlier * scale
            if time >= 2:
                for root in range(size):
                    for side in range(2 if is_complex else 1):
                        index, weighted = (
                            4 * (own * size + root) + 2 * side,
                            normalised * exponentials[side, k, root],
                        )
                        add_outer(by_tails, index, forward, weighted)
                        add_outer(by_tails, index + 1, forward, weighted * time)
            else:
                span = 1 if time >= 1 else 0
                for power in range(terms):
                    add_outer(by_series, (2 * own + span) * terms + power, forward, normalised)
                    normalised = normalised * (time - span)
    store(by_initials, (2,), backward * (1 / total(load(width, initials, (2,)) * backward)))
    store(by_initials, (3,), by_ending)
    return by_series, by_tails, by_initials


@allocating_part
def _in_real_parts(residues: Complexes, roots: Complexes) -> tuple[Floats, Floats, Floats, bool]:
    """Each class's slowest root, the roots less that, the residues, and whether any root is complex.

    Taking out the slowest root keeps any dwell from underflowing.
    """
    size, is_complex = roots.shape[1], False
    dominant, exponents = np.full(2, -math.inf), np.zeros((2, 2, size))
    parts = np.zeros((2, len(residues), size, size))
    for own in range(2):
        for root in range(size):
            dominant[own] = max(dominant[own], roots[own, root].real)
        for root in range(size):
            exponents[0, own, root] = max(roots[own, root].real - dominant[own], _LOWEST_RELATIVE_ROOT)
            exponents[1, own, root] = roots[own, root].imag
            is_complex |= abs(roots[own, root].imag) > _REAL_ROOT_TOLERANCE
    for index in range(len(residues)):
        for i in range(size):
            for j in range(size):
                entry = residues[index, i, j]
                parts[0, index, i, j], parts[1, index, i, j] = entry.real, entry.imag
    return dominant, exponents, parts, is_complex


@part
def _fill_exponentials(
    width: Width, exponents: Floats, is_complex: bool, times: Floats, entered: Codes, exponentials: Floats
) -> None:
    """The real and imaginary parts of exp(exponent t), as (part, dwell, root)."""
    for k in range(len(times)):
        time = times[k] if times[k] > 0 else 0.0
        for side in range(2 if is_complex else 1):
            store(exponentials, (side, k), load(width, exponents, (side, entered[k])) * time)
    numbers = exponentials.reshape(2, -1)
    exponentiate(numbers[0][: len(times) * len(width)])
    if is_complex:
        rotate(numbers[0][: len(times) * len(width)], numbers[1][: len(times) * len(width)])


@inlined
def _fill_tail(
    width: Width, parts: Floats, is_complex: bool, own: int, exponentials: Floats, k: int, density: Floats
) -> None:
    """Fill `density` with dwell k's matrix by the asymptotic form, which holds from an excess of 2."""
    size = len(width)
    for i in range(size):
        row = filled(width, 0.0)
        for root in range(size):
            row = fused(load(width, parts, (0, own * size + root, i)), exponentials[0, k, root], row)
            if is_complex:
                row = fused(load(width, parts, (1, own * size + root, i)), -exponentials[1, k, root], row)
        store(density, (0, i), row)


@inlined
def _fill_exact(width: Width, series: Floats, own: int, time: float, density: Floats) -> None:
    """Fill `density` with the exact matrix for an excess `time` below 2, less its factor exp(-q x)."""
    span, terms = 1 if time >= 1 else 0, len(series) // 4
    x, base = time - span, (2 * own + span) * terms
    for i in range(len(width)):
        # Even and odd powers are summed separately, which halves the chain of dependent additions.
        even = odd = filled(width, 0.0)
        for power in range(terms - 2, -1, -2):
            even = fused(even, x * x, load(width, series, (base + power, i)))
            odd = fused(odd, x * x, load(width, series, (base + power + 1, i)))
        store(density, (0, i), fused(odd, x, even))
