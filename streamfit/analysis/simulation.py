"""Drawing events from a model."""

from collections.abc import Iterator

import numpy as np

from streamfit.events.operations import stamps_of
from streamfit.events.record import Events
from streamfit.events.stamps import Stamps
from streamfit.model.chain import Model, chain_of, model_in
from streamfit.model.kinds import KINDS
from streamfit.support.arrays import Codes, Floats
from streamfit.support.checks import whole_number
from streamfit.support.compiling import kernel

# Random numbers are drawn for this many jumps at a time. Changing it changes the events that a seed gives.
_JUMPS_PER_DRAW = 1 << 16


def simulate(model: Model, events: int, seed: int = 0) -> Events:
    """Draw events from a model in equilibrium, the first at time zero.

    Args:
        model: A `Model`, or a fit, an update or a document that holds one.
        events: How many events to draw, 1 or more. The result has one gap fewer.
        seed: A whole number from 0 up. The same seed gives the same events.

    >>> from streamfit import Model, simulate
    >>> events = simulate(Model.mmpp([[-10, 10], [1, -1]], [100, 10]), 1000, seed=1)
    >>> len(events.times), len(events.gaps)
    (1000, 999)
    """
    model = model_in(model)
    parts = list(_draw(model, events, seed))
    gaps = np.concatenate([gaps for gaps, _ in parts])
    return _as_events(model, gaps[1:], np.concatenate([marks for _, marks in parts]))


def simulate_stamps(model: Model, events: int, seed: int = 0) -> Iterator[Stamps]:
    """The events of `simulate`, at whole nanoseconds and in pieces of bounded size."""
    last = 0
    for gaps, marks in _draw(model, events, seed):
        piece = stamps_of(_as_events(model, gaps, np.concatenate([marks[:1], marks]), last))[1:]
        last = int(piece.times[-1])
        yield piece


def _as_events(model: Model, gaps: Floats, marks: Codes, start_ns: int = 0) -> Events:
    return Events(
        gaps, None if KINDS[model.kind].marking == "none" else marks, model.labels, start_ns=start_ns
    )


def _draw(model: Model, events: int, seed: int) -> Iterator[tuple[Floats, Codes]]:
    """Each event's preceding gap (zero for the first) and mark."""
    events, random = whole_number("events", events, 1), np.random.default_rng(whole_number("seed", seed, 0))
    size = len(model.generator)
    # One column for each (matrix, destination), and the mark it shows; -1 where it is silent.
    jumps = np.concatenate(list(chain_of(model).rates), axis=1)
    if model.states is None:
        sizes = np.repeat(np.arange(len(chain_of(model).rates)), size)
        shown = np.tile(np.where(sizes > 0, sizes, -1), (size, 1))
    else:
        shown = np.where(
            chain_of(model).classes[:, None] != chain_of(model).classes, chain_of(model).classes, -1
        )
    flow = (model.stationary[:, None] * jumps * (shown >= 0)).ravel()
    row, column = divmod(int(random.choice(len(flow), p=flow / flow.sum())), jumps.shape[1])
    yield np.zeros(1), np.array([shown[row, column]], dtype=np.int32)

    cumulative = np.cumsum(jumps, axis=1)
    state, waited, missing = column % size, 0.0, events - 1
    while missing:
        waits, picks = random.standard_exponential(_JUMPS_PER_DRAW), random.random(_JUMPS_PER_DRAW)
        gaps, marks, state, waited = _walk(cumulative, shown.astype(np.int32), state, waited, waits, picks)
        if len(gaps):
            yield gaps[:missing], marks[:missing]
            missing -= min(missing, len(gaps))


@kernel
def _walk(
    cumulative: Floats, shown: Codes, state: int, waited: float, waits: Floats, picks: Floats
) -> tuple[Floats, Codes, int, float]:
    """Make one jump from `state` for each exponential number in `waits` and uniform number in `picks`.

    Returns the gaps and marks of the visible jumps, the last state, and the time since the last event.
    """
    gaps = np.empty(len(waits))
    marks = np.empty(len(waits), dtype=np.int32)
    count = 0
    for k in range(len(waits)):
        total = cumulative[state, -1]
        waited += waits[k] / total
        column = 0
        while cumulative[state, column] <= picks[k] * total:
            column += 1
        if shown[state, column] >= 0:
            gaps[count], marks[count] = waited, shown[state, column]
            count += 1
            waited = 0.0
        state = column % len(cumulative)
    return gaps[:count], marks[:count], state, waited
