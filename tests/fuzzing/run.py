"""Coverage-guided fuzzing of one parser: `python tests/fuzzing/run.py TARGET SECONDS`. It needs atheris.

Only InputError may escape a parser, and no input may take 20 s. Kernels run with bounds checks on.
A target is one of those below, or a module beside this one with `check(data)` and a list `SEEDS` of bytes.
"""

import gzip
import io
import json
import logging
import os
import runpy
import struct
import sys
import tempfile
import zlib
from contextlib import suppress
from inspect import isfunction
from pathlib import Path

FOLDER = Path(tempfile.mkdtemp(prefix="streamfit-fuzz-"))
os.environ |= {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(FOLDER / "kernels")}

import atheris  # noqa: E402
import numpy as np  # noqa: E402

from streamfit import InputError, Model, Tracker, read_events, read_model  # noqa: E402
from streamfit.events.work import or_unknown  # noqa: E402
from streamfit.formats.captures.packets import read_capture  # noqa: E402
from streamfit.formats.files import read_stamps  # noqa: E402
from streamfit.formats.wire.parser import WireParser  # noqa: E402
from streamfit.model.phases import parse_phases  # noqa: E402
from streamfit.support.durations import parse_duration  # noqa: E402

# The modules and packages whose branches guide the fuzzer.
GUIDING = (
    "formats", "model.document", "model.phases", "model.scheme", "support.durations", "tracking.snapshot",
)  # fmt: skip
INPUT = FOLDER / "input"
MODEL = Model.mmpp([[-10, 10], [1, -1]], [100, 10])


def small_snapshots():
    """The compressed body of a snapshot of each version, by its first line."""
    tracker = Tracker()
    tracker.update(np.arange(9.0))
    released = (Path(__file__).parents[1] / "samples/trackers-1/before-a-model.bin").read_bytes()
    return dict(snapshot.split(b"\n", 1) for snapshot in (released, tracker.snapshot()))


SNAPSHOTS = small_snapshots()


def instrument(guiding):
    """Add coverage counters to the Python functions of a module, or of every loaded module of a package."""
    prefix = f"streamfit.{guiding}."
    modules = [module for name, module in sys.modules.items() if f"{name}.".startswith(prefix)]
    assert modules, f"there is no module {guiding}"
    for module in modules:
        for value in vars(module).values():
            for function in vars(value).values() if isinstance(value, type) else [value]:
                if isfunction(function) and function.__module__ == module.__name__:
                    atheris.instrument_func(function)


def events_of(pieces):
    parser, found, rejected = WireParser(max_line_bytes=200), {}, 0
    for parsed in [*map(parser.feed, pieces), parser.finish()]:
        rejected += sum(parsed.rejected.values())
        for stream, stamps in parsed.batches:
            marks = (
                [""] * len(stamps) if stamps.marks is None else [stamps.labels[code] for code in stamps.marks]
            )
            work = np.nan_to_num(or_unknown(stamps.work, len(stamps)), nan=-1).tolist()
            found.setdefault(stream, []).extend(zip(stamps.times.tolist(), marks, work, strict=True))
    return found, rejected


def wire(data):
    cut = sum(data) % (len(data) + 1)
    assert events_of([data]) == events_of([data[:cut], data[cut:]])


def files(data):
    INPUT.write_bytes(data[1:])
    values = ("times", "gaps", "dwells", "counts", "samples")[data[0] % 5 if data else 0]
    with suppress(InputError):
        read_events(INPUT, values=values, interval=1 if values in ("counts", "samples") else None)
    with suppress(InputError):
        list(read_stamps(INPUT))
    with suppress(InputError):
        read_events(INPUT, stamped="end")


def captures(data):
    with suppress(InputError):
        list(read_capture(io.BytesIO(data), "input", str))


