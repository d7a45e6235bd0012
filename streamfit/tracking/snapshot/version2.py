"""The translation from version 2 to version 3. It only renames and regroups; the codec checks the result."""

from typing import Any

import numpy as np

from streamfit.clock.ordering.buffer import ReorderBuffer
from streamfit.clock.ordering.state import NO_TIME
from streamfit.support.arrays import Document
from streamfit.tracking.snapshot.codec import encode

_FIGURES = ("memory_limit", "memory", "variance", "recent_advantage", "margin")
_QUEUES = ("capacity", "work", "backlog", "late")


def migrated(old: Document) -> Document:
    progress = _taken(old, "stream received last_time dwell_is_open counts")
    new = {"settings": old["settings"], "progress": progress}
    if state := old["state"]:
        seen, open_block = state.get("outlook_gaps", 0), _joined(state["open_block"])
        pending, previous = _part(open_block, seen, None), state["clock"]["previous"]
        # Their times were not kept, so they are counted back from the last.
        ends = np.nancumsum(open_block["gaps"][seen:])
        back = np.rint((ends[-1:] - ends) * 1e9).astype(np.int64)
        new["pipeline"] = _taken(state, "announced rate_bounds") | {
            "clock": _clock(state["clock"]) | {"first_field": state["first_field"]},
            "pending": pending,
            "pending_times": previous["times"][0] - back if pending else back,
        }
        new["components"] = _components(state, _part(open_block, 0, seen), old["settings"])
    if latest := old["latest"]:
        unlearned = list(map(_events, latest["unlearned"]))
        components = _components(latest, unlearned, latest["settings"] or old["settings"])
        new["latest"] = {
            "head": _taken(latest, "started events time reason"),
            "settings": latest["settings"],
            "components": components | {"clock": _taken(latest, "resolution lost_share")},
        }
    return new


def _taken(old: Document, same: str, **renamed: str) -> Document:
    """The values under the `same` keys, and under each new key that of the old one. Some may be absent."""
    keys = {key: key for key in same.split()} | renamed
    return {key: old[was] for key, was in keys.items() if was in old}


def _events(old: Document) -> Any:
    if old.get("marks") is None:
        return old["gaps"]
    return _taken(old, "gaps marks labels dead_time") | {"form": "counts" if old["counted"] else "times"}


def _joined(parts: list[Document]) -> Document:
    whole = (parts[-1] if parts else {}) | {
        "gaps": np.concatenate([np.empty(0), *(p["gaps"] for p in parts)])
    }
    if whole.get("marks") is not None:
        whole["marks"] = np.concatenate([*(part["marks"][:-1] for part in parts[:-1]), whole["marks"]])
    return whole


def _part(old: Document, first: int, last: int | None) -> list[Any]:
    gaps, marks = old["gaps"][first:last], old.get("marks")
    marks = None if marks is None else marks[first : first + len(gaps) + 1]
    return [_events(old | {"gaps": gaps, "marks": marks})] if len(gaps) else []


def _stamps(old: Document) -> Document:
    return _taken(old, "times marks breaks")


def _clock(old: Document) -> Document:
    ties, outages = old["ties"], old["outages"]
    marks = _taken(old, "labels running_total") | {"rounding": _taken(old, "", remainder="count_remainder")}
    spreader = _taken(ties, "offset", ties="count", shortest="shortest_gaps", crowds="tick_events")
    if broken := ties.get("broken"):
        spreader["restorer"] = _taken(
            broken,
            "clock held_sizes added",
            examined="gaps_examined",
            recent="last_examined",
            held="held_gaps",
        )
    silences = [[each["position"], each["seconds"]] for each in outages["latest"]]
    return {
        "marks": marks,
        "started": old["started"],
        "previous": old["previous"] and _stamps(old["previous"]),
        "buffer": _buffer(old["buffer"]),
        "cleaner": {
            "position": old["gaps"],
            "spreader": spreader,
            "outages": {"mean_gap": outages["mean_gap"], "silences": silences},
        },
    }


