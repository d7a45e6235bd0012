"""Counts that a sender declares to be increases, for a stream that is set to running totals."""

import math

import numpy as np

from streamfit.events.marks import UNSEEN_LABEL
from streamfit.events.stamps import Stamps


def as_totals(increases: Stamps, before: float | None) -> tuple[Stamps, float]:
    """The totals that the tracker turns back into these increases, and the last of them.

    `before` is None for a sender's first counts, which begin with a break: its sum is no other counter's.
    An interval with no count is a break too, or the next increase would be spread over it.
    """
    labels = increases.labels or ("",)
    codes = np.zeros(len(increases), np.int32) if increases.marks is None else increases.marks
    amounts = np.array([_amount(label) for label in labels])[codes]
    unknown = np.flatnonzero(np.isnan(amounts)).tolist()
    totals = (before or 0.0) + np.nancumsum(amounts)
    texts = [repr(total) for total in totals.tolist()]
    for row in unknown:
        if labels[codes[row]] not in ("", UNSEEN_LABEL):
            texts[row] = "unreadable"  # left for the tracker to reject
    marks = np.arange(len(texts), dtype=np.int32)
    stamps = Stamps(increases.times, marks, tuple(texts), "count", increases.breaks, increases.work)
    return stamps.broken_at([0, *unknown] if before is None else unknown), totals.item(-1)


def _amount(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        return math.nan
    return number if 0 <= number < math.inf else math.nan
