"""What users are told about the events that had to be put right."""

import re
from collections import Counter
from collections.abc import Mapping

from streamfit.support.durations import format_duration
from streamfit.support.limits import MAX_COUNT

# In a phrase, [one|many] depends on the count before it.
REJECTIONS = {
    "late": "[event|events] came after later ones had been learned, and [was|were] left out; senders "
    "that lag by up to 10 min are then waited for, unless --reorder-events limits that",
    "wild": "wild [timestamp|timestamps], far from all others and out of turn, [was|were] left out",
    "bad_state": "[event|events] had no state, or one beyond the model's labels, and [was|were] left out",
    "bad_size": "[event|events] had a batch size that is no whole number from 1 up, and [was|were] left out",
    "bad_count": f"[count was|counts were] left out: each must be a number from 0 up to {MAX_COUNT:,}, "
    "in a stream that began with counts or has `values` set to counts",
}
INTERVENTIONS = {
    "reordered": "[time was|times were] out of order{depth}, and [has|have] been sorted",
    "clock_step": "backward [step|steps] of the clock [was taken as a break|were taken as breaks]; "
    "if these are logs that overlap, see --no-clock-faults",
    "outage": "long [silence|silences]{longest} [was taken as a break|were taken as breaks] (see --max-gap)",
    "forbidden_jump": "[event|events] that the model forbids [was taken as a break|were taken as breaks]",
    "resent": "[event|events] repeated an earlier batch time for time, and [was|were] dropped "
    "(see --no-clock-faults)",
    "tie": "[tie was|ties were] spread over the clock's resolution of {tick}",
    "repeated_state": "repeated [state was|states were] merged into the dwell before",
    "missed_dwell": "[dwell was|dwells were] shorter than the dead time, and joined the dwell before",
    "burst_end": "shut [time was|times were] longer than the critical time, and ended a burst",
    "batched": "[event|events] at the same time as the one before [was|were] merged into its batch",
    "oversize_batch": "[batch was|batches were] larger than max_batch, and learned as that size",
    "ignored_mark": "[mark was|marks were] ignored, since the model's kind has none",
    "ignored_work": "[event's|events'] work was ignored, since service_time is not measured",
    "unknown_work": "[event|events] had no work, so [its end was|their ends were] taken for the arrival",
    "long_work": "[request|requests] took longer than arrivals are held for, and [was|were] put at the "
    "earliest time still open",
    "missing_count": "[interval|intervals] had no count, or only that of [its|their] last part, "
    "and [was|were] taken as unobserved",
    "repeated_count": "[line|lines] of counts had been sent before, and [was|were] left out",
    "summed_count": "[count was|counts were] added to the next, since senders seem to share the stream",
    "fractional_count": "[count was|counts were] not whole, and [was|were] rounded with the remainder "
    "carried to the next",
    "counter_reset": "[total|totals] fell, and [was|were] taken as a reset of the counter to zero",
    "counter_wrap": "[total|totals] passed 2^32, and [was|were] taken to have wrapped round",
    "implausible_total": "[total|totals] fell or leapt in a way that no count explains, as when a counter "
    "leaves or joins a sum, and [its interval was|their intervals were] taken as unobserved",
    "skipped_total": "[total was|totals were] missing or out of order; the next one covers the interval",
    "unsteady_total": "[total was|totals were] left out, since the totals keep falling: "
    "give each counter its own stream, and set `values` to counts for increases",
}
_PHRASES = REJECTIONS | INTERVENTIONS
_PHRASES["broken_tie"] = (
    "tiny [gap was taken as a tie|gaps were taken as ties] that the recorder had broken, "
    "on a clock that ticks every {tick} (see --resolution)"
)
_PHRASES["other_clock"] = (
    "[event|events] left out as late or wild came from a sender whose clock is about {offset}, "
    "and which sends {share} of the stream; set its clock right"
)
_PHRASES["new_settings"] = (
    "[restart|restarts] found the model settings changed, so the next update is of a new model"
)
_PHRASES["no_shut_state"] = (
    "[dwell|dwells] ignored critical_time, since no label is the one that shut_state names"
)


def sentences(
    counts: Mapping[str, int], tick: float | None, depth: float = 0, longest: float = 0
) -> list[str]:
    """One for each count above zero. `depth` is of the worst disorder, and `longest` of the outages."""
    details = {
        "tick": format_duration(tick or 0),
        "offset": _offset(counts.get("other_clock_ahead", 0) - counts.get("other_clock_behind", 0)),
        "share": f"{counts.get('other_clock_ppm', 0) / 1e4:.2g}%",
        "depth": f", by up to {format_duration(depth)}" if depth else "",
        "longest": f" of up to {format_duration(longest)}" if longest else "",
    }
    return [
        f"{count:,} " + re.sub(r"\[(.*?)\|(.*?)\]", r"\1" if count == 1 else r"\2", phrase).format(**details)
        for name, phrase in _PHRASES.items()
        if (count := counts.get(name))
    ]


def _offset(seconds: int) -> str:
    """To two figures, since a flush blurs it."""
    units = {"years": 31_557_600, "days": 86_400, "h": 3600, "min": 60}
    unit = next((name for name, length in units.items() if abs(seconds) >= 0.97 * length), "min")
    return f"{round(abs(seconds) / units[unit], 1):g} {unit} {'ahead' if seconds > 0 else 'behind'}"


def notices(tally: Counter[str], noticed: Counter[str], tick: float | None) -> list[str]:
    """A sentence for each count that is new or has grown tenfold since `noticed`, which is updated."""
    due = {name: count for name, count in tally.items() if count and count >= 10 * noticed.get(name, 0)}
    for name, count in due.items():
        noticed[name] = count
    figures = {name: count for name, count in tally.items() if name not in _PHRASES}
    return sentences(due | figures, tick) if due else []
