"""The rate expected over the horizon: a regression on moving averages, with quantiles from its errors.

The fitted model and the calendar have forecasts of their own, which count as far as they have proved better.
It learns from trial forecasts made every few events, so nothing learned depends on when updates come. The
track record is of the forecasts that updates carried. Time is observed time: it stands still in a break.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np

from streamfit.clock.marks import MarkReader
from streamfit.events.arrivals import arrivals_in, sizes_of
from streamfit.support.arrays import Codes, Document, Floats, Integers
from streamfit.support.compiling import inlined, kernel, part
from streamfit.support.state import FromSettings, require
from streamfit.tracking.component import Batch, Component, States
from streamfit.tracking.forecasts import phases
from streamfit.tracking.forecasts.calendar import Calendar
from streamfit.tracking.forecasts.phases import RECENT_GAPS, expected_by_model
from streamfit.tracking.settings import TrackerSettings

LEVELS = (0.1, 0.5, 0.9, 0.99)

# The fastest average remembers this share of the horizon, but at least this many events, which matters
# when the horizon is shorter than a gap. Each next one is slower by the factor.
_AVERAGES, _FASTEST_SHARE, _FASTEST_EVENTS, _SLOWER = 7, 1 / 8, 4.0, 4.0
_USUAL = 4  # the average that stands for the usual rate: it remembers 32 horizons
# Gaps are added to the averages, and trial forecasts made, this many at a time: oftener adds only cost.
_GAPS_PER_STEP, _GAPS_PER_TRIAL = 5, 25
# Forecasts that await their outcome are this many to a horizon at most; closer ones would err alike.
_PER_HORIZON = 8
_SLOTS = _PER_HORIZON + 1
# Memories, in independent outcomes. The size of errors moves quickly; a 0.99 quantile needs many.
_SCALE_MEMORY, _REGRESSION_MEMORY, _SHAPE_MEMORY = 30.0, 500.0, 1000.0
# The starting weights and the starting distribution of errors count for this many outcomes.
_PRIOR_OUTCOMES = 3.0
# Until errors are known, a rate is taken to be off by about a quarter: half that on the square-root scale.
_PRIOR_ERROR = 0.12
# On the square-root scale. It keeps an error of one event within the histogram when errors are mostly zero.
_LEAST_SCALE = 0.05
# Quantiles widen by this share of the distance from a fast average to the forecast, as after a sudden shift.
_DISAGREEMENT = 0.25
# A larger error counts as this many scales, so that one shift does not blur the forecasts long after it.
_LARGEST_ERROR = 6.0
# Outcomes count relative to the usual rate, but at most this much: after a silence the usual is near zero.
_MOST_WEIGHT = 8.0
# The histogram of errors is even in asinh(error / scale), so it is fine in the middle and reaches 45 scales.
_BINS, _REACH = 108, 4.5
# After a shift, the new rate counts for about as many events as it took to show it.
_EVENTS_OF_A_SHIFT = 400
# The model is taken anew once it has this many gaps: after each refit or change, and after this many more.
_FIRST_MODEL, _MODEL_EVERY = 1000, 8000
# Over fewer seconds than this the day's cycle does not show.
_CALENDAR_HORIZON = 300.0
# The model and the calendar. Their starting weight of zero counts this many times as much as the averages'.
_EXPERTS, _EXPERT_DOUBT = 2, 4.0
# `inputs` has the averages' forecasts, the regression's, how far each expert is from that, and room to work.
_BLEND, _APART, _WORK, _INPUT_SIZE = _AVERAGES, _AVERAGES + 1, _AVERAGES + 1 + _EXPERTS, 24

# A row of a queue has the time at which it is due, the events before it and its weight. Then a trial has
# its mean, scale and averages, and a published forecast has its quantiles.
_DUE, _TOTAL, _WEIGHT, _MEAN, _SCALE, _INPUTS = range(6)
_QUANTILES = _MEAN
STATE = np.dtype(
    [
        ("time", "f8"),
        ("total", "f8"),
        ("counted", "i8"),
        ("gaps", "i8"),
        ("step_time", "f8"),
        ("step_events", "f8"),
        ("times", "f8", _AVERAGES),
        ("events", "f8", _AVERAGES),
        # Entry k is the weight of all averages slower than the k-th.
        ("weights", "f8", _AVERAGES - 1),
        ("products", "f8", (_AVERAGES - 1) ** 2),
        ("targets", "f8", _AVERAGES - 1),
        ("outcomes", "f8"),
        ("scale", "f8"),
        ("came", "f8"),
        ("expected", "f8"),
        ("errors", "f8", _BINS),
        ("updates", "f8"),
        ("judged", "f8"),
        ("exceeded", "f8", len(LEVELS)),
        ("trial_time", "f8"),
        ("trial_total", "f8"),
        ("trials", "f8", _SLOTS * (_INPUTS + _AVERAGES)),
        ("published_time", "f8"),
        ("published", "f8", _SLOTS * (_QUANTILES + len(LEVELS))),
        *phases.FIELDS,
        ("has_calendar", "i8"),
        ("by_calendar", "f8"),  # the events in the horizon
        ("expert_trials", "f8", _SLOTS * (1 + _EXPERTS)),
        ("expert_weights", "f8", _EXPERTS),
        ("expert_products", "f8", _EXPERTS**2),
        ("expert_targets", "f8", _EXPERTS),
    ]
)
_TRIAL, _PUBLISHED = _INPUTS + _AVERAGES, _QUANTILES + len(LEVELS)
_PRIOR_WEIGHTS, _NO_WEIGHTS = np.array([0.85, 0.6, 0.35, 0.2, 0.1, 0.05]), np.zeros(_EXPERTS)


def _first_state() -> bytes:
    state = np.zeros(1, STATE)
    state["weights"] = _PRIOR_WEIGHTS
    state["trials"][0, ::_TRIAL] = state["published"][0, ::_PUBLISHED] = -1.0
    # A logistic distribution whose mean absolute value is 1.
    edges = np.sinh(np.linspace(-_REACH, _REACH, _BINS + 1))
    state["errors"] = _PRIOR_OUTCOMES * np.diff(1 / (1 + np.exp(-edges * math.log(4))))
    return state.tobytes()


@dataclass(frozen=True)
class Forecaster(Component):
    name = "forecast"
    sections = ("outlook",)

    horizon: FromSettings[float]
    state: Annotated[bytes, STATE] = _first_state()  # bytes copy far faster than a structured array

    @classmethod
    def new(cls, settings: TrackerSettings, marks: MarkReader) -> Self | None:
        return None if marks.marking == "state" else cls(float(settings.horizon))

    def under(self, fresh: Self) -> Self:
        return self if self.horizon == fresh.horizon else fresh

    def through(self, batch: Batch) -> States[Self]:
        events, edges = batch.events, np.array(batch.edges)
        states, done = np.frombuffer(bytearray(self.state) * len(edges), STATE), 0
        record = self.horizon, events.gaps, sizes_of(events), events.form == "counts"
        levels, models = dict(batch.new_levels), _models_due(batch, states["model_events"].item(0))
        if self.horizon >= _CALENDAR_HORIZON and Calendar.name in batch.states:
            calendars = map(batch.states[Calendar.name], range(len(edges) - 1))
            expected = np.array([calendar.expected_within(self.horizon) for calendar in calendars])
        else:
            expected = _NO_CALENDAR
        for update in sorted({*levels, *models}):
            _advance_through(states[done:], edges[done : update + 2], expected[done:], *record)
            state, done = states[update + 1], update + 1
            if update in models:
                state["model_events"] = batch.versions[update][0]
                phases.take_model(state, batch.states["model"](update).learner, self.horizon)
            if (
                rate := levels.get(update)
            ) is not None:  # the slow averages would take many horizons to follow
                state["times"] = np.minimum(
                    state["times"], _EVENTS_OF_A_SHIFT / rate if rate else self.horizon
                )
                state["events"], state["expert_weights"] = rate * state["times"], 0.0
                state["expert_targets"] = state["expert_products"] = 0.0
        _advance_through(states[done:], edges[done:], expected[done:], *record)
        return lambda update: type(self)(self.horizon, states[update + 1].tobytes())

    @property
    def age(self) -> float:
        """The seconds observed."""
        return float(np.frombuffer(self.state, STATE)["time"].item(0))

    def levels_at(self, leads: Floats) -> Floats:
        """The rate at these leads. Beyond the horizon, the same weights go to ever slower averages."""
        states = np.frombuffer(bytearray(self.state), STATE)
        expected, inputs = _current(states, self.horizon)
        shares = -np.diff(np.concatenate([[1.0], states["weights"][0], [0.0]]))
        slower = [
            shares @ inputs[np.minimum(np.arange(_AVERAGES) + by, _AVERAGES - 1)]
            for by in range(1, _AVERAGES)
        ]
        levels = np.append(expected[0], np.clip(slower, inputs[:_AVERAGES].min(), inputs[:_AVERAGES].max()))
        return (
            np.interp(np.log(2 * leads / self.horizon) / math.log(_SLOWER), range(_AVERAGES), levels)
            / self.horizon
        )

    def check(self) -> None:
        numbers, state = np.frombuffer(self.state), np.frombuffer(self.state, STATE)[0]
        trials = state["trials"].reshape(_SLOTS, _TRIAL)
        trials = trials[trials[:, _DUE] >= 0]
        in_range = (trials[:, _SCALE] > 0) & (trials[:, _WEIGHT] <= 1) & (trials[:, _TOTAL] <= state["total"])
        require(np.isfinite(numbers).all() and state["counted"] in (0, 1), "finite figures")
        require(phases.is_sound(state), "a model of a few phases")
        require(in_range.all() and (trials >= 0).all(), "trials that can be learned from")
        require(state["errors"].min() >= 0 < state["errors"].max(), "a distribution of errors")

    def describe(self, section: str, so_far: Document) -> Document:
        states, keys = np.frombuffer(bytearray(self.state), STATE), [str(level) for level in LEVELS]
        state, (mean, *quantiles) = states[0], (_current(states, self.horizon)[0] / self.horizon).tolist()
        judged = state["judged"]
        exceeded = (state["exceeded"] / judged).tolist() if judged else [None] * len(keys)
        return so_far | {
            "horizon": self.horizon,
            "rate": mean,
            "quantiles": dict(zip(keys, quantiles, strict=True)),
            "exceeded": dict(zip(keys, exceeded, strict=True)),
        }


_NO_CALENDAR = np.empty(0)


def _models_due(batch: Batch, taken: int) -> set[int]:
    """The updates at which to take the model anew. The last was taken at this version."""
    due = set()
    for update, (events, reason) in enumerate(batch.versions if batch.events.marks is None else ()):
        if events >= (taken + _MODEL_EVERY if reason == "step" and taken else _FIRST_MODEL):
            due.add(update)
            taken = events
    return due


@kernel
def _advance_through(
    states: Any,
    edges: Integers,
    by_calendar: Floats,
    horizon: float,
    gaps: Floats,
    sizes: Codes,
    counted: bool,
) -> None:
    inputs = np.empty(_INPUT_SIZE)
    for edge in range(1, len(edges)):
        states[edge], first = states[edge - 1], edges[edge - 1]
        if len(by_calendar):
            states[edge].has_calendar, states[edge].by_calendar = (
                by_calendar[edge - 1] >= 0,
                by_calendar[edge - 1],
            )
        _advance(states[edge], horizon, gaps[first : edges[edge]], sizes[first:], counted, inputs)


@part
def _advance(state: Any, horizon: float, gaps: Floats, sizes: Codes, counted: bool, inputs: Floats) -> None:
    state.counted = counted
    due = _next_due(state)
    for index in range(len(gaps)):
        gap, size = gaps[index], arrivals_in(gaps, sizes, index, counted)
        if size < 0:
            continue
        if state.time + gap > due:
            _settle(state, gap, size)
            due = _next_due(state)
        state.time += gap
        state.total += size
        state.step_time += gap
        state.step_events += size
        state.recent_gaps[state.gaps % RECENT_GAPS] = gap
        state.gaps += 1
        if counted or state.gaps % _GAPS_PER_STEP == 0:
            _step(state, horizon)
            is_trial = counted or state.gaps % _GAPS_PER_TRIAL == 0
            if is_trial and state.time - state.trial_time >= horizon / _PER_HORIZON:
                _make_trial(state, horizon, inputs)
                due = min(due, state.time + horizon)
    state.updates += 1
    if state.time - state.published_time >= horizon / _PER_HORIZON:
        row = state.published[_free_row(state.published, _PUBLISHED) :]
        row[_DUE], row[_TOTAL], row[_WEIGHT] = state.time + horizon, state.total, state.updates
        mean, scale = _predict(state, horizon, inputs)
        _fill_quantiles(state, mean, scale, row[_QUANTILES:])
        state.published_time, state.updates = state.time, 0.0


@kernel
def _current(states: Any, horizon: float) -> tuple[Floats, Floats]:
    """The mean number of events in the horizon, then its quantiles; and the inputs."""
    state, result, inputs = states[0], np.empty(1 + len(LEVELS)), np.empty(_INPUT_SIZE)
    mean, scale = _predict(state, horizon, inputs)
    # Updates come just after events, so in clustered traffic more follow than any average says.
    clustering = (state.came + _PRIOR_OUTCOMES) / (state.expected + _PRIOR_OUTCOMES)
    result[0] = mean if state.counted else mean * clustering
    _fill_quantiles(state, mean, scale, result[1:])
    return result, inputs


@inlined
def _stepped(state: Any, average: int, pace: float) -> tuple[float, float]:
    """An average's events and time with the open step added, over which it fades by about exp(-pace)."""
    kept = 1 / (1 + pace * (1 + pace / 2))
    added = kept * (1 + pace / 2)
    return (
        state.events[average] * kept + state.step_events * added,
        state.times[average] * kept + state.step_time * added,
    )


