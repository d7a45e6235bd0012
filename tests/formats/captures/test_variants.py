"""Captures from patched tcpdumps, and unusual pcapng blocks."""

import struct

import pytest

from streamfit import read_events


@pytest.mark.parametrize(
    ("magic", "added"), [(0xA1B2C3D4, 4), (0xA1B2C3D4, 8), (0xA1B2CD34, 8), (0xA1B2CD34, 12)]
)
def test_longer_packet_headers(write, magic, added):
    packets = (struct.pack("<4I", 1_710_000_000 + n, 5, 60, 60) + bytes(added + 60) for n in range(9))
    events = read_events(write(struct.pack("<IHHiIII", magic, 2, 4, 0, 0, 65535, 1) + b"".join(packets)))
    assert (events.gaps.tolist(), events.notes) == ([1.0] * 8, ())


def test_large_secrets_and_options_after_their_end_are_passed_over(write):
    blocks = [
        (0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1)),
        (1, bytes(12) + struct.pack("<HHI", 9, 1, 9)),
        (10, bytes(17 << 20)),
        *((6, struct.pack("<5I", 0, 0, n * 10**6, 0, 0)) for n in range(3)),
    ]
    data = b"".join(struct.pack(f"<II{len(b)}sI", kind, len(b) + 12, b, len(b) + 12) for kind, b in blocks)
    assert read_events(write(data)).gaps.tolist() == [1.0, 1.0]
