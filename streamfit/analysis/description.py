"""All that `describe` says of a model."""

import math

import numpy as np

from streamfit.analysis.moments import dispersion_over, gap_statistics, summarise, until_next_event
from streamfit.analysis.survival import Survival
from streamfit.model.chain import Model
from streamfit.support.arrays import Document, finite_or_none
from streamfit.support.errors import InputError

_LAGS = (1, 2, 3, 5, 10, 20, 50, 100, 1000)
_DECADES = range(-1, 7)


def describe_model(model: Model, shut_state: str | None = None) -> Document:
    """The summary, with correlations by lag, burstiness by time scale, and the laws of gaps and dwells."""
    mean, _, correlations = gap_statistics(model, max(_LAGS))
    windows = [10.0 ** (round(math.log10(mean)) + decade) for decade in _DECADES]
    description = {
        "kind": model.kind,
        **summarise(model),
        "autocorrelation": [{"lag": lag, "value": finite_or_none(correlations[lag - 1])} for lag in _LAGS],
        "dispersion": [
            {"window": window, "value": finite_or_none(dispersion_over(model, window))} for window in windows
        ],
        "gap": _stay(model, None),
    }
    return description | describe_states(model, shut_state)


def describe_states(model: Model, shut_state: str | None = None) -> Document:
    """The open probability and each label's dwells. Unless it is named, the shut state is "0" or unknown."""
    if shut_state is not None and shut_state not in model.labels:
        raise InputError(f"--shut-state must be one of the model's states, not {shut_state!r}")
    if not model.labels:
        return {}
    is_open = np.array(model.states) != (shut_state or "0")
    return {
        "open_probability": None if is_open.all() else float(model.stationary @ is_open),
        "dwells": {label: _stay(model, label) for label in model.labels},
    }


def _stay(model: Model, label: str | None) -> Document:
    entry, silent = until_next_event(model, label)
    law, waiting = Survival(entry, silent, np.ones(len(entry))), np.linalg.inv(-silent)
    moments = [math.factorial(n) * (entry @ np.linalg.matrix_power(waiting, n)).sum() for n in (1, 2, 3)]
    return {
        "mean": law.mean,
        "scv": finite_or_none(moments[1] / moments[0] ** 2 - 1),
        "moments": finite_or_none(moments),
        "quantiles": law.quantiles(),
        "components": law.components(),
    }
