"""What a release stored must open in every later one. Never remake a sample: add one for a new version."""

import base64
import json
import shutil
from pathlib import Path

import pytest
from examples import BURSTY, CHANNEL, MILD

from streamfit import Model, Tracker, Update, simulate
from streamfit.model.records import stamps_of
from streamfit.service.kafka.state import PartitionState
from streamfit.service.store import Store

SAMPLES = Path(__file__).parent / "samples"


def sample(name):
    return json.loads((SAMPLES / name).read_text())


def check_goes_on(snapshot, truth):
    tracker = Tracker.restore(snapshot)
    assert (tracker.received, tracker.latest.model.kind) == (320, truth.kind)
    # The same seed continues the record that the sample began.
    assert tracker.feed(stamps_of(simulate(truth, 1001))[320:])[-1].events == 1000
    assert tracker.rejected == {}


def test_documents_1():
    assert Model.from_document(sample("model-1.json")) == CHANNEL
    assert Update.from_document(sample("update-1.json")).to_document() == sample("update-1.json")


def test_tracker_1():
    snapshot = (SAMPLES / "tracker-1.bin").read_bytes()
    expected = Model.from_document(sample("update-1.json")).generator
    assert Tracker.restore(snapshot).latest.model.generator == pytest.approx(expected)
    check_goes_on(snapshot, BURSTY)


def test_store_1(tmp_path):
    snapshots = dict(Store(shutil.copytree(SAMPLES / "store-1", tmp_path / "state")).snapshots())
    for name, truth in (("arrivals", BURSTY), ("states", CHANNEL), ("plain", MILD)):
        check_goes_on(snapshots[name], truth)


def test_state_topic_1():
    state = PartitionState("streamfit", "streamfit.events")
    for key, value in sample("state-topic-1.json"):
        state.read(key.encode(), base64.b64decode(value))
    assert state.offset == 320
    check_goes_on(state.take_snapshots()["arrivals"], BURSTY)
