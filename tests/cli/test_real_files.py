"""Every public traffic, capture and count file fits and replays with no more than --values and --interval."""

import json

import numpy as np
import pytest

from streamfit import Model, read_events

# name: (options, the rate that counting its events gives, breaks)
FILES = {
    "traffic/bellcore-gaps.txt": (["--values", "gaps"], 364.0, 0),
    "traffic/azure-llm-requests.csv": ([], 5.530, 0),
    "traffic/nasa-http.csv": ([], 0.7584, 0),
    "pcap/lan.pcap": ([], 295.9, 0),
    "pcap/clock-jump.pcap": ([], 56.59, 1),
    "pcap/interfaces.pcapng": ([], 24.32, None),
    "fetal-lamb-counts.txt": (["--values", "counts", "--interval", "5s"], 86 / 1200, 0),
    "coal-disasters.txt": ([], 190 / 111.0, 0),
}


@pytest.mark.parametrize("name", FILES)
def test_fit_and_replay_give_a_sound_model(name, data_dir, run):
    options, rate, breaks = FILES[name]
    fitted, replayed = (
        json.loads(run(command, data_dir / name, *options, "--json").out.splitlines()[-1])
        for command in ("fit", "replay")
    )
    assert fitted["stop_reason"] == "converged"
    assert fitted["gain_per_event"] >= 0
    assert breaks in (None, fitted["breaks"])
    # A model's mean rate is of its long run, which a short record with one change hardly shows.
    assert fitted["summary"]["rate"] == pytest.approx(rate, rel=0.1 if "coal" in name else 0.01)
    # No rate runs away: none is faster than the clock could show.
    for document in (fitted, replayed):
        fastest = -Model.from_document(document).matrices["D0"].min()
        assert fastest < 100 / (fitted["resolution"] or 1e-6)
    # The tracker's is of the latest events: half to twice as many as it says that it remembers.
    record = read_events(data_dir / name, **dict(zip(("values", "interval"), options[1::2], strict=False)))
    sizes = record.marks[1:] if record.form == "counts" else record.observed
    memory = replayed["fit"]["memory_events"]
    recent = [
        sizes[-count:].sum() / np.nansum(record.gaps[-count:]) for count in (memory // 2, memory, 2 * memory)
    ]
    # lan.pcap ends in a lull of too few events to bring the model down with it.
    assert (
        0.9 * min(recent) < replayed["summary"]["rate"] < (1.5 * rate if "lan" in name else 1.1 * max(recent))
    )
