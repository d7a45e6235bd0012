"""What the HTTP routes say. Building an update's document runs kernels: keep it off the event loop."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping

import orjson

from streamfit.service import logs
from streamfit.service.streams.health import judge
from streamfit.service.streams.table import Status
from streamfit.support.arrays import Document
from streamfit.tracking.update import Update


def document_of(update: Update) -> Document | None:
    """The update's document, or None if it cannot be built: one stream must not spoil an answer on many."""
    try:
        return update.to_document()
    except Exception:
        logs.exception("an update could not be described", stream=update.stream, events=update.events)
        return None


def to_json(document: Document) -> bytes:
    return orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY)


def server_sent_events(updates: Iterable[Update]) -> bytes:
    documents = filter(None, map(document_of, updates))
    return b"".join(b"data: %b\n\n" % to_json(document) for document in documents)


def stream_page(statuses: Mapping[str, Status], after: str, limit: int, now: float) -> bytes:
    """Streams in order of name. A cursor is a name, so that new streams do not shift the pages."""
    names = sorted(statuses)
    start = bisect_right(names, after)
    page = names[start : start + limit]
    return to_json(
        {
            "streams": [_row(statuses[name], now) for name in page],
            "total": len(names),
            "next": page[-1] if start + limit < len(names) else None,
        }
    )


def _row(status: Status, now: float) -> Document:
    latest = status.latest
    document = document_of(latest) if latest else None
    verdict = judge(status, document, now)
    return {
        "stream": status.stream,
        "health": verdict.health,
        "rate": verdict.limit(document["summary"].get("rate")) if document else None,
        "seconds_since_event": verdict.seconds_since_event,
        "lost_share": verdict.lost_share,
        "incident": verdict.incident,
        "received": status.received,
        "events": latest.events if latest else 0,
        **{key: getattr(latest, key) if latest else None for key in ("started", "time", "reason")},
        "rejected": status.rejected,
        "interventions": status.interventions,
        "changes": status.changes,
        "refits": status.refits,
    }
