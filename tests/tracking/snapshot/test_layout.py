"""A snapshot that is not as written is refused with its cause, and never reaches a kernel."""

import json
import zlib
from pathlib import Path

import numpy as np
import pytest
from examples import BURSTY
from streams import times_of, track

from streamfit import InputError, Tracker

SAMPLES = Path(__file__).parents[2] / "samples"


@pytest.fixture(scope="module")
def snapshot():
    return track(times_of(BURSTY, 700))[0].snapshot()


def edited(data, change):
    signature, _, packed = data.partition(b"\n")
    text, _, payload = zlib.decompress(packed).partition(b"\0")
    header = json.loads(text)
    change(header)
    return signature + b"\n" + zlib.compress(json.dumps(header).encode() + b"\0" + payload)


def places(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[:-9], "damaged: it is cut short"),
        (lambda data: data[:99] + b"x" + data[100:], "damaged"),
        (lambda data: data.replace(b"/3", b"/99", 1), "newer"),
        (lambda data: b"junk", "not a tracker snapshot"),
        (lambda data: b"streamfit.tracker/2\n" + zlib.compress(bytes(50_000_000)), "unpacks to more"),
        (lambda data: b"streamfit.tracker/1\n" + zlib.compress(bytes(50_000_000)), "unpacks to more"),
        (lambda data: edited(data, lambda header: header["arrays"].pop()), "do not fill"),
        (
            lambda data: edited(data, lambda header: header["tracker"]["progress"].update(received="7")),
            "received",
        ),
        (lambda data: edited(data, lambda header: header["tracker"]["progress"].update(new=1)), "newer"),
    ],
)
def test_a_bad_snapshot_is_refused(snapshot, damage, message):
    with pytest.raises(InputError, match=message):
        Tracker.restore(damage(snapshot))


def test_an_array_of_another_shape_is_named(snapshot):
    def swap(header):
        scaled = header["tracker"]["components"]["model"]["learner"]["estimator"]["scaled"]
        scaled["exposures"] = scaled["information"]

    with pytest.raises(InputError, match=r"model\.learner: must have arrays of the model's shape"):
        Tracker.restore(edited(snapshot, swap))


def test_saving_a_restored_tracker_gives_the_same_bytes(snapshot):
    assert Tracker.restore(snapshot).snapshot() == snapshot


@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("name", ["1/mmpp", "1/bivariate", "2/pool", "2/bivariate", "2/plain", "2/counts"])
def test_a_value_of_another_type_is_refused_or_harmless(name, saved_again):
    data = (SAMPLES / f"trackers-{name}.bin").read_bytes()
    data = Tracker.restore(data).snapshot() if saved_again else data
    following = json.loads((SAMPLES / f"trackers-{name}.json").read_text())
    random, refused = np.random.default_rng(0), 0

    def spoil(header):
        found = list(places(header))
        node, key = found[random.integers(len(found))]
        node[key] = ["text", [[]], {}, {"array": 0}, -1][random.integers(5)]

    for _ in range(150):
        try:
            tracker = Tracker.restore(edited(data, spoil))
        except InputError:
            refused += 1
        else:
            tracker.update(np.array(following["next_times"], "m8[ns]"), following["next_marks"])
            assert tracker.latest.to_document()["events"] > 0
    assert refused > 100
