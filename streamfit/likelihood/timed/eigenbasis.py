"""Forward-backward in the eigenbasis of the silent blocks, real or complex.

There a gap's matrix exponential is one scalar exponential for each phase, which makes this the fastest
general algorithm. It subtracts, so it estimates its own rounding error and gives up if that is too large.
"""

import math

import numpy as np

from streamfit.likelihood.algebra import (
    CHUNK_NUMBERS,
    add_outer,
    chunk_at,
    exponentiate,
    rescaling_for,
    rotate,
    row_times,
)
from streamfit.likelihood.timed.spectrum import IMAGINARY_PART, REAL_PART, conditioning, integrate
from streamfit.likelihood.vectors import Width, filled, fused, load, magnitude, store, swap_pairs, total
from streamfit.support.arrays import Codes, Floats, Integers
from streamfit.support.compiling import allocating_part, kernel, part

# The estimated error in the log-likelihood, for each gap, above which uniformization takes over. It is a
# hundredth of the accuracy that the likelihood promises, since the estimate is rough.
_LARGEST_ERROR_PER_GAP = 1e-10
_MACHINE_EPSILON = 2.0**-52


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
    """The log-likelihood, or NaN where the eigenbasis would lose accuracy.

    `vectors[0]` holds the starting filter. The final filter goes to `vectors[1]`, the derivative in the
    starting filter to `vectors[2]`, and the derivative in each block to `adjoint`.
    """
    size, count, code_count, length = len(width), len(phases), len(ends), len(gaps)
    # Subtracting the dominant eigenvalue keeps any gap from underflowing; it is added back to the logarithm.
    dominant, decays, is_complex, fastest = np.zeros(count), np.zeros((count, size)), False, 0.0
    for index in range(count):
        dominant[index] = -math.inf
        for j in range(phases[index]):
            dominant[index] = max(dominant[index], spectrum[index, REAL_PART, j])
            fastest = max(fastest, -spectrum[index, REAL_PART, j])
            is_complex |= spectrum[index, IMAGINARY_PART, j] != 0.0
        for j in range(phases[index]):
            decays[index, j] = spectrum[index, REAL_PART, j] - dominant[index]
    is_complex &= size > 2
    elapsed = 0.0
    for k in range(length):
        elapsed += gaps[k]
    error = _MACHINE_EPSILON * conditioning(spectrum, phases, elapsed / length)
    if not error * (1 + fastest * elapsed / length) < _LARGEST_ERROR_PER_GAP:
        return math.nan

    jumps, norms = _to_eigenbasis(blocks, spectrum, ends)
    first, last = ends[codes[0], 0], ends[codes[-1], 1]
    span = min(length, CHUNK_NUMBERS // size)
    chunks = (length + span - 1) // span
    checkpoints = np.empty((chunks + 1, size))
    store(checkpoints, (0,), row_times(load(width, vectors, (0,)), spectrum, first))
    decayed, cosines = np.empty((span, size)), np.empty((span, size))
    sines, rescalings = np.empty((span if is_complex else 0, size)), np.empty(span)
    outer, gap_weighted = np.zeros((code_count, size, size)), np.zeros((count, 2, size))
    boundary = np.zeros((2, size))
    backward = filled(width, 0.0)
    loglik = cancellation = 0.0

    for stage in range(2 * chunks - 1):
        chunk = chunk_at(stage, chunks)
        chunk_gaps, chunk_codes = gaps[chunk * span :][:span], codes[chunk * span :][:span]
        steps, log_scale = len(chunk_gaps), 0.0
        for k in range(steps):
            source = ends[np.uint32(chunk_codes[k]), 0] if count > 1 else 0
            log_scale += dominant[np.uint32(source)] * chunk_gaps[k]
            store(cosines, (k,), load(width, decays, (source,)) * chunk_gaps[k])
            if is_complex:
                store(sines, (k,), load(width, spectrum, (source, 2 * size + 1)) * chunk_gaps[k])
        exponentiate(cosines.reshape(-1)[: steps * size])
        if is_complex:
            rotate(cosines.reshape(-1)[: steps * size], sines.reshape(-1)[: steps * size])

        forward = load(width, checkpoints, (chunk,))
        for k in range(steps):
            before = forward * load(width, cosines, (k,))
            if is_complex:
                before = fused(swap_pairs(forward), load(width, sines, (k,)), before)
            store(decayed, (k,), before)
            forward = row_times(before, jumps, chunk_codes[k])
            rescalings[k] = rescaling_for(total(magnitude(forward)))
            if rescalings[k] != 1.0:
                if not rescalings[k]:
                    return math.nan
                forward, log_scale = forward * rescalings[k], log_scale - math.log(rescalings[k])
        if stage < chunks:
            store(checkpoints, (chunk + 1,), forward)
            loglik += log_scale
        if stage < chunks - 1:
            continue
        if stage == chunks - 1:
            loglik += math.log(_after_last_gap(spectrum[last], checkpoints[chunks], vectors[1], boundary[1]))
            backward = load(width, boundary, (1,))

        for k in range(steps - 1, -1, -1):
            k = np.uint32(k)  # type: ignore[assignment]  # unsigned indices need no wraparound test
            code = np.uint32(chunk_codes[k])
            source = ends[code, 0] if count > 1 else 0
            if rescalings[k] != 1.0:
                backward = backward * rescalings[k]
            before = load(width, decayed, (k,))
            add_outer(outer, chunk_codes[k], before, backward)
            # Forward times backward is 1, so the product of their sizes measures the cancellation.
            cancellation += total(magnitude(before)) * total(magnitude(backward)) * norms[code]
            after = row_times(backward, jumps, code_count + chunk_codes[k])
            before = before * chunk_gaps[k]
            store(gap_weighted, (source, 0), fused(before, after, load(width, gap_weighted, (source, 0))))
            backward = after * load(width, cosines, (k,))
            if is_complex:
                after = swap_pairs(after)
                store(gap_weighted, (source, 1), fused(before, after, load(width, gap_weighted, (source, 1))))
                backward = backward - after * load(width, sines, (k,))

    store(boundary, (0,), backward)
    cancellation += total(magnitude(backward)) * total(magnitude(load(width, checkpoints, (0,))))
    if not error * cancellation < _LARGEST_ERROR_PER_GAP * length:
        return math.nan
    # The two ends of the telescoping sum that `_from_eigenbasis` completes.
    commutators = adjoint[code_count:]
    add_outer(commutators, last, load(width, checkpoints, (chunks,)), load(width, boundary, (1,)))
    add_outer(commutators, first, load(width, checkpoints, (0,)), backward * -1.0)
    _from_eigenbasis(spectrum, ends, phases, jumps, outer, gap_weighted, adjoint)
    for i in range(size):
        vectors[2, i] = total(load(width, spectrum, (first, i)) * backward)
    return loglik


@part
def _add_product(result: Floats, left: Floats, right: Floats, transpose_left: bool, sign: float) -> None:
    """result += sign * left @ rightᵀ, or with `transpose_left`, sign * leftᵀ @ right."""
    size = len(result)
    for i in range(size):
        for j in range(size):
            entry = 0.0
            for k in range(size):
                entry += left[k, i] * right[k, j] if transpose_left else left[i, k] * right[j, k]
            result[i, j] += sign * entry


@allocating_part
def _to_eigenbasis(blocks: Floats, spectrum: Floats, ends: Integers) -> tuple[Floats, Floats]:
    """Every V⁻¹ B V followed by every transpose of one, and a bound on the entries of each."""
    size, code_count = blocks.shape[1], len(ends)
    jumps, norms = np.zeros((2 * code_count, size, size)), np.zeros(code_count)
    for code in range(code_count):
        source, target = spectrum[ends[code, 0]], spectrum[ends[code, 1]]
        for i in range(size):
            for k in range(size):
                entry = 0.0
                for j in range(size):
                    entry += source[size + i, j] * blocks[code, j, k]
                for j in range(size):
                    jumps[code, i, j] += entry * target[k, j]
            for j in range(size):
                jumps[code_count + code, j, i] = jumps[code, i, j]
                norms[code] = max(norms[code], abs(jumps[code, i, j]))
    return jumps, norms


@part
def _after_last_gap(parts: Floats, forward: Floats, final: Floats, backward: Floats) -> float:
    """Leave the eigenbasis after the last gap, and return the total probability of the `forward` vector.

    Fills `final` with the filter, and `backward` with the vector that starts the backward recursion.
    """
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


@allocating_part
def _from_eigenbasis(
    spectrum: Floats,
    ends: Integers,
    phases: Integers,
    jumps: Floats,
    outer: Floats,
    gap_weighted: Floats,
    adjoint: Floats,
) -> None:
    """Turn the sums over gaps into the derivative in each block, in the original basis.

    The sum over gaps of a_i b_j (e^{λ_i y} - e^{λ_j y}) telescopes into the jumps' outer products, so
    the loop never has to form it.
    """
    code_count, size = len(ends), outer.shape[1]
    for code in range(code_count):
        _add_product(adjoint[code_count + ends[code, 0]], outer[code], jumps[code], False, 1.0)
        _add_product(adjoint[code_count + ends[code, 1]], jumps[code], outer[code], True, -1.0)
    half = np.empty((size, size))
    for block in range(len(adjoint)):
        source = target = block - code_count
        if block < code_count:
            source, target, inner = ends[block, 0], ends[block, 1], outer[block]
        else:
            inner = adjoint[block]
            integrate(spectrum[source], phases[source], inner, gap_weighted[source])
        half[:] = 0.0
        _add_product(half, spectrum[source, size : 2 * size], inner, True, 1.0)
        adjoint[block] = 0.0
        _add_product(adjoint[block], half, spectrum[target, :size], False, 1.0)
