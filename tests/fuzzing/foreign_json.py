"""Other programs' JSON on a socket: no input may raise, and none gives a foreign record a mark."""

from streamfit.formats.wire.foreign import JsonFields
from streamfit.formats.wire.parser import WireParser

SEEDS = [
    b'{"at": {"time": 1700000000.25}, "host": "web", "size": 3, "took": 1.5e2}\n',
    b'{"at.time": "2024-01-02T03:04:05.678Z", "host": 7, "state": "\xff"}\n1 lan\n',
    b'{"time": [1, 2], "stream": "own", "break": true}\n',
]


def check(data: bytes):
    parser = WireParser(max_line_bytes=200, fields=JsonFields("at.time", "host", "took", "ms"))
    batches = parser.feed(data).batches + parser.finish().batches
    if b"[" not in data and all(line.startswith(b"{") for line in data.split(b"\n") if line):
        assert all(stamps.marks is None for _, stamps in batches)
