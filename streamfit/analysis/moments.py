"""What a model implies: the moments and correlations of its gaps, and the variability of its counts."""

import math

import numpy as np

from streamfit.analysis.exponential import expm
from streamfit.model.chain import Model, chain_of
from streamfit.support.arrays import Document, Floats, finite_or_none


def after_events(model: Model) -> Floats:
    """The stationary distribution of the hidden state just after an event."""
    flow = model.stationary @ chain_of(model).visible
    return np.asarray(flow / flow.sum())


def until_next_event(model: Model, label: str | None = None) -> tuple[Floats, Floats]:
    """The phase-type distribution of a gap, or of a dwell in this label: its start and its generator."""
    states = chain_of(model).recurrent & (
        True if label is None else chain_of(model).classes == model.labels.index(label)
    )
    entry = after_events(model)[states]
    return entry / entry.sum(), chain_of(model).silent[np.ix_(states, states)]


def event_rates(model: Model, power: int = 1) -> Floats:
    """Rates of visible jumps, each weighted by this power of its batch size."""
    if model.states is not None:
        return chain_of(model).visible
    rates = chain_of(model).rates
    weighted = np.dot(np.arange(float(len(rates)))[None] ** power, rates.reshape(len(rates), -1))
    return np.asarray(weighted.reshape(rates.shape[1:]))


def mean_and_current_rate(model: Model, now: Floats) -> Document:
    """Those two figures of `summarise`, without the cost of the rest."""
    rates = event_rates(model).sum(axis=1)
    figures = {"rate": float(model.stationary @ rates), "current_rate": float(now @ rates)}
    return {name: value if math.isfinite(value) else None for name, value in figures.items()}


def gap_statistics(model: Model, lags: int = 1) -> tuple[float, float, Floats]:
    """The mean of a gap, its squared coefficient of variation, and the autocorrelation at lags 1, 2, ..."""
    waiting = np.linalg.inv(-chain_of(model).silent)
    remaining, weighted = waiting.sum(axis=1), after_events(model) @ waiting
    mean = weighted.sum()
    variance = 2 * weighted @ remaining - mean**2
    embedded, correlations = waiting @ chain_of(model).visible, np.empty(lags)
    for lag in range(lags):
        weighted = weighted @ embedded
        correlations[lag] = (weighted @ remaining - mean**2) / variance
    return float(mean), float(variance / mean**2), correlations


def index_of_dispersion(model: Model) -> float:
    """The variance of the count over a long time, divided by its mean."""
    stationary, weighted = model.stationary, event_rates(model)
    rate = stationary @ weighted.sum(axis=1)
    try:
        potential = np.linalg.solve(rate * stationary - model.generator, weighted.sum(axis=1) - rate)
    except np.linalg.LinAlgError:  # phases so nearly unconnected that the index is beyond measure
        return float("inf")
    return float(
        (stationary @ event_rates(model, 2).sum(axis=1) + 2 * stationary @ weighted @ potential) / rate
    )


def dispersion_over(model: Model, window: float) -> float:
    """The variance of the count in a window of this length, divided by its mean."""
    stationary, weighted, size = model.stationary, event_rates(model), len(model.generator)
    rate = stationary @ weighted.sum(axis=1)
    # The last column of this matrix's exponential integrates the rate's autocovariance twice (Van Loan).
    chained = np.eye(size + 2, k=1)
    chained[:size, :size] = model.generator * window
    chained[:size, size] = weighted.sum(axis=1) / rate - 1
    covariance = window * stationary @ weighted @ expm(chained)[:size, -1]
    return float(stationary @ event_rates(model, 2).sum(axis=1) / rate + 2 * covariance)


def summarise(model: Model, now: Floats | None = None) -> Document:
    """An update's `summary`. `now` is the current distribution of the hidden state, if there is one."""
    _, scv, correlations = gap_statistics(model)
    rates = event_rates(model).sum(axis=1)
    figures = {
        "rate": model.stationary @ rates,
        "scv": scv,
        "lag1_autocorrelation": correlations[0],
        "index_of_dispersion": index_of_dispersion(model),
    }
    if now is not None:
        figures["current_rate"] = now @ rates
    summary = dict(zip(figures, finite_or_none(list(figures.values())), strict=True))
    if model.labels:
        occupancy = np.bincount(chain_of(model).classes, model.stationary)
        dwells = occupancy / np.bincount(chain_of(model).classes, model.stationary * rates)
        summary["occupancy"] = dict(zip(model.labels, finite_or_none(occupancy), strict=True))
        summary["mean_dwell"] = dict(zip(model.labels, finite_or_none(dwells), strict=True))
    return summary
