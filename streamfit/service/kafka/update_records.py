"""Updates as records of the models topic."""

import asyncio
from collections.abc import Iterable
from typing import Any

from aiokafka.errors import MessageSizeTooLargeError

from streamfit.service import logs
from streamfit.service.http.documents import document_of, to_json
from streamfit.service.kafka.cluster.connection import enqueue
from streamfit.service.kafka.state import Record
from streamfit.tracking.update import Update

# On each update, this header names its publisher: `GROUP/TOPIC/PARTITION`, or `socket/ID`.
SOURCE_HEADER = "streamfit-source"
# Just under the 1 MiB that producers and brokers take by default, leaving room for the key and the header.
_MAX_MODEL_BYTES = 1_040_000
# After a topic refuses a model, the limit becomes this share of its size, since sizes vary a little.
_SHARE_OF_REFUSED = 0.9


class ModelWriter:
    """One publisher's records. A model that is too large is named and withdrawn, and holds up no other."""

    def __init__(self, topic: str, source_id: str) -> None:
        self.too_large: set[str] = set()
        self._topic, self._headers = topic, [(SOURCE_HEADER, source_id.encode())]
        self._limit = _MAX_MODEL_BYTES

    def records(self, updates: Iterable[Update], gone: list[str]) -> list[Record]:
        """Tombstones for removed streams, then the updates. It runs kernels: keep it off the loop."""
        self.too_large.difference_update(gone)
        records: list[Record] = [(name.encode(), None) for name in gone]
        for document in filter(None, map(document_of, updates)):
            name, value = document["stream"], to_json(document)
            if len(value) <= self._limit:
                self.too_large.discard(name)
                records.append((name.encode(), value))
                continue
            if name not in self.too_large:
                message = "a model is too large for the models topic; HTTP still serves it"
                logs.warning(message, stream=name, bytes=len(value), limit=self._limit)
            self.too_large.add(name)
            records.append((name.encode(), None))  # or an earlier model would pass for the current one
        return records

    async def send(self, producer: Any, records: list[Record]) -> None:
        try:
            sent = [await enqueue(producer, self._topic, v, key, headers=self._headers) for key, v in records]
            await asyncio.gather(*sent)
        except MessageSizeTooLargeError:
            self._limit = int(_SHARE_OF_REFUSED * max(len(value or b"") for _, value in records))
            raise
