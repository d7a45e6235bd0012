"""Forward-backward for single arrivals from two phases, the default model, in closed form.

With δ the distance between the eigenvalues λ1 ≥ λ2 of D0, and N = D0 - λ2 I,

    exp(D0 y) = exp(λ1 y) (u I + g N),    u = exp(-δ y),    g = (1 - u) / δ.

No term is negative, and none fails where the eigenvalues meet, so it serves Erlang chains too.

Each step of a recursion waits for the one before, which leaves vector instructions idle. So the record is cut
into stretches of consecutive gaps, and the product of each stretch's matrices gives the forward and backward
vectors at its two ends. A tile of eight stretches then runs side by side, one in each lane of a vector.
"""

import math

import numpy as np

from streamfit.likelihood.algebra import LOWEST_EXPONENT, exponentiate
from streamfit.likelihood.vectors import (
    Vector,
    filled,
    fused,
    load,
    polynomial,
    store,
    total,
    where_below,
    with_lane,
)
from streamfit.support.arrays import Floats
from streamfit.support.compiling import allocating_part, inlined, kernel, part

# Stretches in a tile, and gaps in a stretch. Eight floats fill an AVX-512 register; a stretch is short so
# that its probability stays within the range of a float.
_LANES, _STRETCH_GAPS = 8, 32
_WIDTH, _TILE_GAPS = (0,) * _LANES, _LANES * _STRETCH_GAPS
# The blocks of a family with one class and single arrivals (see `blocks`).
_BREAK, _ARRIVAL, _SILENT = 1, 2, 3
# A gap's weights in the derivatives: u, g, 1 at a break (else 0), and the convolutions u * u, u * g, g * g.
_U, _G, _IS_BREAK, _UU, _UG, _GG = range(6)
# A tile is an array (row, step, lane). Its rows are the first three weights, the gap, the four entries of the
# gap's matrix, and the two of the forward vector.
_GAP, _MATRIX, _FORWARD, _TILE_ROWS = 3, 4, 8, 10
# For each stretch: its product, the vectors at its start and at its end, and its probability.
_PRODUCT, _START, _END, _PROBABILITY = 0, 4, 6, 8
# `terms` holds the matrices that the first three weights multiply, and then N.
_N = 3
# Below this δ y the closed forms lose digits to cancellation, and their Taylor series take over.
_SERIES_BELOW = 0.01
_G_SERIES = (1.0, -1 / 2, 1 / 6, -1 / 24, 1 / 120, -1 / 720)
_GG_SERIES = (1 / 6, -1 / 12, 1 / 40, -1 / 180)
# A stretch is not rescaled within, so its probability must stay in this range.
_LEAST_PROBABILITY, _MOST_PROBABILITY = 1e-200, 1e200
# Beyond this δ y, u is set to zero, since `exponentiate` would soon clip its argument.
_U_VANISHES_ABOVE = -LOWEST_EXPONENT - 1
# δ is kept above twice this share of the arrival rates, so that equal eigenvalues divide nothing by zero.
_EIGENVALUE_SEPARATION = 1e-60

# A 2 x 2 matrix in each lane, row by row.
_Matrices = tuple[Vector, Vector, Vector, Vector]


