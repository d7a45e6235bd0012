"""The text records of QuB, TAC and Clampfit."""

from contextlib import suppress

from streamfit.formats.contents import tables_in
from streamfit.formats.detection import detect_format
from streamfit.formats.options import ReadOptions
from streamfit.formats.source import Source
from streamfit.support.errors import InputError

_CLAMPFIT_ROWS = b"1,1,1,A,5,6.5,3,0.2,1.5,N/A,Not found\n2,1,0,S,9,10,0,0.2,1,N/A,Not found\n"
SEEDS = [
    b"Segment: 1 Dwells: 2 Sampling(ms): 0.5\n1 0.5\n0 2\nSegment: 2\n1 3\n",
    b"5\nFile\nSegments\nEvents\n1\t1\t0\t1\t1\t0\n1\t2\t1\t0\t0\t0\n2\t3\t0\t1\t1\t0\n2\t4\t1\t0\t0\t0\n",
    b"Trace,Search,Level,State,Event Start,Event End,Amp,SD,Dwell Time (ms),F,I\n" + _CLAMPFIT_ROWS,
    _CLAMPFIT_ROWS,
]


def check(data: bytes):
    with suppress(InputError):
        options, content = detect_format(Source(data, iter([data])), ReadOptions("dwells"), len)
        for table in tables_in(content, options, len):
            assert len(table.values) == len(table.marks) == len(table.breaks)
            assert (table.values >= 0).all()
