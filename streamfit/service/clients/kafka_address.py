"""`kafka://HOST:PORT[/TOPIC]` addresses, and the errors of the clients that use them."""

import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from aiokafka.errors import KafkaConnectionError, KafkaError

from streamfit.service.kafka.settings import KafkaSettings
from streamfit.support.errors import InputError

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
async def as_connection_errors(settings: KafkaSettings) -> AsyncIterator[None]:
    try:
        yield
    except (KafkaConnectionError, TimeoutError) as error:
        # aiokafka raises the same error for a failed login or TLS handshake.
        raise ConnectionError(
            f"no Kafka broker answers at {settings.bootstrap}, or it refuses this client; "
            "is it running, and do the STREAMFIT_KAFKA__* variables match its security settings?"
        ) from error
    except KafkaError as error:
        raise ConnectionError(f"Kafka at {settings.bootstrap} refused: {error}") from error
