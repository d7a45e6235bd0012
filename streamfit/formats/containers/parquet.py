"""Parquet as CSV that keeps every nanosecond."""

import io
from collections.abc import Callable, Iterator
from typing import IO, Any

from streamfit.formats.containers.limits import Expansion, damage_named, from_extra
from streamfit.formats.containers.workbooks import csv_line
from streamfit.support.errors import InputError

# About one chunk of text.
_BATCH_ROWS = 4096
_PANDAS_INDEX = "__index_level_"


def is_parquet(head: bytes) -> bool:
    # A page's header follows, so that a table whose first heading is PAR1 stays a table.
    return head.startswith(b"PAR1\x15")


def parquet_as_text(
    file: IO[bytes], expansion: Expansion, progress: Callable[[float], None]
) -> Iterator[bytes]:
    arrow, parquet, csv = (from_extra(f"pyarrow{part}", "Parquet") for part in ("", ".parquet", ".csv"))
    with damage_named("Parquet"):
        reader, done = parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False), 0
        groups = map(reader.metadata.row_group, range(reader.num_row_groups))
        expansion.check(sum(group.total_byte_size for group in groups))
        for batch in reader.iter_batches(_BATCH_ROWS, use_threads=False):
            named = zip(batch.schema.names, batch.columns, strict=True)
            columns = [flat for name, column in named for flat in _flat_columns(arrow, name, column)]
            if not columns:
                raise InputError("no column holds times, numbers or text")
            names, cells = map(list, zip(*columns, strict=True))
            if len(cells) == 1 and cells[0].null_count:  # an empty line would be passed over
                cells = [cells[0].cast(arrow.string()).fill_null("NaN")]
            text = io.BytesIO()
            csv.write_csv(arrow.table(cells, names), text, csv.WriteOptions(include_header=False))
            yield (b"" if done else csv_line(names)) + text.getvalue()
            done += len(batch)
            progress(done / max(reader.metadata.num_rows, 1))


def _flat_columns(arrow: Any, name: str, column: Any) -> Iterator[tuple[str, Any]]:
    """A struct's fields are named as in JSON Lines. Lists, maps and raw bytes cannot be cells."""
    types = arrow.types
    if types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = column.type
    if types.is_struct(kind):
        for field, child in zip(kind, column.flatten(), strict=True):
            yield from _flat_columns(arrow, f"{name}.{field.name}", child)
    elif types.is_timestamp(kind):
        name = "timestamp" if name.startswith(_PANDAS_INDEX) else name
        yield name, column.cast(arrow.timestamp(kind.unit, kind.tz and "UTC"))
    elif types.is_duration(kind):
        yield f"{name} {kind.unit}", column.cast(arrow.int64())
    elif types.is_boolean(kind):
        yield name, column.cast(arrow.int8())
    elif not types.is_nested(kind) and not name.startswith(_PANDAS_INDEX):
        try:
            text = column.cast(arrow.string())
        except (arrow.ArrowInvalid, arrow.ArrowNotImplementedError):
            text = arrow.nulls(len(column), arrow.string())
        if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
            yield name, column
        else:
            compute = from_extra("pyarrow.compute", "Parquet")
            yield name, compute.replace_substring_regex(text, r"[\r\n\x00]", " ")
