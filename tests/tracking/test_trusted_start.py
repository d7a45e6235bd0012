import numpy as np
import pytest
from examples import chain

from streamfit import Tracker, simulate
from streamfit.formats.models import read_model

SCHEME = """
[states]
O = "1"
C1 = "0"
C2 = "0"
[rates]
"O -> C1" = 1000
"C1 -> O" = 5000
"C1 -> C2" = 3000
"C2 -> C1" = 200
"""


@pytest.fixture
def scheme(tmp_path):
    (path := tmp_path / "scheme.toml").write_text(SCHEME)
    return read_model(path)


def test_a_right_start_is_kept_through_a_restart_and_a_real_change_is_announced(scheme):
    tracker = Tracker(init=scheme, dead_time="30us")
    updates = tracker.update(simulate(scheme, 250, 1))
    assert updates[0].model.generator == pytest.approx(scheme.generator)
    assert updates[0].standard_errors["generator"][0][1] is None
    tracker = Tracker.restore(tracker.snapshot())
    updates += tracker.update(simulate(scheme, 8000, 2))
    jumps = scheme.generator > 0
    ratios = np.array([update.model.generator[jumps] for update in updates]) / scheme.generator[jumps]
    assert abs(np.log(ratios)).max() < np.log(2)
    assert updates[-1].standard_errors["generator"][0][1] > 0
    assert tracker.changes == 0
    tracker.update(simulate(chain([[0, 2500, 0], [5000, 0, 3000], [0, 200, 0]], "100"), 3000, 3))
    assert tracker.changes == 1


def test_a_wrong_start_is_left_behind_and_is_no_change(scheme):
    truth = chain([[0, 100, 0], [2000, 0, 1000], [0, 10, 0]], "100")
    tracker = Tracker(init=scheme, dead_time="30us")
    tracker.update(simulate(truth, 8000, 4))
    assert tracker.latest.model.generator == pytest.approx(truth.generator, rel=0.15)
    assert tracker.changes == 0
