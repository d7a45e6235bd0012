from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from streamfit import InputError, read_events
from streamfit.formats.date_order import DateResolver
from streamfit.formats.dates import DateReader
from streamfit.formats.detection import detect_format
from streamfit.formats.options import ReadOptions
from streamfit.formats.source import Source
from streamfit.formats.times import parse_time

START = datetime(2001, 3, 19, 23, 59, 40, tzinfo=UTC)
MOMENTS = [START + timedelta(milliseconds=1094 * step) for step in range(40)]
ACCESS = '192.0.2.1 - - [{t:%d/%b/%Y:%T} +0000] "GET /a?x=1 HTTP/1.1" 200 5 "-" "b (c; d, e)"'
LOG4J = "{t:%F %T},{ms} INFO job done, due 2030-01-01 00:00:00"
LINES = [
    ACCESS,
    LOG4J,
    "api.log.1.2001-03-20_13:53:08 {t:%F %T}.{ms} 25746 INFO server [req-1] done",
    "[{t:%a %b %d %T.%f %Y}] [core:error] [pid 1] no file",
    "{t:%Y/%m/%d %T} [error] 1#1: *2 open() failed",
    'Mar  1 00:00:00 h haproxy[1]: 192.0.2.1:5 [{t:%d/%b/%Y:%T}.{ms}] f b/s 0/0/1 200 5 - - "GET / HTTP/1.1"',
    'http {t:%FT%T.%f}Z app/lb 192.0.2.1:5 192.0.2.9:80 0.1 0.2 0.0 200 200 1 8 "GET http://a:80/ HTTP/1.1"',
    "{s}.{ms}    12 192.0.2.1 TCP_MISS/200 5 GET http://a/ - DIRECT/a text/html",
    "{t:%b %e %T} host app[1]: due 2030-01-01 00:00:00",
    "<34>1 {t:%FT%T.%f}+00:00 host app 1 - - done",
    "I{t:%m%d %T.%f}       1 main.go:5] done",
    'due=2030-01-01T00:00:00Z level=info ts={t:%FT%T.%f}Z msg="a b"',
    "{t:%FT%T.%f}Z stdout F done",
    "{t:%a %b %e %T} UTC {t:%Y} job done",
    "{t:%F %T}.{ms} UTC [7] LOG:  statement: select 1",
    "1:M {t:%d %b %Y %T}.{ms} * Ready to accept",
    "{t:%m/%d/%Y %I:%M:%S %p} the service has started",
    "{t:%F %T}, Info                  CBS    Loaded",
    "{t:%y%m%d %H%M%S} 148 INFO dfs.Node: done",
    "{t:%Y%m%d-%T}:{ms}|Step|3|changed",
    "{t:%F %T}.{ms} | INFO | a:b:1 - done",
    "type=SYSCALL msg=audit({s}.{ms}:24): arch=c0 success=no",
    "date={t:%F} time={t:%T} devname=a action=deny",
]


def spelt(line, moments=MOMENTS):
    return [line.format(t=t, s=int(t.timestamp()), ms=f"{t:%f}"[:3]) + "\n" for t in moments]


def detected(chunks, notes, **options):
    chunks = [chunk.encode() for chunk in chunks]
    return detect_format(Source(chunks[0], iter(chunks)), ReadOptions(**options), notes.append)[1]


