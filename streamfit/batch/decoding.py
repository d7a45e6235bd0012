"""The hidden state along a whole record."""

import numpy as np
from numpy.typing import ArrayLike

from streamfit.batch.records import aligned_record, cleaned_with_rows
from streamfit.clock.whole_records import record_of_times
from streamfit.events.operations import noting
from streamfit.events.record import Events
from streamfit.likelihood.choice import impossible_event
from streamfit.likelihood.decoding.passes import filtered, likeliest_path, smooth
from streamfit.likelihood.decoding.steps import route_of
from streamfit.model.chain import Model, chain_of, model_in
from streamfit.model.family import Family
from streamfit.model.kinds import KINDS
from streamfit.results import Decoding
from streamfit.support.arrays import Floats, Integers
from streamfit.support.errors import InputError
from streamfit.tracking.settings import TrackerSettings

MISSED_DWELLS = (
    "decode takes every dwell as it was recorded, so it cannot allow for a dead time or for bursts"
)


def decode(
    model: Model,
    events: Events | ArrayLike,
    method: str = "smoothed",
    *,
    resolution: float | str = TrackerSettings.resolution,
    max_gap: float | str = TrackerSettings.max_gap,
    last_dwell: str = TrackerSettings.last_dwell,
) -> Decoding:
    """The hidden state just after each event of a record.

    Args:
        model: A model, or a fit or update that holds one.
        events: The record, or event times in seconds.
        method: "smoothed" judges each moment by the whole record, and "filtered" by the events up to it.
            "viterbi" gives the likeliest sequence of states as a whole, with the smoothed probabilities.
        resolution, max_gap, last_dwell: As in `TrackerSettings`.

    >>> model = Model.mmpp([[-1, 1], [0.1, -0.1]], [100, 1])
    >>> decode(model, [0.0, 0.01, 0.02, 2.0, 4.0]).states.tolist()
    [0, 0, 0, 1, 1]
    """
    model = model_in(model)
    kind = KINDS[model.kind]
    if method not in ("smoothed", "filtered", "viterbi"):
        raise InputError(f"the method must be smoothed, filtered or viterbi, not {method!r}")
    given = events if isinstance(events, Events) else record_of_times(events)
    if given.dead_time:
        raise InputError(MISSED_DWELLS)
    if given.form == "counts" and (kind.has_states or kind.has_batches):
        raise InputError("counts need a model of single arrivals: the kind mmpp or map")
    if given.form == "samples" and not kind.has_states:
        raise InputError(f"sampled states need a model of states, not one of arrivals ({kind.name})")
    clock = TrackerSettings(resolution=resolution, max_gap=max_gap, last_dwell=last_dwell)
    record, _, rows = cleaned_with_rows(given, kind, clock, fewest=1)
    if not given.observed.all():
        record = noting(record, "the length of a break between segments is unknown, so later times omit it")
    times = given.times if rows is None else given.times[rows]
    return decode_aligned(model, aligned_record(Family(model), record, None), times, method)


def decode_aligned(model: Model, record: Events, times: Floats, method: str) -> Decoding:
    """For a record that has been through the clock stage, and is in the model's terms."""
    route = route_of(model, record)
    probabilities = filtered(route)
    if np.isnan(probabilities[-1, 0]):
        raise impossible_event(record, int(np.isnan(probabilities[:, 0]).argmax()) - 1)
    if method != "filtered":
        smooth(route, probabilities)
    states = likeliest_path(route) if method == "viterbi" else probabilities.argmax(axis=1)
    if route.approximated:
        record = noting(record, "the counts are large, so the probabilities are approximate")
    return Decoding(
        method=method,
        times=times,
        states=states,
        probabilities=probabilities,
        notes=record.notes,
        _gap_states=_gap_states(model, record, states),
    )


def _gap_states(model: Model, record: Events, states: Integers) -> Integers:
    """The state that each gap is put down to, and -1 for a break."""
    before, after = states[:-1], states[1:]
    if KINDS[model.kind].modulated and not model.labels and record.form == "times":
        # The switch came within the gap, and most likely left nearly all of it to the quieter state.
        outflow = -chain_of(model).silent.diagonal()
        before = np.where((outflow[:, None] > outflow)[before, after], after, before)
    return np.where(record.observed, before, -1)
