"""The two internal topics."""

from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.errors import TopicAlreadyExistsError, TopicAuthorizationFailedError, for_code

from streamfit.service.kafka.cluster.connection import client_options, started
from streamfit.service.kafka.settings import KafkaSettings
from streamfit.support.errors import InputError

# Nothing expires unread. Records are deleted once used, which frees the disk a segment at a time.
_CONFIG = {
    "cleanup.policy": "delete",
    "retention.ms": "-1",
    "retention.bytes": "-1",
    "segment.bytes": str(50 << 20),
}


async def ensure_internal_topics(kafka: KafkaSettings) -> int:
    """Create those that are missing, once the other topics are there. Returns their number of partitions."""
    names = (kafka.batches_topic, kafka.merged_topic)
    async with started(AIOKafkaAdminClient(**client_options(kafka))) as admin:
        # Asking about a topic by name could make the broker create it, with its default retention.
        found = {topic["topic"]: topic["partitions"] for topic in await admin.describe_topics()}
        if not (found.get(kafka.topic) and found.get(kafka.state_topic)):
            raise InputError(f"the broker does not list {kafka.topic} and {kafka.state_topic} yet")
        counts = {len(found[name]) for name in names if name in found} or {len(found[kafka.topic])}
        if len(counts) > 1 or (count := counts.pop()) > len(found[kafka.topic]):
            raise InputError(
                f"{' and '.join(names)} need equally many partitions, and no more than {kafka.topic} has"
            )
        replicas = kafka.replication or len(found[kafka.state_topic][0]["replicas"])
        for name in (name for name in names if name not in found):
            answer = await admin.create_topics([NewTopic(name, count, replicas, topic_configs=_CONFIG)])
            if (code := answer.topic_errors[0][1]) and for_code(code) is not TopicAlreadyExistsError:
                is_refused = for_code(code) is TopicAuthorizationFailedError
                cause = "the right Create on it is missing" if is_refused else for_code(code).__name__
                raise InputError(
                    f"cannot create the topic {name} ({cause}); "
                    f"create it with {count} partitions and retention.ms=-1"
                )
    return count
