"""Several files, and unsorted ones, as a tracker gets them."""

import numpy as np
import pytest

from streamfit import read_events
from streamfit.events.stamps import Stamps
from streamfit.formats.files import read_stamps
from streamfit.formats.merging import spool

RANDOM = np.random.default_rng(2)
TIMES = 1_710_000_000 * 10**9 + RANDOM.integers(1, 2 * 10**8, 3000).cumsum()
STEPPED = np.append(TIMES[:1500], TIMES[1500:] - 3600 * 10**9)


def saved(path, times, header=""):
    np.savetxt(path, times, "%d", header=header, comments="")
    return path


def streamed(path):
    return Stamps.concatenate([stamps for _, stamps in read_stamps(path)])


@pytest.fixture(autouse=True)
def _short_runs(monkeypatch):
    monkeypatch.setattr(spool, "RUN_EVENTS", 700)


@pytest.mark.parametrize("parts", [(TIMES[1000:], TIMES[:1000]), (TIMES[::2], TIMES[:0], TIMES[1::2][::-1])])
def test_files_are_merged_by_time(tmp_path, parts):
    paths = [saved(tmp_path / str(number), part) for number, part in enumerate(parts)]
    assert streamed(paths).times.tolist() == TIMES.tolist()
    assert read_events(paths).gaps.tolist() == (np.diff(TIMES) / 1e9).tolist()


@pytest.mark.parametrize(
    "delays", [-2 * TIMES, RANDOM.normal(0, 1e15, 3000), RANDOM.lognormal(21, 1.5, 3000)]
)
def test_unsorted_lines_are_sorted(tmp_path, delays):
    assert streamed(saved(tmp_path / "a", TIMES[np.argsort(TIMES + delays)])).times.tolist() == TIMES.tolist()


@pytest.mark.parametrize("times", [STEPPED, TIMES - RANDOM.integers(0, 12, 3000) * 10**9])
def test_wire_lines_in_arrival_order_stay_so(tmp_path, times):
    assert streamed(saved(tmp_path / "a", times)).times.tolist() == times.tolist()


def test_a_step_in_a_table_is_a_break(tmp_path):
    stamps = streamed(saved(tmp_path / "a", STEPPED, "time"))
    assert (stamps.times.tolist(), np.flatnonzero(stamps.breaks).tolist()) == (STEPPED.tolist(), [1500])
