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
