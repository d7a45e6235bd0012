"""The migration from version 1, whose keys were the class and field names of the first release.

Its header tags each value: {"array": [type, shape, offset]}, {"map": ...}, {"list": ...}, {"tuple": ...},
{ClassName: fields}, or {"same": n} for the n-th object completed so far. Nothing here uses today's classes.
"""

from collections import Counter
from typing import Any

from streamfit.support.arrays import Document
from streamfit.tracking.snapshot.container import array_at

_GAUGES = ("memory_limit", "memory", "variance", "recent_advantage", "margin")


def migrated(header: Any, payload: bytes) -> Document:
    """The tracker in the layout of version 2, still to be checked."""
    reader = _TaggedValues(payload)
    old = {key: reader.plain(value) for key, value in header.items()}
    latest = None
    if old["latest"]:
        picture = old["picture"]
        latest = dict(zip(("started", "events", "time", "reason"), old["latest"], strict=True)) | {
            "settings": _settings(picture["learner"]["settings"]),
            "learner": _learner(picture["learner"]),
            "unlearned": list(map(_events, picture["unlearned"])),
            "resolution": picture["tick"],
            "lost_share": 0.0,
        }
    return {
        **{key: old[key] for key in ("stream", "received")},
        "settings": _settings(old["settings"]),
        "last_time": old["stages"] and _last_time(old["stages"]["buffer"]),
        "dwell_is_open": False,
        "counts": old["tally"],
        "state": old["stages"] and _state(old["stages"], old["interrupted"]),
        "latest": latest,
    }


class _TaggedValues:
    def __init__(self, payload: bytes) -> None:
        self._payload, self._unread = payload, len(payload)
        self._objects: list[Any] = []

    def plain(self, value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        ((tag, body),) = value.items()
        if tag == "array":
            array = array_at(self._payload, body[2], body[0], body[1])
            self._unread -= array.nbytes
            if self._unread < 0:
                raise ValueError("its arrays overlap")
            return array
        if tag in ("list", "tuple"):
            return list(map(self.plain, body))
        if tag == "same":
            return self._objects[body]
        fields = body if tag in ("Model", "Family") else {key: self.plain(item) for key, item in body.items()}
        if tag[0].isupper():  # the name of a class
            self._objects.append(fields)
        return fields


def _last_time(buffer: Document) -> int | None:
    times = [*buffer["earlier"][-1:], *buffer["pending"]["times"][-1:]]
    return int(times[-1]) if times else None


def _settings(old: Document) -> Document:
    """A `reorder_events` of 1000 was the default, which is now no limit. Bursts began at equilibrium."""
    kept = {name: value for name, value in old.items() if (name, value) != ("reorder_events", 1000)}
    return kept | ({"burst_vectors": "equilibrium"} if old.get("critical_time") else {})


def _state(stages: Document, interrupted: bool) -> Document:
    buffer, cleaner = stages["buffer"], stages["cleaner"]
    ties, outages = cleaner["spreader"], cleaner["outages"]
    clock = {
        "labels": stages["marks"]["labels"],
        "started": stages["started"],
        "previous": stages["previous"],
        "gaps": cleaner["position"],
        "buffer": {
            "waiting": buffer["pending"],
            "next_arrival_breaks": interrupted,
            "released": buffer["earlier"],
            "depth": buffer["depth"],
            "whole_ticks_for": buffer["ties_expected"],
            "last_release": buffer["anchor"],
            "least_held": buffer["least_pending"],
        },
        "ties": {
            "count": ties["ties"],
            "shortest_gaps": ties["shortest"],
            "offset": ties["offset"],
            "tick_events": ties["crowds"],
        },
        "outages": {
            "mean_gap": outages["mean_gap"],
            "latest": [{"position": position, "seconds": length} for position, length in outages["silences"]],
        },
    }
    return {
        "first_field": stages["first_field"],
        "clock": clock,
        "open_block": list(map(_events, stages["open_block"])),
        "learner": _learner(stages["learner"]),
        "announced": stages["announced"],
    }


def _events(old: Document) -> Document:
    return old | {"counted": old["form"] == "counts"}


def _learner(old: Document) -> Document:
    scores, regime = old["scores"], old["regime"]
    return {
        **{key: old[key] for key in ("kind", "block", "events", "fits")},
        "refitted_at": old["refitted"],
        "window": {"parts": list(map(_events, old["window"]["parts"])), "total": old["window"]["total"]},
        "scores": {
            "loglik": scores["loglik"],
            "gaps": scores["gaps"],
            "recent_logliks": [float(loglik) for loglik, _ in scores["recent"]],
            "recent_gaps": [gaps for _, gaps in scores["recent"]],
        },
        "regime": {
            "began": regime["began"],
            "refit_at": regime["refit_at"],
            "unsettled": regime["restless"],
            "afresh_at": 0,
            "unseen": 0,
        },
        "model": old["estimator"] and _model(old["family"], old["estimator"], old["identities"]),
    }


def _model(pattern: Document, estimator: Document, identities: Document) -> Document:
    phases = max(Counter(pattern.get("states") or [""] * len(pattern["generator"])).values())
    model = {
        "pattern": pattern,
        "filters": None if estimator["filters"] is None else estimator["filters"][:, :phases],
        "last_distinct_rates": identities["landmark"],
        "phases_were_alike": identities["confused"],
    }
    if "gains" in estimator:
        return model | {"plain": estimator | {"events": estimator["memory"]}}
    *gauges, cusums, cusum_events = estimator["gauges"]
    scaled = {
        **{key: estimator[key] for key in ("iterates", "exposures", "leader")},
        **dict(zip(_GAUGES, gauges, strict=True)),
        "information": estimator["share"],
        "information_blocks": estimator["share_blocks"],
        "cusums": cusums.tolist(),
        "cusum_events": [int(events) for events in cusum_events],
    }
    return model | {"scaled": scaled}