@inlined
def _fastest_pace(state: Any, horizon: float) -> float:
    events = max(state.step_events, state.counted)
    return float(min(state.step_time / (horizon * _FASTEST_SHARE), events / _FASTEST_EVENTS))


@inlined
def _step(state: Any, horizon: float) -> None:
    pace = _fastest_pace(state, horizon)
    for average in range(_AVERAGES):
        state.events[average], state.times[average] = _stepped(state, average, pace)
        pace /= _SLOWER
    state.step_time = state.step_events = 0.0


@part
def _predict(state: Any, horizon: float, inputs: Floats) -> tuple[float, float]:
    """The regression's number of events, and the scale of its root's error. `inputs` gets each average's."""
    pace, least, most = _fastest_pace(state, horizon), math.inf, 0.0
    for average in range(_AVERAGES):
        events, time = _stepped(state, average, pace)
        inputs[average] = horizon * events / time if time > 0 else 0.0
        least, most = min(least, inputs[average]), max(most, inputs[average])
        pace /= _SLOWER
    mean = inputs[0]
    for average in range(_AVERAGES - 1):
        mean += state.weights[average] * (inputs[average + 1] - inputs[average])
    mean = inputs[_BLEND] = min(max(mean, least), most)
    trusted = state.expert_weights[0] + state.expert_weights[1]
    by_model = expected_by_model(state, inputs[_WORK:])
    for expert, expected in enumerate((by_model, state.by_calendar if state.has_calendar else -1.0)):
        inputs[_APART + expert] = expected - inputs[_BLEND] if expected >= 0 else 0.0
        mean += state.expert_weights[expert] / max(trusted, 1.0) * inputs[_APART + expert]
    mean = max(mean, 0.0)
    scale = max(state.scale, _LEAST_SCALE)
    if state.outcomes < _SCALE_MEMORY:
        prior = math.sqrt(0.25 * (1 + mean / (state.total + 1)) + _PRIOR_ERROR**2 * mean)
        scale *= (prior / scale) ** (1 / (1 + state.outcomes) ** 2)
    disagreement = _DISAGREEMENT * (math.sqrt(inputs[1]) - math.sqrt(mean)) * max(1 - trusted, 0.0)
    return mean, math.sqrt(scale**2 + disagreement**2)


