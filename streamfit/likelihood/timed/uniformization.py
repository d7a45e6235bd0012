"""The careful path: uniformization with tables of powers, in which nothing is ever subtracted.

A gap is a whole number of ticks and a fraction x of one. With N = (A + qI) tick, the fraction costs the
series of x^m N^m / m!, and the ticks one table lookup for each of their digits, so the cost is
logarithmic in the gap. Derivatives gather on the table entries and are carried back to A at the end.
"""

import math

import numpy as np

from streamfit.likelihood.algebra import (
    CHUNK_NUMBERS,
    add_outer,
    boost_for,
    chunk_at,
    row_times,
    times_column,
)
from streamfit.likelihood.timed.powers import EXTRA_TERMS, fill_tables, unwind_tables
from streamfit.likelihood.vectors import Width, filled, fused, lane, load, store, total
from streamfit.support.arrays import Codes, Floats, Integers
from streamfit.support.compiling import kernel

# With q tick at most 1/32, five terms beyond the longest path leave a relative error below 1e-11.
_TICKS_A_JUMP = 32
_SPARE_TERMS = 5


@kernel
def careful_pass(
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
    size, count, kinds, length = len(width), len(phases), len(ends), len(gaps)
    fastest, frequency, loads, terms, longest = np.zeros(count), np.empty(count), np.empty(count), 0, 0.0
    for index in range(count):
        for j in range(phases[index]):
            fastest[index] = max(fastest[index], -blocks[kinds + index, j, j])
        frequency[index] = 2.0 ** math.ceil(math.log2(fastest[index] * _TICKS_A_JUMP))
        loads[index] = fastest[index] / frequency[index]
        terms = max(terms, phases[index] + _SPARE_TERMS)
    if size <= 4:
        terms = size + _SPARE_TERMS  # a constant, so the compiler unrolls the series
    for k in range(length):
        longest = max(longest, gaps[k] * frequency[ends[codes[k], 0]])
    if not longest < 2.0**62:
        return math.nan
    # Long records repay large tables, as far as those stay in cache.
    bits = max(2, min(int(math.log2(length / size)) - 2, 14 - 2 * int(math.log2(size)), 11))
    levels = int(math.log2(longest + 1)) // bits + 1
    depth, entries = terms + EXTRA_TERMS, levels << bits
    series, table = np.zeros((count * depth, size, size)), np.zeros((count * entries, size, size))
    logs, divisors = np.zeros(count * entries), np.ones(count * entries)
    fill_tables(width, blocks, ends, phases, fastest, frequency, bits, series, table, logs, divisors)
    series_adjoint, table_adjoint = np.zeros(series.shape), np.zeros(table.shape)

    span = min(length, max(CHUNK_NUMBERS // (size * size), 64))
    chunks = (length + span - 1) // span
    saved = np.empty((chunks + 1, size))
    store(saved, (0,), load(width, vectors, (0,)))
    path, fractions = np.empty((span, levels + 2, size)), np.empty((span, size, size))
    boosts = np.empty(span)
    backward = filled(width, 0.0)
    loglik, mask = 0.0, (1 << bits) - 1

    for stage in range(chunks if len(trace) else 2 * chunks - 1):
        chunk = chunk_at(stage, chunks)
        chunk_gaps, chunk_codes = gaps[chunk * span :][:span], codes[chunk * span :][:span]
        forward, shift = load(width, saved, (chunk,)), 0.0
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
            store(path, (k, 0), forward)
            forward = row_times(forward, fractions, k)
            scale = -x * loads[np.uint32(source)]
            level = 0
            while True:
                entry = source * entries + (level << bits) + (ticks & mask)
                store(path, (k, level + 1), forward)
                forward = row_times(forward, table, entry)
                scale += logs[np.uint32(entry)]
                ticks, level = ticks >> bits, level + 1
                if not ticks:
                    break
            store(path, (k, levels + 1), forward)
            if len(trace):
                start = load(width, path, (k, 0))
                for j in range(size):
                    trace[chunk * span + k, j] = lane(start, j) / total(start)
                trace[chunk * span + k, size] = scale + math.log(total(forward) / total(start))
            forward = row_times(forward, blocks, chunk_codes[k])
            shift += scale
            boosts[k] = boost_for(total(forward))
            if boosts[k] != 1.0:
                if not boosts[k]:
                    return math.nan
                forward, shift = forward * boosts[k], shift - math.log(boosts[k])
        if stage < chunks:
            store(saved, (chunk + 1,), forward)
            loglik += shift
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
            if boosts[np.uint32(k)] != 1.0:
                backward = backward * boosts[k]
            add_outer(adjoint, code, load(width, path, (k, levels + 1)), backward)
            backward = times_column(blocks, code, backward)
            level = 0
            while ticks >> (level * bits) >> bits:
                level += 1
            while level >= 0:
                entry = source * entries + (level << bits) + (ticks >> (level * bits) & mask)
                add_outer(table_adjoint, entry, load(width, path, (k, level + 1)), backward)
                backward = times_column(table, entry, backward)
                level -= 1
            start, weighted, x = load(width, path, (k, 0)), backward, exact - ticks
            for term in range(1, terms):
                weighted = weighted * x
                add_outer(series_adjoint, source * depth + term, start, weighted)
            backward = times_column(fractions, k, backward)

    if not len(trace):
        store(vectors, (2,), backward)
        unwind_tables(
            width, fastest, frequency, bits, series, table, divisors, series_adjoint, table_adjoint, adjoint
        )
    return loglik
