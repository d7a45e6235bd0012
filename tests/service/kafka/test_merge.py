"""Merging by watermark, and the formats that it stores, without a broker."""

import base64
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from streamfit.events.stamps import Stamps
from streamfit.service.kafka.repartition.batches import (
    RoundEnd,
    encode_batches,
    encode_round_end,
    split_source,
)
from streamfit.service.kafka.repartition.merge import Merge, sort_keys
from streamfit.service.kafka.repartition.relay import decode_position, encode_position
from streamfit.support.errors import InputError

LIMIT = 60_000


class Record(NamedTuple):
    offset: int
    key: bytes | None
    value: bytes


def topic(rounds):
    """From each round's source and its streams' times. Also the input's end offsets."""
    records, ends = [], {}
    for source, streams in rounds:
        ends[source] = ends.get(source, 0) + 1
        for name, times in streams.items():
            records += [(name.encode(), value) for value in encode_batches(source, Stamps(times))]
        watermark = min(int(np.median(times)) for times in streams.values())
        records.append((None, encode_round_end(source, RoundEnd(ends[source], watermark))))
    return [Record(offset, *record) for offset, record in enumerate(records)], ends


def merged(records, ends, failures=0.0):
    random, merge, streams = np.random.default_rng(0), Merge(0, limit=LIMIT), {}
    for _ in range(3000):
        if (start := merge.next_offset) is not None:
            merge.read(records[start : start + 15], min(start + 15, len(records)))
        if merge.needs_barrier:
            merge.set_barrier(ends)
        assert merge.held_bytes < 2 * LIMIT
        for name, stamps in merge.release():
            streams.setdefault(name, []).extend(stamps.times.tolist())
        if merge.first_needed == len(records):
            break
        if random.random() < failures:
            merge = Merge(0, decode_position(encode_position(merge.state())), LIMIT)
    return streams


@pytest.mark.parametrize("failures", [0, 0.1])
@pytest.mark.parametrize("seed", range(3))
def test_a_backlog_read_source_after_source_comes_out_in_order(seed, failures):
    random = np.random.default_rng(seed)
    times = random.integers(1, 10**6, 20_000).cumsum()
    places = random.choice(3, len(times), p=[0.8, 0.19, 0.01])
    own = {source: times[places == source] for source in random.permutation(3).tolist()}
    records, ends = topic(
        (source, {"a": some[at : at + 100]})
        for source, some in own.items()
        for at in range(0, len(some), 100)
    )
    assert merged(records, ends | {3: 0}, failures) == {"a": times.tolist()}


def test_a_source_with_unread_input_is_waited_for():
    records, ends = topic([(0, {"a": np.arange(10)})])
    assert merged(records, ends | {1: 5}) == {}
    assert merged(records, ends | {1: 0}) == {"a": list(range(10))}


def test_streams_with_different_clocks_do_not_block_each_other():
    parts = np.arange(10_000).reshape(-1, 100)
    rounds = [(n, {"early": part[n::2], "late": part[n::2] + 10**15}) for n in (0, 1) for part in parts]
    assert merged(*topic(rounds)) == {
        "early": list(range(10_000)),
        "late": [10**15 + t for t in range(10_000)],
    }


def test_wild_stamps_do_not_move_a_source():
    assert sort_keys(np.array([1, 2, 10**9, 3, 4, -(10**9), 5, 6, 7])).tolist() == [1, 2, 4, 4, 4, 4, 5, 6, 7]


def test_the_sample_of_version_1():
    sample = json.loads((Path(__file__).parents[2] / "samples" / "repartition-1.json").read_text())
    records = [
        Record(offset, key and key.encode(), base64.b64decode(value))
        for offset, (key, value) in enumerate(sample["batches"])
    ]
    merge = Merge(0, decode_position(base64.b64decode(sample["merge"])))
    merge.read(records, len(records))
    merge.set_barrier({2: 7})
    ((name, stamps),) = merge.release()
    assert (name, stamps.field, stamps.times.tolist()) == ("gate", "state", [5, 1_700_000_000_123_456_789])
    assert [stamps.labels[code] for code in stamps.marks] == ["shut", "open"]
    assert stamps.breaks.tolist() == [False, True]
    assert decode_position(base64.b64decode(sample["forward"])) == [7, [6, 1_700_000_000_000]]


@pytest.mark.parametrize(("value", "cause"), [(b"streamfit.batch/3 0\n", "newer"), (b"1.5", "did not write")])
def test_other_records_are_refused(value, cause):
    with pytest.raises(InputError, match=cause):
        split_source(value)
