"""One round of the worker thread: queued reads become events, which go to their streams."""

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import groupby
from typing import NamedTuple
from weakref import WeakSet

from streamfit.formats.wire.foreign import JsonFields
from streamfit.formats.wire.numeric_names import NUMERIC_NAMES_HINT, NumericNames
from streamfit.formats.wire.parser import PARSE_BYTES, Parsed, WireParser
from streamfit.service import logs
from streamfit.service.ingest.reports import Ledger
from streamfit.service.ingest.totals import as_totals
from streamfit.service.streams.losses import LossEstimator
from streamfit.service.streams.table import Streams

# A hint is logged at most this often while its cause lasts.
_HINT_SECONDS = 60.0


@dataclass(eq=False)
class Source:
    """One ordered flow of bytes: a TCP connection, or the UDP socket.

    The event loop reads `transport` and `name`, adds to `dropped`, and sets `ledger` before the first event.
    The other fields are the worker's.
    """

    transport: str
    name: str
    # Datagrams dropped in all, how many of those the worker has dealt with, and what they may have held.
    dropped: int = 0
    dropped_before: int = 0
    losses: LossEstimator | None = None
    parser: WireParser | None = None
    inside_line: bool = False
    # The streams that it has fed. Each gets a break if bytes are lost here.
    streams: set[str] = field(default_factory=set)
    ledger: Ledger | None = None  # only if the sender asked for reports
    # The sum of the increases that it has given to each stream that is set to totals.
    totals: dict[str, float] = field(default_factory=dict)


class Signal(Enum):
    END = auto()  # The sender finished, so a last line needs no newline.
    LOSS = auto()  # Bytes are missing here.


class Read(NamedTuple):
    source: Source
    content: bytes | Signal


class Dispatcher:
    """Parses each source's bytes, and passes the events to their streams."""

    def __init__(
        self, streams: Streams, unit: str | None, max_line_bytes: int, fields: JsonFields | None = None
    ) -> None:
        self._streams, self._unit, self._max_line_bytes = streams, unit, max_line_bytes
        self._fields = fields
        self._sources: WeakSet[Source] = WeakSet()
        self._numeric_names, self._hint_at = NumericNames(), 0.0
        self._failures_seen = streams.failures
        streams.on_remove.append(self._forget)

    def process(self, reads: Sequence[Read]) -> None:
        # Only consecutive reads of one source are joined, so each stream keeps its arrival order.
        for (source, signal), alike in groupby(reads, _source_and_signal):
            try:
                if signal is Signal.LOSS:
                    self._handle_loss(source)
                elif signal is Signal.END:
                    self._deliver(source, self._parser(source).finish())
                else:
                    contents = [read.content for read in alike if isinstance(read.content, bytes)]
                    if source.losses:
                        source.losses.count_messages(len(contents))
                    for data in _in_chunks(contents):
                        source.inside_line = not data.endswith(b"\n")
                        self._deliver(source, self._parser(source).feed(data))
            except Exception:
                logs.exception("input could not be parsed", sender=source.name)
                self._streams.failures += 1
                self._failures_seen += 1
                self._handle_loss(source)

    def _forget(self, stream: str) -> None:
        # A tracker's failure is counted just before its stream is removed.
        has_failed, self._failures_seen = self._streams.failures > self._failures_seen, self._streams.failures
        for source in self._sources:
            source.totals.pop(stream, None)
            if source.ledger:
                source.ledger.close_account(stream, has_failed)
            source.streams.discard(stream)
            if source.losses:
                source.losses.forget(stream)

    def _parser(self, source: Source) -> WireParser:
        if source.parser is None:
            self._sources.add(source)
            source.parser = WireParser(
                self._unit, self._max_line_bytes, fields=self._fields, declarations=source.transport == "tcp"
            )
        return source.parser

    def _deliver(self, source: Source, parsed: Parsed) -> None:
        refused: Counter[str] = Counter()
        examples: dict[str, str] = {}
        for index, (stream, stamps) in enumerate(parsed.batches):
            reason = self._open(source, stream)
            if source.ledger:
                source.ledger.enter(stream, len(stamps), reason)
            if reason:
                refused[reason] += len(stamps)
                examples[reason] = stream
            else:
                source.streams.add(stream)
                if source.losses:
                    source.losses.count_events(stream, len(stamps))
                if index in parsed.increases and self._streams.profiles.of(stream).values == "totals":
                    stamps, source.totals[stream] = as_totals(stamps, source.totals.get(stream))
                # All UDP senders are one source, and cannot be slowed.
                self._streams.receive(stream, stamps, may_drop=source.transport == "udp")
        if source.ledger:
            source.ledger.reject_lines(parsed.rejected)
        for reason, count in refused.items():
            self._streams.reject(reason, count, sender=source.name, example=examples[reason])
        for reason, count in parsed.rejected.items():
            example = parsed.examples.get(reason, "")
            example = "an AUTH line" if "AUTH" in example.upper() else example
            self._streams.reject(reason, count, sender=source.name, example=example)

    def _open(self, source: Source, stream: str) -> str | None:
        if stream not in self._streams:
            self._note_new_name(source, stream)
        return self._streams.open_for_socket(stream)

    def _note_new_name(self, source: Source, stream: str) -> None:
        self._numeric_names.add(stream)
        if self._numeric_names.is_flood:
            self._numeric_names = NumericNames()
            if (now := time.monotonic()) >= self._hint_at:
                self._hint_at = now + _HINT_SECONDS
                logs.warning("input hint", detail=NUMERIC_NAMES_HINT, sender=source.name, example=stream)

    def _handle_loss(self, source: Source) -> None:
        if source.inside_line:
            # The line is dropped, since half a number would pass for a whole one.
            self._streams.reject("truncated_line", 1, sender=source.name)
        source.parser, source.inside_line = None, False
        lost: dict[str, int] = {}
        if source.losses:
            dropped = source.dropped
            source.losses.count_lost(dropped - source.dropped_before)
            source.dropped_before, lost = dropped, source.losses.take_lost_events()
        self._streams.interrupt(source.streams, lost)


def _source_and_signal(read: Read) -> tuple[Source, Signal | None]:
    return read.source, read.content if isinstance(read.content, Signal) else None


def _in_chunks(contents: list[bytes]) -> Iterator[bytes]:
    """Joined up to the parser's size, so that a flood of refused names is never in memory all at once."""
    first = size = 0
    for last, content in enumerate(contents):
        if size and size + len(content) > PARSE_BYTES:
            yield b"".join(contents[first:last])
            first, size = last, 0
        size += len(content)
    yield b"".join(contents[first:])
