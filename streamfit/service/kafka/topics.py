"""Finding, creating and checking topics."""

from typing import Any

from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.errors import TopicAlreadyExistsError, for_code

from streamfit.service import logs
from streamfit.service.kafka.connection import client_options, started
from streamfit.service.kafka.settings import KafkaSettings
from streamfit.support.errors import InputError

# The usual number, which outlasts the loss of a broker while another is being restarted.
_DEFAULT_REPLICAS = 3


async def ensure_topics(settings: KafkaSettings) -> None:
    """Create the topics that are missing, and refuse ones that would lose state."""
    async with started(AIOKafkaAdminClient(**client_options(settings))) as admin:
        sizes = await topic_sizes(admin)
        count = sizes.get(settings.topic, settings.partitions)
        for name in (settings.topic, settings.models_topic, settings.state_topic):
            compact = name != settings.topic
            if name not in sizes:
                await create_topic(admin, settings, name, count, compact=compact)
            elif compact and (policy := await _cleanup_policy(admin, name)) not in ("compact", None):
                if name == settings.state_topic:
                    raise InputError(f"the topic {name} would lose state; set its cleanup.policy to compact")
                logs.warning("the models topic is not compacted", topic=name, policy=policy)
        if sizes.get(settings.state_topic, count) < count:
            raise InputError(
                f"the topic {settings.state_topic} needs {count} partitions, as {settings.topic} has"
            )


async def topic_sizes(admin: Any) -> dict[str, int]:
    """The number of partitions of every topic."""
    # Asking about a topic by name could make the broker create it, without compaction.
    return {topic["topic"]: len(topic["partitions"]) for topic in await admin.describe_topics()}


async def create_topic(admin: Any, settings: KafkaSettings, name: str, count: int, *, compact: bool) -> None:
    replicas = settings.replication or min(
        len((await admin.describe_cluster())["brokers"]), _DEFAULT_REPLICAS
    )
    config = {"cleanup.policy": "compact"} if compact else {}
    answer = await admin.create_topics([NewTopic(name, count, replicas, topic_configs=config)])
    code = answer.topic_errors[0][1]
    if code and for_code(code) is not TopicAlreadyExistsError:
        wanted = " and cleanup.policy=compact" if compact else ""
        raise InputError(
            f"cannot create the topic {name} ({for_code(code).__name__}); "
            f"create it with {count} partitions{wanted}"
        )


async def _cleanup_policy(admin: Any, topic: str) -> str | None:
    """The topic's cleanup.policy, or None where the broker does not let us see it."""
    answers = await admin.describe_configs([ConfigResource(ConfigResourceType.TOPIC, topic)])
    entries = (entry for answer in answers for resource in answer.resources for entry in resource[-1])
    return next((str(entry[1]) for entry in entries if entry[0] == "cleanup.policy"), None)
