"""Keyed streams sent to Kafka, and the updates that come back, both through librdkafka."""

import json
import threading
import time
from collections import defaultdict
from contextlib import closing

import numpy as np
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, Producer, TopicPartition

GROUP, EVENTS, MODELS, STATE = "streamfit", "streamfit.events", "streamfit.models", "streamfit.state"
PARTITIONS = 4
# Each stream sends a record of this many events this often: a new update about every second.
EVENTS_A_RECORD, _RECORD_SECONDS = 50, 0.2
_TIMEOUT_SECONDS = 120
# The watcher's consumer is replaced when it has had no record for this long.
_SILENCE_SECONDS = 10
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
        self.watched_to = [OFFSET_BEGINNING] * PARTITIONS  # the next offsets of the models topic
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
            name: EVENTS_A_RECORD * sum(offset < ends[number] for offset in self._offsets[name])
            for name, (number, _) in self._sources.items()
        }

    def read(self, topic: str) -> list:
        """The committed records that the topic still holds."""
        consumer, records, ended = self._consumer(**{"enable.partition.eof": True}), [], set()
        consumer.assign([TopicPartition(topic, n, OFFSET_BEGINNING) for n in range(PARTITIONS)])
        deadline = time.monotonic() + _TIMEOUT_SECONDS
        while len(ended) < PARTITIONS:
            assert time.monotonic() < deadline, f"{topic} could not be read"
            for record in consumer.consume(1000, 0.1):
                if not record.error():
                    records.append(record)
                elif record.error().code() == KafkaError._PARTITION_EOF:
                    ended.add(record.partition())
                else:
                    print(f"reading {topic}: {record.error()}", flush=True)
        consumer.close()
        return records

    def copy(self, topic: str, to: str) -> None:
        for record in self.read(topic):
            self._producer.produce(to, record.value(), record.key(), record.partition())

    def _consumer(self, **options: object) -> Consumer:
        own = {"group.id": "campaign", "enable.auto.commit": False, "isolation.level": "read_committed"}
        # By default it would skip to the end, unannounced, whenever a broker does not know its offset.
        own |= {"auto.offset.reset": "error", "fetch.wait.max.ms": 200}
        return Consumer(self._options | own | options)

    def _send(self) -> None:
        while not self._stop_sending.wait(_RECORD_SECONDS):
            for name, (number, chance) in self._sources.copy().items():
                lines = self.lines[name]
                rates = chance.choice([10, 100], EVENTS_A_RECORD // 10).repeat(10)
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
        """Take each committed update once, whatever becomes of a consumer as brokers come and go."""
        while not self._stop_watching.is_set():
            with closing(self._consumer()) as consumer:
                consumer.assign([TopicPartition(MODELS, *place) for place in enumerate(self.watched_to)])
                if trouble := self._watch_with(consumer):
                    print(f"watching anew from the offsets {self.watched_to}: {trouble}", flush=True)

    def _watch_with(self, consumer: Consumer) -> str | None:
        heard_at = time.monotonic()
        while not self._stop_watching.is_set():
            if (record := consumer.poll(0.2)) is None:
                if time.monotonic() > heard_at + _SILENCE_SECONDS:
                    return "no record came"
            elif record.error():
                return str(record.error())
            else:
                self.updates[record.key().decode()].append(json.loads(record.value()))
                self.update_count += 1
                self.watched_to[record.partition()], heard_at = record.offset() + 1, time.monotonic()
        return None
