import json

import numpy as np
import pytest
from daemons import running

from streamfit import InputError
from streamfit.events.stamps import Stamps
from streamfit.formats.wire.foreign import JsonFields
from streamfit.formats.wire.parser import WireParser
from streamfit.formats.wire.writer import encode
from streamfit.service.configuration import load_settings

ORDINARY = {"size": 612, "count": 3, "state": "ok", "stream": "stdout", "break": "no"}


@pytest.mark.parametrize(
    ("field", "record"),
    [
        ("timestamp", {"timestamp": "2023-11-14T22:13:20.250Z"}),  # Vector
        ("date", {"date": 1700000000.25, "time": "noon"}),  # Fluent Bit
        ("time", {"time": "2023-11-14T23:13:20.25+01:00"}),
        ("request.at", {"request": {"at": 1700000000250}}),
    ],
)
def test_only_the_named_field_is_read(field, record):
    line = json.dumps(ORDINARY | record).encode().replace(b"ok", b"\xff")
    [(name, stamps)] = WireParser(fields=JsonFields(field)).feed(line + b"\n").batches
    assert (name, stamps.times.tolist(), stamps.marks) == ("default", [1700000000250000000], None)


async def test_a_daemon_takes_foreign_json_beside_its_own_lines():
    times = 1.7e9 + np.random.default_rng(0).exponential(0.05, 1000).cumsum()
    lines = "".join(json.dumps(ORDINARY | {"date": time, "host": "web"}) + "\n" for time in times)
    async with running(time_field="date", stream_field="host") as daemon:
        own = encode("own", Stamps.from_arrays([1, 2]).broken_at([1]))
        await daemon.send(lines.encode(), b'{"date": 1}\n{"time": 1}\n3 own\n', own)
        assert {name: row["received"] for name, row in (await daemon.streams()).items()} == {
            "web": 1000,
            "own": 3,
        }
        assert await daemon.metric("rejected_total", reason="bad_field") == 2
        update = await daemon.latest("web")
        assert (update["model"]["kind"], update["summary"]["rate"]) == ("mmpp", pytest.approx(20, rel=0.15))


def test_a_stream_field_needs_a_time_field():
    with pytest.raises(InputError, match="--time-field"):
        load_settings(stream_field="host")
