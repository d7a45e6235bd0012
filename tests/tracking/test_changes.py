"""Changes are judged against how the stream's own scores vary."""

import numpy as np
import pytest
from examples import BURSTY
from scenes import THREE_PHASES, changes_in, evaluate, steady_model

from streamfit import Events, Tracker, simulate
from streamfit.model.family import Family
from streamfit.tracking.changes.block_scores import block_scores


def doubled(model, before, seed):
    return np.append(simulate(model, before + 1, seed).gaps, simulate(model, 15_001, seed + 100).gaps / 2)


@pytest.mark.parametrize("model", [THREE_PHASES, *map(steady_model, range(1, 5))])
def test_a_model_with_too_few_phases_makes_no_changes_of_a_steady_stream(model):
    assert len(changes_in(simulate(model, 100_001, 0))) <= 1


def test_a_real_change_is_still_announced_under_such_a_model():
    found = [changes_in(Events(doubled(THREE_PHASES, 25_000, seed))) for seed in range(5)]
    assert all(events > 25_000 for changes in found for events in changes)
    assert sum(map(bool, found)) >= 4


@pytest.mark.parametrize("settings", [{}, {"block_events": 2000}, {"window": 2000}, {"phases": 3}])
def test_a_young_stream_s_change_is_announced(settings):
    assert 16_000 < changes_in(Events(doubled(BURSTY, 16_000, 0)), **settings)[0] <= 20_000


def test_suspects_outlast_a_restart():
    gaps, tracker, found = doubled(THREE_PHASES, 25_000, 0), Tracker(block_seconds="off"), []
    for part in np.array_split(gaps, 37):
        found += [update.events for update in tracker.update(Events(part)) if update.reason == "change"]
        tracker = Tracker.restore(tracker.snapshot())
    assert found == changes_in(Events(gaps)) != []


@pytest.mark.parametrize("model", [BURSTY, THREE_PHASES])
def test_block_scores_equal_those_of_each_block_in_turn(model):
    events, family, start, expected = simulate(model, 1031, 0), Family(model), None, []
    rates = family.rates_of(model)
    for gaps in np.split(events.gaps[30:], 10):
        at = evaluate(model, Events(gaps), start)
        start = at.filter
        expected.append(at.jumps - rates * at.exposure)
    assert block_scores(family, events, rates, 100) == pytest.approx(np.array(expected))
