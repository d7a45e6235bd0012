"""Starting points for EM, drawn from the data."""

from collections.abc import Iterator, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from streamfit.estimation.batch.levels import likely_levels
from streamfit.events.operations import informative
from streamfit.events.record import Events
from streamfit.model.family import Family
from streamfit.support.arrays import Floats

# A start assumes that windows of this many events share a phase. Each length suits another time scale.
_WINDOW_LENGTHS = (8, 1, 64, 3, 512)
# A jump that a start does not call for still gets this share of its state's rate, so EM can find it.
_START_BACKGROUND_SHARE = 0.003
# A window length is used only if the record holds this many such windows, to take quantiles of.
_FEWEST_WINDOWS = 10
# One start in this many has Erlang branches, which suit gaps more regular than a Poisson stream's.
_ERLANG_START_EVERY = 3
# The standard deviation of the noise in each log-rate. The first starts only need their symmetry broken;
# later ones must differ from them.
_FIRST_NOISE, _LATER_NOISE = 0.1, 0.7
# Both shapes of the beta distribution of random quantiles. Below 1 it favours the extremes: rare phases.
_QUANTILE_SHAPE = 0.6
# With too few windows for quantiles, phases start between these multiples of the overall event rate.
_FALLBACK_MULTIPLES = (2, 0.5)
# Added to counts of events and jumps, so that none gives a rate of zero (Jeffreys's prior).
_PSEUDOCOUNT = 0.5
# Added to a window's events when ranking windows, so that empty ones are ranked by their length.
_RANKING_PSEUDOCOUNT = 0.1
# A phase, or an Erlang branch, starts out lasting about this many windows, so that most lie within one.
_WINDOWS_PER_PHASE, _WINDOWS_PER_BRANCH = 3, 2
# The chance that a phase begins a new Erlang branch, which keeps most branches to one or two stages.
_NEW_BRANCH_PROBABILITY = 0.6
# A vanishing rate is lifted to this many expected jumps: too few to contradict a record that shows none.
_LIFTED_JUMPS = 0.5
# It is never lifted above this share of its state's outflow, which matters for states seldom visited.
_MOST_LIFTED_SHARE = 0.02


class _Activity(NamedTuple):
    """A record's time and events, from which the starts take their event rates."""

    overall_rate: float  # events a second
    by_class: list[tuple[Floats, Floats]]  # each observed gap's length, and the events that it holds


def starting_points(
    family: Family, events: Events, random: np.random.Generator, first: int = 0
) -> Iterator[Floats]:
    """An endless series of starts, from number `first`: one for each window length, and then random ones."""
    frequencies, activity = _jump_frequencies(family, events), _activity_of(family, events)
    lengths = [
        length for length in _WINDOW_LENGTHS if length == 1 or length * _FEWEST_WINDOWS <= len(events.gaps)
    ]
    for number, levels in enumerate(likely_levels(events, len(family.classes))):
        # A phase starts out lasting a few intervals at the levels that many show, and else less than one.
        stay = _WINDOWS_PER_PHASE ** (1 - 2 * number) * np.nanmean(events.gaps)
        yield family.gather(
            _modulated_start(family, levels, levels * stay / _WINDOWS_PER_PHASE + 1, frequencies)
        )
    allows_branches = not family.kind.modulated and max(family.phases) > 1
    for attempt in count(first):
        length = lengths[attempt % len(lengths)]
        varied = attempt >= len(lengths)
        if allows_branches and attempt % _ERLANG_START_EVERY == _ERLANG_START_EVERY - 1:
            stack = _erlang_branches(family, activity, length, frequencies, random)
        else:
            event_rates = _quantile_rates(activity, length, family.phases, random if varied else None)
            stack = _modulated_start(
                family, np.concatenate(event_rates)[family.position], length, frequencies
            )
        yield family.gather(stack) * np.exp(
            random.normal(0, _LATER_NOISE if varied else _FIRST_NOISE, family.size)
        )


def moved_to_levels(family: Family, rates: Floats, events: Events) -> list[Floats]:
    """For large counts, these rates with the phases' event rates at each of `likely_levels`."""
    moved = []
    for levels in likely_levels(events, len(family.classes)) if family.solution is None else []:
        stack = family.spread(rates)
        own = stack[1].sum(axis=1)
        stack[1] *= (levels[own.argsort().argsort()] / np.maximum(own, 1e-300))[:, None]
        moved.append(family.gather(stack))
    return moved


def lift_vanishing_rates(family: Family, rates: Floats, exposure: Floats) -> Floats:
    """A weak prior: lift each rate to half an expected jump, so that later data can still move it."""
    if (rates * exposure).min() >= _LIFTED_JUMPS:
        return rates
    most = _MOST_LIFTED_SHARE * state_outflow(family, rates)
    return np.maximum(rates, np.minimum(_LIFTED_JUMPS / np.maximum(exposure, 1e-300), most))


def state_outflow(family: Family, rates: Floats) -> Floats:
    """For each rate, the sum of all rates out of its state."""
    outflow = family.spread(rates).sum(axis=(0, 2))
    return family.gather(np.broadcast_to(outflow[:, None], family.allowed.shape))


