"""How advice and its record are written in an update's `summary.capacity`."""

from typing import NamedTuple

from streamfit.support.arrays import Document

_COUNTS_ASSUMPTION = (
    "requests arrive at random within each interval: counts cannot show shorter bursts, "
    "which would make the real waits longer"
)


class Record(NamedTuple):
    """The requests that a queue which followed the advice has served, and those of them that were late."""

    judged: float
    missed: float
    recent_judged: float
    recent_missed: float


def with_advice(
    summary: Document,
    advice: Document | None,
    record: Record,
    target: tuple[float | None, float],
    shortfall: str | None,
    counted: bool,
    is_pool: bool = False,
) -> Document:
    """The model's summary, with the advice in `capacity` and the model's own answer beside it.

    Until there is advice, the model's own answer stands. `target` is the wait and its probability.
    """
    summary, own = dict(summary), summary.get("capacity") or {}
    beside = {"model_service_rate": own.get("service_rate")} | (
        {"model_servers": own.get("servers")} if is_pool else {}
    )
    beside |= {
        "observed_over_target": record.missed / record.judged if record.judged else None,
        "recent_over_target": record.recent_missed / record.recent_judged if record.recent_judged else None,
        "observed_events": int(record.judged),
    }
    if advice is None:
        return summary | {"capacity": own | beside} if own else summary
    total = advice["service_rate"] * (1 if is_pool else advice.get("servers", 1))
    utilisation = summary["rate"] and summary["rate"] / total if total else None
    asked = {"utilisation": utilisation, "wait_target": target[0], "wait_probability": target[1]}
    notes = {
        "model_reason": summary.pop("capacity_reason", None),
        "shortfall": shortfall,
        "assumes": _COUNTS_ASSUMPTION if counted else None,
    }
    return summary | {
        "capacity": own | advice | asked | beside | {key: text for key, text in notes.items() if text}
    }
