"""Snapshots that each release took mid-stream, each beside what that release gave when it went on.

Never remake one: a later version gets a folder of its own.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from streamfit import Tracker

SAMPLES = Path(__file__).parents[2] / "samples"
NAMES = sorted(f"{path.parent.name}/{path.stem}" for path in SAMPLES.glob("trackers-*/*.bin"))


def state_of(tracker):
    counts = ("received", "interventions", "rejected", "changes", "refits")
    latest = tracker.latest and tracker.latest.to_document()
    return {name: getattr(tracker, name) for name in counts} | {"latest": latest}


def assert_holds(found, expected, where="tracker"):
    """Later releases may add keys, and other processors may round the last digits differently."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_holds(found[key], value, f"{where}.{key}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for index, value in enumerate(expected):
            assert_holds(found[index], value, f"{where}[{index}]")
    else:
        assert found == (pytest.approx(expected, rel=1e-4) if isinstance(expected, float) else expected), (
            where
        )


@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_it_opens_whole_and_goes_on_as_the_release_did(name, saved_again):
    released = json.loads((SAMPLES / f"{name}.json").read_text())
    tracker = Tracker.restore((SAMPLES / f"{name}.bin").read_bytes())
    if name in ("trackers-2/counts", "trackers-2/totals"):
        # The release corrected this for clustered event times, which counts do not have.
        for outlook in (released[when]["latest"]["outlook"] for when in ("held", "final")):
            outlook["rate"] = pytest.approx(outlook["rate"], rel=0.01)
    if saved_again:
        tracker = Tracker.restore(tracker.snapshot())
    assert_holds(state_of(tracker), released["held"])
    times = np.array(released["next_times"], "m8[ns]")
    updates = tracker.update(times, released["next_marks"], work=released.get("next_work"))
    updates += tracker.flush()
    found, expected = [[each.events, each.time, each.reason] for each in updates], released["updates"]
    if name == "trackers-1/disorder":
        # The watermark holds back other events than the release did, which moves previews and nothing else.
        found, expected = ([row for row in rows if row[0] % 250 == 0] for rows in (found, expected))
    assert found == expected
    if name.startswith("trackers-1") and (capacity := released["final"]["latest"]["summary"].get("capacity")):
        # The advice is now corrected by the arrivals, and the release's figure stands beside it.
        released["final"]["latest"]["summary"]["capacity"] = {"model_service_rate": capacity["service_rate"]}
    if tracker.settings.service_time and name.startswith(("trackers-1", "trackers-2")):
        # Another method now plans the pool. It goes on with the release's record, at about the same size.
        found, expected = (
            tracker.latest.summary["capacity"],
            released["final"]["latest"]["summary"].pop("capacity"),
        )
        assert found["observed_events"] > released["held"]["latest"]["summary"]["capacity"]["observed_events"]
        assert found["model_servers"] == expected["model_servers"]
        assert found["servers"] == pytest.approx(expected["servers"], rel=0.5)
    assert_holds(state_of(tracker), released["final"])