def read(lines, growing=False, **options):
    notes, streams = [], {}
    content = detected(lines if growing else ["".join(lines)], notes, **options)
    assert content.format == "log"
    for stream, stamps in content.batches:
        streams.setdefault(stream, []).extend((stamps.times // 10**6).tolist())
    return streams.get("default", streams), " ".join(notes)


def milliseconds(moments, step=1):
    return [round(moment.timestamp() * 1000) // step * step for moment in moments]


@pytest.mark.parametrize("line", LINES)
@pytest.mark.parametrize("growing", [False, True])
def test_each_line_gives_its_own_time(line, growing):
    assert read(spelt(line), growing)[0] == milliseconds(
        MOMENTS, 1 if "ms}" in line or "%f" in line else 1000
    )


@pytest.mark.parametrize(
    "text",
    [
        "1710000000.5 lan open\n" * 9,
        "2024-03-09 16:00:00 INFO started\n" * 30,
        "2024-03-09T16:00:00Z lan\n" * 30 + "2024-03-09T16:00:00Z a b c d\n",
        "time,level,message\n" + "2024-03-09 16:00:00,INFO,job [1] done\n" * 9,
        "when level who what\n" + "2024-03-09T16:00:00Z INFO a b\n" * 9,
        "2024-03-09 16:00:00,200,GET,/a\n" * 9,
        "1710000000.5\t192.0.2.1\ttcp\t60\n" * 9,
        "1710000000.5 60 1500 6\n" * 9,
        "Exported 2024-03-09 16:00:00 by a tool\ntime\n1.5\n2.5\n",
        '{"at": "2024-03-09 16:00:00", "level": "INFO", "a": 1}\n' * 9,
    ],
)
def test_wire_lines_and_tables_are_not_logs(text):
    assert detected([text], []).format == "rows"


def test_stack_traces_are_counted_and_a_change_of_format_is_announced():
    trace = ["Caused by: expired at 2020-01-01 00:00:00\n", "\tat a.B(B.java:1)\n"]
    times, notes = read(spelt(LOG4J) + trace)
    assert times == milliseconds(MOMENTS)
    assert "1 line(s) with no time" in notes
    assert "MISSED" not in notes
    assert "MISSED" in read(spelt(LOG4J) + spelt(ACCESS), growing=True)[1]


@pytest.mark.parametrize("growing", [False, True])
@pytest.mark.parametrize("year", [2022, 2023])
def test_a_missing_year_keeps_the_gaps(year, growing):
    moments = [datetime(year, 12, 30, tzinfo=UTC) + timedelta(hours=13 * step) for step in range(130)]
    times, notes = read(spelt("{t:%b %e %T} host app: a", moments), growing)
    assert set(np.diff(times)) == {13 * 3600_000}
    assert "no year" in notes


@pytest.mark.parametrize("growing", [False, True])
def test_spark_s_year_comes_first(growing):
    moments = [moment.replace(year=2017) for moment in MOMENTS]
    times, notes = read(spelt("{t:%y/%m/%d %T} INFO Executor: done", moments), growing)
    assert times == milliseconds(moments, 1000)
    assert "read as 19 March 2017" in notes


def test_a_guessed_order_of_dates_never_bends_a_gap():
    lines = ["03/04/2024 23:59:59 INFO a b c\n", "04/04/2024 00:00:01 INFO a b c\n"]
    assert np.diff(read(lines)[0]) == np.diff(read(lines, True, date_order="dmy")[0]) == 2000
    with pytest.raises(InputError, match="give --date-order dmy"):
        read(lines, growing=True)


def test_zones_across_the_repeated_hour():
    clocks = ["02:10:00 CEST", "02:50:00 CEST", "02:30:00 CET", "03:10:00 CET"]
    expected = milliseconds(
        datetime(2024, 10, 27, 0, 10, tzinfo=UTC) + timedelta(minutes=40 * n) for n in range(4)
    )
    assert read([f"2024-10-27 {clock} [1] LOG: a\n" for clock in clocks])[0] == expected
    local = [f"2024-10-27 {clock[:8]} [1] LOG: a\n" for clock in clocks]
    assert read(local, True, timezone="Europe/Berlin")[0] == expected
    assert "--timezone" in read(local)[1]


@pytest.mark.parametrize("growing", [False, True])
def test_headers_of_fields_may_repeat_and_change(growing):
    lines = ["#Version: 1.0\n", "#Fields: date time sc-status\n", *spelt("{t:%F}\t{t:%T}\t200", MOMENTS[:30])]
    lines += ["#Fields: sc-status time date\n", *spelt("404 {t:%T} {t:%F}", MOMENTS[30:])]
    assert read(lines, growing) == (milliseconds(MOMENTS, 1000), "")
    assert read(lines, growing, where=["sc-status=404"])[0] == milliseconds(MOMENTS[30:], 1000)
    assert read(["#fields\tuid\tts\n", *spelt("C1\t{s}.{ms}")], growing)[0] == milliseconds(MOMENTS)


def test_fields_select_lines_streams_and_times():
    lines = spelt(ACCESS, MOMENTS[:30]) + spelt(ACCESS.replace("200", "404"), MOMENTS[30:])
    assert len(read(lines, where=["status=404", "path=/a"])[0]) == 10
    assert list(map(len, read(lines, stream_column="status")[0].values())) == [30, 10]
    assert read(spelt("ts=2030-01-01T00:00:00Z a=b began={s}.{ms} c=d"), column="began")[0] == milliseconds(
        MOMENTS
    )
    with pytest.raises(InputError, match=r"no line has the field 'code'.*status"):
        read(lines, where=["code=404"])


@pytest.mark.parametrize(
    "text",
    ["Mar  9, 2024 16:00:09.000 UTC", "Mar  9, 2024 17:00:09 CET", "2024-03-09 11:00:09 EST"],
)
def test_dates_in_cells(text):
    assert DateReader(DateResolver(None), None, str).read([text], [1]).tolist() == [1710000009 * 10**9]


def test_second_60_is_the_next_second():
    expected = parse_time("2017-01-01T00:00:00.5Z", 9)
    assert parse_time("2016-12-31T23:59:60.5Z", 9) == expected
    assert DateReader(DateResolver(None), None, str).read(["2016-12-31 23:59:60.5"], [1]).tolist() == [
        expected
    ]


@pytest.mark.parametrize(("last", "count"), [("02:0", 0), ("01:5", 1)])
def test_daylight_saving_skips_a_whole_hour_by_the_clock(last, count):
    notes, clocks = [], [f"{last}{minute}" for minute in range(4)] + ["03:20", "03:21"]
    DateReader(DateResolver(None), None, notes.append).read(
        [f"2016-09-25 {clock}" for clock in clocks], range(6)
    )
    assert len(notes) == count


def test_nginx_s_msec_is_in_seconds(tmp_path):
    (path := tmp_path / "access.json").write_text(
        "".join(f'{{"msec": 170000000{n}.250}}\n' for n in (1, 2, 5))
    )
    assert read_events(path, column="msec").gaps.tolist() == [1, 3]
