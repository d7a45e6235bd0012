"""Every public traffic, capture and count file fits and replays with no more than --values and --interval."""

import json

import pytest

from streamfit import Model

# name: (options, the rate that counting its events gives, breaks)
FILES = {
    "traffic/bellcore-gaps.txt": (["--values", "gaps"], 364.0, 0),
    "traffic/azure-llm-requests.csv": ([], None, 0),
    "traffic/nasa-http.csv": ([], None, 0),
    "pcap/lan.pcap": ([], None, 0),
    "pcap/clock-jump.pcap": ([], None, 1),
    "pcap/interfaces.pcapng": ([], None, None),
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
    if rate:
        assert fitted["summary"]["rate"] == pytest.approx(rate, rel=0.35)
    # No rate runs away: none is faster than the clock could show.
    for document in (fitted, replayed):
        fastest = -Model.from_document(document).matrices["D0"].min()
        assert fastest < 100 / (fitted["resolution"] or 1e-6)
    assert 0.1 < replayed["summary"]["rate"] / fitted["summary"]["rate"] < 10
