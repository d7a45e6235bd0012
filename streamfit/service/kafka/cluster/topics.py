"""Finding, creating, widening and checking topics."""

import asyncio
from collections.abc import Mapping, Sequence
from typing import Any

from aiokafka import errors
from aiokafka.admin import NewPartitions, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from streamfit.service import logs
from streamfit.service.kafka.cluster.connection import client_options, started
from streamfit.service.kafka.cluster.protocol import Admin
from streamfit.service.kafka.cluster.rights import lacking, missing_on_topic
from streamfit.service.kafka.settings import KafkaSettings
from streamfit.support.errors import InputError

_COMPACTED = {"cleanup.policy": "compact"}
# The cleaner never touches the segment being written, which by default grows to 1 GiB or for 7 days.
_SMALL_SEGMENTS = {"segment.bytes": str(16 << 20), "segment.ms": str(10 * 60 * 1000)}
# A segment larger than this adds many seconds to a failover.
_LARGE_SEGMENT_BYTES = 128 << 20
_CLUSTER_DEFAULT = -1
# A broker hears of a new topic a moment after it is made, and only then can its rights be checked.
_MOST_LOOKS, _SECONDS_BETWEEN_LOOKS = 100, 0.1
_READ_WRITE = ("Read", "Write")


async def ensure_topics(settings: KafkaSettings) -> None:
    """Create or widen the topics, refuse ones that would lose state, and log whatever else is amiss."""
    async with started(Admin(**client_options(settings))) as admin:
        count = await _ensure(admin, settings, settings.topic, ["Read"], settings.partitions, {})
        compacted = _COMPACTED | _SMALL_SEGMENTS
        await _ensure(admin, settings, settings.models_topic, _READ_WRITE, count, compacted)
        if await _ensure(admin, settings, settings.state_topic, _READ_WRITE, count, compacted) < count:
            await _widen(admin, settings.state_topic, count)


async def find_topic(admin: Admin, name: str, rights: Sequence[str]) -> dict[str, Any] | None:
    """The topic's metadata, or None if there is no such topic. `rights` are those that the caller needs."""
    topic: dict[str, Any] = (await admin.look_up(name))[name]
    error = errors.for_code(topic["error_code"])
    if error is errors.UnknownTopicOrPartitionError:
        return None
    if error is errors.TopicAuthorizationFailedError:
        raise InputError("; ".join(lacking(right, "topic", name) for right in rights))
    if topic["error_code"]:
        raise error(name)
    return topic


async def create_topic(
    admin: Admin, settings: KafkaSettings, name: str, count: int, config: Mapping[str, str]
) -> None:
    # aiokafka passes the cluster's default on only beside an assignment of replicas, which may be empty.
    assignment: dict[int, list[int]] | None = None if settings.replication else {}
    replicas = settings.replication or _CLUSTER_DEFAULT
    answer = await admin.create_topics([NewTopic(name, count, replicas, assignment, dict(config))])
    _, code, *reason = answer.topic_errors[0]
    error = errors.for_code(code)
    if not code or error is errors.TopicAlreadyExistsError:
        return
    essential = {key: value for key, value in config.items() if key not in _SMALL_SEGMENTS}
    if error is errors.PolicyViolationError and essential != config:  # a cluster may forbid small segments
        await create_topic(admin, settings, name, count, essential)
        return
    refused = error is errors.TopicAuthorizationFailedError
    cause = (
        lacking("Create", "topic", name) if refused else ": ".join(filter(None, [error.__name__, *reason]))
    )
    wanted = f" and {_as_text(config)}" if config else ""
    raise InputError(f"cannot create the topic {name} ({cause}); create it with {count} partitions{wanted}")


async def unavailability(admin: Admin, name: str) -> str | None:
    """Why the topic cannot take writes, if its replicas show why."""
    return _unavailability((await admin.look_up(name))[name], await _config(admin, name))