def _activity_of(family: Family, events: Events) -> _Activity:
    observed, marks = informative(events), events.marks
    if events.form == "counts" and marks is not None:
        event_counts = marks[1:][observed].astype(np.float64)
    elif events.form == "samples" and marks is not None:
        event_counts = (marks[1:] != marks[:-1])[observed].astype(np.float64)
    else:
        event_counts = np.ones(len(events))
    gaps = events.gaps[observed]
    overall_rate = max(event_counts.sum(), 1.0) / (gaps.sum() or np.nansum(events.gaps))
    if marks is None or not family.labels:
        return _Activity(overall_rate, [(gaps, event_counts)])
    members = marks[:-1][observed] == np.arange(len(family.labels))[:, None]
    return _Activity(overall_rate, [(gaps[in_class], event_counts[in_class]) for in_class in members])


def _quantile_rates(
    activity: _Activity, length: int, levels: Sequence[int], random: np.random.Generator | None
) -> list[Floats]:
    """For each class, `levels` event rates, fastest first.

    Windows of `length` gaps are ranked by event rate and cut into groups, at even quantiles or else at random
    ones. Each group gives one rate.
    """
    overall_rate, result = activity.overall_rate, []
    for (times, numbers), wanted in zip(activity.by_class, levels, strict=True):
        if len(times) <= (wanted - 1) * length:
            result.append(overall_rate * np.geomspace(*_FALLBACK_MULTIPLES, wanted))
            continue
        if length > 1:
            edges = np.arange(0, len(times), length)
            times, numbers = np.add.reduceat(times, edges), np.add.reduceat(numbers, edges)
        order = (times / (numbers + _RANKING_PSEUDOCOUNT)).argsort()
        if random is None:
            cuts = [level / wanted for level in range(wanted)]
        else:
            cuts = sorted([0.0, *random.beta(_QUANTILE_SHAPE, _QUANTILE_SHAPE, wanted - 1).tolist()])
        firsts = np.array([int(cut * (len(order) - wanted)) + level for level, cut in enumerate(cuts)])
        totals = np.add.reduceat(times[order], firsts)
        # Half an event at the overall rate keeps empty and instantaneous windows finite.
        totals += min(
            _PSEUDOCOUNT / overall_rate, sum(totals.tolist()) / len(times) / 2 + 1e-9 / overall_rate
        )
        result.append((np.add.reduceat(numbers[order], firsts) + _PSEUDOCOUNT) / totals)
    return result


def _jump_frequencies(family: Family, events: Events) -> Floats:
    """For each entry of the stack, how often its kind of visible jump occurs; zero for silent entries."""
    weights = np.zeros(family.allowed.shape)
    if events.marks is None or events.form == "counts":
        weights[1:] = 1.0
    elif family.labels:
        size = len(family.labels) + 1
        marks = np.minimum(events.marks, size - 1)
        pairs = np.bincount((marks[:-1] * size + marks[1:])[events.observed], minlength=size * size)
        table = (pairs.reshape(size, size) + _PSEUDOCOUNT) * (1 - np.eye(size))
        weights[0] = table[family.classes[:, None], family.classes]
    else:
        sizes = np.bincount(np.minimum(events.marks, len(weights)), minlength=len(weights))
        weights[1:] = sizes[1 : len(weights), None, None] + _PSEUDOCOUNT
    return np.asarray(weights * family.allowed)


def _rows_summing_to(stack: Floats, totals: Floats) -> Floats:
    return np.asarray(stack / np.maximum(stack.sum(axis=(0, 2)), 1e-300)[:, None] * totals[:, None])


def _modulated_start(
    family: Family, event_rates: Floats, length: int | Floats, frequencies: Floats
) -> Floats:
    """Each phase gives events at one of these rates, and lasts a few windows of `length` events."""
    leaving = np.broadcast_to(1 / (_WINDOWS_PER_PHASE * length), len(event_rates))
    visible = frequencies * np.where(family.phase[:, None] == family.phase, 1.0, leaving[:, None])
    silent = family.allowed & (frequencies == 0)
    # A state with no visible way out is left by silent jumps, at the event rate that it was given.
    switching = np.where(frequencies.any(axis=(0, 2)), leaving, 1.0) * event_rates
    return _rows_summing_to(visible, event_rates) + _rows_summing_to(silent.astype(np.float64), switching)


def _erlang_branches(
    family: Family, activity: _Activity, length: int, frequencies: Floats, random: np.random.Generator
) -> Floats:
    """A start with a few chains of equal stages in each class, entered at the head and left at the tail."""
    heads = [np.append(True, random.random(phases - 1) < _NEW_BRANCH_PROBABILITY) for phases in family.phases]
    if all(head.all() for head in heads):
        longest = max(heads, key=len)
        longest[random.integers(1, len(longest))] = False
    branches = [np.cumsum(head) - 1 for head in heads]
    levels = _quantile_rates(activity, length, [int(head.sum()) for head in heads], random)
    position = family.position
    event_rates = np.concatenate(
        [(level * np.bincount(branch))[branch] for level, branch in zip(levels, branches, strict=True)]
    )[position]
    head, branch = np.concatenate(heads)[position], np.concatenate(branches)[position]
    tail = np.concatenate([np.append(first[1:], True) for first in heads])[position]
    onward = (position[:, None] + 1 == position) & ~tail[:, None]
    visible = (
        frequencies
        * np.outer(tail, head)
        * np.where(branch[:, None] == branch, 1.0, 1 / (_WINDOWS_PER_BRANCH * length))
    )
    stack = _rows_summing_to(visible, event_rates)
    stack[0] += onward * event_rates[:, None]
    return stack + _rows_summing_to(family.allowed.astype(np.float64), _START_BACKGROUND_SHARE * event_rates)
