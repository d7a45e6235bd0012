import numpy as np
import pytest
from daemons import tracked
from surges import surging

from streamfit.events.stamps import Stamps
from streamfit.formats.wire.writer import encode
from streamfit.service.history.series import MAX_POINTS, History


def history_of(updates):
    history = History()
    for update in updates:
        history = history.after(update)
    return history.describe()


def test_a_long_history_is_bounded_and_agrees_with_the_updates():
    updates = tracked(encode("web", Stamps.from_arrays(surging(60_000))), phases=1, wait_target=0.1)
    history = history_of(updates)
    assert MAX_POINTS / 3 < len(history["forecasts"]) <= MAX_POINTS + 1
    assert np.median([rate for _, rate in history["traffic"]]) == pytest.approx(100, rel=0.02)
    assert [(each["kind"], each["until"]) for each in history["incidents"]] == [("surge", None)]
    assert history["forecasts"][-1][2] == pytest.approx(updates[-1].outlook["quantiles"]["0.9"])
    assert history["advice"][-1][1] == pytest.approx(updates[-1].summary["capacity"]["service_rate"])


def test_one_update_of_counts_is_enough_for_their_traffic():
    counts = np.random.default_rng(0).poisson(120, 200)
    lines = b"".join(b'{"time": %d, "count": %d}\n' % (60 * n, count) for n, count in enumerate(counts))
    traffic = history_of(tracked(lines, phases=1)[-1:])["traffic"]
    assert traffic[-1][0] - traffic[0][0] > 10_000
    assert np.mean([rate for _, rate in traffic]) == pytest.approx(2, rel=0.03)
