"""What a release stored must open in every later one. Never remake a sample: add one for a new version."""

import base64
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from examples import CHANNEL

from streamfit import Model, Tracker, Update, read_model
from streamfit.service.kafka.state import PartitionState
from streamfit.service.state.store import Store

SAMPLES = Path(__file__).parent / "samples"


def sample(name):
    return json.loads((SAMPLES / name).read_text())


# For each stream of the stored samples: what it held, the events that come next, and where those lead.
STREAMS = sample("streams-1.json")


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    store = Store(shutil.copytree(SAMPLES / "store-1", tmp_path_factory.mktemp("samples") / "state"))
    yield dict(store.snapshots())
    store.close()


def check_whole_and_goes_on(snapshot, name):
    tracker, expected = Tracker.restore(snapshot), STREAMS[name]
    assert (tracker.stream, tracker.received) == (name, expected["received"])
    assert (tracker.interventions, tracker.rejected) == (expected["interventions"], expected["rejected"])
    if expected["latest"]:
        saved = Update.from_document(expected["latest"])
        assert (tracker.latest.events, tracker.latest.model.states) == (saved.events, saved.model.states)
        assert tracker.latest.model.generator == pytest.approx(saved.model.generator)
        assert tracker.latest.fit["loglik"] == pytest.approx(saved.fit["loglik"])
    tracker.update(np.array(expected["next_times"], "m8[ns]"), expected["next_marks"])
    tracker.flush()
    assert tracker.events == expected["final_events"]


@pytest.mark.parametrize("name", STREAMS)
def test_store_1(stored, name):
    check_whole_and_goes_on(stored[name], name)


@pytest.mark.parametrize("version", [1, 2])
def test_tracker(version):
    check_whole_and_goes_on((SAMPLES / f"tracker-{version}.bin").read_bytes(), "arrivals")


def test_state_topic_1():
    state = PartitionState("streamfit", "streamfit.events")
    for key, value in sample("state-topic-1.json"):
        state.read(key.encode(), base64.b64decode(value))
    assert (state.offset, state.last_record) == (320, (319, 123456789))
    check_whole_and_goes_on(state.take_snapshots()["arrivals"], "arrivals")


def test_documents_1():
    assert Model.from_document(sample("model-1.json")) == CHANNEL
    assert Update.from_document(sample("update-1.json")).to_document() == sample("update-1.json")


def test_scheme_1_and_its_fit():
    scheme, fitted = read_model(SAMPLES / "scheme-1.toml"), read_model(SAMPLES / "fit-1.json")
    assert np.allclose(scheme.generator, [[-2000, 2000, 0], [15000, -20000, 5000], [0, 500, -500]])
    assert fitted.to_document() == sample("fit-1.json")["model"]
    assert scheme.to_document()["constraints"] == fitted.to_document()["constraints"]
