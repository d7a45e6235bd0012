"""`kafka://HOST:PORT[/TOPIC]` addresses, and the errors of the clients that use them."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from aiokafka.errors import (
    ClusterAuthorizationFailedError,
    KafkaConnectionError,
    KafkaError,
    TopicAuthorizationFailedError,
)

from streamfit.service.kafka.cluster.connection import client_options, started
from streamfit.service.kafka.cluster.protocol import Admin
from streamfit.service.kafka.cluster.rights import lacking
from streamfit.service.kafka.cluster.topics import unavailability
from streamfit.service.kafka.settings import KafkaSettings
from streamfit.support.errors import InputError

# A client that has failed spends at most this much longer finding out why.
_DIAGNOSIS_SECONDS = 5.0

# Failures reach the caller as errors; without a handler, Python would print aiokafka's log of them too.
logging.getLogger("aiokafka").addHandler(logging.NullHandler())


def settings_for_url(url: str, topic_key: str, ca_file: str | Path | None) -> KafkaSettings:
    bootstrap, _, topic = url.removeprefix("kafka://").rstrip("/").partition("/")
    given = {topic_key: topic, "ca_file": ca_file}
    try:
        return KafkaSettings.from_environment(bootstrap, **{key: v for key, v in given.items() if v})
    except InputError as error:
        raise InputError(f"cannot use {url!r} as kafka://HOST:PORT[/TOPIC]: {error}") from None


@asynccontextmanager
async def as_connection_errors(settings: KafkaSettings, topic: str, right: str) -> AsyncIterator[None]:
    """Name the cause of a failure in a client that needs this right on this topic."""
    try:
        yield
    except (ClusterAuthorizationFailedError, TopicAuthorizationFailedError) as error:
        # A producer that may write to no topic at all is refused by the cluster, before it names one.
        cause = lacking(right, "topic", topic)
        raise ConnectionError(f"Kafka at {settings.bootstrap} refused: {cause}") from error
    except (KafkaConnectionError, TimeoutError) as error:
        raise ConnectionError(await _why_unanswered(settings, topic)) from error
    except KafkaError as error:
        raise ConnectionError(f"Kafka at {settings.bootstrap} refused: {error}") from error


async def _why_unanswered(settings: KafkaSettings, topic: str) -> str:
    """A producer retries silently while replicas are missing, so ask the cluster what is wrong."""
    connected, cause = False, None
    with suppress(KafkaError, TimeoutError):
        async with asyncio.timeout(_DIAGNOSIS_SECONDS), started(Admin(**client_options(settings))) as admin:
            connected = True
            cause = await unavailability(admin, topic)
    if connected:
        cause = cause or "a broker is down or too slow, or advertises an address that cannot be reached"
        return f"Kafka at {settings.bootstrap} cannot serve {topic}: {cause}"
    # aiokafka raises the same error for a failed login or TLS handshake.
    return (
        f"no Kafka broker answers at {settings.bootstrap}, or it refuses this client; "
        "is it running, and do the STREAMFIT_KAFKA__* variables match its security settings?"
    )
