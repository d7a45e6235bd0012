"""Keyed streams sent to Kafka, and the updates that come back, both through librdkafka."""

import json
import threading
import time
from collections import defaultdict

import numpy as np
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, Producer, TopicPartition

GROUP, EVENTS, MODELS, STATE = "streamfit", "streamfit.events", "streamfit.models", "streamfit.state"
PARTITIONS = 4
# Each stream sends a record of this many events this often: a new update about every second.
_EVENTS_A_RECORD, _RECORD_SECONDS = 50, 0.2
_TIMEOUT_SECONDS = 120
# Brokers come and go, so find them again quickly, and without a word.
_CLIENT = {"log_level": 0, "reconnect.backoff.max.ms": 500, "topic.metadata.refresh.interval.ms": 2000}


class Traffic:
    def __init__(self, bootstrap: str, seed: int) -> None:
        self._options, self._seed = _CLIENT | {"bootstrap.servers": bootstrap}, seed
        self._producer = Producer(self._options | {"enable.idempotence": True, "message.timeout.ms": 0})
        self.lines: dict[str, list[bytes]] = {}
        self.updates: dict[str, list[dict]] = defaultdict(list)  # every committed one, as it came
        self.update_count = 0
        self._sources: dict[str, tuple[int, np.random.Generator]] = {}
        self._offsets: dict[str, list[int]] = defaultdict(list)
        self._errors: list[KafkaError] = []
        self._stop_sending, self._stop_watching = threading.Event(), threading.Event()
        self._sender, self._watcher = (
            threading.Thread(target=self._send),
            threading.Thread(target=self._watch),
        )
        self._sender.start()
        self._watcher.start()

    def add_streams(self, prefix: str) -> list[str]:
        """One more on each partition."""
        names = [f"{prefix}{number}" for number in range(PARTITIONS)]
        for number, name in enumerate(names):
            self.lines[name] = []
            self._sources[name] = number, np.random.default_rng([self._seed, len(self.lines)])
        return names

    def finish_sending(self) -> None:
        self._stop_sending.set()
        self._sender.join()
        assert self._producer.flush(_TIMEOUT_SECONDS) == 0, "events could not be sent"
        assert not self._errors, self._errors

    def close(self) -> None:
        self._stop_sending.set()
        self._stop_watching.set()
        self._sender.join()
        self._watcher.join()

    def committed_events(self) -> dict[str, int]:
        """How many of each stream's events lie before the group's offsets."""
        consumer = self._consumer(**{"group.id": GROUP})
        places = consumer.committed([TopicPartition(EVENTS, n) for n in range(PARTITIONS)], _TIMEOUT_SECONDS)
        consumer.close()
        self._producer.flush(_TIMEOUT_SECONDS)
        ends = {place.partition: place.offset for place in places}
        return {
            name: _EVENTS_A_RECORD * sum(offset < ends[number] for offset in self._offsets[name])
            for name, (number, _) in self._sources.items()
        }

    def read(self, topic: str) -> list:
        """The committed records that the topic still holds."""
        consumer, records, ended = self._consumer(topic, **{"enable.partition.eof": True}), [], set()
        deadline = time.monotonic() + _TIMEOUT_SECONDS
        while len(ended) < PARTITIONS:
            assert time.monotonic() < deadline, f"{topic} could not be read"
            for record in consumer.consume(1000, 0.1):
                if not record.error():
                    records.append(record)
                elif record.error().code() == KafkaError._PARTITION_EOF:
                    ended.add(record.partition())
        consumer.close()
        return records

    def copy(self, topic: str, to: str) -> None:
        for record in self.read(topic):
            self._producer.produce(to, record.value(), record.key(), record.partition())

    def _consumer(self, topic: str | None = None, **options: object) -> Consumer:
        own = {"group.id": "campaign", "enable.auto.commit": False, "isolation.level": "read_committed"}
        consumer = Consumer(self._options | own | {"fetch.wait.max.ms": 200} | options)
        if topic:
            consumer.assign([TopicPartition(topic, n, OFFSET_BEGINNING) for n in range(PARTITIONS)])
        return consumer

    def _send(self) -> None:
        while not self._stop_sending.wait(_RECORD_SECONDS):
            for name, (number, chance) in self._sources.copy().items():
                lines = self.lines[name]
                rates = chance.choice([10, 100], _EVENTS_A_RECORD // 10).repeat(10)
                times = float(lines[-1] if lines else 0) + np.cumsum(1e-5 + chance.exponential(1 / rates))
                lines += (new := [b"%.6f\n" % each for each in times])
                self._producer.produce(EVENTS, b"".join(new), name, number, on_delivery=self._delivered)
            self._producer.poll(0)

    def _delivered(self, error: KafkaError | None, record) -> None:
        if error:
            self._errors.append(error)
        else:
            # The answer to a retry of what the broker already had may lack the offset.
            offsets = self._offsets[record.key().decode()]
            offsets.append(offsets[-1] + 1 if record.offset() is None and offsets else record.offset() or 0)

    def _watch(self) -> None:
        consumer = self._consumer(MODELS)
        while not self._stop_watching.is_set():
            if (record := consumer.poll(0.2)) is not None and not record.error():
                self.updates[record.key().decode()].append(json.loads(record.value()))
                self.update_count += 1
        consumer.close()
