"""Reading files of events and models. `-` is standard input."""

import json
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from streamfit.errors import InputError
from streamfit.formats.encoding import DEFAULT_STREAM
from streamfit.formats.grids import find_grid
from streamfit.formats.layout import Layout, find_layout
from streamfit.formats.options import ReadOptions
from streamfit.formats.source import Block, Location, OnProgress, naming, read_chunks, text_blocks
from streamfit.formats.tables import Table, read_tables
from streamfit.formats.timeline import make_stamps, stamps_of_dwells, stamps_of_gaps
from streamfit.formats.times import excerpt
from streamfit.formats.wire import WireParser
from streamfit.model.chain import Model
from streamfit.model.document import UNSEEN_LABEL
from streamfit.model.events import UNSEEN, Events
from streamfit.model.stamps import Stamps
from streamfit.tracking.ordering import order_record

Part = TypeVar("Part")

# Above the largest model that can be held, and far below a trace given in its place by mistake.
_MAX_MODEL_BYTES = 64 << 20
# With fewer events, chance disorder cannot be told from gaps.
_FEWEST_TO_JUDGE = 32


def read_stamps(
    path: Location, options: ReadOptions | None = None, on_progress: OnProgress | None = None
) -> Iterator[tuple[str, Stamps]]:
    """Batches of each stream's events in file order, in bounded memory. Progress is the share read."""
    options = options or ReadOptions()
    if options.values == "samples":
        raise InputError("samples of a state cannot be tracked as a stream; use fit or score")
    with naming(path):
        layout, blocks = _open(path, options, on_progress)
        if _has_times(options):
            batches = _refusing_gaps(_timed(blocks, layout, options))
        else:
            lay_out = stamps_of_dwells if options.values == "dwells" else stamps_of_gaps
            batches = lay_out(_tables(blocks, layout, options))
        yield from _selected(batches, options.stream)


def read_events(path: Location, *, on_progress: OnProgress | None = None, **options: Any) -> Events:
    """One stream's whole record, for `fit` and `score`. Gaps and dwells keep their full precision.

    The options are those of the commands: `values`, `interval`, `unit`, `column`, `state_column`,
    `size_column`, `segment_column` and `stream`. For example,
    `read_events("dwells.csv", values="dwells", unit="ms")`.
    """
    reading = ReadOptions(**options)
    with naming(path):
        layout, blocks = _open(path, reading, on_progress)
        if _has_times(reading):
            batches = _selected(_refusing_gaps(_timed(blocks, layout, reading)), reading.stream)
            parts = _of_one_stream(batches)
            if not parts and reading.on_grid:
                raise InputError("there are no counts in it")
            record = order_record(Stamps.concatenate(parts))
            if record.form == "counts" and record.marks is not None and 0 < record.marks[0] < UNSEEN:
                return record._noting("the first count was left out, since its interval has no start")
            return record
        named = ((table.stream, table) for table in _tables(blocks, layout, reading))
        tables = _of_one_stream(_selected(named, reading.stream))
        if not tables:
            raise InputError(f"there are no {reading.values} in it")
        durations = np.concatenate([table.values for table in tables])
        segments = np.concatenate([table.breaks for table in tables]).cumsum()
        marks = [table.marks for table in tables if table.marks is not None]
        if reading.values == "counts":
            texts = np.concatenate(marks)
            counts = np.where(texts == UNSEEN_LABEL, "nan", texts).astype(np.float64)
            return Events.from_counts(counts, durations, segments)
        if reading.values == "samples":
            return Events.from_samples(np.concatenate(marks), float(durations[0]), segments)
        if reading.values == "dwells":
            return Events.from_dwells(np.concatenate(marks), durations, segments)
        return Events.from_gaps(durations, np.concatenate(marks) if marks else None, segments)


def read_model(path: Location) -> Model:
    """The model in a JSON document: a model, a fit or an update. Of JSON lines, the last is taken."""
    with naming(path):
        data = bytearray()
        for chunk in read_chunks(path):
            data += chunk
            if len(data) > _MAX_MODEL_BYTES:
                raise InputError(f"this is over {_MAX_MODEL_BYTES >> 20} MiB, too large to be a model")
        try:
            document = _last_document(data)
        except json.JSONDecodeError as error:
            raise InputError(f"line {error.lineno}: a model must be JSON ({error.msg})") from None
        except (ValueError, RecursionError):
            raise InputError("this is not a JSON model document") from None
        if not isinstance(document, dict):
            raise InputError("a model must be a JSON object")
        return Model.from_document(document)


def _open(
    path: Location, options: ReadOptions, on_progress: OnProgress | None
) -> tuple[Layout | None, Iterator[Block]]:
    blocks = text_blocks(read_chunks(path, on_progress))
    return find_grid(blocks, options) if options.on_grid else find_layout(blocks, options)


def _has_times(options: ReadOptions) -> bool:
    return options.values == "times" or (options.values == "counts" and options.interval is None)


def _last_document(data: bytearray) -> Any:
    try:
        return json.loads(data)
    except json.JSONDecodeError as error:
        last = error.doc.rstrip().rpartition("\n")[2]
        if error.msg == "Extra data" and last.startswith("{"):
            return json.loads(last)
        raise


def _tables(blocks: Iterable[Block], layout: Layout | None, options: ReadOptions) -> Iterator[Table]:
    assert layout is not None, "only times come as wire lines"
    return read_tables(blocks, layout, options)


def _timed(
    blocks: Iterable[Block], layout: Layout | None, options: ReadOptions
) -> Iterator[tuple[str, Stamps]]:
    if layout is not None:
        for table in _tables(blocks, layout, options):
            yield (
                table.stream,
                make_stamps(np.asarray(table.values, np.int64), table.marks, table.field, table.breaks),
            )
        return
    for block in blocks:
        parser = WireParser(options.unit, first_line=block.first_line)
        parsed = parser.feed(block.text.encode(), options.stream or DEFAULT_STREAM)
        if parsed.first_error:
            raise InputError(parsed.first_error)
        yield from parsed.batches


def _refusing_gaps(batches: Iterable[tuple[str, Stamps]]) -> Iterator[tuple[str, Stamps]]:
    """Gaps fall about as often as they rise and, unlike shuffled times, crowd towards zero."""
    for index, (stream, stamps) in enumerate(batches):
        times = stamps.times
        if index == 0 and len(times) >= _FEWEST_TO_JUDGE and times.min() >= 0:
            falling = np.mean(times[1:] < times[:-1])
            if 0.25 < falling < 0.75 and times.mean() < 0.4 * np.quantile(times, 0.99):
                raise InputError(
                    "the numbers do not rise, so they look like gaps: give --values gaps, or sort the times"
                )
        yield stream, stamps


def _selected(parts: Iterable[tuple[str, Part]], wanted: str | None) -> Iterator[tuple[str, Part]]:
    found, other = False, None
    for stream, part in parts:
        if wanted in (None, stream):
            found = True
            yield stream, part
        else:
            other = stream
    if not found and other is not None:
        raise InputError(f"there is no stream {wanted!r}; one that it has is {excerpt(other)}")


def _of_one_stream(parts: Iterable[tuple[str, Part]]) -> list[Part]:
    kept, first = [], None
    for stream, part in parts:
        first = first or stream
        if stream != first:
            raise InputError(
                f"it holds several streams, such as {excerpt(first)} and {excerpt(stream)}; choose one "
                "with --stream, or give --column 1 if the second field is not a stream's name"
            )
        kept.append(part)
    return kept
