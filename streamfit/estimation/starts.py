"""Starting points for EM, drawn from the data."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from streamfit.model.arrays import Floats
from streamfit.model.events import UNSEEN, Events
from streamfit.model.family import Family

# Runs of this many events are taken to share a phase; each length gives another view of the record.
_RUN_LENGTHS = (8, 1, 64, 3, 512)
# A jump that a start does not call for still gets this share of its state's rate, so EM can find it.
_FAINT = 0.003


def starting_points(
    family: Family, events: Events, random: np.random.Generator, first: int = 0
) -> Iterator[Floats]:
    """An endless series of starts: plain ones first, then ever more varied ones."""
    shares = _jump_shares(family, events)
    lengths = [length for length in _RUN_LENGTHS if length == 1 or length * 10 <= len(events.gaps)]
    can_chain = family.kind not in ("mmpp", "mmmp") and max(family.phases) > 1
    for attempt in count(first):
        length = lengths[attempt % len(lengths)]
        varied = attempt >= len(lengths)
        if can_chain and attempt % 3 == 2:
            stack = _erlang_branches(family, events, length, shares, random)
        else:
            speeds = _speeds(family, events, length, list(family.phases), random if varied else None)
            stack = _regimes(family, np.concatenate(speeds)[_position(family)], length, shares)
        yield family.gather(stack) * np.exp(random.normal(0, 0.7 if varied else 0.1, family.size))


def revive(family: Family, rates: Floats, exposure: Floats) -> Floats:
    """A weak prior: lift each rate to half an expected jump, so that later data can still move it."""
    outflow = family.gather(
        np.broadcast_to(family.spread(rates).sum(axis=(0, 2))[:, None], family.allowed.shape)
    )
    return np.maximum(rates, np.minimum(0.5 / np.maximum(exposure, 1e-300), 0.02 * outflow))


def _position(family: Family) -> np.ndarray:
    """Each row's place when the rows are listed class by class."""
    return np.asarray(np.cumsum([0, *family.phases])[family.classes] + family.phase)


def _speeds(
    family: Family, events: Events, length: int, levels: list[int], random: np.random.Generator | None
) -> list[Floats]:
    """For each class, its runs' event rates at `levels` even or random quantiles, fastest first."""
    observed = events.observed
    if events.form == "counts" and events.marks is not None:
        observed &= events.marks[1:] != UNSEEN
        happened = np.where(observed, events.marks[1:], 0).astype(np.float64)
    elif events.form == "samples" and events.marks is not None:
        happened = (events.marks[1:] != events.marks[:-1]).astype(np.float64)
    else:
        happened = np.ones(len(observed))
    overall = max(happened[observed].sum(), 1.0) / (events.gaps[observed].sum() or np.nansum(events.gaps))
    result = []
    for index, wanted in enumerate(levels):
        mine = (
            observed & (events.marks[:-1] == index)
            if events.marks is not None and family.labels
            else observed
        )
        edges = np.arange(0, np.count_nonzero(mine), length)
        if len(edges) < wanted:
            result.append(overall * np.geomspace(2, 0.5, wanted))
            continue
        times, numbers = (np.add.reduceat(events.gaps[mine], edges), np.add.reduceat(happened[mine], edges))
        order = np.argsort(times / (numbers + 0.1))
        cuts = (
            np.arange(wanted) / wanted if random is None else np.sort([0, *random.beta(0.6, 0.6, wanted - 1)])
        )
        firsts = (cuts * (len(order) - wanted)).astype(int) + np.arange(wanted)
        # Half an event at the overall rate keeps empty and instantaneous runs finite.
        totals = np.add.reduceat(times[order], firsts) + min(0.5 / overall, times.mean() / 2 + 1e-9 / overall)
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
    family: Family, events: Events, length: int, shares: Floats, random: np.random.Generator
) -> Floats:
    """Each class as a few chains of equal stages, entered at the head and left from the tail."""
    heads = [np.append(True, random.random(phases - 1) < 0.6) for phases in family.phases]
    if all(head.all() for head in heads):
        longest = max(heads, key=len)
        longest[random.integers(1, len(longest))] = False
    branches = [np.cumsum(head) - 1 for head in heads]
    levels = _speeds(family, events, length, [int(head.sum()) for head in heads], random)
    position = _position(family)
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
