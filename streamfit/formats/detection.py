"""Telling from its first bytes which format a file is in."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Literal, NamedTuple

from streamfit.events.stamps import Stamps
from streamfit.formats.captures.packets import is_capture
from streamfit.formats.charsets import Warn, decode_chunks
from streamfit.formats.dwells.clampfit import is_clampfit
from streamfit.formats.dwells.dwt import is_dwt
from streamfit.formats.dwells.evt import is_evt
from streamfit.formats.dwells.scn import is_scn
from streamfit.formats.logs.reader import LogReader
from streamfit.formats.logs.recognition import recognise_log
from streamfit.formats.options import ReadOptions
from streamfit.formats.source import (
    Source,
    TextBlock,
    text_blocks,
)
from streamfit.formats.tables.json.documents import as_json_lines
from streamfit.formats.tables.layout import has_dwell_header
from streamfit.formats.tables.npy import array_as_text, is_array
from streamfit.support.errors import InputError


@dataclass
class Provenance:
    """Where the values came from, as a reader finds out: words such as "the column 'timeStamp'"."""

    field: str | None = None


class Content(NamedTuple):
    """Text is read from `blocks`, and a binary format from `source`."""

    format: Literal["capture", "scn", "dwt", "evt", "clampfit", "rows", "log"]
    source: Source
    blocks: Iterator[TextBlock]
    provenance: Provenance
    batches: Iterator[tuple[str, Stamps]] | None = None  # from a reader that needs no further choices


def _blocks(source: Source, options: ReadOptions, warn: Warn) -> Iterator[TextBlock]:
    """Every format that amounts to rows becomes text here."""
    if is_array(source.head):
        return text_blocks(array_as_text(source.binary()))
    return text_blocks(as_json_lines(decode_chunks(source.chunks, options.encoding, warn)), warn)


def _log_content(source: Source, blocks: Iterator[TextBlock], options: ReadOptions, warn: Warn) -> Content:
    provenance = Provenance()
    reader = LogReader(options, warn, partial(setattr, provenance, "field"))
    return Content("log", source, iter(()), provenance, reader.read(blocks))


def _text_format(
    first: TextBlock, options: ReadOptions, warn: Warn
) -> Literal["dwt", "evt", "clampfit", "rows"]:
    if is_dwt(first):
        return "dwt"
    if is_evt(first):
        return "evt"
    if not is_clampfit(first):
        return "rows"
    if options.values in ("times", "dwells") and not (options.names_columns or options.unit or options.where):
        return "clampfit"
    warn(
        "this Clampfit table was read as a plain table, as the options ask; without them, its dwells are "
        "read in milliseconds, with a break at each hole"
    )
    return "rows"


def detect_format(source: Source, options: ReadOptions, warn: Warn) -> tuple[ReadOptions, Content]:
    """The format, and the options with `values` set to dwells where the file plainly holds them."""
    if is_capture(source.head):
        return options, Content("capture", source, iter(()), Provenance())
    if is_scn(source.head):
        content = Content("scn", source, iter(()), Provenance())
    else:
        blocks = _blocks(source, options, warn)
        first = next(blocks, TextBlock(1, ""))
        text_format = _text_format(first, options, warn)
        may_be_log = options.values == "times" and not is_array(source.head) and text_format == "rows"
        if may_be_log and not has_dwell_header(first, options):
            is_log, first = recognise_log(first, blocks, options)
            if is_log:
                return options, _log_content(source, chain([first], blocks), options, warn)
        content = Content(text_format, source, chain([first], blocks), Provenance())
        if content.format == "rows":
            has_dwells = options.values == "times" and has_dwell_header(first, options)
            return replace(options, values="dwells") if has_dwells else options, content
    if options.values not in ("times", "dwells") or options.names_columns or options.unit:
        raise InputError(f"a .{content.format} file holds dwells; leave out --values, --unit and columns")
    return replace(options, values="dwells"), content
