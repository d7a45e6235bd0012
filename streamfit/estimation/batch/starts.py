"""Starting points for EM, drawn from the data."""

from collections.abc import Iterator, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from streamfit.events.operations import informative
from streamfit.events.record import Events
from streamfit.model.family import Family
from streamfit.support.arrays import Floats

# Runs of this many events are taken to share a phase; each length gives another view of the record.
_RUN_LENGTHS = (8, 1, 64, 3, 512)
# A jump that a start does not call for still gets this share of its state's rate, so EM can find it.
_FAINT = 0.003


class _Paces(NamedTuple):
    """What the starts need of a record."""

    overall: float  # events a second
    by_class: list[tuple[Floats, Floats]]  # each observed gap's length, and the events that it holds


def starting_points(
    family: Family, events: Events, random: np.random.Generator, first: int = 0
) -> Iterator[Floats]:
    """An endless series of starts: plain ones first, then ever more varied ones."""
    shares, paces = _jump_shares(family, events), _paces(family, events)
    lengths = [length for length in _RUN_LENGTHS if length == 1 or length * 10 <= len(events.gaps)]
    can_chain = not family.kind.modulated and max(family.phases) > 1
    for attempt in count(first):
        length = lengths[attempt % len(lengths)]
        varied = attempt >= len(lengths)
        if can_chain and attempt % 3 == 2:
            stack = _erlang_branches(family, paces, length, shares, random)
        else:
            speeds = _speeds(paces, length, family.phases, random if varied else None)
            stack = _regimes(family, np.concatenate(speeds)[family.position], length, shares)
        yield family.gather(stack) * np.exp(random.normal(0, 0.7 if varied else 0.1, family.size))


def lift_vanishing_rates(family: Family, rates: Floats, exposure: Floats) -> Floats:
    """A weak prior: lift each rate to half an expected jump, so that later data can still move it."""
    if (rates * exposure).min() >= 0.5:
        return rates
    outflow = np.broadcast_to(family.spread(rates).sum(axis=(0, 2))[:, None], family.allowed.shape)
    return np.maximum(rates, np.minimum(0.5 / np.maximum(exposure, 1e-300), 0.02 * family.gather(outflow)))


def _paces(family: Family, events: Events) -> _Paces:
    observed, marks = informative(events), events.marks
    if events.form == "counts" and marks is not None:
        happened = marks[1:][observed].astype(np.float64)
    elif events.form == "samples" and marks is not None:
        happened = (marks[1:] != marks[:-1])[observed].astype(np.float64)
    else:
        happened = np.ones(len(events))
    gaps = events.gaps[observed]
    overall = max(happened.sum(), 1.0) / (gaps.sum() or np.nansum(events.gaps))
    if marks is None or not family.labels:
        return _Paces(overall, [(gaps, happened)])
    members = marks[:-1][observed] == np.arange(len(family.labels))[:, None]
    return _Paces(overall, [(gaps[mine], happened[mine]) for mine in members])


def _speeds(
    paces: _Paces, length: int, levels: Sequence[int], random: np.random.Generator | None
) -> list[Floats]:
    """For each class, its runs' event rates at `levels` even or random quantiles, fastest first."""
    overall, result = paces.overall, []
    for (times, numbers), wanted in zip(paces.by_class, levels, strict=True):
        if len(times) <= (wanted - 1) * length:
            result.append(overall * np.geomspace(2, 0.5, wanted))
            continue
        if length > 1:
            edges = np.arange(0, len(times), length)
            times, numbers = np.add.reduceat(times, edges), np.add.reduceat(numbers, edges)
        order = (times / (numbers + 0.1)).argsort()
        if random is None:
            cuts = [level / wanted for level in range(wanted)]
        else:
            cuts = sorted([0.0, *random.beta(0.6, 0.6, wanted - 1).tolist()])
        firsts = np.array([int(cut * (len(order) - wanted)) + level for level, cut in enumerate(cuts)])
        totals = np.add.reduceat(times[order], firsts)
        # Half an event at the overall rate keeps empty and instantaneous runs finite.
        totals += min(0.5 / overall, sum(totals.tolist()) / len(times) / 2 + 1e-9 / overall)
        result.append((np.add.reduceat(numbers[order], firsts) + 0.5) / totals)
    return result


def _jump_shares(family: Family, events: Events) -> Floats:
    """For each entry of the stack, how often its kind of visible jump occurs; zero for silent entries."""
    weights = np.zeros(family.allowed.shape)
    if events.marks is None or events.form == "counts":
        weights[1:] = 1.0
    elif family.labels:
        size = len(family.labels) + 1
        marks = np.minimum(events.marks, size - 1)
        pairs = np.bincount((marks[:-1] * size + marks[1:])[events.observed], minlength=size * size)
        table = (pairs.reshape(size, size) + 0.5) * (1 - np.eye(size))
        weights[0] = table[family.classes[:, None], family.classes]
    else:
        sizes = np.bincount(np.minimum(events.marks, len(weights)), minlength=len(weights))
        weights[1:] = sizes[1 : len(weights), None, None] + 0.5
    return np.asarray(weights * family.allowed)


def _rows_summing_to(stack: Floats, totals: Floats) -> Floats:
    return np.asarray(stack / np.maximum(stack.sum(axis=(0, 2)), 1e-300)[:, None] * totals[:, None])


def _regimes(family: Family, speeds: Floats, length: int, shares: Floats) -> Floats:
    """Phases that each give events at one rate, and last a few runs."""
    leaving = 1 / (3 * length)
    visible = shares * np.where(family.phase[:, None] == family.phase, 1.0, leaving)
    silent = family.allowed & (shares == 0)
    # A state with no visible way out is left silently, at its whole speed.
    switching = np.where(shares.any(axis=(0, 2)), leaving, 1.0) * speeds
    return _rows_summing_to(visible, speeds) + _rows_summing_to(silent.astype(np.float64), switching)


def _erlang_branches(
    family: Family, paces: _Paces, length: int, shares: Floats, random: np.random.Generator
) -> Floats:
    """Each class as a few chains of equal stages, entered at the head and left from the tail."""
    heads = [np.append(True, random.random(phases - 1) < 0.6) for phases in family.phases]
    if all(head.all() for head in heads):
        longest = max(heads, key=len)
        longest[random.integers(1, len(longest))] = False
    branches = [np.cumsum(head) - 1 for head in heads]
    levels = _speeds(paces, length, [int(head.sum()) for head in heads], random)
    position = family.position
    speeds = np.concatenate(
        [(level * np.bincount(branch))[branch] for level, branch in zip(levels, branches, strict=True)]
    )[position]
    head, branch = np.concatenate(heads)[position], np.concatenate(branches)[position]
    tail = np.concatenate([np.append(first[1:], True) for first in heads])[position]
    onward = (position[:, None] + 1 == position) & ~tail[:, None]
    visible = shares * np.outer(tail, head) * np.where(branch[:, None] == branch, 1.0, 1 / (2 * length))
    stack = _rows_summing_to(visible, speeds)
    stack[0] += onward * speeds[:, None]
    return stack + _rows_summing_to(family.allowed.astype(np.float64), _FAINT * speeds)
