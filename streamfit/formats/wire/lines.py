"""One wire line of any form, read in Python: those that the scanner defers, and all that are rejected."""

import json
import re
from codecs import BOM_UTF8
from itertools import accumulate
from typing import Any, NamedTuple

from streamfit.events.stamps import Field
from streamfit.formats.rejections import Rejection, excerpt
from streamfit.formats.times import ISO_8601, parse_time, parse_work
from streamfit.formats.wire.protocol import MAX_NAME_BYTES, MAX_NESTING

_SEPARATOR = re.compile(r"[ \t\r]*+,[ \t\r]*+|[ \t\r]++")
_NOT_BRACKETS = re.compile(r'"(?:[^"\\]|\\.)*+"?|[^"\[\]{}]++')
_WHOLE_NUMBER = re.compile(r"(-?\d+)\.0+")
_MARK_KEYS: tuple[Field, ...] = ("state", "size", "count", "mark")


class Line(NamedTuple):
    """A line's events. Every list has one entry an event, and "" is an absent stream or mark."""

    times: list[int]
    streams: list[str]
    marks: list[str]
    breaks: list[bool]
    field: Field = "mark"
    work: list[float] | None = None


class _NumberText(str):
    """A JSON number as it was written."""


_DECODER = json.JSONDecoder(parse_float=_NumberText, parse_int=_NumberText)


def parse_line(data: bytes, power: int, work_unit: str | None = None) -> Line | None:
    """The line's events, or None for a blank line or comment. Raises `Rejection`."""
    data = data.removeprefix(BOM_UTF8).strip(b" \t\r")
    if not data or data.startswith(b"#"):
        return None
    try:
        text = data.decode()
    except UnicodeDecodeError:
        raise Rejection("not_utf8", "the line is not UTF-8 text") from None
    return (
        json_line(load_json(text), power, work_unit)
        if text.startswith(("{", "["))
        else _parse_plain(text, power)
    )


def check_name(name: str) -> str:
    try:
        size = len(name.encode())
    except UnicodeEncodeError:
        raise Rejection("not_utf8", f"the name {excerpt(name)} is not Unicode text") from None
    if size > MAX_NAME_BYTES:
        raise Rejection("name_too_long", f"the name {excerpt(name)} is over {MAX_NAME_BYTES} bytes long")
    return name


def _parse_plain(text: str, power: int) -> Line:
    # A date and its time of day may have a space between them.
    date = ISO_8601.match(text)
    head = date[0] if date else ""
    rest, *names = _SEPARATOR.split(text[len(head) :], maxsplit=3)
    time = parse_time(head + rest, power)
    if len(names) > 2:
        raise Rejection("too_many_fields", "a line has at most three fields: TIME STREAM MARK")
    stream, mark = map(check_name, [*names, "", ""][:2])
    return Line([time], [stream], [mark], [False])


def json_line(record: Any, power: int, work_unit: str | None = None) -> Line:
    if not isinstance(record, dict) or record.get("time") is None:
        raise Rejection("bad_json", 'a JSON line must be an object with a "time"')
    time_texts = record["time"] if isinstance(record["time"], list) else [record["time"]]
    if not all(isinstance(each, str) for each in time_texts):
        raise Rejection("bad_time", '"time" must hold finite numbers or ISO 8601 times')
    times = [parse_time(each, power) for each in time_texts]
    keys = [key for key in _MARK_KEYS if record.get(key) is not None]
    if len(keys) > 1:
        raise Rejection("bad_field", f'an event has "{keys[0]}" or "{keys[1]}", not both')
    field: Field = keys[0] if keys else "mark"
    streams, marks = _names(record, "stream", len(times)), _names(record, field, len(times))
    work = None if record.get("work") is None else _work(record["work"], len(times), work_unit)
    return Line(times, streams, marks, _breaks(record.get("break"), len(times)), field, work)


def work_in(value: Any, unit: str | None) -> float:
    if not isinstance(value, str | None):
        raise Rejection("bad_field", 'work must be a finite number, or text such as "120ms"')
    return parse_work(value or "", unit)


def _work(value: Any, events: int, unit: str | None) -> list[float]:
    if not isinstance(value, list):
        return [work_in(value, unit)] * events
    if len(value) != events:
        raise Rejection("bad_field", f'"work" has {len(value)} values for {events} times')
    return [work_in(item, unit) for item in value]


def load_json(text: str) -> Any:
    if text.count("[") + text.count("{") > MAX_NESTING:
        depths = accumulate(1 if bracket in "[{" else -1 for bracket in _NOT_BRACKETS.sub("", text))
        if any(depth > MAX_NESTING for depth in depths):
            raise Rejection("too_deep", f"the JSON is nested over {MAX_NESTING} deep")
    try:
        return _DECODER.decode(text)
    except json.JSONDecodeError as error:
        raise Rejection("bad_json", f"bad JSON at column {error.colno}: {error.msg}") from None


def _names(record: dict[str, Any], key: str, events: int) -> list[str]:
    value = record.get(key)
    if not isinstance(value, list):
        return [_name(key, value)] * events
    if len(value) != events:
        raise Rejection("bad_field", f'"{key}" has {len(value)} values for {events} times')
    return [_name(key, item) for item in value]


def _name(key: str, value: Any) -> str:
    # 1.0 and true should both meet a model whose label is "1".
    if isinstance(value, _NumberText) and (whole := _WHOLE_NUMBER.fullmatch(value)):
        value = whole[1]
    elif isinstance(value, bool):
        value = str(int(value))
    if not isinstance(value, str | None):
        raise Rejection("bad_field", f'"{key}" must hold text or finite numbers')
    return check_name(str(value or ""))


def _breaks(value: Any, events: int) -> list[bool]:
    if isinstance(value, bool | None):
        return [bool(value), *[False] * events][:events]
    if isinstance(value, list) and len(value) == events and all(isinstance(flag, bool) for flag in value):
        return value
    raise Rejection("bad_field", '"break" must be true or false, or one of those for each time')