@allocating_part
def closed_form_pass(
    blocks: Floats, gaps: Floats, steps: int, elapsed: float, vectors: Floats, adjoint: Floats
) -> float:
    """As `eigenbasis_pass`, with NaN gaps for breaks. NaN if a stretch's probability is out of range."""
    terms, tiles = np.zeros((4, 2, 2)), (len(gaps) + _TILE_GAPS - 1) // _TILE_GAPS
    dominant, distance, scale = _fill_terms(blocks, steps / elapsed if elapsed else 0.0, terms)
    tile, stretches = (
        np.empty((_TILE_ROWS, _STRETCH_GAPS, _LANES)),
        np.empty((tiles, _PROBABILITY + 1, _LANES)),
    )
    # Breaks pad the last tile, since they change no probability.
    last, filled_to = np.empty(_TILE_GAPS), len(gaps) - (tiles - 1) * _TILE_GAPS
    for offset in range(_TILE_GAPS):
        last[offset] = gaps[(tiles - 1) * _TILE_GAPS + offset] if offset < filled_to else math.nan

    loglik, first, second = dominant * elapsed + steps * math.log(scale), vectors[0, 0], vectors[0, 1]
    for index in range(tiles):
        _fill_tile(gaps[index * _TILE_GAPS :] if index < tiles - 1 else last, distance, terms, tile)
        ends = stretches[index]
        _multiply_stretches(tile, ends)
        for lane in range(_LANES):
            ends[_START, lane], ends[_START + 1, lane] = first, second
            first, second = (
                first * ends[_PRODUCT, lane] + second * ends[_PRODUCT + 2, lane],
                first * ends[_PRODUCT + 1, lane] + second * ends[_PRODUCT + 3, lane],
            )
            probability = ends[_PROBABILITY, lane] = first + second
            if not _LEAST_PROBABILITY < probability < _MOST_PROBABILITY:
                return math.nan
            loglik, first, second = loglik + math.log(probability), first / probability, second / probability

    sums, first, second = np.zeros((6, 2, 2)), 1.0, 1.0
    for index in range(tiles - 1, -1, -1):
        if index < tiles - 1:
            _fill_tile(gaps[index * _TILE_GAPS :], distance, terms, tile)
        ends = stretches[index]
        for lane in range(_LANES - 1, -1, -1):
            first, second = first / ends[_PROBABILITY, lane], second / ends[_PROBABILITY, lane]
            ends[_END, lane], ends[_END + 1, lane] = first, second
            first, second = (
                ends[_PRODUCT, lane] * first + ends[_PRODUCT + 1, lane] * second,
                ends[_PRODUCT + 2, lane] * first + ends[_PRODUCT + 3, lane] * second,
            )
        _accumulate(tile, ends, distance, sums)
        if index == tiles - 1:
            _final_filter(tile, filled_to - 1, vectors)
    vectors[2, 0], vectors[2, 1] = first, second
    return loglik if _fill_adjoint(sums, terms, scale, adjoint) + first + second < math.inf else math.nan


@kernel
def closed_form_trace(blocks: Floats, gaps: Floats, start: Floats, trace: Floats) -> bool:
    """Fill `trace` as `uniformization_pass` does. False if a probability underflows."""
    terms = np.zeros((4, 2, 2))
    dominant, distance, _ = _fill_terms(blocks, 0.0, terms)
    first, second = start[0], start[1]
    for k in range(len(gaps)):
        trace[k, 0], trace[k, 1] = first, second
        if np.isnan(gaps[k]):
            first, second = terms[_IS_BREAK, 0, 0], terms[_IS_BREAK, 0, 1]
            continue
        u, g = math.exp(-distance * gaps[k]), -math.expm1(-distance * gaps[k]) / distance
        first, second = (
            u * first + g * (first * terms[_N, 0, 0] + second * terms[_N, 1, 0]),
            u * second + g * (first * terms[_N, 0, 1] + second * terms[_N, 1, 1]),
        )
        trace[k, 2] = dominant * gaps[k] + math.log(first + second)
        first, second = (
            first * terms[_U, 0, 0] + second * terms[_U, 1, 0],
            first * terms[_U, 0, 1] + second * terms[_U, 1, 1],
        )
        if not first + second > _LEAST_PROBABILITY:
            return False
        first, second = first / (first + second), second / (first + second)
    return True


