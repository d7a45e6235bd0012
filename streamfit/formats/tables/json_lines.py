"""JSON Lines with field names of their own, as the rows of a table."""

import csv
import io
from collections.abc import Iterable, Iterator
from typing import Any

from streamfit.formats.source import TextBlock
from streamfit.formats.wire.lines import load_json
from streamfit.support.errors import InputError


def field_names(block: TextBlock) -> list[str]:
    """The fields of the block's records. That of a nested object is named like `event.time`."""
    return list(dict.fromkeys(name for record in _records(block) for name in record or ()))


def as_rows(blocks: Iterable[TextBlock], names: list[str]) -> Iterator[TextBlock]:
    """Comma-separated rows on the records' own lines, with each line's number as a last cell.

    That cell keeps a record with none of the fields from passing as a blank row.
    """
    for block in blocks:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL).writerows(
            [] if record is None else [*(record.get(name, "") for name in names), number]
            for number, record in enumerate(_records(block), block.first_line)
        )
        yield TextBlock(block.first_line, text.getvalue())


def _records(block: TextBlock) -> Iterator[dict[str, str] | None]:
    for number, line in enumerate(block.text.removesuffix("\n").split("\n"), block.first_line):
        if not (line := line.strip()) or line.startswith("#"):
            yield None
            continue
        try:
            record = load_json(line)
        except InputError as error:
            raise InputError(f"line {number}: {error}; each line must be one JSON object") from None
        if not isinstance(record, dict):
            raise InputError(f"line {number}: each line must be one JSON object")
        yield dict(_flattened(record, ""))


def _flattened(record: dict[str, Any], prefix: str) -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is not None:
            text = str(int(value) if isinstance(value, bool) else value)
            yield prefix + key, text.replace("\n", "\\n").replace("\r", "\\r")
