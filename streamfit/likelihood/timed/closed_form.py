"""Forward-backward for single arrivals from two phases, the default model, in closed form.

With δ the distance between the eigenvalues λ1 ≥ λ2 of D0, and N = D0 - λ2 I,

    exp(D0 y) = exp(λ1 y) (u I + g N),    u = exp(-δ y),    g = (1 - u) / δ.

No term is negative, and none fails where the eigenvalues meet, so Erlang chains need no other path.

Each step of a recursion waits for the one before. So the record is cut into short stretches, the product of
each stretch's matrices gives the vectors at its two ends, and eight stretches (a tile) then run side by side.
"""

import math

import numpy as np

from streamfit.likelihood.algebra import exponentiate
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
from streamfit.support.compiling import inlined, kernel, part

_LANES, _STEPS = 8, 32
_WIDTH, _TILE = (0,) * _LANES, _LANES * _STEPS
# The blocks of a family with one class and single arrivals (see `blocks`).
_BREAK, _ARRIVAL, _SILENT = 1, 2, 3
# The weights that the derivatives need: u, g, the flag of a break, and the convolutions u * u, u * g, g * g.
_U, _G, _BROKEN, _UU, _UG, _GG = range(6)
# A tile is an array (row, step, lane): u, g and the flag, then the gap, its matrix and the forward vector.
_GAP, _MATRIX, _FORWARD, _ROWS = 3, 4, 8, 10
# For each stretch: its product, the vectors at its start and at its end, and its probability.
_PRODUCT, _START, _END, _CHANCE = 0, 4, 6, 8
# Below the three matrices that u, g and the flag multiply, `terms` holds N.
_N = 3
# Below this δ y the closed forms cancel, and their series take over.
_SHORT = 0.01
_G_SERIES = (1.0, -1 / 2, 1 / 6, -1 / 24, 1 / 120, -1 / 720)
_GG_SERIES = (1 / 6, -1 / 12, 1 / 40, -1 / 180)
# A stretch is not rescaled within, so its probability must stay in this range.
_LEAST, _MOST = 1e-200, 1e200


# A 2 x 2 matrix in each lane, row by row.
_Matrices = tuple[Vector, Vector, Vector, Vector]


@part
def closed_form_pass(
    blocks: Floats, gaps: Floats, steps: int, elapsed: float, vectors: Floats, adjoint: Floats
) -> float:
    """As `eigenbasis_pass`, with NaN gaps for breaks. NaN if a stretch's probability is out of range."""
    terms, tiles = np.zeros((4, 2, 2)), (len(gaps) + _TILE - 1) // _TILE
    top, distance, scale = _decompose(blocks, steps / elapsed if elapsed else 0.0, terms)
    tile, stretches = np.empty((_ROWS, _STEPS, _LANES)), np.empty((tiles, _CHANCE + 1, _LANES))
    # Breaks pad the last tile, since they change no probability.
    last, filled_to = np.empty(_TILE), len(gaps) - (tiles - 1) * _TILE
    for offset in range(_TILE):
        last[offset] = gaps[(tiles - 1) * _TILE + offset] if offset < filled_to else math.nan

    loglik, first, second = top * elapsed + steps * math.log(scale), vectors[0, 0], vectors[0, 1]
    for index in range(tiles):
        _fill(gaps[index * _TILE :] if index < tiles - 1 else last, distance, terms, tile)
        ends = stretches[index]
        _multiply(tile, ends)
        for lane in range(_LANES):
            ends[_START, lane], ends[_START + 1, lane] = first, second
            first, second = (
                first * ends[_PRODUCT, lane] + second * ends[_PRODUCT + 2, lane],
                first * ends[_PRODUCT + 1, lane] + second * ends[_PRODUCT + 3, lane],
            )
            chance = ends[_CHANCE, lane] = first + second
            if not _LEAST < chance < _MOST:
                return math.nan
            loglik, first, second = loglik + math.log(chance), first / chance, second / chance

    sums, first, second = np.zeros((6, 2, 2)), 1.0, 1.0
    for index in range(tiles - 1, -1, -1):
        if index < tiles - 1:
            _fill(gaps[index * _TILE :], distance, terms, tile)
        ends = stretches[index]
        for lane in range(_LANES - 1, -1, -1):
            first, second = first / ends[_CHANCE, lane], second / ends[_CHANCE, lane]
            ends[_END, lane], ends[_END + 1, lane] = first, second
            first, second = (
                ends[_PRODUCT, lane] * first + ends[_PRODUCT + 1, lane] * second,
                ends[_PRODUCT + 2, lane] * first + ends[_PRODUCT + 3, lane] * second,
            )
        _accumulate(tile, ends, distance, sums)
        if index == tiles - 1:
            _final_filter(tile, filled_to - 1, vectors)
    vectors[2, 0], vectors[2, 1] = first, second
    return loglik if _finish(sums, terms, scale, adjoint) + first + second < math.inf else math.nan


