"""Recognising sweeps: stretches of a recording that end at a set time, and so cut off their last dwell."""

import numpy as np

from streamfit.events.marks import UNSEEN
from streamfit.events.record import Events

# Segments that end with a transition all differ in length. Sweeps agree to this share, or to a sample.
_SAME_LENGTH = 1e-3
# This share of the segments must agree, and at least this many: an unusable interval splits a sweep.
_SHARE_ALIKE, _FEWEST_SWEEPS = 0.8, 3
# A cut-off dwell that is taken as whole raises the rates by about its share of all dwells.
_NOTABLE_BIAS = 0.01


def judge_sweeps(events: Events, last_dwell: str) -> tuple[bool, list[str]]:
    """Whether the setting `last_dwell` comes to "cut" for this record of dwells, and a note if one is due."""
    if last_dwell != "auto" or events.marks is None or not events.labels or events.form != "times":
        return last_dwell == "cut", []
    ends = np.flatnonzero((events.marks[1:] == UNSEEN) & events.observed)
    if len(ends) < _FEWEST_SWEEPS:
        return False, []
    lengths = np.diff(np.nancumsum(events.gaps)[ends], prepend=0.0)
    usual = np.median(lengths)
    if np.mean(abs(lengths - usual) <= max(_SAME_LENGTH * usual, 1.5 * events.resolution)) >= _SHARE_ALIKE:
        return True, ["the segments are of one length, so each one's last dwell was cut off (--last-dwell)"]
    if not cuts_would_matter(len(ends), len(events)):
        return False, []
    return False, [
        f"the segments average only {len(events) / len(ends):.1f} dwells, and each one's last was taken as "
        "whole; if the end of the recording cut it off, give --last-dwell cut, or the rates will be too high"
    ]


def cuts_would_matter(segments: int, dwells: int) -> bool:
    """Whether the bias is notable, and above a rate's standard error, about 1 / sqrt(dwells)."""
    return segments > _NOTABLE_BIAS * dwells and segments**2 > dwells
