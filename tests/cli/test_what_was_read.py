"""Readable output opens with what was read."""

import numpy as np


def test_several_files_open_with_their_events_and_span(run, tmp_path):
    times = 1_710_000_000 + np.append(0, np.sort(np.random.default_rng(1).uniform(0, 60, 1999)))
    paths = [tmp_path / "new", tmp_path / "old"]
    for path, part in zip(paths, (times[900:], times[:900]), strict=True):
        np.savetxt(path, part, "%.6f")
    assert run("fit", *paths).out.startswith("Read 2,000 events from 2024-03-09 16:00:00 UTC to 2024")
    assert "starting at 2024-03-09 16:00:00 UTC" in run("replay", *paths).out.splitlines()[0]
