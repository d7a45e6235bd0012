"""What a daemon of that release left when it was killed, with two streams from Kafka and the same two by TCP.

It ran with `repartition = true`. `streams.json` has each stream's lines that it had stored and those that
come next, and the release's update after each.
"""

import base64
import json
import shutil
from contextlib import closing
from types import SimpleNamespace

import pytest
from daemons import running
from stored import SAMPLES

from streamfit import Update
from streamfit.events.stamps import Stamps
from streamfit.formats.wire.parser import WireParser
from streamfit.service.kafka.repartition.merge import Merge
from streamfit.service.kafka.repartition.relay import decode_position
from streamfit.service.kafka.state import PartitionState
from streamfit.service.state.changes import restored_from
from streamfit.service.state.store import Store

RELEASE = SAMPLES / "release-4f45d65"
STREAMS = json.loads((RELEASE / "streams.json").read_text())
PARTITIONS = [(0, "arrivals"), (1, "channel")]


def records(topic, partition):
    return [
        SimpleNamespace(offset=offset, key=key and key.encode(), value=value and base64.b64decode(value))
        for number, offset, key, value in json.loads((RELEASE / f"{topic}-topic.json").read_text())
        if number == partition
    ]


def events(name, which):
    return Stamps.concatenate([each for _, each in WireParser().feed(STREAMS[name][which].encode()).batches])


def check_update(update, name, which):
    saved = Update.from_document(STREAMS[name][which])
    assert (update.events, update.model.states) == (saved.events, saved.model.states)
    assert update.model.generator == pytest.approx(saved.model.generator)
    assert update.fit["loglik"] == pytest.approx(saved.fit["loglik"])


def check_whole_and_goes_on(stored, name):
    tracker = restored_from(stored, None)
    assert (tracker.received, tracker.interventions) == (len(events(name, "stored")), {})
    check_update(tracker.latest, name, "latest")
    tracker.feed(events(name, "next"))
    check_update(tracker.latest, name, "final")


async def test_the_state_folder_and_its_journal(tmp_path):
    folder = shutil.copytree(RELEASE / "store", tmp_path / "state")
    with closing(Store(folder)) as store:
        assert (len(store.journaled), store.stopped_cleanly) == (2, False)
        stored = dict(store.snapshots())
    for name in STREAMS:
        check_whole_and_goes_on(stored[f"tcp-{name}"], name)
    # The second daemon reads what the first has added, in the current version.
    async with running(state_dir=folder) as daemon:
        for name, saved in STREAMS.items():
            check_update(Update.from_document(await daemon.latest(f"tcp-{name}")), name, "latest")
            await daemon.send(saved["next"].replace(name, f"tcp-{name}").encode())
    async with running(state_dir=folder) as daemon:
        rows = (await daemon.streams()).values()
        # The break is for the kill.
        assert [(row["received"], row["interventions"]) for row in rows] == [(1800, {"break": 1})] * 2


@pytest.mark.parametrize(("partition", "name"), PARTITIONS)
def test_the_state_topic(partition, name):
    state = PartitionState("streamfit", "streamfit.events.streamfit.merged")
    for record in records("state", partition):
        state.read(record.key, record.value, record.offset)
    assert (state.offset, state.is_complete) == (12, True)
    check_whole_and_goes_on(state.take_snapshots()[name], name)


@pytest.mark.parametrize(("partition", "name"), PARTITIONS)
def test_the_records_of_repartitioning(partition, name):
    positions = {
        json.loads(each.key)[1].partition("/")[2]: each.value for each in records("state", partition)
    }
    offset, (last_offset, _) = decode_position(positions["forward"])
    assert (offset, last_offset) == (6, 5)

    def released(merge):
        batches = records("batches", partition)
        merge.read(batches, batches[-1].offset + 1)
        merge.set_barrier({0: offset, 1: offset})
        return [(stream, stamps.times.tolist()) for stream, stamps in merge.release()]

    assert released(Merge(0)) == [(name, events(name, "stored").times.tolist())]
    assert released(Merge(0, decode_position(positions["merge"]))) == []
