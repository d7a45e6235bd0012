"""What the watermark knows of a stream, as one record that kernels and Python both use."""

from typing import Any

import numpy as np

# Times and lengths of time are in nanoseconds.
NO_TIME = -(2**63)
# The latest rises of the frontier that are kept, to judge the next by.
RISES = 64
# Depths of disorder are counted in four bins for each doubling, up to about 100 days.
BINS_A_DOUBLING, DEPTH_BINS = 4, 212

# These follow from the settings.
RULES = [
    ("period", "f8"),  # event time after which an open block is released; infinite for never
    ("most_held", "i8"),
    ("sortable_gaps", "f8"),  # a jump back of up to this many mean gaps is disorder, whatever else it seems
    ("finds_faults", "?"),
    ("finds_ties", "?"),
    ("finds_repeats", "?"),
    ("whole_ticks", "?"),  # whether equal times always leave together
]
PROGRESS = [
    ("frontier", "i8"),  # the latest time that is believed
    ("segment_is_empty", "?"),
    ("segment_start", "i8"),
    ("released", "i8"),  # the last time released in this segment: an earlier event is late
    ("held", "i8"),
    ("arrivals", "i8"),
    # When to release.
    ("last_release", "i8"),  # the frontier then
    ("last_try", "i8"),  # the frontier when the held events were last looked through
    ("least_held", "i8"),  # for the next try
    ("tied", "?"),  # whether held times tie
    ("whole_ticks_for", "i8"),  # more events, since times have tied
    ("block_start", "i8"),  # the frontier at the last release of a full block
    ("block_arrivals", "i8"),  # the arrivals then
    ("block_mean_gap", "f8"),  # between that release and the one before
    ("group_start", "i8"),  # the frontier a few arrivals ago
    # The stream's own scales; see `scales`.
    ("rises", "f8", RISES),
    ("rise_arrivals", "f8", RISES),  # the arrivals that each took
    ("rise_count", "i8"),
    ("last_rise", "i8"),  # the arrivals then
    ("mean_gap", "f8"),
    ("far", "f8"),
    ("deep", "f8"),
    # Lateness.
    ("lateness", "f8"),  # the watermark is this far behind the frontier
    ("depths", "f4", DEPTH_BINS),  # how many recent events came so far behind the frontier
    ("depths_events", "f8"),  # out of how many, at the start of this epoch
    ("epoch_start", "i8"),
    ("epoch_arrivals", "i8"),
    ("lag", "f8"),  # the depth of the last delivery that needed most of the lateness
    ("lag_seen", "i8"),  # the frontier then
    ("lag_recurs", "?"),  # whether a like delivery came not long before it
    ("lesser_lag", "f8"),  # the greatest depth since
    # Repeats.
    ("compared", "i8"),  # the first so many held events have been searched for them
    ("finest_gap", "f8"),
    # A sender on another clock.
    ("other_events", "i8"),
    ("other_first", "i8"),  # the arrivals at its first event
    ("other_last", "i8"),  # and at its last
    ("other_seen", "i8"),  # the frontier then
    ("other_latest", "f8"),  # and that event's offset from it
    ("other_offset", "f8"),  # these two are as of its last whole delivery
    ("other_share", "f8"),
    # Jumps.
    ("judged", "i8"),  # coming events that a verdict covers
    ("wary_until", "i8"),  # a time: until then, a jump is looked at for longer
    ("last_step", "f8"),  # its depth
    ("skipped_from", "i8"),  # the last far jump ahead
    ("skipped_to", "i8"),
    # Counts.
    ("reordered", "i8"),
    ("late", "i8"),
    ("wild", "i8"),
    ("resent", "i8"),
    ("other_clock", "i8"),  # late or wild, and of a sender that has been described
    ("missing", "i8"),  # known to be lost before they got here
    ("late_reported", "i8"),  # of `late`, those reported as a loss that has ended, or left to `strays`
    ("strays", "i8"),  # events of other clocks since then. No lateness would have saved them.
    ("lateness_reported", "f8"),  # at the last release
    # The recent share of lost events is of two spans, the present one and the one before.
    ("loss_span_start", "i8"),
    ("loss_span_events", "i8", 2),  # the counts when each began
    ("loss_span_lost", "i8", 2),
]
WATERMARK = np.dtype(RULES + PROGRESS, align=True)

# One such record. Its fields have no static types.
State = Any


def new_state() -> State:
    """An array of one record, which is how a kernel can change it."""
    states = np.zeros(1, WATERMARK)
    for name in ("frontier", "released", "last_release", "last_try", "wary_until", "skipped_from"):
        states[name] = NO_TIME
    states["far"], states["period"], states["most_held"], states["finds_faults"] = np.inf, np.inf, 2**40, True
    states["finest_gap"] = np.inf
    return states
