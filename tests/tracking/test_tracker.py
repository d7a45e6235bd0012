import json

import numpy as np
import pytest
from examples import BURSTY, CHANNEL, MILD, random_model, separated
from oracle import forward_backward
from streams import core, mmpp_rates, times_of, track

from streamfit import InputError, Model, Tracker, TrackerSettings, Update, fit, simulate
from streamfit.events.operations import between
from streamfit.events.stamps import Stamps
from streamfit.tracking.core import TrackerCore


def documents(updates):
    return [update.to_document() for update in updates]


@pytest.mark.parametrize("slowness", [1, 10])
@pytest.mark.parametrize("settings", [{}, {"max_gap": 0.8}, {"max_gap": "off", "block_seconds": 0.3}])
def test_the_shortcut_for_clean_arrivals_changes_nothing(settings, slowness):
    times = np.round(times_of(BURSTY, 12_000 // slowness + 1000) * slowness, 5)
    times[1010:] += 1e5
    times[1760:] -= 3600
    stamps, short, long = Stamps.from_arrays(times), core(**settings), core(**settings)
    # Any array of breaks, even one with none set, sends events the long way.
    found, expected = short.feed(stamps), long.feed(stamps.broken_at([]))
    assert [(u.events, u.time, u.reason) for u in found] == [(u.events, u.time, u.reason) for u in expected]
    assert documents(found[::9] + short.flush()) == documents(expected[::9] + long.flush())
    assert short.interventions == long.interventions


def test_the_first_model_comes_after_a_hundred_gaps_and_converges():
    _, updates = track(times_of(BURSTY, 60_001))
    assert (updates[0].reason, updates[0].events, updates[-1].events) == ("bootstrap", 100, 60_000)
    assert mmpp_rates(updates[-1].model) == pytest.approx([10, 1, 100, 10], rel=0.1)
    assert {update.reason for update in updates} == {"bootstrap", "step", "refit"}


def test_a_block_s_last_event_publishes_it():
    assert Tracker().update(times_of(MILD, 501))[-1].events == 500


def test_a_slow_stream_publishes_on_event_time():
    updates = Tracker().update(times_of(BURSTY, 400) * 100)
    assert len(updates) > 50
    assert np.diff([update.events for update in updates]).max() < 50


def test_each_block_is_scored_before_it_is_learned():
    events = simulate(MILD, 751)
    *_, before, after = Tracker(block_seconds="off").update(events)
    expected = forward_backward(before.model, between(events, 500), np.array(before.state_probabilities))[0]
    assert after.fit["loglik"] - before.fit["loglik"] == pytest.approx(expected, abs=1e-4)
    assert after.fit["scored_events"] == 650


def test_the_tracker_ends_near_the_batch_fit_of_a_scheme():
    events = simulate(CHANNEL, 50_000, seed=3)
    tracker = Tracker(init=Model.bivariate(CHANNEL.generator * [[3], [0.4], [2]], CHANNEL.states))
    final = tracker.update(events)[-1]
    assert final.model.generator == pytest.approx(fit(events, init=CHANNEL).model.generator, rel=0.02)
    assert sum(final.state_probabilities) == pytest.approx(1)


@pytest.mark.parametrize("times", [[], [1], [1, 2], [5] * 400])
def test_a_stream_without_enough_waits(times):
    assert track(times)[1] == []


def test_a_forbidden_jump_is_a_counted_break():
    ring = Model.bivariate([[-1, 1, 0], [0, -1, 1], [1, 0, -1]], "abc")
    states = np.resize(list("abc"), 900)
    states[[50, 500]] = states[[48, 498]]
    tracker, updates = track(np.random.default_rng(0).exponential(1, 900).cumsum(), states, init=ring)
    assert tracker.interventions["forbidden_jump"] == 2
    assert updates[-1].model.generator == pytest.approx(ring.generator, rel=0.3)


def test_a_label_first_seen_midstream_is_learned():
    random = np.random.default_rng(0)
    states = np.append(np.resize(list("ab"), 1000), np.resize(list("abc"), 1000))
    _, updates = track(random.exponential(1, 2000).cumsum(), states, phases=1)
    assert (updates[0].model.labels, updates[-1].model.labels) == (("a", "b"), ("a", "b", "c"))


def test_an_update_survives_json():
    document = track(times_of(BURSTY, 500))[1][-1].to_document()
    assert Update.from_document(json.loads(json.dumps(document, allow_nan=False))).to_document() == document


def test_new_model_settings_bootstrap_again_from_the_window():
    times = times_of(BURSTY, 3001)
    tracker = Tracker()
    tracker.update(times[:2001])
    assert (
        "settings changed"
        in TrackerCore.restore(tracker.snapshot(), TrackerSettings(phases=3)).take_notices()[0]
    )
    restored = Tracker.restore(tracker.snapshot(), TrackerSettings(phases=3))
    first = restored.update(times[2001:])[0]
    assert (first.reason, len(first.model.generator)) == ("bootstrap", 3)
    assert first.fit["memory_events"] > 2000


@pytest.mark.parametrize(
    "fields", [{"phases": 0}, {"kind": "x"}, {"window": 3}, {"max_gap": "soon"}, {"gain": -1}]
)
def test_bad_settings_are_named(fields):
    with pytest.raises(InputError, match=next(iter(fields))):
        Tracker(**fields)


@pytest.mark.parametrize(("phases", "own"), [(3, 2), (2, 3), ("auto", 2)])
def test_phases_that_a_starting_model_overrules_get_a_warning(phases, own):
    with pytest.warns(UserWarning, match=f"has the phases {own}, not {phases}") as warned:
        Tracker(phases=phases, init=random_model("mmpp", own, 0))
    assert len(warned) == 1


@pytest.mark.filterwarnings("error")
def test_a_starting_model_alone_or_with_its_own_phases_gets_none():
    init = random_model("mmpp", 3, 0)
    assert Tracker(init=init).settings.init == Tracker(init=init, phases=3).settings.init == init


@pytest.mark.parametrize(("most", "reason"), [(2, "bootstrap"), (3, "step")])
def test_a_lowered_max_phases_holds_after_a_restore(most, reason):
    times, tracker = times_of(separated(3), 8000), Tracker(phases="auto")
    assert len(tracker.update(times[:7001])[-1].model.generator) == 3
    restored = Tracker.restore(tracker.snapshot(), TrackerSettings(phases="auto", max_phases=most))
    first = restored.update(times[7001:])[0]
    assert (len(first.model.generator), first.reason) == (most, reason)
