"""What the settings for bursts mean for a whole record, and the notes that say so."""

import math

import numpy as np

from streamfit.events.operations import noting
from streamfit.events.record import Bursts, Events, as_bursts, bursts_of
from streamfit.likelihood.missed.bursts import choose_vectors, long_shut_share
from streamfit.model.chain import Model
from streamfit.support.errors import InputError
from streamfit.tracking.settings import TrackerSettings

# The model's share of long shut times is doubted if off by this much, and by this many standard errors.
_LARGEST_MISFIT, _SIGNIFICANCE = 0.02, 4


def with_burst_vectors(record: Events, settings: TrackerSettings, start: Model | None) -> Events:
    """A cleaned record marked for the vectors that its bursts take, with a note of which."""
    if settings.burst_vectors == "chs" and (record.form != "times" or len(record.labels) != 2):
        raise InputError("burst_vectors chs needs dwells in exactly two states, such as open and shut")
    if (bursts := _cut_of(record, settings, start)) is None:
        return record
    takes_chs, reason = choose_vectors(settings.burst_vectors, bursts, start, record.dead_time)
    name = "Colquhoun-Hawkes-Srodzinski (CHS)" if takes_chs else "equilibrium"
    return noting(
        as_bursts(record, bursts if takes_chs else None), f"bursts take the {name} vectors, {reason}"
    )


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


def _cut_of(record: Events, settings: TrackerSettings, model: Model | None) -> Bursts | None:
    labels = record.labels if model is None else model.labels
    if not settings.critical_time or record.form != "times" or settings.shut_state not in labels:
        return None
    return Bursts(float(settings.critical_time), settings.shut_state)
