"""Reaching the broker: client options, topics, retries, and stopping clients that may hang."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any

from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.errors import TopicAlreadyExistsError, for_code

from streamfit.service import logs
from streamfit.service.kafka.settings import KafkaSettings
from streamfit.support.errors import InputError

# No step may wait longer than this for the broker; the step is then tried again from its start.
PATIENCE_SECONDS = 30.0
_STOP_SECONDS = 3.0
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 0.25, 8.0


def client_options(settings: KafkaSettings) -> dict[str, Any]:
    options: dict[str, Any] = {
        "bootstrap_servers": settings.bootstrap.split(","),
        "client_id": "streamfit",
        "security_protocol": settings.security_protocol,
        "request_timeout_ms": 15_000,
    }
    if settings.security_protocol.endswith("SSL"):
        try:
            options["ssl_context"] = context = ssl.create_default_context(cafile=settings.ca_file)
            if settings.cert_file:
                context.load_cert_chain(settings.cert_file, settings.key_file)
        except OSError as error:
            raise InputError(f"Kafka's ca_file, cert_file or key_file cannot be used: {error}") from None
    if settings.security_protocol.startswith("SASL") and settings.sasl_password:
        options["sasl_mechanism"] = settings.sasl_mechanism
        options["sasl_plain_username"] = settings.sasl_username
        options["sasl_plain_password"] = settings.sasl_password.get_secret_value()
    return options


def producer_options(settings: KafkaSettings) -> dict[str, Any]:
    compression = None if settings.compression == "none" else settings.compression
    return client_options(settings) | {"enable_idempotence": True, "compression_type": compression}


@asynccontextmanager
async def started(client: Any) -> AsyncIterator[Any]:
    """An aiokafka client, started. With the broker down its stop can hang or raise, so that runs apart."""
    try:
        async with asyncio.timeout(PATIENCE_SECONDS):
            await client.start()
        yield client
    finally:
        stopping = asyncio.ensure_future((getattr(client, "stop", None) or client.close)())
        stopping.add_done_callback(_hush)
        try:
            await asyncio.wait([stopping], timeout=_STOP_SECONDS)
        finally:
            stopping.cancel()


async def enqueue(producer: Any, *record: Any, **options: Any) -> "asyncio.Future[Any]":
    """The future of one record's delivery. A failure fails many, of which only the first is awaited."""
    delivery: asyncio.Future[Any] = await producer.send(*record, **options)
    delivery.add_done_callback(_hush)
    return delivery


def _hush(future: "asyncio.Future[Any]") -> None:
    """Keep asyncio from logging an exception that nobody awaits."""
    if not future.cancelled():
        future.exception()


async def keep_trying(
    attempt: Callable[[], Awaitable[None]], message: str, failed: Callable[[], None], **context: object
) -> None:
    """Run `attempt` until it returns, backing off after each failure."""
    loop, task, delay = asyncio.get_running_loop(), asyncio.current_task(), _FIRST_RETRY_SECONDS
    while True:
        began = loop.time()
        try:
            await attempt()
        except (Exception, asyncio.CancelledError) as error:
            # aiokafka lets the cancellation of its own tasks escape; only ours ends the retries.
            if task is not None and task.cancelling():
                raise asyncio.CancelledError from error
            delay = _FIRST_RETRY_SECONDS if loop.time() - began > PATIENCE_SECONDS else delay
            failed()
            logs.warning(message, cause=f"{type(error).__name__}: {error}", retry_seconds=delay, **context)
            await asyncio.sleep(delay)
            delay = min(2 * delay, _LAST_RETRY_SECONDS)
        else:
            return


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
    # Asking about a topic by name could make the broker create it, without compaction.
    return {topic["topic"]: len(topic["partitions"]) for topic in await admin.describe_topics()}


async def create_topic(admin: Any, settings: KafkaSettings, name: str, count: int, *, compact: bool) -> None:
    replicas = settings.replication or min(len((await admin.describe_cluster())["brokers"]), 3)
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
    """None where the broker does not let us see it."""
    answers = await admin.describe_configs([ConfigResource(ConfigResourceType.TOPIC, topic)])
    entries = (entry for answer in answers for resource in answer.resources for entry in resource[-1])
    return next((str(entry[1]) for entry in entries if entry[0] == "cleanup.policy"), None)
