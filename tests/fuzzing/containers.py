"""Compressed files, archives, workbooks and Parquet."""

import bz2
import gzip
import io
import lzma
import zipfile
from contextlib import suppress

import pandas as pd
from backports import zstd

from streamfit import InputError
from streamfit.formats.source import open_source


def check(data: bytes):
    with suppress(InputError), open_source(iter([data]), warn=str) as source:
        for _ in source.chunks:
            pass


def _seeds():
    text, frame = b"time\n1\n2\n", pd.DataFrame({"time": pd.to_datetime([1, 2]), "state": ["a", "b"]})
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as members:
        members.writestr("a.csv", text)
    frame.to_excel(book := io.BytesIO())
    packed = [library.compress(text) for library in (gzip, bz2, lzma, zstd)]
    return [*packed, archive.getvalue(), book.getvalue(), frame.to_parquet(), bytes(9) + text]


SEEDS = _seeds()
