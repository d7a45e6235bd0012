import io
import struct

import dpkt
import numpy as np
import pytest

from streamfit import InputError
from streamfit.formats.captures.packets import read_capture

TIMES = [1_700_000_000_000_000_001, 1_700_000_000_000_000_100]


def times_in(data):
    return np.concatenate(
        [stamps.times for stamps in read_capture(io.BytesIO(data), "x", pytest.fail)]
    ).tolist()


def block(order, kind, body):
    length = struct.pack(order + "I", len(body) + 12)
    return struct.pack(order + "I", kind) + length + body + length


def pcapng(order):
    """A microsecond interface and a nanosecond one that is 5 s ahead."""
    options = struct.pack(order + "HHB3xHHq", 9, 1, 9, 14, 8, 5)
    blocks = [
        (0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1)),
        (1, bytes(8)),
        (1, bytes(8) + options),
    ]
    for interface, ticks in ((0, 7), (1, TIMES[0])):
        blocks.append((6, struct.pack(order + "5I", interface, *divmod(ticks, 2**32), 0, 0)))
    return b"".join(block(order, *each) for each in blocks)


@pytest.mark.parametrize("order", "<>")
def test_nanoseconds_in_either_byte_order(order):
    header = struct.pack(order + "IHHiIII", 0xA1B23C4D, 2, 4, 0, 0, 99, 1)
    packets = [struct.pack(order + "4I", *divmod(time, 10**9), 3, 3) + b"abc" for time in TIMES]
    assert times_in(header + b"".join(packets)) == TIMES
    assert times_in(pcapng(order) + pcapng("<")) == [7000, TIMES[0] + 5 * 10**9] * 2


def test_damage_is_named_after_the_packets_before_it():
    batches = read_capture(io.BytesIO(pcapng("<")[:-4] + b"oops"), "x", pytest.fail)
    assert next(batches).times.tolist() == [7000]
    with pytest.raises(InputError, match="after packet 1: a block's two lengths differ"):
        next(batches)


@pytest.mark.parametrize(
    ("name", "count"), [("lan.pcap", 4631), ("clock-jump.pcap", 4709), ("interfaces.pcapng", 64)]
)
def test_real_captures(data_dir, name, count):
    data = (data_dir / "pcap" / name).read_bytes()
    assert len(times_in(data)) == count
    if name.endswith(".pcap"):
        expected = [time for time, _ in dpkt.pcap.Reader(io.BytesIO(data))]
        assert np.array(times_in(data)) / 1e9 == pytest.approx(expected, abs=1e-6)