@part
def _fill_terms(blocks: Floats, mean_rate: float, terms: Floats) -> tuple[float, float, float]:
    """λ1, δ, and a scale that keeps each gap's density near 1.

    `terms` gets J = D1 / scale, N J, the matrix of a break, and N.
    """
    onward, back = blocks[_SILENT, 0, 1], blocks[_SILENT, 1, 0]
    first, second = blocks[0, 0, 0], blocks[0, 1, 0]  # each phase's rate of arrivals
    half = (blocks[_SILENT, 0, 0] - blocks[_SILENT, 1, 1]) / 2
    radius = max(math.sqrt(half * half + onward * back), _EIGENVALUE_SEPARATION * (first + second))
    larger = radius + abs(half)
    smaller = onward * back / larger
    terms[_N, 0, 1], terms[_N, 1, 0] = onward, back
    terms[_N, 0, 0], terms[_N, 1, 1] = (larger, smaller) if half > 0 else (smaller, larger)
    scale = math.sqrt(max(first, second) * (mean_rate or max(first, second)))
    for i in range(2):
        for j in range(2):
            terms[_U, i, j], terms[_IS_BREAK, i, j] = blocks[_ARRIVAL, i, j] / scale, blocks[_BREAK, i, j]
            for k in range(2):
                terms[_G, i, j] += terms[_N, i, k] * blocks[_ARRIVAL, k, j] / scale
    # λ1 as the determinant over λ2, which cancels nothing even if switching is far faster than arrivals.
    lowest = min(blocks[_SILENT, 0, 0], blocks[_SILENT, 1, 1]) - smaller
    return (onward * second + back * first + first * second) / lowest, 2 * radius, scale


@part
def _fill_tile(gaps: Floats, distance: float, terms: Floats, tile: Floats) -> None:
    """Fill a tile's weights, gaps and matrices, from as many of these gaps as it holds."""
    zero, one = filled(_WIDTH, 0.0), filled(_WIDTH, 1.0)
    for step in range(_STRETCH_GAPS):
        gap = zero
        for lane in range(_LANES):
            gap = with_lane(gap, lane, gaps[lane * _STRETCH_GAPS + step])
        store(tile, (_IS_BREAK, step), where_below(gap, math.inf, zero, one))
        gap = where_below(gap, math.inf, gap, zero)
        store(tile, (_GAP, step), gap)
        store(tile, (_U, step), gap * -distance)
    exponentiate(tile.reshape(-1)[:_TILE_GAPS])
    for step in range(_STRETCH_GAPS):
        gap, is_break = load(one, tile, (_GAP, step)), load(one, tile, (_IS_BREAK, step))
        x = gap * distance
        u = where_below(x, _U_VANISHES_ABOVE, load(one, tile, (_U, step)), zero)
        u, g = (
            u - is_break,
            where_below(x, _SERIES_BELOW, gap * polynomial(x, _G_SERIES), (one - u) * (1 / distance)),
        )
        store(tile, (_U, step), u)
        store(tile, (_G, step), g)
        for i in range(2):
            for j in range(2):
                entry = fused(
                    u, terms[_U, i, j], fused(g, terms[_G, i, j], is_break * terms[_IS_BREAK, i, j])
                )
                store(tile, (_MATRIX + 2 * i + j, step), entry)


@inlined
def _matrices(tile: Floats, step: int) -> _Matrices:
    top = load(_WIDTH, tile, (_MATRIX, step)), load(_WIDTH, tile, (_MATRIX + 1, step))
    return top[0], top[1], load(_WIDTH, tile, (_MATRIX + 2, step)), load(_WIDTH, tile, (_MATRIX + 3, step))


@part
def _multiply_stretches(tile: Floats, ends: Floats) -> None:
    """Store in `ends` the product of each stretch's matrices."""
    a = d = filled(_WIDTH, 1.0)
    b = c = filled(_WIDTH, 0.0)
    for step in range(_STRETCH_GAPS):
        p, q, r, s = _matrices(tile, step)
        a, b, c, d = fused(a, p, b * r), fused(a, q, b * s), fused(c, p, d * r), fused(c, q, d * s)
    store(ends, (_PRODUCT,), a)
    store(ends, (_PRODUCT + 1,), b)
    store(ends, (_PRODUCT + 2,), c)
    store(ends, (_PRODUCT + 3,), d)


@inlined
def _added(to: _Matrices, weight: Vector, more: _Matrices) -> _Matrices:
    """to + weight * more."""
    return (
        fused(weight, more[0], to[0]),
        fused(weight, more[1], to[1]),
        fused(weight, more[2], to[2]),
        fused(weight, more[3], to[3]),
    )


