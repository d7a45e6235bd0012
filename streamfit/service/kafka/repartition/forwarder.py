"""Forwarding one input partition as batches. Its position is [next offset, [offset, timestamp] last read]."""

import asyncio
import time
from itertools import groupby
from operator import attrgetter
from typing import Any

import numpy as np
from aiokafka.errors import OffsetOutOfRangeError

from streamfit.events.stamps import Stamps
from streamfit.formats.wire.parser import Parsed
from streamfit.service.ingest.engine import Engine
from streamfit.service.kafka import input_log
from streamfit.service.kafka.cluster.connection import POLL_MILLISECONDS
from streamfit.service.kafka.records import RecordReader
from streamfit.service.kafka.repartition.batches import RoundEnd, encode_batches, encode_round_end, target_of
from streamfit.service.kafka.repartition.relay import Output, Relay, StoredPosition
from streamfit.service.kafka.settings import KafkaSettings
from streamfit.service.kafka.state_log import StateLog
from streamfit.service.settings import Settings

# A round ends at either size, since a merge must be able to hold two rounds of every source.
_RECORDS_A_ROUND, _BYTES_A_ROUND = 20_000, 1 << 20
# aiokafka decodes on the event loop, so records are taken a few milliseconds' worth at a time.
_RECORDS_A_SLICE = 2000


class Forwarder(Relay):
    def __init__(
        self, number: int, targets: int, settings: Settings, kafka: KafkaSettings, engine: Engine
    ) -> None:
        super().__init__("forward", kafka.topic, number, settings, kafka, engine)
        self._targets = targets
        # After a loss, the streams that have had their break.
        self._broken: set[str] | None = None

    async def _process(self, consumer: Any, state_log: StateLog, stored: StoredPosition) -> None:
        reader = RecordReader(self._kafka, self._settings.unit, self._settings.max_line_bytes)
        committed, last = stored.decoded() or (None, None)
        await self._seek(consumer, committed, last)
        while True:
            finishing = self._finishing
            try:
                records = await self._gather(consumer)
            except OffsetOutOfRangeError:
                await self._seek(consumer, committed, last)
                continue
            offset = await consumer.position(self._input)
            if offset != committed:
                last = [records[-1].offset, records[-1].timestamp] if records else last
                parsed = await asyncio.to_thread(list, reader.read(records)) if records else []
                outputs = await asyncio.to_thread(self._round, parsed, offset)
                await self._commit(state_log, self._kafka.batches_topic, outputs, [offset, last], offset)
                committed = offset
                self._engine.received_bytes["kafka"] += sum(len(record.value or b"") for record in records)
                if any(some.rejected for some in parsed):
                    await self._engine.change_streams(self._reject, parsed)
                end = consumer.highwater(self._input) or 0
            else:
                # Asking also shows that the broker is there.
                _, end = await input_log.bounds(consumer, self._input)
            self.lag = max(end - offset, 0)
            if records or not self.lag:
                self._note_checkpoint(self._gather_seconds)
            if finishing:
                return

    async def _seek(self, consumer: Any, offset: int | None, last: list[int] | None) -> None:
        first, end = await input_log.bounds(consumer, self._input)
        if offset is None:
            offset = first
        elif offset < first:
            self._note_lost(first - offset)
            offset, self._broken = first, set()
        elif offset > end or (last and await self._was_replaced(consumer, *last)):
            offset = await self._offset_after_cut(consumer, offset, last[1] if last else None)
            self._broken = set()
        consumer.seek(self._input, offset)

    async def _was_replaced(self, consumer: Any, offset: int, timestamp: int) -> bool:
        return await input_log.was_replaced(
            consumer, self._input, offset, lambda record: record.timestamp == timestamp
        )

    async def _gather(self, consumer: Any) -> list[Any]:
        records: list[Any] = []
        size, due = 0, time.monotonic() + self._gather_seconds
        while len(records) < _RECORDS_A_ROUND and size < _BYTES_A_ROUND:
            fetched = await consumer.getmany(timeout_ms=POLL_MILLISECONDS, max_records=_RECORDS_A_SLICE)
            records += (some := fetched.get(self._input, []))
            size += sum(len(record.value or b"") for record in some)
            if self._finishing or (len(some) < _RECORDS_A_SLICE and time.monotonic() >= due):
                break
            await asyncio.sleep(0)
        return records

    def _round(self, parsed: list[Parsed], offset: int) -> list[Output]:
        gathered: dict[str, list[Stamps]] = {}
        for stream, stamps in (batch for some in parsed for batch in some.batches if len(batch[1])):
            gathered.setdefault(stream, []).append(stamps)
        outputs: list[Output] = []
        middles = []
        for stream, parts in gathered.items():
            if self._broken is not None and stream not in self._broken:
                parts[0] = parts[0].broken_at([0])
                self._broken.add(stream)
            target, key = target_of(stream, self._targets), stream.encode()
            for _, alike in groupby(parts, attrgetter("field")):
                stamps = Stamps.concatenate(list(alike))
                outputs += [(target, key, value) for value in encode_batches(self.number, stamps)]
                middles.append(int(np.sort(stamps.times)[(len(stamps) - 1) // 2]))
        if self._broken is not None and len(self._broken) >= self._settings.max_streams * self._targets:
            self._broken = None  # more than the group can track
        # The median is proof against wild stamps, and the slowest stream's against streams that run ahead.
        end = encode_round_end(self.number, RoundEnd(offset, min(middles, default=None)))
        return outputs + [(target, None, end) for target in range(self._targets)]

    def _reject(self, parsed: list[Parsed]) -> None:
        for some in parsed:
            for reason, count in some.rejected.items():
                self._engine.streams.reject(
                    reason, count, partition=self.number, example=some.examples.get(reason)
                )
