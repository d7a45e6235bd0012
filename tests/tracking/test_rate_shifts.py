import numpy as np
import pytest
from examples import BURSTY, mmpp
from streams import times_of

from streamfit import Events, Tracker, simulate


def gaps_of(source, rate, count, seed):
    if source == "poisson":
        return np.random.default_rng(seed).exponential(1 / rate, count)
    return simulate(BURSTY, count + 1, seed).gaps * (200 / 11) / rate


@pytest.mark.parametrize("source", ["poisson", "bursty"])
@pytest.mark.parametrize(("before", "after"), [(100, 1), (1000, 0.1), (50_000, 500), (5000, 5), (0.1, 1e-3)])
def test_a_collapse_is_followed_within_a_hundred_events(source, before, after):
    ratios = []
    for seed in range(6):
        tracker, count = Tracker(), 5000 + 43 * seed
        times = np.append(
            gaps_of(source, before, count, seed), gaps_of(source, after, 1000, seed + 9)
        ).cumsum()
        tracker.update(times[:count])
        changes = tracker.changes
        for first, last in ((0, 100), (100, 300), (300, 1000)):
            tracker.update(times[count + first : count + last])
            # A hundred bursty events are themselves a poor sample of their source.
            seen = np.count_nonzero(times[count:] <= tracker.latest.time)
            truth = after if source == "poisson" else seen / (tracker.latest.time - times[count - 1])
            assert seen > 50
            ratios.append(tracker.latest.summary["rate"] / truth)
        assert tracker.changes > changes
    assert 0.5 < min(ratios) < max(ratios) < 2


def test_a_surge_and_the_fall_back_are_both_followed():
    rates = (10, 2000, 10)
    gaps = np.concatenate([gaps_of("poisson", rate, 3000, seed) for seed, rate in enumerate(rates)])
    updates = Tracker().update(Events.from_gaps(gaps))
    for start, rate in ((3000, 2000), (6000, 10)):
        following = [update for update in updates if start + 70 < update.events < start + 3000]
        assert following[0].events < start + 150
        assert all(0.5 < update.summary["rate"] / rate < 2 for update in following)


def test_a_stream_that_switches_by_nature_is_learned_as_one():
    times = times_of(mmpp(2, 0.02, 1000, 10), 60_000)
    last = Tracker().update(times)[-1]
    assert sorted(np.diag(last.model.matrices["D1"])) == pytest.approx([10, 1000], rel=0.1)
    assert last.fit["memory_events"] > 5000