@kernel
def closed_form_trace(blocks: Floats, gaps: Floats, start: Floats, trace: Floats) -> bool:
    """Fill `trace` as `careful_pass` does. False if a probability underflows."""
    terms = np.zeros((4, 2, 2))
    top, distance, _ = _decompose(blocks, 0.0, terms)
    first, second = start[0], start[1]
    for k in range(len(gaps)):
        trace[k, 0], trace[k, 1] = first, second
        if np.isnan(gaps[k]):
            first, second = terms[_BROKEN, 0, 0], terms[_BROKEN, 0, 1]
            continue
        u, g = math.exp(-distance * gaps[k]), -math.expm1(-distance * gaps[k]) / distance
        first, second = (
            u * first + g * (first * terms[_N, 0, 0] + second * terms[_N, 1, 0]),
            u * second + g * (first * terms[_N, 0, 1] + second * terms[_N, 1, 1]),
        )
        trace[k, 2] = top * gaps[k] + math.log(first + second)
        first, second = (
            first * terms[_U, 0, 0] + second * terms[_U, 1, 0],
            first * terms[_U, 0, 1] + second * terms[_U, 1, 1],
        )
        if not first + second > _LEAST:
            return False
        first, second = first / (first + second), second / (first + second)
    return True


@part
def _decompose(blocks: Floats, mean_rate: float, terms: Floats) -> tuple[float, float, float]:
    """λ1, δ and a scale. `terms` gets J = D1 / scale, N J, the matrix of a break, and N."""
    onward, back = blocks[_SILENT, 0, 1], blocks[_SILENT, 1, 0]
    first, second = blocks[0, 0, 0], blocks[0, 1, 0]  # each phase's rate of arrivals
    half = (blocks[_SILENT, 0, 0] - blocks[_SILENT, 1, 1]) / 2
    # The tiny floor stands for equal eigenvalues, where the formulas hold in the limit.
    radius = max(math.sqrt(half * half + onward * back), 1e-60 * (first + second))
    larger = radius + abs(half)
    smaller = onward * back / larger
    terms[_N, 0, 1], terms[_N, 1, 0] = onward, back
    terms[_N, 0, 0], terms[_N, 1, 1] = (larger, smaller) if half > 0 else (smaller, larger)
    scale = math.sqrt(max(first, second) * (mean_rate or max(first, second)))
    for i in range(2):
        for j in range(2):
            terms[_U, i, j], terms[_BROKEN, i, j] = blocks[_ARRIVAL, i, j] / scale, blocks[_BREAK, i, j]
            for k in range(2):
                terms[_G, i, j] += terms[_N, i, k] * blocks[_ARRIVAL, k, j] / scale
    # λ1 as the determinant over λ2, which cancels nothing even if switching is far faster than arrivals.
    lowest = min(blocks[_SILENT, 0, 0], blocks[_SILENT, 1, 1]) - smaller
    return (onward * second + back * first + first * second) / lowest, 2 * radius, scale


@part
def _fill(gaps: Floats, distance: float, terms: Floats, tile: Floats) -> None:
    """A tile's u, g, flags, gaps and matrices, from the first of these gaps."""
    zero, one = filled(_WIDTH, 0.0), filled(_WIDTH, 1.0)
    for step in range(_STEPS):
        gap = zero
        for lane in range(_LANES):
            gap = with_lane(gap, lane, gaps[lane * _STEPS + step])
        store(tile, (_BROKEN, step), where_below(gap, math.inf, zero, one))
        gap = where_below(gap, math.inf, gap, zero)
        store(tile, (_GAP, step), gap)
        store(tile, (_U, step), gap * -distance)
    exponentiate(tile.reshape(-1)[:_TILE])
    for step in range(_STEPS):
        gap, broken = load(one, tile, (_GAP, step)), load(one, tile, (_BROKEN, step))
        x = gap * distance
        u = where_below(x, 599.0, load(one, tile, (_U, step)), zero)  # `exponentiate` stops falling there
        u, g = u - broken, where_below(x, _SHORT, gap * polynomial(x, _G_SERIES), (one - u) * (1 / distance))
        store(tile, (_U, step), u)
        store(tile, (_G, step), g)
        for i in range(2):
            for j in range(2):
                entry = fused(u, terms[_U, i, j], fused(g, terms[_G, i, j], broken * terms[_BROKEN, i, j]))
                store(tile, (_MATRIX + 2 * i + j, step), entry)


