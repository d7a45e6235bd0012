"""Forward-backward by uniformization with tables of powers, in which nothing is ever subtracted.

A is a class's silent block, q its fastest rate of leaving a state, and a tick a time step far below 1 / q.
A gap is a whole number of ticks and a fraction x of one. With N = (A + qI) tick, the fraction costs the
series of x^m N^m / m!, and the ticks one table lookup for each of their digits, so the cost is
logarithmic in the gap. Derivatives are summed for each table entry, and carried back to A at the end.
"""

import math

import numpy as np

from streamfit.likelihood.algebra import (
    CHUNK_NUMBERS,
    add_outer,
    chunk_at,
    rescaling_for,
    row_times,
    times_column,
)
from streamfit.likelihood.timed.powers import WHOLE_TICK_EXTRA_TERMS, backpropagate_tables, fill_tables
from streamfit.likelihood.vectors import Width, filled, fused, lane, load, store, total
from streamfit.support.arrays import Codes, Floats, Integers
from streamfit.support.compiling import kernel

# With q tick at most 1/32, five terms beyond the number of phases leave a relative error below 1e-11.
_TICKS_PER_JUMP = 32
_FRACTION_EXTRA_TERMS = 5
# Up to this width the series has a fixed number of terms, so that the compiler unrolls it.
_WIDEST_UNROLLED = 4
# A gap's ticks are counted in a 64-bit integer.
_MOST_TICKS = 2.0**62
# Bits in a digit of the ticks. Wider digits save lookups but enlarge the table, which only a long record
# repays.
_FEWEST_DIGIT_BITS, _MOST_DIGIT_BITS = 2, 11
# One level of the table holds at most 2 to this power of numbers (128 KiB), to stay in cache.
_LEVEL_SIZE_BITS = 14
# A chunk has at least this many gaps, so that wide models do not store a checkpoint every few gaps.
_FEWEST_CHUNK_GAPS = 64


