"""What the owner of an input partition runs under `repartition = true`."""

from typing import Any

from streamfit.formats.wire.protocol import MAX_LINE_BYTES
from streamfit.service.ingest.engine import Engine
from streamfit.service.kafka.owner import PartitionOwner
from streamfit.service.kafka.partition import Partition
from streamfit.service.kafka.repartition.forwarder import Forwarder
from streamfit.service.kafka.repartition.merger import Merger
from streamfit.service.kafka.settings import KafkaSettings
from streamfit.service.settings import Settings

# The merged topic holds streamfit's own wire lines, to which the settings for reading input do not apply.
_OWN_LINES = {"unit": None, "max_line_bytes": MAX_LINE_BYTES}
_OWN_RECORDS = {
    "time_from": "wire",
    "time_field": None,
    "stream_from": "key",
    "stream_field": None,
    "work_field": None,
}


class Stages:
    def __init__(self, settings: Settings, kafka: KafkaSettings, engine: Engine) -> None:
        self._settings, self._kafka, self._engine = settings, kafka, engine
        self._tracking = settings.model_copy(update=_OWN_LINES)

    def apply_settings(self) -> None:
        """Pass on what a reload has changed."""
        for name, value in self._settings:
            if name not in _OWN_LINES:
                setattr(self._tracking, name, value)

    def of(self, number: int, targets: int) -> dict[str, PartitionOwner[Any]]:
        """By their labels in the lag metric. The internal topics have `targets` partitions."""
        settings, kafka, engine = self._settings, self._kafka, self._engine
        stages: dict[str, PartitionOwner[Any]] = {
            str(number): Forwarder(number, targets, settings, kafka, engine)
        }
        if number < targets:  # partitions added to the input later are only forwarded, so no stream moves
            merged = kafka.model_copy(
                update={**_OWN_RECORDS, "topic": kafka.merged_topic, "partitions": targets}
            )
            stages[f"batches/{number}"] = Merger(number, settings, kafka, engine)
            stages[f"merged/{number}"] = Partition(number, self._tracking, merged, engine)
        return stages
