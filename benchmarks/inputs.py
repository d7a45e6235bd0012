"""What the speed benchmarks send: simulated streams in the forms that senders use, and real traces."""

import os
from pathlib import Path

import numpy as np
from examples import BURSTY, chain

from streamfit import read_events, simulate
from streamfit.events.operations import stamps_of
from streamfit.events.stamps import Stamps
from streamfit.formats.wire.writer import encode

DATA = Path(os.environ.get("STREAMFIT_TEST_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
START = 1_700_000_000 * 10**9
CHANNEL = chain([[0, 50, 400, 0], [20, 0, 0, 60], [900, 0, 0, 100], [0, 40, 30, 0]], "1100")


def times_of(events, seed=0):
    return stamps_of(simulate(BURSTY, events, seed)).times + START


def interleaved(streams, events):
    """Wire lines in which each stream's next event follows the same event of every other stream."""
    times = times_of(streams * events).reshape(streams, events)
    lines = [encode(f"s{index:05}", Stamps(each)) for index, each in enumerate(times)]
    return np.frombuffer(b"".join(lines), np.uint8).reshape(streams, events, -1).swapaxes(0, 1).tobytes()


def numbers(events):
    return encode("s", Stamps(times_of(events)))


def iso_times(events):
    moments = times_of(events).astype("M8[ns]").astype("M8[us]")
    return np.char.add(moments.astype("S26"), b"Z s\n").tobytes()


def json_lines(events):
    return (
        b'{"time": ' + numbers(events).replace(b" s\n", b', "stream": "s"}\n{"time": ')[: -len('{"time": ')]
    )


def ties(events):
    return encode("s", Stamps(times_of(events) // 10**6 * 10**6))


def disorder(events):
    """Each event is delayed by up to 20 ms, which puts about one in six out of order."""
    times = times_of(events)
    return encode("s", Stamps(times[np.argsort(times + np.random.default_rng(0).uniform(0, 2e7, events))]))


def states(events):
    stamps = stamps_of(simulate(CHANNEL, events, 0))[:-1]
    return encode("s", Stamps(stamps.times + START, stamps.marks, stamps.labels))


FORMS = {
    "numbers": numbers,
    "ISO 8601 times": iso_times,
    "JSON": json_lines,
    "millisecond ties": ties,
    "disorder": disorder,
    "states": states,
}


TRACES = {
    "Bellcore packets": ("traffic/bellcore-gaps.txt", {"values": "gaps"}),
    "NASA requests, in whole seconds": ("traffic/nasa-http.csv", {}),
    "Azure LLM requests": ("traffic/azure-llm-requests.csv", {}),
}


def repeated(name, events, **options):
    """A public trace, sent again and again with its clock running on."""
    times = stamps_of(read_events(DATA / name, **options)).times
    laps = np.arange(events // (len(times) - 1) + 1)[:, None] * (times[-1] - times[0])
    return encode("s", Stamps((times[1:] - times[0] + START + laps).ravel()[:events]))