async def _ensure(
    admin: Admin,
    settings: KafkaSettings,
    name: str,
    rights: Sequence[str],
    count: int,
    wanted: Mapping[str, str],
) -> int:
    """Create the topic with `count` partitions or check the one that is there. Returns how many it has."""
    if (topic := await find_topic(admin, name, rights)) is None:
        await create_topic(admin, settings, name, count, wanted)
        for _ in range(_MOST_LOOKS):
            if (topic := await find_topic(admin, name, rights)) is not None:
                break
            await asyncio.sleep(_SECONDS_BETWEEN_LOOKS)
        else:
            raise errors.UnknownTopicOrPartitionError(name)
    # Only a warning, since the broker has the last word when the right is used.
    for right in missing_on_topic(topic, rights):
        logs.warning("a right is missing", cause=lacking(right, "topic", name))
    config = await _config(admin, name)
    if "Write" in rights and (cause := _unavailability(topic, config)):
        logs.warning("a topic lacks replicas", cause=cause)
    if _COMPACTED.items() <= wanted.items():
        _check_compaction(name, config, holds_state=name == settings.state_topic)
    if name == settings.state_topic:
        _check_replicas(topic, config, brokers=len((await admin.describe_cluster())["brokers"]))
    return len(topic["partitions"])


def _check_compaction(name: str, config: Mapping[str, str] | None, *, holds_state: bool) -> None:
    if config is None:
        logs.warning(
            "compaction cannot be checked; make sure that cleanup.policy is compact",
            cause=lacking("DescribeConfigs", "topic", name),
        )
    elif (policy := config.get("cleanup.policy", "compact")) != "compact":
        if holds_state:
            raise InputError(f"the topic {name} would lose state; set its cleanup.policy to compact")
        logs.warning("the models topic is not compacted", topic=name, policy=policy)
    elif int(config.get("segment.bytes", 0)) > _LARGE_SEGMENT_BYTES:
        logs.warning("large segments make a topic slow to read", topic=name, set=_as_text(_SMALL_SEGMENTS))


def _check_replicas(topic: dict[str, Any], config: Mapping[str, str] | None, brokers: int) -> None:
    replicas = min(len(partition["replicas"]) for partition in topic["partitions"])
    if replicas < brokers and replicas <= int((config or {}).get("min.insync.replicas", 1)):
        logs.warning("losing one broker would stop checkpoints", topic=topic["topic"], replicas=replicas)


def _unavailability(topic: dict[str, Any], config: Mapping[str, str] | None) -> str | None:
    needed = (config or {}).get("min.insync.replicas")
    for partition in topic["partitions"]:
        where = f"partition {partition['partition']} of {topic['topic']}"
        in_sync, replicas = len(partition["isr"]), len(partition["replicas"])
        if partition["leader"] < 0:
            return f"{where} has no leader; start the brokers that hold it, {partition['replicas']}"
        if in_sync < min(int(needed or replicas), replicas):
            limit = f"is {needed}" if needed else "may ask for more"
            return f"{where} has {in_sync} of {replicas} replicas in sync, and min.insync.replicas {limit}"
    return None


async def _widen(admin: Admin, name: str, count: int) -> None:
    """A failure is only logged, so that the partitions which the topic has are still served."""
    try:
        await admin.create_partitions({name: NewPartitions(count)})
    except errors.InvalidPartitionsError:
        pass  # another daemon was quicker
    except errors.BrokerResponseError as error:
        refused = isinstance(error, errors.TopicAuthorizationFailedError)
        cause = lacking("Alter", "topic", name) if refused else str(error)
        logs.warning("a topic needs as many partitions as the input", topic=name, needed=count, cause=cause)
    else:
        logs.info("a topic was widened to match the input", topic=name, partitions=count)


async def _config(admin: Admin, name: str) -> dict[str, str] | None:
    """The topic's settings, or None without the right to see them."""
    (answer,) = await admin.describe_configs([ConfigResource(ConfigResourceType.TOPIC, name)])
    code, *_, entries = answer.resources[0]
    if (error := errors.for_code(code)) is errors.TopicAuthorizationFailedError:
        return None
    if code and error is not errors.UnknownTopicOrPartitionError:  # a new topic reaches brokers one by one
        raise error(name)
    return {key: value for key, value, *_ in entries if value is not None}


def _as_text(config: Mapping[str, str]) -> str:
    return ", ".join(f"{key}={value}" for key, value in config.items())
