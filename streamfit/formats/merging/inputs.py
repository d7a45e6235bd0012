"""The files that make one record, opened in turn."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import NamedTuple, TypeVar, cast

import numpy as np

from streamfit.formats.charsets import Warn
from streamfit.formats.contents import tables_in, times_in
from streamfit.formats.date_order import DateResolver
from streamfit.formats.detection import Content, detect_format
from streamfit.formats.merging.order import files_merged
from streamfit.formats.merging.spool import Batches
from streamfit.formats.merging.work import FileWork
from streamfit.formats.options import ReadOptions
from streamfit.formats.source import (
    Input,
    Location,
    OnProgress,
    Source,
    display_name,
    errors_with_name,
    is_whole,
    open_source,
)
from streamfit.formats.summary import Summary
from streamfit.formats.tables.reader import Table
from streamfit.formats.wire.parser import WireParser
from streamfit.formats.wire.protocol import DEFAULT_STREAM
from streamfit.support.errors import InputError

Part = TypeVar("Part")


# Enough of a file's start to tell wire lines from a log or a table.
_WIRE_SAMPLE_CHARACTERS = 4096
# A pipe may never end, so it is refused after this many events if work was asked for and none has any.
_EVENTS_WITHOUT_WORK = 1000


@dataclass(frozen=True, kw_only=True)
class _SharedOptions(ReadOptions):
    """The options of several files, whose dates must be read alike."""

    dates: DateResolver

    def date_resolver(self) -> DateResolver:
        return self.dates.for_next_file()


class OpenFile(NamedTuple):
    name: str
    options: ReadOptions
    content: Content
    warn: Warn

    def times(self) -> Batches:
        return times_in(self.content, self.name, self.options, self.warn)

    def tables(self) -> Iterator[Table]:
        return tables_in(self.content, self.options, self.warn)


class InputFiles:
    """The files of one record. Only one is open at a time, since a rotated log may have thousands."""

    def __init__(
        self,
        path: Input | Sequence[Location],
        options: ReadOptions,
        progress: OnProgress | None,
        warn_for: Callable[[str], Warn],
        summary: Summary,
        name: str | None = None,
    ) -> None:
        is_one = isinstance(path, str | Source) or not isinstance(path, Sequence)
        self.paths: list[Input] = [cast(Input, path)] if is_one else _distinct(cast(Sequence[Location], path))
        if len(self.paths) > 1:
            options = _SharedOptions(**vars(options), dates=DateResolver(options.date_order))
        self._options, self._progress, self._warn_for, self._summary = options, progress, warn_for, summary
        self._names = [name or display_name(one) for one in self.paths]
        self._sizes = np.cumsum([0, *map(_size, self.paths)]).tolist()
        self._fields: dict[str, None] = {}
        self.name = self._names[0] + (f" and {len(self.paths) - 1:,} more" if len(self.paths) > 1 else "")
        self.share = 1.0  # of the progress, that reading takes
        self.work = FileWork()
        summary.files = len(self.paths)

    @contextmanager
    def opened(self, index: int) -> Iterator[OpenFile]:
        name, (before, after) = self._names[index], self._sizes[index : index + 2]
        warn = self._warn_for(name)

        def advance(fraction: float) -> None:
            if self._progress:
                self._progress(self.share * (before + fraction * (after - before)) / self._sizes[-1])

        with ExitStack() as stack:
            with errors_with_name(name):
                source = stack.enter_context(open_source(self.paths[index], advance, warn))
                file = OpenFile(name, *detect_format(source, self._options, warn), warn)
            # Among several, an error may be of another file or of them all, and `parts` names its own.
            with errors_with_name(name) if len(self.paths) == 1 else nullcontext():
                yield file

    def after_reading(self, fraction: float) -> None:
        if self._progress:
            self._progress(self.share + fraction * (1 - self.share))

    def parts(self, file: OpenFile, read: Callable[[], Iterable[Part]]) -> Iterator[Part]:
        """What is read from a file, with the file's name on errors and its field in the summary."""
        with errors_with_name(file.name):
            for part in read():
                if (field := file.content.provenance.field) and field not in self._fields:
                    self._fields[field] = None
                    self._summary.field = " and ".join(self._fields)
                yield part

    def each(self, first: OpenFile) -> Iterator[OpenFile]:
        """`first`, and then the others. Empty ones, as rotation leaves, are passed over."""
        if first.content.source.head or len(self.paths) == 1:
            yield first
        for index in range(1, len(self.paths)):
            with self.opened(index) as file:
                if not file.content.source.head:
                    continue
                if file.options.values != first.options.values or has_times(file.options) != has_times(
                    first.options
                ):
                    raise InputError(f"{file.name} and {first.name} hold different kinds of values")
                yield file

    def merged(self, first: OpenFile, clock_faults: bool) -> Batches:
        named = (
            (file.name, self.work.seen(self._wanted(self.parts(file, file.times))))
            for file in self.each(first)
        )
        return files_merged(named, clock_faults, self.after_reading, self._warn_for(self.name))

    def at_arrivals(self, ordered: Batches, is_all_read: bool) -> Batches:
        """Batches that have been through `work.seen`, moved back by their work if they are stamped so."""
        if self._options.stamped == "end":
            ordered = self.work.arrivals(ordered, is_all_read, self._warn_for(self.name))
        events = 0
        for stream, stamps in ordered:
            if self._options.has_work and (is_all_read or events >= _EVENTS_WITHOUT_WORK):
                self.work.check()
            events += len(stamps)
            yield stream, stamps
        if self._options.has_work and events:
            self.work.check()

    def _wanted(self, batches: Batches) -> Batches:
        wanted = self._options.stream
        return ((wanted if wanted and name == DEFAULT_STREAM else name, stamps) for name, stamps in batches)

    def tables(self, first: OpenFile) -> Iterator[Table]:
        """Durations have no times to be merged by, so each file starts an independent segment."""
        earlier: set[str] = set()
        for file in self.each(first):
            own: set[str] = set()
            for table in self.parts(file, file.tables):
                if table.stream in earlier and table.stream not in own:
                    table = table._replace(breaks=np.append(True, table.breaks[1:]))
                own.add(table.stream)
                yield table
            earlier |= own


