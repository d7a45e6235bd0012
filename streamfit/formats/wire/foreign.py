"""Other programs' JSON: one event a record, at the fields that the user names. No other field is read."""

from typing import Any, NamedTuple

from streamfit.formats.rejections import Rejection
from streamfit.formats.times import parse_time
from streamfit.formats.wire.lines import Line, check_name, json_line, load_json, parse_line, work_in
from streamfit.formats.wire.scanned_json import JsonKeys

_OWN_KEYS = {"time", "stream", "state", "size", "count", "mark", "break", "work"}


class JsonFields(NamedTuple):
    """Each is a name, or a dotted path such as `request.time`."""

    time: str
    stream: str | None = None
    work: str | None = None
    work_unit: str | None = None

    def keys(self) -> JsonKeys:
        return JsonKeys.of(*filter(None, (self.time, self.stream)), work=self.work, is_foreign=True)

    def parse_line(self, data: bytes, power: int, declared_unit: str | None = None) -> Line | None:
        """As `lines.parse_line`. Plain lines and arrays of times, which `send` writes, keep their meaning."""
        if not data.lstrip().startswith(b"{"):
            return parse_line(data, power)
        record = load_record(data)
        if isinstance(record.get("time"), list) and record.keys() <= _OWN_KEYS:
            return json_line(record, power, declared_unit)
        stream = stream_at(record, self.stream) if self.stream else ""
        work = [work_at(record, self.work, self.work_unit)] if self.work else None
        return Line([time_at(record, self.time, power)], [stream], [""], [False], work=work)


def load_record(data: bytes) -> Any:
    """Logs quote whatever they were sent, so bytes that are not UTF-8 matter only in the fields read."""
    return load_json(data.decode(errors="surrogateescape"))


def time_at(record: Any, path: str, power: int) -> int:
    return parse_time(_text_at(record, path), power)


def stream_at(record: Any, path: str) -> str:
    return check_name(_text_at(record, path))


def work_at(record: Any, path: str, unit: str | None) -> float:
    """NaN if the record has none."""
    return work_in(_value_at(record, path), unit)


def _value_at(value: Any, path: str) -> Any:
    for key in [path] if isinstance(value, dict) and path in value else path.split("."):
        value = value.get(key) if isinstance(value, dict) else None
    return value


def _text_at(record: Any, path: str) -> str:
    value = _value_at(record, path)
    if not isinstance(value, str) or not value:
        raise Rejection("bad_field", f"the record has no text or number at {path!r}")
    return str(value)
