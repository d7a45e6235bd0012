"""Counts and running totals, as monitoring tools export them."""

import json
import re
import shlex

import numpy as np
import pytest

from streamfit import InputError, read_events

COUNTS = np.random.default_rng(0).poisson(9, 30)
TOTALS = COUNTS.cumsum()
TIMES = 1_710_000_000 + 60 * np.arange(30)
AS_COUNTS, AS_TOTALS = {"values": "counts"}, {"values": "totals"}


def table(header, row, numbers=COUNTS, times=TIMES):
    lines = (
        row.format(t=time, n=number, date=np.datetime64(int(time), "s"))
        for time, number in zip(times, numbers, strict=True)
    )
    return header + "\n".join(lines) + "\n"


def prometheus(*jobs):
    points = [[int(time), str(total)] for time, total in zip(TIMES, TOTALS, strict=True)]
    return json.dumps({"data": {"result": [{"metric": {"job": job}, "values": points} for job in jobs]}})


LOCUST = "Timestamp,User Count,Name,Total Request Count,Total Average Response Time\n"


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (table("time,count\n", "{date},{n}"), {}),
        (table("", '{{"time": "{date}", "count": {n}, "host": "a"}}'), {}),
        (table("Requests in 1 minute\n\ntime,count\n", "{date},{n}") + "Total,270\n", AS_COUNTS),
        (table("sep=;\nSeries;Time;Value\n", "web;{date};{n},0"), AS_COUNTS),
        (table("time,n\nms,\n", "{t}000,{n}"), AS_COUNTS),
        (table("time,n\n", "{t},{n}", TOTALS + 10**12), AS_TOTALS),
        (table("time,n\n", "{t},{n}", [*TOTALS[:20], *(TOTALS[20:] - TOTALS[19])]), AS_TOTALS),
        (table("", "{n}", TOTALS), {**AS_TOTALS, "interval": 60}),
        (table(LOCUST, "{t},5,/a,1,3\n{t},5,Aggregated,{n},3", TOTALS), {}),
        (prometheus("a", "b"), {**AS_TOTALS, "where": {"job": "b"}}),
        (prometheus("a", "b"), {**AS_TOTALS, "stream_column": "series", "stream": "job=b"}),
        (json.dumps([{"target": "a", "datapoints": np.c_[COUNTS, TIMES].tolist()}]), AS_COUNTS),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_each_form_gives_the_counts(write, text, options):
    events = read_events(write(text), **options)
    assert (events.form, set(events.gaps)) == ("counts", {60})
    assert events.marks[-29:].tolist() == COUNTS[1:].tolist()


@pytest.mark.parametrize(
    "text",
    [
        table("time,count\n", "{t},{n}", TOTALS),
        table("Time,web 1\n", "{date},{n}"),
        table("", "{t} {n}"),
        table("", '{{"time": {t}, "value": {n}}}'),
        table("time,host,value\n", "{t},a,{n}\n{t},b,1"),
        prometheus("a", "b"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_a_counter_is_asked_about_and_the_first_suggestion_works(write, text):
    with pytest.raises(InputError, match="evenly spaced") as error:
        read_events(write(text))
    words = shlex.split(re.search(r"Give (.*?) if it", str(error.value))[1])
    options = {flag[2:]: value for flag, value in zip(words[::2], words[1::2], strict=True)}
    assert read_events(write(text), **options).marks[1:].tolist() == COUNTS[1:].tolist()


def test_evenly_spaced_events_can_be_asked_for(write):
    events = read_events(write(table("time,count\n", "{t},{n}")), size_column="none")
    assert (events.form, len(events)) == ("times", 29)


def test_fractions_keep_their_running_sum(write):
    events = read_events(write(table("time,n\n", "{t},{n}", COUNTS / 7)), **AS_COUNTS)
    assert abs(events.marks[1:].cumsum() - (COUNTS[1:] / 7).cumsum()).max() < 1
    assert "remainder" in " ".join(events.notes)


def test_a_missing_total_joins_two_intervals(write):
    events = read_events(write("1\n4\nNA\n9\n"), **AS_TOTALS, interval=2)
    assert (events.gaps[1:].tolist(), events.marks[2:].tolist()) == ([2, 4], [3, 5])


def test_totals_given_as_counts_and_absent_rows_get_notes(write):
    text = table("time,n\n", "{t},{n}", TOTALS, TIMES + 600 * (np.arange(30) > 9))
    notes = " ".join(read_events(write(text), **AS_COUNTS, interval=60).notes)
    assert "--values totals" in notes
    assert "line 12 is 660 s" in notes


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (table("time,count\n", "{t},"), AS_COUNTS, "no interval has a count"),
        (table("time,count\n", "{t:.8f},{n}", times=45360 + np.arange(30) / 1440), AS_COUNTS, "day number"),
        (table("time,count\n", "{t},{n}", TOTALS[::-1], TIMES[::-1]), AS_TOTALS, "oldest first"),
        (table("time,count\n", "{t},{n}"), AS_TOTALS, "--values counts"),
        (prometheus("a", "b"), AS_TOTALS, "several series"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_what_would_be_misread_is_refused(write, text, options, message):
    with pytest.raises(InputError, match=message):
        read_events(write(text), **options)