@kernel
def uniformization_pass(
    width: Width,
    blocks: Floats,
    ends: Integers,
    phases: Integers,
    gaps: Floats,
    codes: Codes,
    vectors: Floats,
    adjoint: Floats,
    trace: Floats,
) -> float:
    """As `eigenbasis_pass`; NaN means that a probability fell below about 1e-100.

    If `trace` has rows, only the forward recursion runs, and row k receives the filter at the start of
    gap k followed by the log-probability of a gap at least that long.
    """
    size, count, code_count, length = len(width), len(phases), len(ends), len(gaps)
    fastest, frequency, jumps_per_tick, terms, longest = (
        np.zeros(count),
        np.empty(count),
        np.empty(count),
        0,
        0.0,
    )
    for index in range(count):
        for j in range(phases[index]):
            fastest[index] = max(fastest[index], -blocks[code_count + index, j, j])
        frequency[index] = 2.0 ** math.ceil(math.log2(fastest[index] * _TICKS_PER_JUMP))
        jumps_per_tick[index] = fastest[index] / frequency[index]
        terms = max(terms, phases[index] + _FRACTION_EXTRA_TERMS)
    if size <= _WIDEST_UNROLLED:
        terms = size + _FRACTION_EXTRA_TERMS
    for k in range(length):
        longest = max(longest, gaps[k] * frequency[ends[codes[k], 0]])
    if not longest < _MOST_TICKS:
        return math.nan
    # A level has at most length / (4 size) entries, so that filling it costs less than the pass itself.
    bits = max(
        _FEWEST_DIGIT_BITS,
        min(int(math.log2(length / size)) - 2, _LEVEL_SIZE_BITS - 2 * int(math.log2(size)), _MOST_DIGIT_BITS),
    )
    levels = int(math.log2(longest + 1)) // bits + 1
    depth, entries = terms + WHOLE_TICK_EXTRA_TERMS, levels << bits
    series, table = np.zeros((count * depth, size, size)), np.zeros((count * entries, size, size))
    logs, divisors = np.zeros(count * entries), np.ones(count * entries)
    fill_tables(width, blocks, ends, phases, fastest, frequency, bits, series, table, logs, divisors)
    series_adjoint, table_adjoint = np.zeros(series.shape), np.zeros(table.shape)

    span = min(length, max(CHUNK_NUMBERS // (size * size), _FEWEST_CHUNK_GAPS))
    chunks = (length + span - 1) // span
    checkpoints = np.empty((chunks + 1, size))
    store(checkpoints, (0,), load(width, vectors, (0,)))
    # For each gap of a chunk: the forward vector before each factor, and the matrix of the fraction.
    forwards, fractions = np.empty((span, levels + 2, size)), np.empty((span, size, size))
    rescalings = np.empty(span)
    backward = filled(width, 0.0)
    loglik, mask = 0.0, (1 << bits) - 1

    for stage in range(chunks if len(trace) else 2 * chunks - 1):
        chunk = chunk_at(stage, chunks)
        chunk_gaps, chunk_codes = gaps[chunk * span :][:span], codes[chunk * span :][:span]
        forward, log_scale = load(width, checkpoints, (chunk,)), 0.0
        for k in range(len(chunk_gaps)):
            source = ends[np.uint32(chunk_codes[k]), 0] if count > 1 else 0
            exact = chunk_gaps[k] * frequency[np.uint32(source)]
            ticks = int(exact)
            x = exact - ticks
            for i in range(size):
                row = load(width, series, (source * depth + terms - 1, i))
                for term in range(terms - 2, -1, -1):
                    row = fused(row, x, load(width, series, (source * depth + term, i)))
                store(fractions, (k, i), row)
            store(forwards, (k, 0), forward)
            forward = row_times(forward, fractions, k)
            scale = -x * jumps_per_tick[np.uint32(source)]
            level = 0
            while True:
                entry = source * entries + (level << bits) + (ticks & mask)
                store(forwards, (k, level + 1), forward)
                forward = row_times(forward, table, entry)
                scale += logs[np.uint32(entry)]
                ticks, level = ticks >> bits, level + 1
                if not ticks:
                    break
            store(forwards, (k, levels + 1), forward)
            if len(trace):
                start = load(width, forwards, (k, 0))
                for j in range(size):
                    trace[chunk * span + k, j] = lane(start, j) / total(start)
                trace[chunk * span + k, size] = scale + math.log(total(forward) / total(start))
            forward = row_times(forward, blocks, chunk_codes[k])
            log_scale += scale
            rescalings[k] = rescaling_for(total(forward))
            if rescalings[k] != 1.0:
                if not rescalings[k]:
                    return math.nan
                forward, log_scale = forward * rescalings[k], log_scale - math.log(rescalings[k])
        if stage < chunks:
            store(checkpoints, (chunk + 1,), forward)
            loglik += log_scale
        if stage == chunks - 1:
            loglik += math.log(total(forward))
            store(vectors, (1,), forward * (1 / total(forward)))
            backward = filled(width, 1 / total(forward))
        if stage < chunks - 1 or len(trace):
            continue

        for k in range(len(chunk_gaps) - 1, -1, -1):
            code = chunk_codes[np.uint32(k)]
            source = ends[np.uint32(code), 0] if count > 1 else 0
            exact = chunk_gaps[np.uint32(k)] * frequency[np.uint32(source)]
            ticks = int(exact)
            if rescalings[np.uint32(k)] != 1.0:
                backward = backward * rescalings[k]
            add_outer(adjoint, code, load(width, forwards, (k, levels + 1)), backward)
            backward = times_column(blocks, code, backward)
            level = 0
            while ticks >> (level * bits) >> bits:
                level += 1
            while level >= 0:
                entry = source * entries + (level << bits) + (ticks >> (level * bits) & mask)
                add_outer(table_adjoint, entry, load(width, forwards, (k, level + 1)), backward)
                backward = times_column(table, entry, backward)
                level -= 1
            start, weighted, x = load(width, forwards, (k, 0)), backward, exact - ticks
            for term in range(1, terms):
                weighted = weighted * x
                add_outer(series_adjoint, source * depth + term, start, weighted)
            backward = times_column(fractions, k, backward)

    if not len(trace):
        store(vectors, (2,), backward)
        backpropagate_tables(
            width, fastest, frequency, bits, series, table, divisors, series_adjoint, table_adjoint, adjoint
        )
    return loglik
