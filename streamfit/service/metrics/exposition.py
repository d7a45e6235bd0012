"""Prometheus' text format for many streams. `generate_latest` takes over ten times as long a series."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
import orjson
from prometheus_client.utils import floatToGoString

_ESCAPES = str.maketrans({"\\": r"\\", "\n": r"\n", '"': r"\""})
# More than the default max_streams, so that a name is escaped once.
_CACHED_NAMES = 1 << 15


def series_lines(name: str, labels: Sequence[tuple[str, str]], by_stream: Mapping[str, float]) -> bytes:
    """One line for each stream, with these other labels. Labels are in order of name."""
    pairs = [(label, f'{label}="{value.translate(_ESCAPES)}"') for label, value in sorted(labels)]
    before = "".join(f"{text}," for label, text in pairs if label < "stream")
    after = "".join(f",{text}" for label, text in pairs if label > "stream")
    pieces = [f'{name}{{{before}stream="'.encode(), b"", f'"{after}}} '.encode(), b"", b"\n"] * len(by_stream)
    pieces[1::5] = map(_escaped, by_stream)
    pieces[3::5] = _numbers(np.fromiter(by_stream.values(), np.float64, len(by_stream)))
    return b"".join(pieces)


@lru_cache(_CACHED_NAMES)
def _escaped(stream: str) -> bytes:
    return stream.translate(_ESCAPES).encode()


def _numbers(values: np.ndarray) -> list[bytes]:
    if np.isfinite(values).all():
        return orjson.dumps(values, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].split(b",")
    return [floatToGoString(value).encode() for value in values]  # type: ignore[no-untyped-call]
