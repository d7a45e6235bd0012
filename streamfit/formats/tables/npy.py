"""NumPy's `.npy` files, as the rows of a table. Nothing is ever unpickled."""

import csv
import io
import math
from collections.abc import Iterator
from tokenize import TokenError
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from streamfit.formats.wire.protocol import MAX_LINE_BYTES
from streamfit.support.errors import InputError

# Turned into text at a time. It must hold a whole row, which has at most MAX_LINE_BYTES.
_READ_BYTES = 2 * MAX_LINE_BYTES


def is_array(head: bytes) -> bool:
    return head.startswith(npy.MAGIC_PREFIX)


def array_as_text(binary: BinaryIO) -> Iterator[str]:
    """Semicolon-separated rows that keep every digit, under a header if the array has named fields."""
    shape, fortran_order, dtype = _header(binary)
    width = math.prod(shape[1:])
    if dtype.names:
        yield _as_text([[_heading(name, dtype[name]) for name in dtype.names]])
    elif dtype.kind == "m":
        yield _as_text([[_heading("", dtype)] * width])
    chunks = _chunks(binary, shape[0] * width * dtype.itemsize, width * dtype.itemsize)
    if fortran_order and width > 1:
        # No row is complete until the last column arrives.
        chunks = iter([np.frombuffer(b"".join(chunks), dtype).reshape(shape, order="F").tobytes()])
    for chunk in chunks:
        rows = np.frombuffer(chunk, dtype).reshape(-1, width)
        columns = [rows[name][:, 0] for name in dtype.names] if dtype.names else list(rows.T)
        yield _as_text(zip(*map(_cells, columns), strict=True))


def _header(binary: BinaryIO) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    try:
        read = npy.read_array_header_1_0 if npy.read_magic(binary) == (1, 0) else npy.read_array_header_2_0
        shape, fortran_order, dtype = read(binary)
    except (ValueError, TypeError, SyntaxError, TokenError):
        raise InputError("the header of this .npy file is damaged") from None
    if dtype.hasobject:
        raise InputError("the array holds pickled Python objects, which are never loaded; save numbers")
    if any(part.kind not in "biufMmUS" for part in [dtype[name] for name in dtype.names or ()] or [dtype]):
        raise InputError(f"an array of {dtype} cannot be read as a table")
    is_table = 1 <= len(shape) <= (1 if dtype.names else 2) and min(shape) >= 0
    if not is_table or not 0 < math.prod(shape[1:]) * dtype.itemsize <= MAX_LINE_BYTES:
        raise InputError(f"the array has the shape {shape}; it needs one row for each event")
    return shape, fortran_order, dtype


def _chunks(binary: BinaryIO, size: int, row_bytes: int) -> Iterator[bytes]:
    step = _READ_BYTES // row_bytes * row_bytes
    for start in range(0, size, step):
        chunk = binary.read(wanted := min(step, size - start))
        if len(chunk) < wanted:
            raise InputError("the array is cut short")
        yield chunk
    if binary.read(1):
        raise InputError("more data follows the array; save one array in a file")


def _heading(name: str, dtype: np.dtype[Any]) -> str:
    return f"{name} ns" if dtype.kind == "m" else name


def _cells(column: NDArray[Any]) -> list[Any]:
    if column.dtype.kind == "m":
        column = np.where(np.isnat(column), "nan", column.astype("m8[ns]").astype(np.int64).astype(str))
    elif column.dtype.kind == "M":
        column = np.datetime_as_string(column.astype(column.dtype.newbyteorder("=")))
    elif column.dtype.kind == "S":
        column = np.char.decode(column, "utf-8", "backslashreplace")
    elif column.dtype.kind == "b":
        column = column.astype(np.int8)
    return list(column.tolist())


def _as_text(rows: Any) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=";", lineterminator="\n").writerows(rows)
    return text.getvalue()
