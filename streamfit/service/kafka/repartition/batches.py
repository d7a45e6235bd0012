"""The records of the batches topic.

A value is the line `streamfit.batch/1 SOURCE`, with the input partition's number, and then a body.

With a key, which names the stream, it is a batch. The body is zlib of a JSON line [events, field, labels,
has breaks] and then arrays: the differences of the times in nanoseconds (int64; all lowest bytes first, then
all second bytes and so on), the marks unless labels is null (little-endian int32), and any breaks (bytes).
A batch with work, and no other record, is `streamfit.batch/2`. Its JSON line has a fifth item, true, and the
work (little-endian float64 seconds) comes before the breaks.

With no key it ends a round of that source's batches. The body is the JSON array [offset, watermark].
"""

import json
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamfit.events.stamps import Stamps
from streamfit.service.kafka.state import PART_BYTES
from streamfit.support.errors import InputError

FORMAT, FORMAT_WITH_WORK = b"streamfit.batch/1", b"streamfit.batch/2"
# The quickest; higher levels gain little on the noisy low bytes of times.
_ZLIB_LEVEL = 1


class RoundEnd(NamedTuple):
    offset: int  # every input record before this one has been forwarded
    watermark: int | None  # the source's later events should be no earlier; None if the round had none


def target_of(stream: str, targets: int) -> int:
    """The partition of a stream's batches. It is part of the format, since the stream's state is there."""
    return zlib.crc32(stream.encode()) % targets


def encode_batches(source: int, stamps: Stamps) -> Iterator[bytes]:
    """One value, or as many as keep each within a broker's limit."""
    labels, marks = None, b""
    if stamps.marks is not None:
        used, codes = np.unique(stamps.marks, return_inverse=True)
        labels, marks = [stamps.labels[code] for code in used], codes.astype("<i4").tobytes()
    work = b"" if stamps.work is None else stamps.work.astype("<f8").tobytes()
    head = json.dumps(
        [len(stamps), stamps.field, labels, stamps.breaks is not None, *[True] * bool(work)]
    ).encode()
    times = np.diff(stamps.times, prepend=0).astype("<i8").view(np.uint8).reshape(-1, 8).T.tobytes()
    breaks = b"" if stamps.breaks is None else stamps.breaks.tobytes()
    body = zlib.compress(b"".join((head, b"\n", times, marks, work, breaks)), _ZLIB_LEVEL)
    if len(body) <= PART_BYTES:
        yield b"%b %d\n%b" % (FORMAT_WITH_WORK if work else FORMAT, source, body)
    else:
        yield from encode_batches(source, stamps[: len(stamps) // 2])
        yield from encode_batches(source, stamps[len(stamps) // 2 :])


def encode_round_end(source: int, end: RoundEnd) -> bytes:
    return b"%b %d\n%b" % (FORMAT, source, json.dumps(end).encode())


def split_source(value: bytes | None) -> tuple[int, bytes]:
    """A record's source and its body."""
    head, _, body = (value or b"").partition(b"\n")
    version, _, source = head.partition(b" ")
    if version in (FORMAT, FORMAT_WITH_WORK) and source.isdigit():
        return int(source), body
    if version.startswith(b"streamfit.batch/"):
        raise InputError(f"the batches topic holds the format {head[:40]!r}; it needs a newer streamfit")
    raise InputError("the batches topic holds a record that streamfit did not write")


def decode_round_end(body: bytes) -> RoundEnd:
    return RoundEnd(*json.loads(body))


def decode_batch(body: bytes) -> Stamps:
    try:
        head, _, data = zlib.decompress(body).partition(b"\n")
        count, field, labels, has_breaks, *has_work = json.loads(head)
        differences = np.frombuffer(data, np.uint8, 8 * count).reshape(8, -1).T.copy().view("<i8")
        marks = None if labels is None else np.frombuffer(data, "<i4", count, 8 * count).astype(np.int32)
        breaks = np.frombuffer(data[-count:], np.bool_).copy() if has_breaks else None
        work_start = (8 if marks is None else 12) * count
        work = np.frombuffer(data, "<f8", count, work_start).astype(np.float64) if has_work else None
    except (zlib.error, ValueError) as error:
        raise InputError(f"the batches topic holds a damaged record: {error}") from None
    return Stamps(differences.cumsum(), marks, tuple(labels or ()), field, breaks, work)
