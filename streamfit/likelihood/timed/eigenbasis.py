"""The fast path: forward-backward in the eigenbasis of the silent blocks, real or complex."""

import math

import numpy as np

from streamfit.likelihood.algebra import (
    CHUNK_NUMBERS,
    add_outer,
    boost_for,
    chunk_at,
    exponentiate,
    rotate,
    row_times,
)
from streamfit.likelihood.timed.spectrum import DECAY, TURN, conditioning, integrate
from streamfit.likelihood.vectors import Width, filled, fused, load, magnitude, store, swap_pairs, total
from streamfit.support.arrays import Codes, Floats, Integers
from streamfit.support.compiling import kernel, part

# The estimated error in the log-likelihood, for each gap, above which the careful path takes over.
_TOLERANCE = 1e-10
_ROUNDING = 2.0**-52


@kernel
def eigenbasis_pass(
    width: Width,
    blocks: Floats,
    spectrum: Floats,
    ends: Integers,
    phases: Integers,
    gaps: Floats,
    codes: Codes,
    vectors: Floats,
    adjoint: Floats,
) -> float:
    """The log-likelihood, or NaN where this path would lose accuracy.

    `vectors[0]` holds the starting filter. The final filter goes to `vectors[1]`, the derivative in the
    starting filter to `vectors[2]`, and the derivative in each block to `adjoint`.
    """
    size, count, kinds, length = len(width), len(phases), len(ends), len(gaps)
    # Subtracting the top eigenvalue keeps any gap from underflowing; it is added back to the logarithm.
    tops, decays, turning, fastest = np.zeros(count), np.zeros((count, size)), False, 0.0
    for index in range(count):
        tops[index] = -math.inf
        for j in range(phases[index]):
            tops[index] = max(tops[index], spectrum[index, DECAY, j])
            fastest = max(fastest, -spectrum[index, DECAY, j])
            turning |= spectrum[index, TURN, j] != 0.0
        for j in range(phases[index]):
            decays[index, j] = spectrum[index, DECAY, j] - tops[index]
    turning &= size > 2
    elapsed = 0.0
    for k in range(length):
        elapsed += gaps[k]
    error = _ROUNDING * conditioning(spectrum, phases, elapsed / length)
    if not error * (1 + fastest * elapsed / length) < _TOLERANCE:
        return math.nan

    jumps, norms = _to_eigenbasis(blocks, spectrum, ends)
    first, last = ends[codes[0], 0], ends[codes[-1], 1]
    span = min(length, CHUNK_NUMBERS // size)
    chunks = (length + span - 1) // span
    saved = np.empty((chunks + 1, size))
    store(saved, (0,), row_times(load(width, vectors, (0,)), spectrum, first))
    decayed, cosines = np.empty((span, size)), np.empty((span, size))
    sines, boosts = np.empty((span if turning else 0, size)), np.empty(span)
    outer, timed = np.zeros((kinds, size, size)), np.zeros((count, 2, size))
    edge = np.zeros((2, size))
    backward = filled(width, 0.0)
    loglik = risk = 0.0

    for stage in range(2 * chunks - 1):
        chunk = chunk_at(stage, chunks)
        chunk_gaps, chunk_codes = gaps[chunk * span :][:span], codes[chunk * span :][:span]
        steps, shift = len(chunk_gaps), 0.0
        for k in range(steps):
            source = ends[np.uint32(chunk_codes[k]), 0] if count > 1 else 0
            shift += tops[np.uint32(source)] * chunk_gaps[k]
            store(cosines, (k,), load(width, decays, (source,)) * chunk_gaps[k])
            if turning:
                store(sines, (k,), load(width, spectrum, (source, 2 * size + 1)) * chunk_gaps[k])
        exponentiate(cosines.reshape(-1)[: steps * size])
        if turning:
            rotate(cosines.reshape(-1)[: steps * size], sines.reshape(-1)[: steps * size])

        forward = load(width, saved, (chunk,))
        for k in range(steps):
            before = forward * load(width, cosines, (k,))
            if turning:
                before = fused(swap_pairs(forward), load(width, sines, (k,)), before)
            store(decayed, (k,), before)
            forward = row_times(before, jumps, chunk_codes[k])
            boosts[k] = boost_for(total(magnitude(forward)))
            if boosts[k] != 1.0:
                if not boosts[k]:
                    return math.nan
                forward, shift = forward * boosts[k], shift - math.log(boosts[k])
        if stage < chunks:
            store(saved, (chunk + 1,), forward)
            loglik += shift
        if stage < chunks - 1:
            continue
        if stage == chunks - 1:
            loglik += math.log(_close(spectrum[last], saved[chunks], vectors[1], edge[1]))
            backward = load(width, edge, (1,))

        for k in range(steps - 1, -1, -1):
            k = np.uint32(k)  # type: ignore[assignment]  # unsigned indices need no wraparound test
            code = np.uint32(chunk_codes[k])
            source = ends[code, 0] if count > 1 else 0
            if boosts[k] != 1.0:
                backward = backward * boosts[k]
            before = load(width, decayed, (k,))
            add_outer(outer, chunk_codes[k], before, backward)
            # Forward times backward is 1, so the product of their sizes measures the cancellation.
            risk += total(magnitude(before)) * total(magnitude(backward)) * norms[code]
            after = row_times(backward, jumps, kinds + chunk_codes[k])
            before = before * chunk_gaps[k]
            store(timed, (source, 0), fused(before, after, load(width, timed, (source, 0))))
            backward = after * load(width, cosines, (k,))
            if turning:
                after = swap_pairs(after)
                store(timed, (source, 1), fused(before, after, load(width, timed, (source, 1))))
                backward = backward - after * load(width, sines, (k,))

    store(edge, (0,), backward)
    risk += total(magnitude(backward)) * total(magnitude(load(width, saved, (0,))))
    if not error * risk < _TOLERANCE * length:
        return math.nan
    commutators = adjoint[kinds:]
    add_outer(commutators, last, load(width, saved, (chunks,)), load(width, edge, (1,)))
    add_outer(commutators, first, load(width, saved, (0,)), backward * -1.0)
    _from_eigenbasis(spectrum, ends, phases, jumps, outer, timed, adjoint)
    for i in range(size):
        vectors[2, i] = total(load(width, spectrum, (first, i)) * backward)
    return loglik


@part
def _add_product(result: Floats, left: Floats, right: Floats, flip_left: bool, sign: float) -> None:
    """result += sign * left @ rightᵀ, or with `flip_left`, sign * leftᵀ @ right."""
    size = len(result)
    for i in range(size):
        for j in range(size):
            entry = 0.0
            for k in range(size):
                entry += left[k, i] * right[k, j] if flip_left else left[i, k] * right[j, k]
            result[i, j] += sign * entry


@part
def _to_eigenbasis(blocks: Floats, spectrum: Floats, ends: Integers) -> tuple[Floats, Floats]:
    """Every V⁻¹ B V followed by every transpose of one, and a bound on the entries of each."""
    size, kinds = blocks.shape[1], len(ends)
    jumps, norms = np.zeros((2 * kinds, size, size)), np.zeros(kinds)
    for code in range(kinds):
        source, target = spectrum[ends[code, 0]], spectrum[ends[code, 1]]
        for i in range(size):
            for k in range(size):
                entry = 0.0
                for j in range(size):
                    entry += source[size + i, j] * blocks[code, j, k]
                for j in range(size):
                    jumps[code, i, j] += entry * target[k, j]
            for j in range(size):
                jumps[kinds + code, j, i] = jumps[code, i, j]
                norms[code] = max(norms[code], abs(jumps[code, i, j]))
    return jumps, norms


@part
def _close(parts: Floats, forward: Floats, final: Floats, backward: Floats) -> float:
    """The final filter and the first backward vector; returns the forward vector's total probability."""
    size, mass = len(forward), 0.0
    for j in range(size):
        final[j] = 0.0
        for i in range(size):
            final[j] += forward[i] * parts[size + i, j]
        mass += final[j]
    for i in range(size):
        final[i] = max(final[i] / mass, 0.0)
        for j in range(size):
            backward[i] += parts[size + i, j] / mass
    return mass


@part
def _from_eigenbasis(
    spectrum: Floats,
    ends: Integers,
    phases: Integers,
    jumps: Floats,
    outer: Floats,
    timed: Floats,
    adjoint: Floats,
) -> None:
    """Finish the derivatives, once for the whole record.

    The sum over gaps of a_i b_j (e^{λ_i y} - e^{λ_j y}) telescopes into the jumps' outer products, so
    the loop never has to form it.
    """
    kinds, size = len(ends), outer.shape[1]
    for code in range(kinds):
        _add_product(adjoint[kinds + ends[code, 0]], outer[code], jumps[code], False, 1.0)
        _add_product(adjoint[kinds + ends[code, 1]], jumps[code], outer[code], True, -1.0)
    half = np.empty((size, size))
    for block in range(len(adjoint)):
        source = target = block - kinds
        if block < kinds:
            source, target, inner = ends[block, 0], ends[block, 1], outer[block]
        else:
            inner = adjoint[block]
            integrate(spectrum[source], phases[source], inner, timed[source])
        half[:] = 0.0
        _add_product(half, spectrum[source, size : 2 * size], inner, True, 1.0)
        adjoint[block] = 0.0
        _add_product(adjoint[block], half, spectrum[target, :size], False, 1.0)
