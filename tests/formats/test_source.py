"""Files that are cut short, piped or large."""

import gzip
import struct
import subprocess
import sys
import tracemalloc

import pytest

from streamfit import read_events
from streamfit.formats.files import read_stamps


def capture(*microseconds):
    header = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)
    return header + b"".join(struct.pack("<4I", *divmod(t, 10**6), 14, 14) + bytes(14) for t in microseconds)


def test_a_truncated_capture_gives_its_whole_packets_and_a_note(write, caplog):
    path = write(capture(1, 2, 3, 4)[:-20])
    events = read_events(path)
    assert len(events) == 2
    assert sum(len(stamps) for _, stamps in read_stamps(path)) == 3
    assert events.notes[0] in caplog.text


@pytest.mark.parametrize("content", [b"1\n", capture(1_000_000)], ids=["text", "capture"])
def test_a_pipe_gives_events_before_it_ends(content):
    script = "from streamfit.formats.files import read_stamps; print(next(read_stamps('-'))[1].times[0])"
    with subprocess.Popen(
        [sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as child:
        child.stdin.write(content)
        child.stdin.flush()
        assert child.wait(120) == 0
        assert child.stdout.read() == b"1000000000\n"


def test_a_large_gzip_file_is_read_in_bounded_memory(write):
    path = write(gzip.compress((b"1\n#" + b" " * 4000 + b"\n") * 10_000, 1))
    next(read_stamps(path))
    tracemalloc.start()
    try:
        assert sum(len(stamps) for _, stamps in read_stamps(path)) == 10_000
        assert tracemalloc.get_traced_memory()[1] < 10 << 20
    finally:
        tracemalloc.stop()
