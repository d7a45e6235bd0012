"""What a tracker tells its operator about the events it had to put right."""

from collections import Counter

from streamfit.model.durations import format_duration

REJECTIONS = {
    "late": "events came later than the reorder buffer allows and were left out",
    "wild": "wild timestamps were left out",
    "bad_state": "events had no state, or one beyond the model's labels, and were left out",
    "bad_size": "events had a batch size that is not a whole number from 1 up and were left out",
    "bad_count": "lines had no usable count and were left out",
}
_OTHERS = {
    "reordered": "events were out of order and have been sorted",
    "clock_step": "backward steps of the clock were taken as breaks",
    "outage": "long silences were taken as breaks (see max_gap)",
    "forbidden_jump": "events that the model forbids were taken as breaks",
    "tie": "ties were spread over the clock's resolution of {tick}",
    "repeated_state": "repeated states were merged into the dwell before",
    "missed_dwell": "dwells were shorter than the dead time, and joined the dwell before",
    "batched": "events at the same time as the one before were merged into batches",
    "oversize_batch": "batches were larger than max_batch and were learned as that size",
    "ignored_mark": "marks were ignored, since the model's kind has none",
    "new_settings": "restarts found the model settings changed, and bootstrapped from the saved window",
}


def notices(tally: Counter[str], noticed: Counter[str], tick: float | None) -> list[str]:
    """A sentence for each count that is new or has grown tenfold since `noticed`, which is updated."""
    phrases = REJECTIONS | _OTHERS
    due = [name for name, count in tally.items() if name in phrases and count >= max(10 * noticed[name], 1)]
    for name in due:
        noticed[name] = tally[name]
    return [f"{tally[name]:,} {phrases[name].format(tick=format_duration(tick or 0))}" for name in due]