def documents(data):
    INPUT.write_bytes(data)
    text = data.decode(errors="replace")
    packed = zlib.compress(data)
    for parse, given in (
        (read_model, INPUT),
        (parse_duration, text),
        (parse_phases, text),
        *((Tracker.restore, signature + b"\n" + packed) for signature in SNAPSHOTS),
    ):
        with suppress(InputError):
            parse(given)


def seeds(target):
    lines = b"1.5\n1700000000123 lan\n2,a,1\n2026-01-02T03:04:05.5Z b\n"
    lines += b'{"time":[1,2],"state":["a","?"],"break":true}\n'
    lines += b'{"time":3,"work":0.25}\n{"time":[4,5],"work":["120ms",null]}\n'
    if target == "files":
        np.save(array := io.BytesIO(), np.arange(4.0))
        tables = [
            lines,
            b"title\ntime;state\n1,5;a\n2,5;b\n",
            b'"ts"\n01/13/2024 10:00:01\n',
            b"time,work\n1,0.5\n2,120ms\n3,-\n",
            b"a,0.5\nb,1e-3\n",
        ]
        tables += [
            b'{"at":1}\n{"at":2}\n',
            b"3\nNA\n0\n",
            array.getvalue(),
            gzip.compress(lines),
            "1\n2\n".encode("utf-16"),
            b"Segment: 1 Dwells: 2\n\t1\t0.5\n\t0\t2\nSegment: 2 Dwells: 1 Sampling(ms): 0.1\n1 3\n",
            b"state,dwell_ms,unusable\n1,2,0\n0,3,1\n1,4,0\n",
        ]
        intervals = struct.pack("<4f4h4b", 1, 2, 3, 4, -5, 0, 7, 0, 2, 8, 32, 0)
        for version, start in ((-103, 154), (103, 768), (104, 1024)):
            tables.append(struct.pack("<iii", version, start, 4).ljust(start - 1, b"\0") + intervals)
        return [bytes([values]) + table for table in tables for values in range(5)]
    if target == "captures":
        blocks = struct.pack("<IIIHHqI", 0x0A0D0D0A, 28, 0x1A2B3C4D, 1, 0, -1, 28)
        blocks += struct.pack("<IIqHHII", 1, 28, 0, 9, 1, 9, 28) + struct.pack(
            "<8I", 6, 32, 0, 1, 2, 0, 0, 32
        )
        return [blocks, struct.pack("<IHHiIII4I", 0xA1B2C3D4, 2, 4, 0, 0, 99, 1, 5, 6, 0, 0)]
    if target == "documents":
        models = [MODEL, Model.bivariate([[-1, 1], [2, -2]], "ab")]
        return [
            *(json.dumps(model.to_document()).encode() for model in models),
            b"30us",
            b"1=1,0=2",
            *map(zlib.decompress, SNAPSHOTS.values()),
        ]
    return [lines]


if __name__ == "__main__":
    logging.disable()
    target, seconds = sys.argv[1:]
    own, corpus = (
        {"wire": wire, "files": files, "captures": captures, "documents": documents},
        FOLDER / "corpus",
    )
    if target in own:
        check, first_inputs = own[target], seeds(target)
    else:
        module = runpy.run_path(str(Path(__file__).with_name(f"{target}.py")))
        check, first_inputs = module["check"], module["SEEDS"]
    corpus.mkdir()
    for number, seed in enumerate(first_inputs):
        check(seed)
        (corpus / str(number)).write_bytes(seed)
    # Only now, since numba cannot compile instrumented code, and the seeds have made it compile.
    for guiding in GUIDING:
        instrument(guiding)
    limits = [
        f"-max_total_time={seconds}",
        "-timeout=20",
        # The instrumented code grows by itself, so the limit is on single allocations.
        "-rss_limit_mb=0",
        "-malloc_limit_mb=2048",
        "-seed=1",
        "-max_len=8192",
        f"-artifact_prefix={FOLDER}/",
    ]
    atheris.Setup([sys.argv[0], str(corpus), *limits], atheris.instrument_func(check))
    atheris.Fuzz()
