import asyncio
import base64
import json
import shutil
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest
from daemons import running, tracked, wire
from examples import BURSTY
from stored import SAMPLES
from streams import core, times_of

from streamfit import InputError
from streamfit.events.stamps import Stamps
from streamfit.service.kafka.state import PartitionState
from streamfit.service.state.changes import changes_of, is_segment, restored_from, with_segments
from streamfit.service.state.store import Store


def history(marked=False):
    """A tracker, and its changes: a snapshot, and then a segment for each kind of input."""
    marks = np.arange(1200) % 2 if marked else None
    stamps, tracker = Stamps.from_arrays(times_of(BURSTY, 1200), marks), core("a")
    tracker.feed(stamps[:1100])
    changes = [changes_of(tracker)]
    tracker.journal.cpu_seconds = float  # loading a kernel must not count as slow work
    for number, step in enumerate([tracker.flush, lambda: tracker.interrupt(7), tracker.release_held, int]):
        tracker.feed(stamps[1100 + 20 * number : 1120 + 20 * number])
        step()
        changes.append(changes_of(tracker))
    assert list(map(is_segment, changes)) == [False, True, True, True, True]
    return tracker, changes


def outcome(tracker):
    tracker.flush()
    return tracker.received, tracker.interventions, tracker.latest.to_document()


@pytest.mark.parametrize("marked", [False, True])
def test_a_journal_gives_the_same_tracker(marked):
    tracker, changes = history(marked)
    restored = restored_from(with_segments(changes[0], b"".join(changes[1:])), tracker.settings)
    assert outcome(restored) == outcome(tracker)
    assert not is_segment(changes_of(restored))
    tracker.feed(Stamps.from_arrays(times_of(BURSTY, 800, start=1e3), np.arange(800) % 2 if marked else None))
    assert not is_segment(changes_of(tracker))


def test_a_hole_or_another_snapshot_is_refused():
    tracker, (snapshot, *segments) = history()
    for data in (with_segments(snapshot, segments[1]), with_segments(tracker.snapshot(), segments[0])):
        with pytest.raises(InputError, match="journal is damaged"):
            restored_from(data, None)


def test_the_folder_and_the_compacted_topic_keep_only_the_last_journal(tmp_path):
    writer, reader, log = PartitionState("g", "t"), PartitionState("g", "t"), {}
    steps = [b"one", *[b"+x"] * 60, None, b"two", b"+y", b"+z"]
    with closing(Store(tmp_path)) as store:
        for offset, step in enumerate(steps):
            store.write(
                changes := {"idle": b"+i" if offset else b"i"} | dict.fromkeys("abcdefghijklmnopqrst", step)
            )
            for key, value in writer.records(offset, changes):
                log.pop(key, None)
                log[key] = value
    for key, value in log.items():
        reader.read(key, value)
    with closing(Store(tmp_path)) as store:
        assert (stored := dict(store.snapshots())) == reader.take_snapshots()
    assert (stored["a"], stored["idle"]) == (with_segments(b"two", b"+y+z"), with_segments(b"i", b"+i" * 64))


async def test_failed_writes_leave_no_hole(tmp_path, monkeypatch):
    lines, write = wire(BURSTY, 1100).splitlines(keepends=True), Store.write
    async with running(state_dir=tmp_path / "a", checkpoint_interval=0.02) as daemon:
        await daemon.send(b"".join(lines[:1090]))
        await asyncio.sleep(0.1)
        # SQLite refuses the last row, a journal with no snapshot, and rolls back the rest.
        monkeypatch.setattr(
            Store, "write", lambda store, rows, clean: write(store, rows | {"?": b"+"}, clean)
        )
        for line in lines[1090:]:
            await daemon.send(line)
            await asyncio.sleep(0.03)
        await daemon.until("retries_total", 2, part="store")
        monkeypatch.setattr(Store, "journaled", [])  # so that the stop leaves the journal
        monkeypatch.setattr(Store, "write", write)
    with closing(Store(tmp_path / "a")) as store:
        tracker = restored_from(dict(store.snapshots())["lan"], None)
    assert (tracker.received, tracker.events) == (len(lines), tracked(b"".join(lines))[-1].events)


def test_the_samples_of_version_2(tmp_path):
    state = PartitionState("streamfit", "streamfit.events")
    for key, value in json.loads((SAMPLES / "state-topic-2.json").read_text()):
        state.read(key.encode(), base64.b64decode(value))
    with closing(Store(shutil.copytree(SAMPLES / "store-2", tmp_path / "state"))) as store:
        assert (stored := dict(store.snapshots())) == state.take_snapshots()
    for name in ("plain", "marked"):
        assert outcome(restored_from(stored[name], None))[:2] == (1180, {"break": 1})


def test_kills_stops_and_reloads_leave_every_stream_whole():
    script = SAMPLES.parents[1] / "benchmarks" / "restarts.py"
    result = subprocess.run([sys.executable, script, "5"], capture_output=True, text=True)
    assert "every stream is whole" in result.stdout, result.stderr