@part
def _fill_quantiles(state: Any, mean: float, scale: float, quantiles: Floats) -> None:
    errors, below, position = state.errors, 0.0, 0
    total = errors.sum()
    for index, level in enumerate(LEVELS):
        while position < _BINS - 1 and below + errors[position] < level * total:
            below += errors[position]
            position += 1
        within = (level * total - below) / errors[position]
        error = math.sinh(_REACH * (2 * (position + within) / _BINS - 1))
        events = max(math.sqrt(mean) + scale * error, 0.0) ** 2
        quantiles[index] = events if state.counted else np.rint(events)


@part
def _free_row(queue: Floats, width: int) -> int:
    """Where it starts. A row that is not awaited is due at -1."""
    start = 0
    while start < len(queue) - width and queue[start + _DUE] >= 0:
        start += width
    return start


@inlined
def _next_due(state: Any) -> float:
    due = math.inf
    for slot in range(_SLOTS):
        for time in (state.trials[slot * _TRIAL + _DUE], state.published[slot * _PUBLISHED + _DUE]):
            if 0 <= time < due:
                due = time
    return due


@part
def _make_trial(state: Any, horizon: float, inputs: Floats) -> None:
    start = _free_row(state.trials, _TRIAL)
    row = state.trials[start:]
    row[_MEAN], row[_SCALE] = _predict(state, horizon, inputs)
    for column in range(1 + _EXPERTS):
        state.expert_trials[start // _TRIAL * (1 + _EXPERTS) + column] = inputs[_BLEND + column]
    for average in range(_AVERAGES):
        row[_INPUTS + average] = inputs[average]
    # Trials within a horizon share one outcome. Updates come by events, or for counts by time, and trials
    # are weighted likewise; but time always counts for something, or a collapse would be learned slowly.
    weight = (state.time - state.trial_time) / horizon
    if not state.counted:
        weight = max(weight / 2, (state.total - state.trial_total) / max(inputs[_USUAL], 1.0))
    row[_DUE], row[_TOTAL], row[_WEIGHT] = state.time + horizon, state.total, min(weight, 1.0)
    state.trial_time, state.trial_total = state.time, state.total


@inlined
def _outcome(state: Any, row: Floats, gap: float, size: float) -> float:
    """The events in a horizon that ends within the coming gap. A count is spread over its interval."""
    share = (row[_DUE] - state.time) / gap if state.counted else 0.0
    return float(state.total - row[_TOTAL] + share * size)


@part
def _settle(state: Any, gap: float, size: float) -> None:
    """Judge the forecasts whose horizons end within the coming gap."""
    for slot in range(_SLOTS):
        if 0 <= state.trials[slot * _TRIAL + _DUE] < state.time + gap:
            row = state.trials[slot * _TRIAL : (slot + 1) * _TRIAL]
            _learn(state, row, state.expert_trials[slot * (1 + _EXPERTS) :], _outcome(state, row, gap, size))
            row[_DUE] = -1.0
        if 0 <= state.published[slot * _PUBLISHED + _DUE] < state.time + gap:
            row = state.published[slot * _PUBLISHED : (slot + 1) * _PUBLISHED]
            came = _outcome(state, row, gap, size)
            state.judged += row[_WEIGHT]
            for level in range(len(LEVELS)):
                state.exceeded[level] += row[_WEIGHT] * (came > row[_QUANTILES + level])
            row[_DUE] = -1.0


@part
def _learn(state: Any, trial: Floats, experts: Floats, came: float) -> None:
    weight, mean, scale = trial[_WEIGHT], trial[_MEAN], trial[_SCALE]
    if weight <= 0:
        return
    error = math.sqrt(came) - math.sqrt(mean)
    kept = 1 - weight / _SHAPE_MEMORY
    errors = state.errors
    for position in range(_BINS):
        errors[position] *= kept
    errors[int(min(max((math.asinh(error / scale) / _REACH + 1) * _BINS / 2, 0), _BINS - 1))] += weight

    state.outcomes += weight
    # One event is never an outlier, however rare.
    largest = max(_LARGEST_ERROR * scale, 1.0)
    error = min(max(error, -largest), largest)
    state.scale += (abs(error) - state.scale) * weight / min(state.outcomes, _SCALE_MEMORY)
    share = weight / (max(trial[_INPUTS + _USUAL], mean / _MOST_WEIGHT, came / _MOST_WEIGHT) + 1)
    state.came = state.came * kept + share * (math.sqrt(mean) + error) ** 2
    state.expected = state.expected * kept + share * mean
    kept, ridge = 1 - weight / _REGRESSION_MEMORY, _PRIOR_OUTCOMES * (2 * max(state.scale, _LEAST_SCALE)) ** 2
    averages, blend = trial[_INPUTS:], (state.products, state.targets, state.weights)
    first = averages[0]
    for average in range(_AVERAGES - 1):  # the trial has served, so its row can hold the differences
        averages[average] = averages[average + 1] - averages[average]
    _regress(*blend, _PRIOR_WEIGHTS, averages, came - first, share, kept, ridge)
    others = state.expert_products, state.expert_targets, state.expert_weights
    _regress(*others, _NO_WEIGHTS, experts[1:], came - experts[0], share, kept, _EXPERT_DOUBT * ridge)


@part
def _regress(
    products: Floats,
    targets: Floats,
    weights: Floats,
    prior: Floats,
    inputs: Floats,
    outcome: float,
    weight: float,
    kept: float,
    ridge: float,
) -> None:
    """Add an outcome to the normal equations, and take one Gauss-Seidel sweep towards their solution.

    Errors are not capped here: those after a shift outweigh the past, and move weight to the fast averages.
    """
    size = len(weights)
    for row in range(size):
        targets[row] = targets[row] * kept + weight * inputs[row] * outcome
        residual = targets[row] + ridge * (prior[row] - weights[row])
        for column in range(size):
            cell = row * size + column
            products[cell] = products[cell] * kept + weight * inputs[row] * inputs[column]
            residual -= products[cell] * weights[column]
        weights[row] = min(max(weights[row] + residual / (products[row * size + row] + ridge), 0.0), 1.0)
