"""Wire lines in a file, where a bad line is an error and dates may have any spelling."""

import re
from collections.abc import Iterator

import numpy as np

from streamfit.events.stamps import Stamps
from streamfit.formats.charsets import Warn
from streamfit.formats.dates import DATE_TIME, DateReader
from streamfit.formats.options import ReadOptions
from streamfit.formats.source import (
    TextBlock,
)
from streamfit.formats.wire.parser import WireParser
from streamfit.formats.wire.protocol import DEFAULT_STREAM
from streamfit.support.errors import InputError

# Only the start of a block is searched for a date: searching all of it costs more than parsing it does.
_DATE_SEARCH_CHARACTERS = 1000
_WIRE_DATE = re.compile(rf'(?m)(?:^ *|(?<="time":")|(?<="time": ")){DATE_TIME.pattern}(?=[\s,"])')


def read_wire_lines(
    blocks: Iterator[TextBlock], options: ReadOptions, warn: Warn
) -> Iterator[tuple[str, Stamps]]:
    dates = DateReader(options.date_resolver(), options.timezone, warn)
    for block in blocks:
        parser = WireParser(options.unit, first_line=block.first_line, declarations=False)
        parsed = parser.feed(_with_utc_dates(block, dates).encode(), options.stream or DEFAULT_STREAM)
        if parsed.first_error:
            raise InputError(parsed.first_error)
        yield from parsed.batches


def _with_utc_dates(block: TextBlock, dates: DateReader) -> str:
    """Wire lines with their dates respelled, since the wire knows only ISO 8601."""
    text = block.text
    if not _WIRE_DATE.search(text, 0, text.find("\n", _DATE_SEARCH_CHARACTERS) + 1 or len(text)):
        return text
    found = list(_WIRE_DATE.finditer(text))
    starts = [match.start() for match in found]
    steps = [text.count("\n", start, end) for start, end in zip([0, *starts], starts, strict=False)]
    times = dates.read([match[0] for match in found], (block.first_line + np.cumsum(steps)).tolist())
    spelled = iter(np.datetime_as_string(times.astype("datetime64[ns]")).tolist())
    return _WIRE_DATE.sub(lambda _: next(spelled), text)
