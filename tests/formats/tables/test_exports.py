"""Other tools' exports, the choice of rows, and the notes about guesses."""

import json

import numpy as np
import pytest

from streamfit import InputError, read_events
from streamfit.formats.contents import times_in
from streamfit.formats.detection import Content, Provenance
from streamfit.formats.options import ReadOptions
from streamfit.formats.source import Source, text_blocks
from streamfit.formats.tables.json.documents import as_json_lines

SECONDS = (1, 2, 5)


def rows(row, header=""):
    """A row for each event. `EPOCH`, `DATE` and `SS` stand for its time."""
    spelt = row.replace("EPOCH", "17100000SS").replace("DATE", "2024-03-09T16:00:SSZ")
    return header + "".join(spelt.replace("SS", f"{second:02}") + "\n" for second in SECONDS)


def records(row):
    return [json.loads(line) for line in rows(row).splitlines()]


def line_by_line(text, **options):
    content = Content("rows", Source(b"", iter(())), text_blocks(text.splitlines(True)), Provenance())
    batches = list(times_in(content, "", ReadOptions(**options), lambda _: None))
    return np.concatenate([stamps.times for _, stamps in batches]), content.provenance.field


SKIP = {"skip_bad_rows": True}
CASES = {
    "jmeter": (rows('EPOCH000,9,pSS,"no,\n\n# ""x""\nend",1', "timeStamp,elapsed,label,why,ok\n"), {}, None),
    "stray quote": (rows('EPOCH\t"open', "time\ttext\n"), {}, None),
    "k6 csv": (rows("vus,EPOCH,4\nhttp_reqs,EPOCH,1", "metric_name,timestamp,metric_value\n"), {}, "k6"),
    "k6 json": (
        '{"type":"Metric","data":{"name":"vus"},"metric":"vus"}\n'
        + rows('{"metric":"vus","type":"Point","data":{"time":"DATE","value":1}}')
        + rows('{"metric":"http_reqs","type":"Point","data":{"time":"DATE","value":1}}'),
        {},
        "--where metric=",
    ),
    "docker": (rows('{"log":"x","stream":"outSS","time":"DATE"}'), {}, None),
    "journald": (rows('{"__MONOTONIC_TIMESTAMP":"7","__REALTIME_TIMESTAMP":"EPOCH000000"}'), {}, None),
    "tshark ek": (rows('{"index":{"_index":"p"}}\n{"timestamp":"EPOCH000","layers":{}}'), {}, None),
    "tshark json": (
        json.dumps(records('{"l":{"frame.time":["DATE"],"frame.time_epoch":["EPOCH"]}}'), indent=1),
        {},
        "time_epoch",
    ),
    "array": (json.dumps(records('{"ts":EPOCH}')), {}, None),
    "numbers": ("[1.0, 2.0, 5.5e0]".replace("5.5", "5"), {"unit": "s"}, None),
    "indented": ("\n".join(json.dumps(each, indent=1) for each in records('{"ts":EPOCH}')), {}, None),
    "wrapped": (json.dumps({"Records": records('{"eventTime":"DATE"}')}), {}, None),
    "size": (rows('{"time":"DATE","path":"/","size":SS}'.replace(":SS", ":7")), {}, "--size-column size"),
    "level": (rows('{"ts":EPOCH,"level":"lSS","msg":"x"}'), {}, "--state-column level"),
    "foreign state": (rows("SS,DATE,sSS", "id,created_at,state\n"), {}, "--state-column state"),
    "no state": (rows("DATE,sSS", "created_at,state\n"), {"state_column": "none"}, None),
    "no size": (rows('{"time":EPOCH,"size":3}'), {"size_column": "none"}, None),
    "pooled": (rows("EPOCH sSS open"), {"stream_column": "none", "state_column": "none"}, None),
    "digits": (rows("240309,1600SS", "Date,Time\n"), {}, "hhmmss"),
    "compact": (rows("202403091600SS,a", "timestamp,user\n"), {}, None),
    "no unit": (rows("SS,a", "timestamp,user\n"), {}, "span of 4 s; otherwise give --unit"),
    "repeated header": (rows("time,x\nEPOCH,a"), {}, "2 repeated header"),
    "footers": (rows("a,EPOCH", "x,time\n") + "Total,\n(3 rows)\n", {}, "2 footer"),
    "where": (
        rows("EPOCH,a,1\nEPOCH,b,1\nEPOCH,a,2", "time,X,y\n"),
        {"where": {"x": ["a", "c"], "y": 1}},
        None,
    ),
    "where json": (rows('{"ts":EPOCH}\n{"ts":EPOCH,"Ok":true}'), {"where": "ok=true"}, None),
    "where wire": (rows("EPOCH a\nEPOCH b"), {"where": ["stream=b"]}, "--stream-column none"),
    "bad rows": (
        rows("DATE,a\nsoon,a\n2024-13-45 10:00,a\n1,2,3", "time,x\n"),
        SKIP,
        "9 bad row(s), the first at line 3",
    ),
    "bad json": (rows('{"ts":EPOCH}\n{"ts":\n{"x":1}'), SKIP, "6 bad row"),
    "bad wire": (rows("DATE\nsoon\n2024-13-45 10:00"), SKIP, "6 bad row"),
}


@pytest.mark.parametrize(("text", "options", "note"), CASES.values(), ids=CASES)
def test_each_gives_the_same_events_whole_and_line_by_line(write, text, options, note):
    events = read_events(write(text), **options)
    assert (events.gaps.tolist(), events.marks) == ([1, 3], None)
    assert note in " ".join(events.notes) if note else not events.notes
    assert np.diff(line_by_line(text, **options)[0]).tolist() == [10**9, 3 * 10**9]


@pytest.mark.parametrize(
    ("text", "option"),
    [
        (rows("DATE,sSS", "created_at,state\n"), "--state-column none"),
        (rows("EPOCH,2", "time,batch_size\n"), "--size-column none"),
        (rows('{"time":EPOCH,"size":2,"host":"a"}'), "--size-column none"),
        (rows('{"time":EPOCH,"count":2}'), "--size-column none"),
    ],
)
def test_marks_in_streamfit_s_own_shapes_are_kept_with_a_note(write, text, option):
    events = read_events(write(text))
    assert events.marks is not None
    assert option in " ".join(events.notes)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (rows("EPOCH,a", "time,x\n"), {"where": "x=b"}, "no row matches --where x=b: .*'a'"),
        (rows("EPOCH,a", "time,x\n"), {"where": "y=b"}, "no column 'y'"),
        ("1\n", {"where": "x"}, "FIELD=VALUE"),
        ("time,x\n01/02/2024,a\n01/03/2024,a\n", SKIP, "--date-order"),
        ('[\n{"ts": 1},\n{"ts": 2}\n', {}, "cut short"),
        ('[\n{"ts": 1},\n{"ts": "soon"}]', {}, "line 3: 'soon'"),
    ],
)
def test_what_cannot_be_settled_is_refused(write, text, options, message):
    with pytest.raises(InputError, match=message):
        read_events(write(text), **options)


def test_the_source_of_the_times_is_named():
    assert line_by_line(CASES["jmeter"][0])[1] == "the column 'timeStamp'"


def test_a_long_document_is_respelt_before_it_has_all_been_read():
    def endless():
        yield '{"log": {"version": 1, "entries": ['
        while True:
            yield ('{"ts": 1.25, "text": "' + "x" * 1000 + '"},') * 1000

    assert json.loads(next(as_json_lines(endless())).partition("\n")[0])["ts"] == "1.25"
