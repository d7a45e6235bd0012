"""A daemon on a state folder that an earlier or a later streamfit wrote."""

import json
import shutil
from contextlib import closing

import pytest
from daemons import FREE, command, running
from stored import NEWER_FORMAT, SAMPLES, STREAMS, from_a_newer_version, gone_on, next_line

from streamfit import Tracker
from streamfit.service.state.store import FILE_NAME, Store

# The settings under which the sample's streams were tracked. Under others they would bootstrap again.
SETTINGS = """
streams = [
    { match = "untidy", service_rate = 500, wait_target = 0.02 },
    { match = "states", phases = "1=1,0=2" },
    { match = "scheme", init = "scheme.json", dead_time = "30us" },
    { match = "modulated", kind = "mmmp", memory = 1000 },
    { match = "batches", kind = "bmap" },
    { match = "counts", values = "counts" },
    { match = "plain", estimator = "plain" },
]
"""
MARK_FIELDS = {"counts": "count", "batches": "size"}


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(SAMPLES / "store-1", tmp_path / "state")


async def test_a_daemon_starts_from_version_1_and_goes_on(folder, tmp_path):
    with closing(Store(folder)) as store:
        snapshots = dict(store.snapshots())
    scheme = Tracker.restore(snapshots["scheme"]).settings.init
    (tmp_path / "scheme.json").write_text(json.dumps(scheme.to_document()))
    (config := tmp_path / "settings.toml").write_text(SETTINGS)
    async with running(config, state_dir=folder) as daemon:
        rows = await daemon.streams()
        assert rows.keys() == STREAMS.keys()
        for name, saved in STREAMS.items():
            assert rows[name]["events"] == (saved["latest"]["events"] if saved["latest"] else 0)
            for key in ("received", "interventions", "rejected"):
                assert rows[name][key] == saved[key]
            await daemon.send(next_line(name, MARK_FIELDS.get(name, "state")))
    # A second daemon reads what the first has saved, in the current version.
    async with running(config, state_dir=folder) as daemon:
        for name, snapshot in snapshots.items():
            assert await daemon.latest(name) == gone_on(snapshot, name).latest.to_document()


@pytest.mark.parametrize("clean", [True, False], ids=["after a stop", "after a kill"])
async def test_one_newer_snapshot_stops_the_daemon_and_nothing_is_changed(folder, clean):
    with closing(Store(folder)) as store:
        # Written last, so that the other streams are restored before it is met.
        store.write({"young": from_a_newer_version(dict(store.snapshots())["young"])}, clean)
    before = (folder / FILE_NAME).read_bytes()
    result = await command("serve", "--state-dir", folder, "--tcp", FREE, "--udp", "off", "--http", FREE)
    assert result.returncode == 2
    message = result.stderr.splitlines()[-1]
    assert all(part in message for part in ("'young'", FILE_NAME, NEWER_FORMAT, "newer streamfit"))
    assert [path.read_bytes() for path in folder.iterdir()] == [before]
