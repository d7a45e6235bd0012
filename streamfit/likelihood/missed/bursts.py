"""How bursts start and end (Colquhoun, Hawkes and Srodzinski 1996), and when to allow for it.

All that is known of the shut time between two bursts is that it passed the critical time. With H the shut
density's integral from there on, a burst ends with the column H 1, and starts with the row φ H scaled to a
sum of one, where φ is the equilibrium of shut times.
"""

from functools import lru_cache

import numpy as np

from streamfit.analysis.moments import until_next_event
from streamfit.analysis.survival import Survival
from streamfit.events.record import Bursts
from streamfit.likelihood.missed.apparent import Apparent
from streamfit.likelihood.missed.apparent_dwells import apparent_dwells
from streamfit.model.chain import Model
from streamfit.support.arrays import Floats
from streamfit.support.errors import InputError

# With no dead time, one of this share of a mean dwell stands in. It moves a log-density by about as much.
VANISHING_DEAD_TIME = 1e-9
# A model has long shut times if this share of them pass the critical time. Rarer ends hardly move a fit.
_LEAST_LONG_SHARE = 1e-3
# Keeps the end of a burst from underflowing under a model that has no long shut times.
_LEAST_LOG_CHANCE = -200.0
# Gauss-Legendre quadrature on [0, 1], for a critical time within the exact part of the density.
_NODES, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(32)) + np.array([[1], [0]])) / 2


def burst_vectors(shut: Apparent, equilibrium: Floats, excess: float) -> tuple[Floats, Floats]:
    """Each model's start (model, open state) and end (model, shut state); `excess` is the critical one."""
    exponents = shut.roots * max(excess, 2)
    exponents += np.maximum(_LEAST_LOG_CHANCE - exponents.real.max(axis=1, keepdims=True), 0.0)
    longer = np.einsum("mr,mrij->mij", np.exp(exponents) / -shut.roots, shut.residues).real
    for span in (0, 1):
        if width := min(max(span + 1 - excess, 0.0), 1.0):
            x = 1 - width * _NODES
            weights = width * _WEIGHTS * np.exp(-shut.uniform_rate * x)
            moments = weights @ x[:, None] ** np.arange(shut.series.shape[2])
            longer = longer + np.einsum("p,mpij->mij", moments, shut.series[:, span])
    longer = np.maximum(longer, 0.0)
    start = np.einsum("mi,mij->mj", equilibrium, longer)
    return start / start.sum(axis=1, keepdims=True), longer.sum(axis=2)


def long_shut_share(model: Model, bursts: Bursts, dead_time: float) -> float:
    """The share of a model's shut times, as they appear at this dead time, that end a burst."""
    if dead_time:
        return apparent_dwells(model, dead_time)[bursts.shut_state].beyond(bursts.critical_time)
    entry, silent = until_next_event(model, bursts.shut_state)
    return float(Survival(entry, silent, np.ones(len(entry))).beyond(bursts.critical_time))


@lru_cache  # a stream asks for each block
def choose_vectors(choice: str, bursts: Bursts, start: Model | None, dead_time: float) -> tuple[bool, str]:
    """Whether the setting `burst_vectors` comes to the CHS vectors for this starting model, and why."""
    if choice != "auto":
        return choice == "chs", "as asked"
    if start is None:
        return False, "since there is no starting model"
    if len(start.labels) != 2:
        return False, "since the model has more than two labels"
    try:
        if long_shut_share(start, bursts, dead_time) < _LEAST_LONG_SHARE:
            return False, "since the model has next to no shut times longer than the critical time"
        apparent_dwells(start, dead_time or VANISHING_DEAD_TIME * bursts.critical_time)
    except InputError:
        return False, "since the CHS vectors cannot be computed for this model"
    return True, "since the model has shut times longer than the critical time"
