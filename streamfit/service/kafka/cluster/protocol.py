"""What aiokafka lacks of Kafka's protocol. Only this module relies on its internals."""

from typing import Any

from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.consumer.fetcher import PartitionRecords
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.metadata import MetadataRequest_v4
from aiokafka.protocol.types import Array, Boolean, Int16, Int32, Schema, String
from aiokafka.record.control_record import ABORT_MARKER, ControlRecord

_TEXT = String("utf-8")


def accept_empty_control_batches() -> None:
    """The cleaner empties old transaction markers but keeps their batches, on which aiokafka raises.

    It does so only once the transaction's records are gone, so the batch can be passed over (KAFKA-7467).
    This holds for every consumer in the process, since aiokafka gives no way to choose.
    """

    def contains_abort_marker(_: Any, batch: Any) -> bool:
        marker = next(batch, None)
        return marker is not None and bool(ControlRecord.parse(marker.key) == ABORT_MARKER)

    PartitionRecords._contains_abort_marker = contains_abort_marker


class _MetadataResponse8(Response):  # type: ignore[misc]
    API_KEY, API_VERSION = 3, 8
    _PARTITIONS = Array(
        ("error_code", Int16),
        ("partition", Int32),
        ("leader", Int32),
        ("leader_epoch", Int32),
        ("replicas", Array(Int32)),
        ("isr", Array(Int32)),
        ("offline_replicas", Array(Int32)),
    )
    _TOPICS = Array(
        ("error_code", Int16),
        ("topic", _TEXT),
        ("is_internal", Boolean),
        ("partitions", _PARTITIONS),
        ("authorized_operations", Int32),
    )
    SCHEMA = Schema(
        ("throttle_time_ms", Int32),
        ("brokers", Array(("node_id", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT))),
        ("cluster_id", _TEXT),
        ("controller_id", Int32),
        ("topics", _TOPICS),
        ("cluster_authorized_operations", Int32),
    )


class _MetadataRequest8(RequestStruct):  # type: ignore[misc]
    API_KEY, API_VERSION, RESPONSE_TYPE = 3, 8, _MetadataResponse8
    SCHEMA = Schema(
        ("topics", Array(_TEXT)),
        ("allow_auto_topic_creation", Boolean),
        ("include_cluster_authorized_operations", Boolean),
        ("include_topic_authorized_operations", Boolean),
    )


class _MetadataRequest(Request[MetadataRequest_v4 | _MetadataRequest8]):  # type: ignore[misc]
    API_KEY = 3

    def __init__(self, topics: list[str]) -> None:
        self._topics = topics

    def build(self, version: Any) -> Any:
        if version is _MetadataRequest8:
            return version(self._topics, False, False, True)
        return version(self._topics, False)


class Admin(AIOKafkaAdminClient):  # type: ignore[misc]
    async def look_up(self, *topics: str) -> dict[str, Any]:
        """Each topic's metadata, with this client's rights on it if the broker tells them.

        Unlike `describe_topics`, this never makes the broker create a missing topic without compaction.
        """
        answer = await self._send_request(_MetadataRequest(list(topics)))
        return {topic["topic"]: topic for topic in answer.to_object()["topics"]}
