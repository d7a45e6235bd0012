"""Tables, counters and wire lines under the options that choose rows and columns."""

from contextlib import suppress

from streamfit.formats.contents import tables_in, times_in
from streamfit.formats.detection import Content, Provenance
from streamfit.formats.options import ReadOptions
from streamfit.formats.source import Source, text_blocks
from streamfit.support.errors import InputError

SEEDS = [
    b'timeStamp,elapsed,label\n1710000000094,1,"a\nb"\ntimeStamp,elapsed,label\n1710000000194,1,c\n,,total\n',
    b"Date,Time,x\n240309,160009,a\n240309,160010,a\n",
    b"timestamp,x\n20240309160009,a\n20240309160010,b\n",
    b"Title\ntime;x;count\ns;;\n" + b"".join(b"%d;a;%d,5\n" % (60 * row, row % 4) for row in range(9)),
    b"Timestamp,User Count,Name,Total Request Count\n1,1,Aggregated,4\n2,1,Aggregated,\n3,1,Aggregated,2\n",
    b'1 a open\n2024-03-09 16:00:00 b\n{"time": 3, "size": 2, "x": "a"}\n',
    b'{"ts": 1, "x": "a", "count": 1}\n{"ts": 2, "y": {"z": [1]}}\n',
    b'[{"ts": 1.5, "x": "a"},\n {"ts": 2}]',
]
OPTIONS = [
    ReadOptions(),
    ReadOptions(skip_bad_rows=True, stream_column="none", state_column="none"),
    ReadOptions(where=["x=a"]),
    ReadOptions("totals", skip_bad_rows=True),
    ReadOptions("counts", interval=60),
]


def check(data: bytes):
    text = data.decode(errors="replace").replace("\r", "\n").replace("\0", "")
    for options in OPTIONS:
        pieces = text.splitlines(True) if len(data) % 2 else [text]
        content = Content("rows", Source(b"", iter(())), text_blocks(pieces), Provenance())
        with suppress(InputError):
            if options.interval:
                assert all(
                    len(table.marks) == len(table.values) for table in tables_in(content, options, len)
                )
            else:
                assert all(len(stamps) for _, stamps in times_in(content, "", options, len))