@part
def _accumulate(tile: Floats, ends: Floats, distance: float, sums: Floats) -> None:
    """Run both recursions through a tile, and add forward times backward to `sums`, under each weight."""
    first, second = load(_WIDTH, ends, (_START,)), load(_WIDTH, ends, (_START + 1,))
    for step in range(_STRETCH_GAPS):
        store(tile, (_FORWARD, step), first)
        store(tile, (_FORWARD + 1, step), second)
        p, q, r, s = _matrices(tile, step)
        first, second = fused(first, p, second * r), fused(first, q, second * s)
    first, second = load(_WIDTH, ends, (_END,)), load(_WIDTH, ends, (_END + 1,))
    zero, one, inverse_distance = filled(_WIDTH, 0.0), filled(_WIDTH, 1.0), 1 / distance
    by_u = by_g = by_break = by_uu = by_ug = by_gg = (zero, zero, zero, zero)
    for step in range(_STRETCH_GAPS - 1, -1, -1):
        upper, lower = load(one, tile, (_FORWARD, step)), load(one, tile, (_FORWARD + 1, step))
        outer = upper * first, upper * second, lower * first, lower * second
        gap, u, g = load(one, tile, (_GAP, step)), load(one, tile, (_U, step)), load(one, tile, (_G, step))
        x, uu = gap * distance, gap * u
        series = gap * gap * gap * polynomial(x, _GG_SERIES)
        gg = where_below(
            x, _SERIES_BELOW, series, fused(g, -2.0, gap + uu) * (inverse_distance * inverse_distance)
        )
        ug = where_below(x, _SERIES_BELOW, fused(gg, -distance, gap * g) * 0.5, (g - uu) * inverse_distance)
        by_u, by_g = _added(by_u, u, outer), _added(by_g, g, outer)
        by_break, by_uu = (
            _added(by_break, load(one, tile, (_IS_BREAK, step)), outer),
            _added(by_uu, uu, outer),
        )
        by_ug, by_gg = _added(by_ug, ug, outer), _added(by_gg, gg, outer)
        p, q, r, s = _matrices(tile, step)
        first, second = fused(first, p, second * q), fused(first, r, second * s)
    for weight, matrices in enumerate((by_u, by_g, by_break, by_uu, by_ug, by_gg)):
        for entry in range(4):
            sums[weight, entry // 2, entry % 2] += total(matrices[entry])


@part
def _final_filter(tile: Floats, offset: int, vectors: Floats) -> None:
    """Store in `vectors[1]` the filter after the tile's gap number `offset`."""
    lane, step = offset // _STRETCH_GAPS, offset % _STRETCH_GAPS
    first, second = tile[_FORWARD, step, lane], tile[_FORWARD + 1, step, lane]
    first, second = (
        first * tile[_MATRIX, step, lane] + second * tile[_MATRIX + 2, step, lane],
        first * tile[_MATRIX + 1, step, lane] + second * tile[_MATRIX + 3, step, lane],
    )
    vectors[1, 0], vectors[1, 1] = first / (first + second), second / (first + second)


@part
def _fill_adjoint(sums: Floats, terms: Floats, scale: float, adjoint: Floats) -> float:
    """The derivatives in the blocks; returns their sum. With M = sums Jᵀ under each weight, Van Loan's
    integral is M[u * u] + Nᵀ M[u * g] + M[u * g] Nᵀ + Nᵀ M[g * g] Nᵀ."""
    everything = 0.0
    for i in range(2):
        for j in range(2):
            arrival, silent = sums[_U, i, j], 0.0
            for k in range(2):
                arrival += terms[_N, k, i] * sums[_G, k, j]
                silent += sums[_UU, i, k] * terms[_U, j, k] + sums[_UG, i, k] * terms[_G, j, k]
                for m in range(2):
                    silent += terms[_N, m, i] * (
                        sums[_UG, m, k] * terms[_U, j, k] + sums[_GG, m, k] * terms[_G, j, k]
                    )
            adjoint[_ARRIVAL, i, j], adjoint[_SILENT, i, j] = arrival / scale, silent
            adjoint[_BREAK, i, j] = sums[_IS_BREAK, i, j]
            everything += arrival + silent + sums[_IS_BREAK, i, j]
    return everything
