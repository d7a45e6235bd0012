"""Reaching the broker: client options, retries, and stopping clients that may hang."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any

from aiokafka import AIOKafkaConsumer

from streamfit.service import logs
from streamfit.service.kafka.cluster.protocol import accept_empty_control_batches
from streamfit.service.kafka.cluster.rights import refused_right
from streamfit.service.kafka.settings import KafkaSettings
from streamfit.support.errors import InputError

# No step may wait longer than this for the broker; the step is then tried again from its start.
BROKER_TIMEOUT_SECONDS = 30.0
# The longest wait for records in one poll, and so the delay before a checkpoint or a stop is noticed.
POLL_MILLISECONDS = 100
# Half of a step's time, so that one unanswered request can be sent again within the step.
_REQUEST_TIMEOUT_MILLISECONDS = int(BROKER_TIMEOUT_SECONDS * 1000 / 2)
# A client whose broker is down may never stop, so it is abandoned after this long.
_STOP_SECONDS = 3.0
# The wait between attempts doubles from the first to the last: quick after a blip, quiet in an outage.
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 0.25, 8.0

# Here, since every client takes its options from this module.
accept_empty_control_batches()


def client_options(settings: KafkaSettings) -> dict[str, Any]:
    options: dict[str, Any] = {
        "bootstrap_servers": settings.bootstrap.split(","),
        "client_id": "streamfit",
        "security_protocol": settings.security_protocol,
        "request_timeout_ms": _REQUEST_TIMEOUT_MILLISECONDS,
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


def partition_consumer(settings: KafkaSettings, isolation: str = "read_committed", **options: Any) -> Any:
    """A consumer outside any group, which raises if the offset that it was told to read is gone."""
    return AIOKafkaConsumer(
        **client_options(settings),
        enable_auto_commit=False,
        auto_offset_reset="none",
        isolation_level=isolation,
        fetch_max_wait_ms=POLL_MILLISECONDS,
        **options,
    )


@asynccontextmanager
async def started(client: Any) -> AsyncIterator[Any]:
    """An aiokafka client, started. With the broker down, stopping it can hang or raise: both are ignored."""
    try:
        async with asyncio.timeout(BROKER_TIMEOUT_SECONDS):
            await client.start()
        yield client
    finally:
        stopping = asyncio.ensure_future((getattr(client, "stop", None) or client.close)())
        stopping.add_done_callback(_ignore_exception)
        try:
            await asyncio.wait([stopping], timeout=_STOP_SECONDS)
        finally:
            stopping.cancel()


async def enqueue(producer: Any, *record: Any, **options: Any) -> "asyncio.Future[Any]":
    """The future of one record's delivery. A failure fails many, of which only the first is awaited."""
    delivery: asyncio.Future[Any] = await producer.send(*record, **options)
    delivery.add_done_callback(_ignore_exception)
    return delivery


def _ignore_exception(future: "asyncio.Future[Any]") -> None:
    """Keep asyncio from logging an exception that nobody awaits."""
    if not future.cancelled():
        future.exception()


async def retry_with_backoff(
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
            delay = _FIRST_RETRY_SECONDS if loop.time() - began > BROKER_TIMEOUT_SECONDS else delay
            failed()
            cause = refused_right(error) or f"{type(error).__name__}: {error}"
            logs.warning(message, cause=cause, retry_seconds=delay, **context)
            await asyncio.sleep(delay)
            delay = min(2 * delay, _LAST_RETRY_SECONDS)
        else:
            return
