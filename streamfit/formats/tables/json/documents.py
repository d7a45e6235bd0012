"""JSON that is not one record a line, respelt as JSON Lines in bounded memory.

That is an array, indented records, an object around an array of records, or a reply of time series.
"""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

from streamfit.formats.tables.columns import is_heading_for
from streamfit.formats.wire.protocol import MAX_NESTING
from streamfit.support.errors import InputError

# A longer object is walked member by member. It has room for the 11,000 points of a Prometheus series.
_MAX_VALUE_CHARACTERS = 4 << 20
# A log's line may start with a bracket too, as in "[2024-03-09 16:00]" or "[12.5] started".
_START = re.compile(
    r'\s*+(?:\{\s*+"|\[\s*+(?:\{\s*+"|\[\s*+["\d-]|(?:"[^"\n]*+"|-?[\d.eE+]++)\s*+,\s*+(?:"|-?[\d.eE+]++\s*+[,\]])))'
)
_UNDECIDED = re.compile(
    r'\s*+(?:\[\s*+){0,2}(?:\{\s*+|"[^"\n]*+"?\s*+,?\s*+|[-\d.eE+]++\s*+(?:,\s*+[-\d.eE+]*+\s*+)?)?'
)
_BLANKS = re.compile(r"\s*+")
# Fractions stay text, so that no time passes through a float.
_DECODER = json.JSONDecoder(
    parse_float=lambda text: text.removesuffix(".0"), parse_constant=str, strict=False
)
_TOO_LONG = object()
# As long as a file's chunks, since a table's layout is judged from the first.
_PART_CHARACTERS = 1 << 18


def as_json_lines(texts: Iterable[str]) -> Iterator[str]:
    """Other text, JSON Lines included, passes unchanged. A record keeps its line unless it shares one."""
    texts, head = iter(texts), ""
    for text in texts:
        head += text
        is_open = head.lstrip().startswith(("{", "[")) and ("\n" not in head or _UNDECIDED.fullmatch(head))
        if len(head) > _MAX_VALUE_CHARACTERS or (head and not is_open):
            break
    if not is_document(head):
        yield from chain([head], texts)
        return
    scanner, written = _Scanner(chain([head], texts)), 1
    parts: list[str] = []
    size = 0
    try:
        for line, record in _top_level(scanner):
            if record is not None:
                parts.append("\n" * max(line - written, 0) + json.dumps(record) + "\n")
                written, size = max(line, written) + 1, size + len(parts[-1])
            if size > _PART_CHARACTERS or record is None:
                yield "".join(parts)
                parts, size = [], 0
    except RecursionError:
        raise InputError(f"line {scanner.line}: the JSON is nested too deep") from None
    yield "".join(parts)


def is_document(head: str) -> bool:
    if not _START.match(head):
        return False
    first, _, rest = head.lstrip().partition("\n")
    if first.startswith("["):
        return True
    try:
        value = _DECODER.decode(first)
        return _inner_records(value, is_alone=not rest.strip()) is not None
    except (ValueError, RecursionError):
        # JSON Lines may start with a damaged line.
        return not rest.startswith("{")


class _Scanner:
    def __init__(self, texts: Iterator[str]) -> None:
        self._texts, self._text, self._place = texts, "", 0
        self.line = 1

    @property
    def is_drained(self) -> bool:
        """Whether the next record has to be waited for."""
        return len(self._text) - self._place <= 1

    def peek(self) -> str:
        """The next character that is not blank, or "" at the end."""
        while True:
            blanks = _BLANKS.match(self._text, self._place)
            assert blanks
            self._advance(blanks.end())
            if self._place < len(self._text) or not self._refill():
                return self._text[self._place : self._place + 1]

    def expect(self, letters: str) -> str:
        if not (letter := self.peek()) or letter not in letters:
            cause = f"expected {' or '.join(map(repr, letters))}" if letter else "it is cut short"
            raise InputError(f"line {self.line}: bad JSON: {cause}")
        self._place += 1
        return letter

    def items(self, brackets: str) -> Iterator[None]:
        """Stops before each element or member, for the caller to read it."""
        self.expect(brackets[0])
        if self.peek() == brackets[1]:
            self._place += 1
            return
        yield
        while self.expect("," + brackets[1]) == ",":
            yield

    def value(self) -> Any:
        """The next value, or `_TOO_LONG` with nothing consumed."""
        self.peek()
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._place)
            except ValueError as error:
                if len(self._text) - self._place > _MAX_VALUE_CHARACTERS:
                    return _TOO_LONG
                if not self._refill():
                    self._advance(getattr(error, "pos", self._place))
                    raise InputError(f"line {self.line}: bad JSON: {getattr(error, 'msg', error)}") from None
                continue
            # A number may go on in the next text.
            may_go_on = self._text[end - 1].isdigit() and self._text[end : end + 3] in (
                "",
                ".",
                "e",
                "E",
                "e-",
                "e+",
                "E-",
                "E+",
            )
            length = end - self._place
            if not (may_go_on and length < _MAX_VALUE_CHARACTERS and self._refill()):
                self._advance(self._place + length)
                return value

    def record(self) -> Any:
        if (value := self.value()) is _TOO_LONG:
            raise InputError(
                f"line {self.line}: bad JSON, or a record of over {_MAX_VALUE_CHARACTERS:,} characters"
            )
        return value

    def _advance(self, place: int) -> None:
        self.line += self._text.count("\n", self._place, place)
        self._place = place

    def _refill(self) -> bool:
        text = next(self._texts, None)
        if text is not None:
            self._text, self._place = self._text[self._place :] + text, 0
        return text is not None


