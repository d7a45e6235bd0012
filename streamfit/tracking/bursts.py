"""What the settings for bursts and sweeps mean for a record, and the notes that say so."""

import math
from dataclasses import replace

import numpy as np

from streamfit.events.marks import UNSEEN
from streamfit.events.operations import noting
from streamfit.events.record import Bursts, Events, as_bursts, as_sweeps, bursts_of, is_in_sweeps
from streamfit.likelihood.missed.bursts import choose_vectors, long_shut_share
from streamfit.model.chain import Model
from streamfit.support.errors import InputError
from streamfit.tracking.settings import TrackerSettings

# The model's share of long shut times is doubted if off by this much, and by this many standard errors.
_LARGEST_MISFIT, _SIGNIFICANCE = 0.02, 4
_IN_SWEEPS = "since the sweeps cut some off"


def as_recorded(events: Events, settings: TrackerSettings) -> Events:
    """Cleaned dwells, marked with how they were sampled and how their segments end."""
    if not events.labels or events.form != "times":
        return events
    resolution = settings.resolution if events.dead_time and isinstance(settings.resolution, float) else 0.0
    events = events if resolution == events.resolution else replace(events, resolution=resolution)
    return as_sweeps(events) if settings.last_dwell == "cut" else events


def with_burst_vectors(record: Events, settings: TrackerSettings, start: Model | None) -> Events:
    """A cleaned record marked for the vectors that its bursts take, with a note of which."""
    if settings.burst_vectors == "chs" and (record.form != "times" or len(record.labels) != 2):
        raise InputError("burst_vectors chs needs dwells in exactly two states, such as open and shut")
    if (bursts := _cut_of(record, settings, start)) is None:
        return record
    if is_in_sweeps(record):
        return noting(record, _vectors_note(False, _IN_SWEEPS))
    record = _from_opening_to_opening(record, bursts.shut_state)
    takes_chs, reason = choose_vectors(settings.burst_vectors, bursts, start, record.dead_time)
    return noting(as_bursts(record, bursts if takes_chs else None), _vectors_note(takes_chs, reason))


def stream_vectors(settings: TrackerSettings, labels: tuple[str, ...], dead_time: float) -> tuple[bool, str]:
    """Whether a stream's bursts take the CHS vectors, and a note that says so; empty if it has no bursts."""
    if not settings.critical_time or len(labels) != 2 or settings.shut_state not in labels:
        return False, ""
    if settings.last_dwell == "cut":
        return False, _vectors_note(False, _IN_SWEEPS)
    bursts = Bursts(float(settings.critical_time), settings.shut_state)
    takes_chs, reason = choose_vectors(settings.burst_vectors, bursts, settings.init, dead_time)
    return takes_chs, _vectors_note(takes_chs, reason)


def _vectors_note(takes_chs: bool, reason: str) -> str:
    name = "Colquhoun-Hawkes-Srodzinski (CHS)" if takes_chs else "equilibrium"
    return f"bursts take the {name} vectors, {reason}"


def doubts_of_bursts(model: Model, record: Events, settings: TrackerSettings) -> list[str]:
    """A note if the model cannot account for how often bursts end, as after a fit that ignored their ends."""
    if (bursts := _cut_of(record, settings, model)) is None or record.marks is None:
        return []
    is_shut = record.marks[:-1] == record.labels.index(bursts.shut_state)
    ends = np.count_nonzero(record.observed & ~is_shut & np.append(~record.observed[1:], False))
    total = ends + np.count_nonzero(record.observed & is_shut)
    if not total:
        return []
    found, expected = ends / total, long_shut_share(model, bursts, record.dead_time)
    error = math.sqrt(max(found * (1 - found), expected * (1 - expected)) / total)
    if abs(found - expected) <= max(_LARGEST_MISFIT, _SIGNIFICANCE * error):
        return []
    remedy = "" if bursts_of(record) else "; fit with a long shut state and --burst-vectors chs"
    return [
        f"{found:.0%} of the shut times end a burst, but {abs(expected):.0%} of the model's would, "
        f"so its rates may be badly biased{remedy}"
    ]


def _from_opening_to_opening(record: Events, shut_state: str) -> Events:
    """A shut time at either end of a segment belongs to no burst."""
    if record.marks is None or shut_state not in record.labels:
        return record
    observed = record.observed
    is_inside = np.append(False, observed[:-1]) & np.append(observed[1:], record.marks[-1] != UNSEEN)
    outer = observed & ~is_inside & (record.marks[:-1] == record.labels.index(shut_state))
    if not outer.any():
        return record
    note = f"{outer.sum():,} shut time(s) at the end of a segment belong to no burst, and were left out"
    return noting(replace(record, gaps=np.where(outer, np.nan, record.gaps)), note)


def _cut_of(record: Events, settings: TrackerSettings, model: Model | None) -> Bursts | None:
    labels = record.labels if model is None else model.labels
    if not settings.critical_time or record.form != "times" or settings.shut_state not in labels:
        return None
    return Bursts(float(settings.critical_time), settings.shut_state)