@inlined
def _matrices(tile: Floats, step: int) -> _Matrices:
    top = load(_WIDTH, tile, (_MATRIX, step)), load(_WIDTH, tile, (_MATRIX + 1, step))
    return top[0], top[1], load(_WIDTH, tile, (_MATRIX + 2, step)), load(_WIDTH, tile, (_MATRIX + 3, step))


@part
def _multiply(tile: Floats, ends: Floats) -> None:
    a = d = filled(_WIDTH, 1.0)
    b = c = filled(_WIDTH, 0.0)
    for step in range(_STEPS):
        p, q, r, s = _matrices(tile, step)
        a, b, c, d = fused(a, p, b * r), fused(a, q, b * s), fused(c, p, d * r), fused(c, q, d * s)
    store(ends, (_PRODUCT,), a)
    store(ends, (_PRODUCT + 1,), b)
    store(ends, (_PRODUCT + 2,), c)
    store(ends, (_PRODUCT + 3,), d)


@inlined
def _added(to: _Matrices, weight: Vector, more: _Matrices) -> _Matrices:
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
    for step in range(_STEPS):
        store(tile, (_FORWARD, step), first)
        store(tile, (_FORWARD + 1, step), second)
        p, q, r, s = _matrices(tile, step)
        first, second = fused(first, p, second * r), fused(first, q, second * s)
    first, second = load(_WIDTH, ends, (_END,)), load(_WIDTH, ends, (_END + 1,))
    zero, one, reach = filled(_WIDTH, 0.0), filled(_WIDTH, 1.0), 1 / distance
    by_u = by_g = by_break = by_uu = by_ug = by_gg = (zero, zero, zero, zero)
    for step in range(_STEPS - 1, -1, -1):
        upper, lower = load(one, tile, (_FORWARD, step)), load(one, tile, (_FORWARD + 1, step))
        outer = upper * first, upper * second, lower * first, lower * second
        gap, u, g = load(one, tile, (_GAP, step)), load(one, tile, (_U, step)), load(one, tile, (_G, step))
        x, uu = gap * distance, gap * u
        series = gap * gap * gap * polynomial(x, _GG_SERIES)
        gg = where_below(x, _SHORT, series, fused(g, -2.0, gap + uu) * (reach * reach))
        ug = where_below(x, _SHORT, fused(gg, -distance, gap * g) * 0.5, (g - uu) * reach)
        by_u, by_g = _added(by_u, u, outer), _added(by_g, g, outer)
        by_break, by_uu = _added(by_break, load(one, tile, (_BROKEN, step)), outer), _added(by_uu, uu, outer)
        by_ug, by_gg = _added(by_ug, ug, outer), _added(by_gg, gg, outer)
        p, q, r, s = _matrices(tile, step)
        first, second = fused(first, p, second * q), fused(first, r, second * s)
    for weight, matrices in enumerate((by_u, by_g, by_break, by_uu, by_ug, by_gg)):
        for entry in range(4):
            sums[weight, entry // 2, entry % 2] += total(matrices[entry])


@part
def _final_filter(tile: Floats, offset: int, vectors: Floats) -> None:
    lane, step = offset // _STEPS, offset % _STEPS
    first, second = tile[_FORWARD, step, lane], tile[_FORWARD + 1, step, lane]
    first, second = (
        first * tile[_MATRIX, step, lane] + second * tile[_MATRIX + 2, step, lane],
        first * tile[_MATRIX + 1, step, lane] + second * tile[_MATRIX + 3, step, lane],
    )
    vectors[1, 0], vectors[1, 1] = first / (first + second), second / (first + second)


@part
def _finish(sums: Floats, terms: Floats, scale: float, adjoint: Floats) -> float:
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
            adjoint[_BREAK, i, j] = sums[_BROKEN, i, j]
            everything += arrival + silent + sums[_BROKEN, i, j]
    return everything