def _top_level(scanner: _Scanner) -> Iterator[tuple[int, Any]]:
    """Each record with its line, and None where the next has to be waited for."""
    is_first = True
    while letter := scanner.peek():
        line = scanner.line
        if letter == "[" or (value := scanner.value()) is _TOO_LONG:
            yield from _walk(scanner, 0)
        else:
            inner = _inner_records(value, is_alone=is_first and not scanner.peek())
            yield from ((line, row) for each in inner or [value] for row in _rows(each))
        is_first = False
        if scanner.is_drained:
            yield line, None


def _walk(scanner: _Scanner, depth: int) -> Iterator[tuple[int, Any]]:
    """The records of an array, or of the long arrays in an object that is too long to hold."""
    if scanner.peek() == "[":
        for _ in scanner.items("[]"):
            scanner.peek()
            line = scanner.line
            yield from ((line, row) for row in _rows(scanner.record()))
        return
    if scanner.peek() != "{":
        scanner.record()  # refuses it, since only an array or an object can be read in parts
    if depth > MAX_NESTING:
        raise InputError(f"line {scanner.line}: the JSON is nested over {MAX_NESTING} deep")
    has_long_member, longest = False, list[Any]()
    for _ in scanner.items("{}"):
        scanner.record()
        scanner.expect(":")
        if (value := scanner.value()) is _TOO_LONG:
            has_long_member = True
            yield from _walk(scanner, depth + 1)
        else:
            longest = max(longest, _longest_records(value), key=len)
    if not has_long_member:
        yield from ((scanner.line, row) for each in longest for row in _rows(each))


def _inner_records(value: Any, is_alone: bool) -> list[Any] | None:
    """The records that an object is wrapped around, or None if it is one itself."""
    if _is_series(value):
        return [value]
    return (_longest_records(value) or None) if is_alone or not _has_time(value) else None


def _longest_records(value: Any) -> list[Any]:
    if isinstance(value, dict):
        return max(map(_longest_records, value.values()), key=len, default=[])
    is_records = isinstance(value, list) and value and (_has_time(value[0]) or _is_series(value[0]))
    return value if is_records else []


def _has_time(value: Any) -> bool:
    return isinstance(value, dict) and any(
        is_heading_for("times", key.casefold()) or _has_time(item) for key, item in value.items()
    )


def _is_series(value: Any) -> bool:
    return _series(value) is not None


def _series(value: Any) -> tuple[dict[str, Any], Iterable[Any]] | None:
    """The labels and the (time, value) pairs of a series from Prometheus, Graphite or Grafana."""
    match value:
        case {"metric": dict(labels), "values": list(points)}:
            return labels, points
        case {"target": str(name), "datapoints": list(points)}:
            return {"target": name}, (point[::-1] if isinstance(point, list) else point for point in points)
        case {
            "schema": {"fields": [{"type": "time"}, dict(field)]},
            "data": {"values": [list(times), list(numbers)]},
        } if len(times) == len(numbers):
            tags = field.get("labels")
            named = tags if tags and isinstance(tags, dict) else {"name": field.get("name")}
            return named, map(list, zip(times, numbers, strict=True))
    return None


def _rows(value: Any) -> Iterator[dict[str, Any]]:
    if series := _series(value):
        labels, points = series
        name = ",".join(f"{key}={text}" for key, text in labels.items())
        for point in points:
            if not isinstance(point, list) or len(point) != 2:
                raise InputError("each point of a series must be a time and a value")
            row = {"timestamp": point[0], "value": "NaN" if point[1] is None else point[1], "series": name}
            yield row | {key: text for key, text in labels.items() if key not in (*row, "time", "stream")}
    elif isinstance(value, list):
        yield {str(place): item for place, item in enumerate(value, 1)}
    else:
        yield value if isinstance(value, dict) else {"value": value}
