"""What the HTTP routes say. Building an update's document runs kernels: keep it off the event loop."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Mapping

import orjson

from streamfit.service import logs
from streamfit.service.history.series import History, incident_of
from streamfit.service.plans import servers_now
from streamfit.service.streams.health import Health, judge
from streamfit.service.streams.status import Status
from streamfit.support.arrays import Document
from streamfit.tracking.update import Update

_SICK: tuple[Health, ...] = ("incident", "silent", "lossy", "split", "behind", "suspect")
_ORDER: tuple[Health, ...] = (*_SICK, "ok", "learning")
# This many of each sickness lead the list, so that a hundred silent streams cannot hide one surge.
_LEADING = 2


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


def sickest_streams(
    statuses: Mapping[str, Status], match: str, health: str, limit: int, now: float, readiness: str
) -> bytes:
    """Sick streams first, of those with `match` in their name and with this `health`, if one is given.

    Only the rows that are returned have their documents built.
    """
    counts: Counter[str] = Counter()
    ranked, match = [], match.casefold()
    for name, status in statuses.items():
        incident = incident_of(status.latest) if status.latest else None
        verdict = judge(status, {"outlook": {"incident": incident}}, now)
        counts[verdict.health] += 1
        if match in name.casefold() and health in ("", verdict.health):
            # The stream that stopped last is the news; older silences may be streams that were retired.
            recency = verdict.seconds_since_event if verdict.health == "silent" else 0.0
            ranked.append((_ORDER.index(verdict.health), recency, name))
    places: Counter[int] = Counter()
    leading, others = list[str](), list[str]()
    for rank, _, name in sorted(ranked):
        places[rank] += 1
        (leading if rank < len(_SICK) and places[rank] <= _LEADING else others).append(name)
    return to_json(
        {
            "streams": [_row(statuses[name], now) for name in (leading + others)[:limit]],
            "total": len(statuses),
            "next": None,
            "readiness": readiness,
            "matching": len(ranked),
            "counts": {name: counts[name] for name in _ORDER},
        }
    )


def stream_history(status: Status, history: History, now: float) -> bytes:
    latest = {"update": status.latest and document_of(status.latest), "updated_at": status.updated_at}
    return to_json({"row": _row(status, now), **latest, **history.describe()})


def _row(status: Status, now: float) -> Document:
    latest = status.latest
    document = document_of(latest) if latest else None
    verdict = judge(status, document, now)
    return {
        "stream": status.stream,
        "health": verdict.health,
        "health_reason": verdict.reason,
        "seconds_behind": verdict.seconds_behind,
        "rate": verdict.limit(document["summary"].get("rate")) if document else None,
        "seconds_since_event": verdict.seconds_since_event,
        "lost_share": verdict.lost_share,
        "incident": verdict.incident,
        "servers": servers_now(status, document["summary"].get("capacity") or {}) if document else None,
        "received": status.received,
        "events": latest.events if latest else 0,
        **{key: getattr(latest, key) if latest else None for key in ("started", "time", "reason")},
        "rejected": status.rejected,
        "interventions": status.interventions,
        "changes": status.changes,
        "refits": status.refits,
    }