def _distinct(paths: Sequence[Location]) -> list[Input]:
    """The paths, with empty files last so that the first shows what the record holds."""
    if not paths:
        raise InputError("there is no file to read")
    seen: set[str] = set()
    for path in paths:
        if (real := os.path.realpath(path)) in seen:
            raise InputError(f"{display_name(path)} is named twice, so its events would count twice")
        seen.add(real)
    return [*sorted(paths, key=_is_empty)]


def _is_empty(path: Location) -> bool:
    return path != "-" and is_whole(path) and not Path(path).stat().st_size


def _size(path: Input) -> int:
    """A file's weight in the progress."""
    return 1 + (
        Path(path).stat().st_size
        if isinstance(path, str | os.PathLike) and path != "-" and is_whole(path)
        else 0
    )


def with_wire_test(file: OpenFile) -> tuple[OpenFile, bool]:
    """Whether a daemon could be fed the file's lines as they stand; and the file, still unread."""
    content = file.content
    if (
        content.format != "rows"
        or content.batches is not None
        or file.options.names_columns
        or file.options.stamped == "end"
    ):
        return file, False
    if (block := next(content.blocks, None)) is None:
        return file, False
    sample = block.text[: block.text.find("\n", _WIRE_SAMPLE_CHARACTERS) + 1 or None]
    unread = file._replace(content=content._replace(blocks=chain([block], content.blocks)))
    return unread, not WireParser(file.options.unit).feed(sample.encode(errors="replace")).first_error


def has_times(options: ReadOptions) -> bool:
    return options.values == "times" or (options.values == "counts" and options.interval is None)
