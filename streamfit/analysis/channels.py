"""A channel's bursts (Colquhoun and Hawkes 1982) and its dose-response curve, with no dwell missed."""

import math

import numpy as np
from scipy.optimize import brentq

from streamfit.analysis.survival import Survival
from streamfit.model.chain import Model
from streamfit.model.mechanism import Mechanism
from streamfit.support.arrays import Document
from streamfit.support.concentrations import LEAST_MOLAR, MOST_MOLAR

_POINTS_A_DECADE = 10
# The curve is listed this many decades to each side of the EC50.
_LISTED_DECADES = 2
# In the logarithm of the concentration, for the Hill slope's central difference.
_SLOPE_STEP = 1e-3
_LEAST_RESPONSE = 1e-9


def describe_bursts(model: Model, shut_state: str, critical_time: float) -> Document | None:
    """Shut states that last over the critical time on average end a burst; with none given, the longest does.

    None if the model has no such state.
    """
    generator, is_shut = model.generator, np.array(model.states or ()) == shut_state
    if not is_shut.any():
        return None
    lifetimes = np.where(is_shut & (model.stationary > 0), -1 / generator.diagonal(), 0.0)
    ends = lifetimes > critical_time if critical_time else lifetimes == lifetimes.max()
    if not ends.any():
        return None
    opens, gaps = ~is_shut, is_shut & ~ends
    # Each state's chance of being in or reaching an opening before the burst ends, by the open state reached.
    reaching = np.eye(len(generator))[:, opens]
    reaching[gaps] = np.linalg.solve(-generator[gaps][:, gaps], generator[gaps][:, opens])
    starts = model.stationary[ends] @ generator[ends] @ reaching
    start = np.zeros(len(generator))
    start[opens] = starts / starts.sum()
    within = generator[~ends][:, ~ends]
    length = Survival(start[~ends], within, reaching[~ends].sum(axis=1))
    open_times = np.linalg.solve(-within.T, start[~ends])[opens[~ends]]
    names = model.names or tuple(map(str, range(len(generator))))
    return {
        "ended_by": [names[row] for row in np.flatnonzero(ends)],
        "mean_length": length.mean,
        "mean_openings": float(open_times @ generator[opens][:, is_shut].sum(axis=1)),
        "mean_open_time": float(open_times.sum()),
        "mean_gap": float(1 / starts.sum() - length.mean),
        "components": length.components(),
    }


def describe_dose_response(mechanism: Mechanism, shut_state: str) -> Document | None:
    """The open probability's rise to its maximum. None if it does not rise with the concentration."""
    is_open = np.array(mechanism.at(1.0).states) != shut_state

    def open_probability(log_molar: float) -> float:
        return float(mechanism.at(math.exp(log_molar)).stationary @ is_open)

    decade = math.log(10)
    grid = np.arange(math.log(LEAST_MOLAR), math.log(MOST_MOLAR), decade / _POINTS_A_DECADE)
    curve = np.array([open_probability(each) for each in grid])
    least, most = float(curve[0]), float(curve.max())
    if most - least < _LEAST_RESPONSE:
        return None
    half = (least + most) / 2
    above = int((curve > half).argmax())
    middle = brentq(lambda each: open_probability(each) - half, grid[above - 1], grid[above])
    rise = open_probability(middle + _SLOPE_STEP) - open_probability(middle - _SLOPE_STEP)
    listed = abs(grid - middle) <= _LISTED_DECADES * decade
    return {
        "ec50": math.exp(middle),
        "maximum": most,
        # At half of the response, the slope of its log-odds is four times that of its share.
        "hill_slope": 4 * rise / (2 * _SLOPE_STEP) / (most - least),
        "curve": [
            {"concentration": math.exp(log_molar), "open_probability": float(value)}
            for log_molar, value in zip(grid[listed], curve[listed], strict=True)
        ],
    }
