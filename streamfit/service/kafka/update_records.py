"""Updates as records of the models topic."""

from collections.abc import Iterable

from streamfit.service.http.documents import document_of, to_json
from streamfit.service.kafka.state import Record
from streamfit.tracking.update import Update

# On each update, this header names its publisher: `GROUP/TOPIC/PARTITION`, or `socket/ID`.
SOURCE_HEADER = "streamfit-source"


def model_records(updates: Iterable[Update], gone: Iterable[str]) -> list[Record]:
    """A tombstone for each stream that is gone, then the updates. It runs kernels: keep it off the loop."""
    documents = filter(None, map(document_of, updates))
    tombstones: list[Record] = [(name.encode(), None) for name in gone]
    return tombstones + [(document["stream"].encode(), to_json(document)) for document in documents]
