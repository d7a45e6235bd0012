import shutil
import time

import numpy as np
import pytest
from daemons import running, tracked, wire
from examples import BURSTY
from stored import SAMPLES
from surges import surging

from streamfit import InputError
from streamfit.events.stamps import Stamps
from streamfit.formats.wire.writer import encode
from streamfit.service.history.past import Past
from streamfit.service.history.series import History
from streamfit.service.state.changes import restored_from, without_notes
from streamfit.service.state.store import Store

SAMPLE = (SAMPLES / "stream-1.bin").read_bytes()


def test_small_notes_add_up_to_the_history():
    updates = tracked(encode("web", Stamps.from_arrays(surging(60_000))), phases=1, horizon=1)
    history, before, notes = History(), None, []
    for update in updates:
        past = Past.of(None, history := history.after(update))
        notes.append(past.note_since(before))
        before = past
    assert Past.from_notes(notes).history(updates[-1]) == history
    assert sorted(map(len, notes))[len(notes) * 9 // 10] < 100


def test_the_sample_of_version_1():
    tracker, past = restored_from(SAMPLE, None), Past.from_notes(notes := without_notes(SAMPLE)[1])
    assert (tracker.received, len(notes)) == (1120, 2)
    assert past.cadence(0).age(0) == pytest.approx(time.time() - 1_700_000_000, abs=60)
    assert len(past.history(tracker.latest).describe()["forecasts"]) > 5


@pytest.mark.parametrize(
    ("data", "cause"),
    [(SAMPLE[:-1], "damaged"), (SAMPLE[:25], "damaged"), (SAMPLE.replace(b"stream/1", b"stream/2"), "newer")],
    ids=["cut", "headless", "newer"],
)
def test_what_cannot_be_read_is_refused(data, cause):
    with pytest.raises(InputError, match=cause):
        restored_from(data, None)


async def test_a_kill_keeps_the_history_and_an_unsaved_deletion_is_not_confirmed(tmp_path, monkeypatch):
    lines = wire(BURSTY, 1200).splitlines(keepends=True)
    async with running(state_dir=tmp_path / "live", checkpoint_interval=3600) as client:
        for part in (lines[:1000], lines[1000:]):
            await client.send(b"".join(part), b"1 other\n")
            await client.daemon.engine.delete_stream("other")  # which saves
        before = (await client.get("/v1/history?stream=lan"))[1]
        shutil.copytree(tmp_path / "live", tmp_path / "killed")
        with monkeypatch.context() as patch:
            # SQLite refuses a journal with no snapshot.
            write = Store.write
            patch.setattr(Store, "write", lambda store, rows, clean: write(store, rows | {"?": b"+"}, clean))
            patch.setattr("streamfit.service.ingest.engine._DELETION_SECONDS", 0.2)
            with pytest.raises(TimeoutError):
                await client.daemon.engine.delete_stream("lan")
    async with running(state_dir=tmp_path / "killed") as client:
        after = (await client.get("/v1/history?stream=lan"))[1]
    assert all(after[key] == before[key] for key in ("traffic", "forecasts", "incidents"))
    assert after["updated_at"] == pytest.approx(before["updated_at"], abs=0.01)


async def test_a_split_and_a_suspect_stream_still_are_after_a_restart(tmp_path):
    stamps = Stamps.from_arrays(np.sort(np.random.default_rng(0).uniform(0, 900, 9000)))
    async with running(state_dir=tmp_path, phases=1) as client:
        streams = client.daemon.engine.streams

        def disturb():
            streams.monitor.note_split("split", time.monotonic())
            # Five times as many arrive as its tracker gets.
            denser = Stamps.from_arrays(np.random.default_rng(1).exponential(0.02, 50_000).cumsum() + 900)
            for part in np.split(denser.times, 5):
                streams.monitor.note_delivery("suspect", Stamps(part), time.monotonic())

        await client.send(encode("split", stamps[:-1]), encode("suspect", stamps[:-1]))
        await client.daemon.engine.run_on_worker(disturb)
        await client.send(encode("split", stamps[-1:]), encode("suspect", stamps[-1:]))
    async with running(state_dir=tmp_path, phases=1) as client:
        assert [row["health"] for row in (await client.streams()).values()] == ["split", "suspect"]
