"""Kafka records as events: in the wire format, or one event a record from its timestamp or JSON."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from streamfit.events.stamps import Stamps
from streamfit.formats.rejections import Rejection
from streamfit.formats.times import parse_time, unit_power
from streamfit.formats.wire.declarations import Declaration
from streamfit.formats.wire.foreign import load_record, stream_at, time_at, work_at
from streamfit.formats.wire.lines import check_name
from streamfit.formats.wire.parser import Parsed, WireParser
from streamfit.formats.wire.protocol import DECLARATION, DEFAULT_STREAM
from streamfit.service.kafka.settings import KafkaSettings


class RecordReader:
    def __init__(self, settings: KafkaSettings, unit: str | None, max_line_bytes: int) -> None:
        self._settings, self._power = settings, unit_power(unit)
        self._parser = WireParser(unit=unit, max_line_bytes=max_line_bytes)

    def read(self, records: Sequence[Any]) -> Iterator[Parsed]:
        """Each stream's events in the order of the records. A bad record is counted and passed over."""
        return (
            self._read_wire_lines(records)
            if self._settings.time_from == "wire"
            else self._read_one_event_each(records)
        )

    def _read_wire_lines(self, records: Sequence[Any]) -> Iterator[Parsed]:
        # One parse for each key is far quicker than one for each record, but keeps a stream's order only if
        # all its lines have one key. Where they do not, the records are read again one by one.
        by_key: dict[bytes | None, list[bytes]] = {}
        for record in records:
            by_key.setdefault(record.key, []).append(_lines_of(record))
        results = [self._parse(key, b"\n".join(values)) for key, values in by_key.items()]
        names = [name for parsed in results for name in {name for name, _ in parsed.batches}]
        if len(set(names)) == len(names):
            return iter(results)
        return (self._parse(record.key, _lines_of(record)) for record in records)

    def _parse(self, key: bytes | None, lines: bytes) -> Parsed:
        try:
            return self._parser.feed(lines + b"\n", self._stream_of_key(key))
        except Rejection as rejection:
            return Parsed(
                rejected={rejection.reason: max(sum(line[:1] not in b"#" for line in lines.splitlines()), 1)}
            )

    def _stream_of_key(self, key: bytes | None) -> str:
        if self._settings.stream_from == "topic":
            return self._settings.topic
        return check_name(key.decode(errors="surrogateescape")) if key else DEFAULT_STREAM

    def _read_one_event_each(self, records: Sequence[Any]) -> Iterator[Parsed]:
        parsed, events = Parsed(), dict[str, list[tuple[int, float]]]()
        for record in records:
            try:
                stream, time, work = self._event(record)
            except Rejection as rejection:
                parsed.rejected[rejection.reason] = parsed.rejected.get(rejection.reason, 0) + 1
                parsed.examples.setdefault(rejection.reason, str(rejection))
            else:
                events.setdefault(stream, []).append((time, work))
        for stream, some in events.items():
            times, works = zip(*some, strict=True)
            known = np.array(works) if self._settings.work_field else None
            parsed.batches.append((stream, Stamps(np.array(times, dtype=np.int64), work=known)))
        yield parsed

    def _event(self, record: Any) -> tuple[str, int, float]:
        settings, value = self._settings, None
        if settings.time_field or settings.stream_field or settings.work_field:
            value = load_record(record.value or b"")
        stream = (
            stream_at(value, settings.stream_field)
            if settings.stream_field
            else self._stream_of_key(record.key)
        )
        work = work_at(value, settings.work_field, settings.work_unit) if settings.work_field else np.nan
        if settings.time_field:
            return stream, time_at(value, settings.time_field, self._power), work
        if record.timestamp is None or record.timestamp < 0:
            raise Rejection("bad_time", "the record has no timestamp")
        return stream, parse_time(str(record.timestamp), unit_power("ms")), work


def _lines_of(record: Any) -> bytes:
    """Producers share a partition, so what a record declares ends with that record."""
    value: bytes = record.value or b""
    return value + b"\n" + Declaration().line() if DECLARATION in value else value
