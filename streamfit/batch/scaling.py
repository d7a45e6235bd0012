"""The advice on servers followed over a record, beside a fixed pool and an autoscaler."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from streamfit.analysis.queues.resizing import (
    POLL,
    Flow,
    Requests,
    autoscaled,
    least_enough,
    offered_load,
    ready_servers,
)
from streamfit.analysis.queues.service import draw_service_times
from streamfit.analysis.queues.trace import MAX_CUSTOMERS
from streamfit.events.arrivals import all_arrivals
from streamfit.events.stamps import Stamps
from streamfit.support.arrays import Document, Floats, Integers
from streamfit.support.durations import format_duration
from streamfit.support.errors import InputError
from streamfit.support.limits import MAX_SERVERS
from streamfit.tracking.scaling.history import History, advice_over
from streamfit.tracking.settings import MEASURED, TrackerSettings

Outcome = Literal["held", "close", "failed", "unknown"]

DEFAULT_UTILISATION = 0.7
# This share of the record's time is left for learning, and is scored for no pool.
UNSCORED = 0.1
# A late share within this factor of its target is close, since the advice aims at the target itself.
_CLOSE = 1.5
# To tell, the scored part must allow this many late requests, and last this many of the pool's reactions.
_FEWEST_LATE, _FEWEST_REACTIONS = 10, 20
# Ten years of polls, which bounds the memory.
_MOST_POLLS = 21_000_000
# Unlike any small seed that a user simulates arrivals with, so that service times are independent of them.
_SEED = 0xBAC7E57


class Followed(NamedTuple):
    """One way to size the pool, at each poll."""

    wanted: Integers
    late: Floats  # of the requests until the next


@dataclass(frozen=True, eq=False)
class ScalingBacktest:
    settings: TrackerSettings
    utilisation: float
    start: float  # the time of the first poll
    load: Floats  # at each poll, in busy servers
    requests: Floats  # until the next
    pools: dict[str, Followed]
    service_time: float
    notes: list[str]

    @property
    def first_scored(self) -> int:
        return int(UNSCORED * len(self.load))

    @property
    def scored_requests(self) -> int:
        return round(float(self.requests[self.first_scored :].sum()))

    @property
    def scored_seconds(self) -> float:
        return (len(self.load) - self.first_scored) * POLL

    @property
    def least_to_tell(self) -> tuple[int, float]:
        """The requests and seconds that must be scored."""
        reaction = float(self.settings.startup_time) + self.service_time + POLL
        return math.ceil(_FEWEST_LATE / self.settings.wait_probability), _FEWEST_REACTIONS * reaction

    @property
    def outcome(self) -> Outcome:
        requests, seconds = self.least_to_tell
        if self.scored_requests < requests or self.scored_seconds < seconds:
            return "unknown"
        ratio = self.figures("advice")["late"] / self.settings.wait_probability
        return "held" if ratio <= 1 else "close" if ratio <= _CLOSE else "failed"

    def figures(self, pool: str) -> Document:
        wanted, late = (each[self.first_scored :] for each in self.pools[pool])
        resizes = int(np.count_nonzero(np.diff(wanted)))
        return {
            "late": float(late.sum()) / self.scored_requests,
            "server_hours": float(wanted.sum()) * POLL / 3600,
            "mean_servers": float(wanted.mean()),
            "most_servers": int(wanted.max()),
            "resizes": resizes,
            "resizes_per_hour": resizes * 3600 / self.scored_seconds,
        }

    def to_document(self) -> Document:
        asked = ("wait_target", "wait_probability", "startup_time", "min_servers", "max_servers")
        return {
            **{name: getattr(self.settings, name) for name in asked},
            "service_time": self.service_time,
            "utilisation": self.utilisation,
            "scored_from": self.start + self.first_scored * POLL,
            "scored_seconds": self.scored_seconds,
            "requests": self.scored_requests,
            **{pool: self.figures(pool) for pool in self.pools},
            "outcome": self.outcome,
            "notes": self.notes,
        }


def check_backtest(settings: TrackerSettings, utilisation: float) -> None:
    if settings.service_time is None or settings.wait_target is None:
        raise InputError("a backtest needs --service-time, as a duration or measured, and --wait-target")
    if settings.servers is not None:
        raise InputError(
            "a backtest finds the servers itself; bound them with --min-servers and --max-servers"
        )
    if not 0 < utilisation <= 1:
        raise InputError(f"utilisation must be above 0 and at most 1, as in 0.7, not {utilisation:g}")


def backtest_scaling(
    stamps: Stamps,
    settings: TrackerSettings,
    utilisation: float = DEFAULT_UTILISATION,
    progress: Callable[[float], None] = lambda _: None,
) -> ScalingBacktest:
    check_backtest(settings, utilisation)
    if len(stamps) < 2:
        raise InputError("a backtest needs arrivals or counts over some time, and the record has too few")
    history, step = advice_over(stamps, settings, progress), round(POLL * 1e9)
    start = (history.times.item(0) - round(np.nan_to_num(history.events.gaps[0]) * 1e9)) // step * step
    if (count := (history.times.item(-1) - start) // step + 1) > _MOST_POLLS:
        raise InputError("the record spans over ten years; check the unit of its times, or give a part of it")
    edges, first = np.arange(count + 1) * POLL, int(UNSCORED * count)
    requests, service_time = _requests(history, start, edges, settings)
    arrived, load = np.diff(requests.arrived_by(edges)), offered_load(requests, edges[:-1])
    if arrived[first:].sum() < 1:
        raise InputError("the record has no requests after its first tenth, which is left for learning")
    fewest, most = max(settings.min_servers, 1), settings.max_servers or MAX_SERVERS

    def followed(wanted: Integers) -> Followed:
        ready = ready_servers(wanted, float(settings.startup_time))
        return Followed(wanted, requests.late(ready, float(settings.wait_target or 0)))

    def is_enough(servers: int) -> bool:
        late = followed(np.full(count, servers)).late
        return bool(late[first:].sum() <= settings.wait_probability * arrived[first:].sum())

    since, advised = np.maximum.accumulate(history.changes[:, 0]), np.append(fewest, history.changes[:, 1])
    sizes = {
        "advice": advised[np.searchsorted(since, start + step * np.arange(count), "right")],
        "fixed": np.full(count, least_enough(is_enough, fewest, most, math.ceil(load.max()))),
        "autoscaler": autoscaled(load, float(utilisation), fewest, most),
    }
    pools = {name: followed(wanted) for name, wanted in sizes.items()}
    notes = history.notes + _assumptions(history, requests, settings)
    return ScalingBacktest(settings, utilisation, start / 1e9, load, arrived, pools, service_time, notes)


def _requests(
    history: History, start: int, edges: Floats, settings: TrackerSettings
) -> tuple[Requests | Flow, float]:
    """The record's requests, and their mean work."""
    events, ends, random = history.events, (history.times - start) / 1e9, np.random.default_rng(_SEED)
    is_counted = events.form == "counts"
    # An event after a break is a request too, although its gap is unknown.
    counts = np.where((counts := all_arrivals(events)) < 0, int(not is_counted), counts)
    spans = np.minimum(np.nan_to_num(events.gaps), np.diff(ends, prepend=0.0))
    own = history.work if settings.service_time == MEASURED else None
    is_known = np.zeros(len(ends), np.bool_) if own is None else (own >= 0) & (counts > 0)
    if settings.service_time != MEASURED:
        work = np.full(len(ends), mean := float(settings.service_time or 0))
    elif own is not None and own[is_known].any():
        work = np.where(is_known, own, mean := float(np.average(own[is_known], weights=counts[is_known])))
    else:
        raise InputError("--service-time measured needs each request's work; name it with --work-column")
    if counts.sum() > max(MAX_CUSTOMERS, len(counts)):
        totals, times = counts.cumsum(), np.union1d(edges, ends)
        arrived = np.interp(times, np.c_[ends - spans, ends].ravel(), np.c_[totals - counts, totals].ravel())
        rows = np.minimum(np.searchsorted(ends, times[1:]), len(ends) - 1)
        return Flow(times, arrived, work[rows], settings.service_scv), mean
    rows = np.repeat(np.arange(len(counts)), counts)
    times = np.sort(ends[rows] - spans[rows] * random.random(len(rows))) if is_counted else ends[rows]
    luck = draw_service_times(settings.service_scv, len(rows), random)
    return Requests(times, work[rows] * np.where(is_known[rows] & (not is_counted), 1.0, luck)), mean


def _assumptions(history: History, requests: Requests | Flow, settings: TrackerSettings) -> list[str]:
    events, notes = history.events, []
    if events.form == "counts":
        interval = float(np.nanmedian(events.gaps))
        notes.append(
            f"requests are taken to come at random within each count of {format_duration(interval)}, "
            "so bursts shorter than that would leave more of them late"
        )
        if interval > 4 * POLL:
            notes.append("the advice hears only of whole counts, while the autoscaler sees every minute")
    if isinstance(requests, Flow):
        notes.append(
            f"over {MAX_CUSTOMERS:,} requests are simulated as a flow, so late shares are approximate"
        )
    if settings.service_time == MEASURED and history.work is not None:
        lacking = np.isnan(history.work) & (all_arrivals(events) > 0)
        if lacking.any():
            notes.append(
                f"{int(lacking.sum()):,} rows have no work, so theirs is drawn around the others' mean"
            )
    return notes
