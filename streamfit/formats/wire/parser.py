"""The wire format's parser. It does no I/O, and gives the same events however the bytes are split."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from streamfit.events.stamps import Stamps
from streamfit.formats.rejections import Rejection
from streamfit.formats.times import unit_power
from streamfit.formats.wire.declarations import DECLARATION_LINE, Declaration
from streamfit.formats.wire.foreign import JsonFields
from streamfit.formats.wire.grouping import FIELDS, Rows, group_by_stream
from streamfit.formats.wire.lines import Line, parse_line
from streamfit.formats.wire.protocol import DECLARATION, DEFAULT_STREAM, MAX_LINE_BYTES
from streamfit.formats.wire.scanned_json import OWN_KEYS
from streamfit.formats.wire.scanner import Scan, scan
from streamfit.support.errors import InputError

# The most that is parsed at a time. The scanner's work arrays grow with the number of lines.
PARSE_BYTES = 2 << 20
# How much of a rejected line is kept for the log.
_EXAMPLE_BYTES = 80


@dataclass
class Parsed:
    """What some bytes held. Each stream's events keep their order; the order among streams is not kept."""

    batches: list[tuple[str, Stamps]] = field(default_factory=list)
    increases: set[int] = field(default_factory=set)  # the batches of counts declared to be increases
    rejected: dict[str, int] = field(default_factory=dict)  # lines, by reason
    examples: dict[str, str] = field(default_factory=dict)  # the start of one such line for each reason
    first_error: str | None = None  # names the line, counted from the parser's start or last `finish`


class WireParser:
    """Turns one connection's bytes into events. With `fields`, its JSON is another program's.

    Without `declarations` such lines are comments, for bytes that are not one sender's from their start.

    >>> parser = WireParser()
    >>> [(name, stamps.times.tolist()) for name, stamps in parser.feed(b"1.5 lan\\n2 l").batches]
    [('lan', [1500000000])]
    """

    def __init__(
        self,
        unit: str | None = None,
        max_line_bytes: int = MAX_LINE_BYTES,
        *,
        first_line: int = 1,
        fields: JsonFields | None = None,
        declarations: bool = True,
    ) -> None:
        if max_line_bytes < 1:
            raise InputError(f"max_line_bytes must be 1 or more, not {max_line_bytes}")
        self._unit, self._power = unit, unit_power(unit)
        self._takes_declarations, self._declared = declarations, Declaration()
        self._parse_line = fields.parse_line if fields else parse_line
        self._keys = fields.keys() if fields else OWN_KEYS
        self._fields = fields
        self._max_line_bytes = max_line_bytes
        self._partial = bytearray()
        self._discarding = False  # inside a line that was already rejected as too long
        self._lines = first_line - 1

    def feed(self, data: bytes, default_stream: str = DEFAULT_STREAM) -> Parsed:
        """The events of every line that these bytes complete."""
        parsed = Parsed()
        for start in range(0, len(data), PARSE_BYTES):
            self._feed_chunk(data[start : start + PARSE_BYTES], default_stream, parsed)
        return parsed

    def finish(self, default_stream: str = DEFAULT_STREAM) -> Parsed:
        """The events of a last line that has no newline. The parser can then take another input."""
        parsed = self.feed(b"\n", default_stream) if self._partial else Parsed()
        self._discarding, self._lines = False, 0
        self._declare(Declaration())
        return parsed

    def _feed_chunk(self, data: bytes, default_stream: str, parsed: Parsed) -> None:
        if self._discarding:
            _, newline, data = data.partition(b"\n")
            self._discarding = not newline
        if end := data.rfind(b"\n") + 1:
            self._read_lines(b"".join((self._partial, memoryview(data)[:end])), default_stream, parsed)
            self._partial.clear()
        self._partial += data[end:]
        if len(self._partial) > self._max_line_bytes:
            self._lines += 1
            _count_rejection(parsed, self._too_long(), bytes(self._partial), self._lines)
            self._partial.clear()
            self._discarding = True

    def _read_lines(self, data: bytes, default_stream: str, parsed: Parsed) -> None:
        # The search for one byte is far quicker, and nearly always settles it.
        if not (self._takes_declarations and b"#" in data and DECLARATION in data):
            self._read_events(data, default_stream, parsed)
            return
        for index, part in enumerate(DECLARATION_LINE.split(data)):
            if index % 2:
                self._lines += 1
                try:
                    if len(part) - 1 > self._max_line_bytes:
                        raise self._too_long()
                    self._declare(Declaration.parse(part))
                except Rejection as rejection:
                    _count_rejection(parsed, rejection, part[:-1], self._lines)
            elif part:
                self._read_events(part, default_stream, parsed)

    def _declare(self, declared: Declaration) -> None:
        self._declared, self._power = declared, unit_power(declared.unit or self._unit)

    def _read_events(self, data: bytes, default_stream: str, parsed: Parsed) -> None:
        work_unit = self._fields.work_unit if self._fields else self._declared.unit
        scanned = scan(data, self._power, self._max_line_bytes, self._keys, unit_power(work_unit or "s"))
        deferred_lines: list[tuple[int, Line]] = []
        for index, (row, start, end) in enumerate(scanned.deferred):
            try:
                if end - start > self._max_line_bytes:
                    raise self._too_long()
                if line := self._parse_line(data[start:end], self._power, self._declared.unit):
                    deferred_lines.append((row, line))
            except Rejection as rejection:
                _count_rejection(parsed, rejection, data[start:end], self._lines + row + index + 1)
        self._lines += len(scanned.times) + len(scanned.deferred)
        batches = _batches(scanned, deferred_lines, default_stream)
        if self._declared.increases:
            numbered = enumerate(batches, len(parsed.batches))
            parsed.increases.update(index for index, (_, stamps) in numbered if stamps.field == "count")
        parsed.batches += batches

    def _too_long(self) -> Rejection:
        return Rejection("line_too_long", f"the line is over {self._max_line_bytes:,} bytes long")


def _count_rejection(parsed: Parsed, rejection: Rejection, line: bytes, number: int) -> None:
    parsed.rejected[rejection.reason] = parsed.rejected.get(rejection.reason, 0) + 1
    parsed.examples.setdefault(rejection.reason, line[:_EXAMPLE_BYTES].decode(errors="replace"))
    parsed.first_error = parsed.first_error or f"line {number}: {rejection}"


def _batches(
    scanned: Scan, deferred_lines: list[tuple[int, Line]], default_stream: str
) -> list[tuple[str, Stamps]]:
    """The scanner's rows, with the events that Python read put back in their places."""
    code_of: dict[str, int] = defaultdict(lambda: len(code_of))
    code_of.update((name, code) for code, name in enumerate(scanned.names))
    rows = Rows(*scanned[:4], np.zeros(len(scanned.times), np.bool_), scanned.work)
    if places := [row for row, line in deferred_lines for _ in line.times]:
        lines = [line for _, line in deferred_lines]
        rows = Rows(
            np.insert(rows.times, places, [time for line in lines for time in line.times]),
            np.insert(rows.streams, places, [code_of[name] for line in lines for name in line.streams]),
            np.insert(rows.marks, places, [code_of[name] for line in lines for name in line.marks]),
            np.insert(rows.fields, places, [FIELDS.index(line.field) for line in lines for _ in line.times]),
            np.insert(rows.breaks, places, [flag for line in lines for flag in line.breaks]),
            np.insert(
                scanned.work,
                places,
                [each for line in lines for each in line.work or [np.nan] * len(line.times)],
            ),
        )
    rows.streams[rows.streams == 0] = code_of[default_stream]
    return group_by_stream(rows, list(code_of))
