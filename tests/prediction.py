"""How well a tracker's published models predict gaps, by a likelihood that shares no code with streamfit."""

import numpy as np
from scipy.special import gammaln

from streamfit import Tracker


def gain_of(gaps, first=20_000, **settings):
    """The mean log-density of the gaps from `first`, each under the last model before it, over Poisson's."""
    updates = Tracker(max_gap="off", **settings).update(np.append(0, gaps.cumsum()))
    total, vector, pattern = 0.0, None, None
    for update, end in zip(updates, [*(each.events for each in updates[1:]), len(gaps)], strict=True):
        if end <= max(first, update.events):
            continue
        document = update.model.to_document()
        silent, arrivals = np.array(document["D0"]), np.array(document["D1"])
        if not np.array_equal(pattern, pattern := arrivals > 0):
            vector = np.full(len(silent), 1 / len(silent))
            vector = _forward(vector, silent, arrivals, gaps[update.events - 50 : update.events])[1]
        loglik, vector = _forward(vector, silent, arrivals, gaps[max(first, update.events) : end])
        total += loglik
    return total / (len(gaps) - first) + np.log(gaps[first:].mean()) + 1


def _forward(vector, silent, arrivals, gaps):
    """Each exponential is the Poisson series of a short step, squared up to the gap's length."""
    pace, size = -silent.diagonal().min(), len(silent)
    squarings = np.ceil(np.log2(np.maximum(pace * gaps / 16, 1))).astype(int)
    means, terms = pace * gaps[:, None] / 2.0 ** squarings[:, None], np.arange(96)
    powers = [np.eye(size)]
    for _ in terms[1:]:
        powers.append(powers[-1] + powers[-1] @ silent / pace)
    steps = np.tensordot(np.exp(terms * np.log(means) - means - gammaln(terms + 1)), np.array(powers), 1)
    loglik = 0.0
    for step, count in zip(steps, squarings.tolist(), strict=True):
        vector = vector @ np.linalg.matrix_power(step, 2**count) @ arrivals
        loglik, vector = loglik + np.log(vector.sum()), vector / vector.sum()
    return loglik, vector
