"""Uniformization's tables: the Taylor series, and exp(A t) for each digit of a count of ticks.

See `uniformization` for the notation. A count of ticks is written in base 2**bits, and a level is a digit's
position: entry (level << bits) + digit of a class's table covers digit << (level * bits) ticks.
"""

import math

import numpy as np

from streamfit.likelihood.algebra import add_outer, row_times, times_column
from streamfit.likelihood.vectors import Width, filled, load, store, total
from streamfit.support.arrays import Floats, Integers
from streamfit.support.compiling import allocating_part, part

# One tick's error is multiplied by the number of ticks, so its series runs on to full precision.
WHOLE_TICK_EXTRA_TERMS = 5
# A table entry is rescaled when its largest row sum leaves this range, so that products cannot underflow.
_RESCALE_BELOW, _RESCALE_ABOVE = 1e-10, 2.0
# A row's sum is set to one minus the probability of having left only below this, where nothing cancels.
_CORRECT_ROWS_BELOW = 0.5
# Terms of the series for that probability over one tick: full precision, as q tick is at most 1/32.
_EXIT_SERIES_TERMS = 10


@part
def _factors(entry: int, bits: int) -> tuple[int, int]:
    """The two earlier entries of the table whose product is this one."""
    digit = entry & ((1 << bits) - 1)
    if digit == 1:
        return entry - 2, entry - (1 << bits)
    return entry - digit + digit // 2, entry - digit // 2


@allocating_part
def fill_tables(
    width: Width,
    blocks: Floats,
    ends: Integers,
    phases: Integers,
    fastest: Floats,
    frequency: Floats,
    bits: int,
    series: Floats,
    table: Floats,
    logs: Floats,
    divisors: Floats,
) -> None:
    """Fill series[m] = N^m / m! and exp(logs[e]) table[e] = exp(A ticks(e)), class after class.

    `fastest` is each class's q, and `frequency` its ticks a second. `divisors[e]` records any rescaling.
    """
    size, count = len(width), len(phases)
    depth, entries = len(series) // count, len(table) // count
    # The probability of having left the class. Carrying it lets a row's sum be corrected, which stops
    # the rounding error of a slow state from doubling with each squaring.
    exited = np.zeros((len(table), size))
    for index in range(count):
        terms, base, tick = index * depth, index * entries, 1 / frequency[index]
        jumps_per_tick = fastest[index] * tick
        for i in range(phases[index]):
            series[terms, i, i] = 1.0
            store(series, (terms + 1, i), load(width, blocks, (len(ends) + index, i)) * tick)
            series[terms + 1, i, i] = max(series[terms + 1, i, i] + jumps_per_tick, 0.0)
            exited[base + 1, i] = blocks[index * count + index, i, 0] * tick
        exits, exit_probability = load(width, exited, (base + 1,)), filled(width, 0.0)
        for term in range(depth):
            for i in range(size):
                if term > 1:
                    row = row_times(load(width, series, (terms + term - 1, i)), series, terms + 1)
                    store(series, (terms + term, i), row * (1 / term))
                row = load(width, series, (terms + term, i)) * math.exp(-jumps_per_tick)
                store(table, (base + 1, i), load(width, table, (base + 1, i)) + row)
            weight = 0.0
            for extra in range(_EXIT_SERIES_TERMS, 0, -1):
                weight = (1 + weight * jumps_per_tick) / (term + extra)
            exit_probability = exit_probability + times_column(series, terms + term, exits) * (
                weight * math.exp(-jumps_per_tick)
            )
        store(exited, (base + 1,), exit_probability)

        for entry in range(base, base + entries):
            if entry & ((1 << bits) - 1) == 0:
                for i in range(size):
                    table[entry, i, i] = 1.0
            elif entry > base + 1:
                first, second = _factors(entry, bits)
                logs[entry] = logs[first] + logs[second]
                exit_probability = times_column(table, first, load(width, exited, (second,)))
                store(exited, (entry,), load(width, exited, (first,)) + exit_probability)
                largest = 0.0
                for i in range(phases[index]):
                    row = row_times(load(width, table, (first, i)), table, second)
                    if logs[entry] == 0.0 and exited[entry, i] < _CORRECT_ROWS_BELOW:
                        row = row * ((1 - exited[entry, i]) / total(row))
                    store(table, (entry, i), row)
                    largest = max(largest, total(row))
                if not _RESCALE_BELOW < largest < _RESCALE_ABOVE:
                    divisors[entry] = largest
                    logs[entry] += math.log(largest)
                    for i in range(size):
                        store(table, (entry, i), load(width, table, (entry, i)) * (1 / largest))


@part
def _backpropagate_product(
    width: Width, values: Floats, adjoints: Floats, result: int, first: int, second: int, factor: float
) -> None:
    """Carry the derivative in values[result] = factor values[first] values[second] to its two factors."""
    for i in range(len(width)):
        row = load(width, adjoints, (result, i)) * factor
        store(adjoints, (first, i), load(width, adjoints, (first, i)) + times_column(values, second, row))
        add_outer(adjoints, second, load(width, values, (first, i)), row)


@part
def backpropagate_tables(
    width: Width,
    fastest: Floats,
    frequency: Floats,
    bits: int,
    series: Floats,
    table: Floats,
    divisors: Floats,
    series_adjoint: Floats,
    table_adjoint: Floats,
    adjoint: Floats,
) -> None:
    """Carry the derivatives in the tables back through `fill_tables`, to those in each silent block."""
    count = len(fastest)
    depth, entries = len(series) // count, len(table) // count
    for index in range(count):
        terms, base, tick = index * depth, index * entries, 1 / frequency[index]
        for entry in range(base + entries - 1, base + 1, -1):
            if entry & ((1 << bits) - 1):
                first, second = _factors(entry, bits)
                _backpropagate_product(width, table, table_adjoint, entry, first, second, 1 / divisors[entry])
        for term in range(terms + depth - 1, terms, -1):
            for i in range(len(width)):
                row = load(width, table_adjoint, (base + 1, i)) * math.exp(-fastest[index] * tick)
                store(series_adjoint, (term, i), load(width, series_adjoint, (term, i)) + row)
            if term > terms + 1:
                _backpropagate_product(
                    width, series, series_adjoint, term, term - 1, terms + 1, 1 / (term - terms)
                )
        for i in range(len(width)):
            store(
                adjoint, (len(adjoint) - count + index, i), load(width, series_adjoint, (terms + 1, i)) * tick
            )
