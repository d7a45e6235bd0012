"""JSON documents, respelt as JSON Lines: every line that comes out is an object."""

import json
from contextlib import suppress

from streamfit.formats.tables.json.documents import as_json_lines
from streamfit.support.errors import InputError

SEEDS = [
    b'[{"ts": 1.5, "x": {"y": [1]}},\n {"ts": 2e1}]',
    b"[1.5, 2, 35]",
    b'{\n "ts": 1\n}\n{\n "ts": 2\n}\n',
    b'{"data": {"result": [{"metric": {"job": "a"}, "values": [[1, "2"], [2, "3"]]}]}}',
    b'[{"target": "a", "datapoints": [[null, 1], [2, 2]]}]',
    b'{"schema": {"fields": [{"type": "time"}, {"name": "a"}]}, "data": {"values": [[1, 2], [3, 4]]}}',
]


def check(data: bytes):
    text, step = data.decode(errors="replace"), 1 + len(data) % 50
    with suppress(InputError):
        lines = "".join(as_json_lines(text[start : start + step] for start in range(0, len(text), step)))
        assert lines == text or all(isinstance(json.loads(line), dict) for line in lines.split("\n") if line)