def _buffer(old: Document) -> Document:
    waiting = _stamps(old["waiting"])
    new = _taken(old, "needed next_arrival_breaks break_times", next_release_breaks="next_run_breaks")
    new |= {"waiting": [waiting] if len(waiting["times"]) else [], "waiting_events": len(waiting["times"])}
    if "watermark" not in old:
        return new | {"states": _watermark_of_version_1(old)}
    times, marks = old["held"]["times"], old["held"]["marks"]
    held_marks = np.zeros(len(times), np.int32) if marks is None else marks
    return new | {"states": old["watermark"], "held_times": times, "held_marks": held_marks}


def _watermark_of_version_1(old: Document) -> Document:
    """It had no watermark, but the last times released and a depth of disorder in events."""
    buffer, released = ReorderBuffer(marked=False, one_source=False), old["released"]
    if len(released):
        buffer.learn_scales(released)
        buffer.start_segment(int(released[-1]))
        state = buffer.state
        state["released"], state["segment_is_empty"], state["segment_start"] = released[-1], False, NO_TIME
        state["last_release"] = released[-1] if old["last_release"] is None else old["last_release"]
        state["lateness"] = old["depth"] * state["mean_gap"]
        state["whole_ticks_for"], state["least_held"] = old["whole_ticks_for"], old["least_held"]
    return dict(encode(buffer)["states"])


def _components(old: Document, open_block: list[Any], settings: Document) -> Document:
    new: Document = {
        "model": {"learner": _learner(old["learner"], settings["average"]), "open_block": open_block}
    }
    if outlook := old.get("outlook"):
        new |= {"incidents": {"state": outlook["incidents"]}, "forecast": {"state": outlook["forecast"]}}
        if (advice := outlook["capacity"]) and settings.get("service_time"):
            new["planner"] = _planner(advice)
        elif advice:
            queues = np.array([advice[row] for row in _QUEUES])
            new["capacity"] = _taken(advice, "sums pool counted") | {"queues": queues}
    return new


def _planner(old: Document) -> Document:
    """A ladder of shadow pools gave this advice. Its last answer and its record carry over."""
    if not old["capacity"].any():
        return {}
    _, judged, missed, _, recent_judged, recent_missed, *_ = old["sums"].tolist()
    record = {
        "judged": judged,
        "missed": missed,
        "recent_judged": recent_judged,
        "recent_missed": recent_missed,
    }
    return {"state": record | {"servers": len(old["pool"])}, "pool": np.zeros(len(old["pool"]))}


def _learner(old: Document, averages: bool) -> Document:
    parts, scores = old["window"]["parts"], old["scores"]
    held = sum(len(part["gaps"]) for part in parts)
    recent = list(map(list, zip(scores["recent_logliks"], scores["recent_gaps"], strict=True)))
    new = _taken(old, "events fits trusts_start regime", refitted="refitted_at") | {
        "window": {"parts": list(map(_events, parts)), "held": held, "total": old["window"]["total"]},
        "scores": _taken(scores, "loglik gaps") | {"recent": recent},
    }
    if not (model := old["model"]):
        return new
    order = _taken(model, "", last_distinct="last_distinct_rates", were_alike="phases_were_alike")
    new |= {"family": model["pattern"], "phase_order": order}
    if (filters := model["filters"]) is not None:
        # They are now padded with zeros to a power of two, as kernels take them.
        phases = filters.shape[1]
        filters = np.pad(filters, [(0, 0), (0, max(2, 1 << (phases - 1).bit_length()) - phases)])
    if plain := model.get("plain"):
        estimator = _taken(plain, "iterate blocks", memory="events", mean="mean" if averages else "iterate")
        return new | {"estimator": {"plain": estimator | {"filters": filters}}}
    scaled = model["scaled"]
    arrays = {"filters": filters, "figures": np.array([scaled[row] for row in _FIGURES])}
    estimator = _taken(scaled, "iterates exposures information information_blocks leader") | arrays
    return new | {
        "estimator": {"scaled": estimator},
        "cusums": _taken(scaled, "", sums="cusums", events="cusum_events"),
    }
