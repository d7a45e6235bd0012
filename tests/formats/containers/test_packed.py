"""A packed file reads as the plain one does."""

import bz2
import gzip
import io
import itertools
import lzma
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from backports import zstd

from streamfit import InputError, read_events
from streamfit.formats.source import open_source

TIMES = 1_710_000_000 * 10**9 + np.random.default_rng(1).integers(1, 10**9, 50).cumsum()
TEXT = "".join(f"{time}\n" for time in TIMES).encode()


def zipped(data):
    with zipfile.ZipFile(archive := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as members:
        members.writestr("a.csv", data)
    return archive.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zstd.compress, zipped])
def test_packed_text_is_read_whole_or_refused(write, pack):
    assert read_events(write(pack(TEXT))).gaps.tolist() == (np.diff(TIMES) / 1e9).tolist()
    with pytest.raises(InputError, match="damaged"):
        read_events(write(pack(TEXT)[:-9]))


def test_endless_expansion_is_refused():
    endless = itertools.repeat(zstd.compress(b"1\n" * 10**6))
    with pytest.raises(InputError, match="expands"), open_source(endless) as source:
        sum(map(len, source.chunks))


def test_the_hole_of_a_truncated_log_is_passed_over(write):
    events = read_events(write(bytes(300_000) + TEXT))
    assert (len(events), "300,000 NUL" in events.notes[0]) == (49, True)


def test_parquet_keeps_nanoseconds_and_names_its_extra(write, monkeypatch):
    times = pd.to_datetime(TIMES, utc=True).tz_convert("Asia/Tokyo")
    path = write(pd.DataFrame({"text": 'a,"b"\nc'}, index=times).to_parquet())
    events = read_events(path)
    assert (events.start_ns, events.gaps.tolist()) == (TIMES[0], (np.diff(TIMES) / 1e9).tolist())
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"\[tables\]"):
        read_events(path)


def test_a_workbook_keeps_microseconds(write):
    pd.DataFrame({"time": pd.to_datetime(TIMES), "n": 1}).to_excel(book := io.BytesIO(), index=False)
    assert read_events(write(book.getvalue())).gaps == pytest.approx(np.diff(TIMES) / 1e9, abs=1.1e-5)


@pytest.mark.parametrize("hole", [1, 2048, 600_000])
@pytest.mark.parametrize("cut", [b"", b"1710"])
def test_holes_anywhere_are_passed_over_with_the_lines_that_they_cut(write, hole, cut):
    lines = TEXT.splitlines(keepends=True)
    events = read_events(write(b"".join([*lines[:20], cut, bytes(hole), *lines[20:], cut, bytes(hole)])))
    assert events.gaps.tolist() == (np.diff(TIMES) / 1e9).tolist()
    assert f"{2 * hole:,} NUL" in events.notes[-1]
    assert ("2 line(s)" in events.notes[-1]) == bool(cut)


@pytest.mark.parametrize(
    ("start", "unit", "limit"),
    [(b"", b"1", "65,536 bytes"), (b'{"a":"', b"a", "4,194,304 char"), (b"[", b"1,", "500 times")],
)
def test_an_endless_line_is_refused_by_a_named_limit(write, start, unit, limit):
    # Within the ratio, it is the length that is refused.
    packed = gzip.compress(unit * 10**6, 9 if "times" in limit else 1)
    with pytest.raises(InputError, match=limit):
        read_events(write(gzip.compress(start) + packed * 1000))


def test_a_very_wide_row_is_refused_before_it_is_built(write):
    pd.DataFrame({"time": [1, 2]}).to_excel(book := io.BytesIO(), index=False)
    with zipfile.ZipFile(book) as parts, zipfile.ZipFile(wide := io.BytesIO(), "w") as archive:
        for name in parts.namelist():
            archive.writestr(name, parts.read(name).replace(b"</row>", b"<c/>" * 70_000 + b"</row>", 1))
    with pytest.raises(InputError, match="row of the workbook is over 65,536"):
        read_events(write(wide.getvalue()))
