import asyncio
import json

import numpy as np
import pytest
import trustme
from daemons import command, running

from streamfit.events.stamps import Stamps
from streamfit.formats.wire.declarations import Declaration
from streamfit.formats.wire.parser import WireParser
from streamfit.formats.wire.writer import encode_dated
from streamfit.service.clients.sender import Sender


@pytest.mark.parametrize("unit", [None, "ms", "us", "ns"])
@pytest.mark.parametrize("stream", ["default", "a b"])
def test_dates_and_declared_seconds_suit_any_unit(unit, stream):
    stamps = Stamps(np.array([-1, 5, 1_700_000_000_123_456_789]))
    [(name, read)] = WireParser(unit).feed(encode_dated(stream, stamps)).batches
    assert (name, read.times.tolist()) == (stream, stamps.times.tolist())
    batches = WireParser(unit).feed(Declaration("s").line() + b"2\n" + Declaration().line() + b"2\n").batches
    assert [b.times[0] for _, b in batches] == [2e9, {None: 2e9, "ms": 2e6, "us": 2e3, "ns": 2}[unit]]


async def test_send_tells_of_a_full_table_over_tls(tmp_path):
    authority, file = trustme.CA(), tmp_path / "events"
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "cert.pem")
    times = np.random.default_rng(0).exponential(0.01, 1000).cumsum()
    file.write_text("".join(f"{time:.6f} lan\n" for time in times) + "11 wan\n")
    async with running(unit="ms", max_streams=1, tls_cert=tmp_path / "cert.pem") as daemon:
        to = daemon.to.replace("tcp", "tls")
        result = await command("send", file, "--to", to, "--ca-file", tmp_path / "ca.pem", "--json")
        latest = daemon.daemon.engine.streams.statuses["lan"].latest.to_document()
    report = json.loads(result.stdout)
    assert (result.returncode, report["accepted"], report["empty_streams"]) == (1, 1000, ["wan"])
    assert report["rejected_by_reason"] == {"too_many_streams": 1}
    assert latest["summary"]["rate"] == pytest.approx(100, rel=0.2)


async def test_reports_come_as_events_do_and_add_up(caplog):
    async with running() as daemon:
        reader, writer = await daemon.connect()
        writer.write(b'#streamfit report\nnan\n1 s open\n2 s\n3 s shut\n{"time":4,"stream":"s","count":1}\n')
        assert json.loads(await reader.readline()) == {"protocol": 1}
        first = json.loads(await reader.readline())
        writer.write(b"".join(b"5 %d\n" % size for size in range(40)))
        writer.write_eof()
        last = json.loads((await reader.read()).splitlines()[-1])
        writer.close()
    assert (first["final"], first["rejected_lines"]) == (False, {"bad_time": 1})
    assert first["streams"]["s"]["rejected"] == {"bad_state": 1, "bad_count": 1}
    assert last["final"]
    assert "TIME BYTES" in last["hints"][0]
    assert "input hint" in caplog.text


async def test_a_sender_hears_of_late_and_wild_times():
    times = 1000 + np.random.default_rng(0).exponential(0.01, 5000).cumsum()
    times[3000], times[4000] = 5e8, times[2000]

    def send(to):
        with Sender(to) as sender:
            sender.send("lan", Stamps.from_arrays(times))
            sender.finish()
        return sender.receipt

    async with running() as daemon:
        receipt = await asyncio.to_thread(send, daemon.to)
        assert receipt.rejected == daemon.daemon.engine.streams.statuses["lan"].rejected != {}
    assert receipt.unconfirmed == 0


async def test_totals_are_differenced_once(tmp_path):
    counts, file = np.random.default_rng(0).poisson(5, 60), tmp_path / "totals.csv"
    file.write_text("time,total\n" + "".join(f"{i},{n}\n" for i, n in enumerate(counts.cumsum())))
    async with running(values="totals") as daemon:
        result = await command("send", file, "--values", "totals", "--to", daemon.to)
        assert "rejected none" in result.stdout, result.stderr
        assert daemon.daemon.engine.streams.statuses["default"].arrivals == counts[1:].sum()
