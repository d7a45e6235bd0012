"""One mechanism fitted to several records, within the limits on its rates."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from streamfit.estimation.batch.em import EmRun
from streamfit.estimation.diagnostics.information import log_rate_factor
from streamfit.events.record import Events
from streamfit.likelihood.base import Likelihood
from streamfit.likelihood.choice import likelihood_of
from streamfit.likelihood.joint import JointLikelihood
from streamfit.model.family import Family
from streamfit.model.mechanism import Mechanism
from streamfit.support.arrays import Floats

# A gain in log-likelihood that moves no rate by more than a few hundredths of its standard error.
_TOLERANCE, _MOST_PASSES = 1e-3, 2000
# A rate held at a limit is let go if moving it inside by this share raises the likelihood.
_TRIAL_STEP = 1e-3
# The approach ends at this slope, in units of the errors that a record with nothing hidden would give.
_LEAST_SLOPE, _MOST_APPROACH_PASSES = 2e-3, 300


class JointEstimate(NamedTuple):
    mechanism: Mechanism
    held: dict[str, float]  # the rates that end at a limit
    factor: Floats  # (from, to, k): the log-rates' covariance is its product with itself over k
    parameters: int
    iterations: int
    converged: bool


@dataclass
class JointSearch:
    """Records, each with its concentration, whose marks `choice.align` has matched to the scheme."""

    records: Sequence[tuple[Events, float | None]]
    executor: Executor | None

    def best(self, start: Mechanism) -> JointEstimate:
        """Limits take an active set: hold a rate that leaves its range, and free one that would return."""
        current, held, iterations, settled = start, dict[str, float](), 0, False
        for _ in range(3 * len(start.limits) + 1):
            likelihood, rates = self._likelihood(current.holding(held))
            rates, steps = _approach(likelihood, rates)
            run = EmRun(likelihood, rates, _TOLERANCE).run(_MOST_PASSES)
            iterations += steps + run.iterations
            written = likelihood.family.spread(run.rates)[0] / start.scale(self._highest)
            found = {text: float(written[jump]) for text, jump in start.jumps.items()} | held
            current = start.with_rates(found)
            allowed = {text: min(max(found[text], low), high) for text, (low, high) in start.limits.items()}
            excess = {text: abs(math.log(limit / found[text])) for text, limit in allowed.items()}
            if max(excess.values(), default=0.0) > 1e-9:
                worst = max(excess, key=excess.__getitem__)
                held[worst] = allowed[worst]
            elif freed := next((text for text in held if self._would_return(current, held, text)), None):
                del held[freed]
            else:
                settled = True
                break
        family, factor = likelihood.family, log_rate_factor(likelihood, run.rates, run.statistics)
        spread = np.zeros((*start.per_molar.shape, factor.shape[1]))
        spread[family.row, family.column] = (
            factor if family.solution is None else family.solution.powers @ factor
        )
        converged = settled and run.stop_reason == "converged"
        return JointEstimate(current, held, spread, family.size, iterations, converged)

    @property
    def _highest(self) -> float:
        """The search works in rates at this concentration, so that its ceiling holds for every record."""
        return max(concentration or 1.0 for _, concentration in self.records)

    def _likelihood(self, mechanism: Mechanism) -> tuple[JointLikelihood, Floats]:
        """The likelihood in the free rates, and their present values."""
        records = sorted(self.records, key=lambda record: -(record[1] or 1.0))
        families = [Family(mechanism.at(concentration)) for _, concentration in records]
        rates = [family.rates_of(family.pattern) for family in families]
        parts = [likelihood_of(family, record[0]) for family, record in zip(families, records, strict=True)]
        return JointLikelihood(parts, [each / rates[0] for each in rates], self.executor), rates[0]

    def _would_return(self, mechanism: Mechanism, held: dict[str, float], text: str) -> bool:
        step = _TRIAL_STEP if held[text] == mechanism.limits[text][0] else -_TRIAL_STEP
        low, high = mechanism.limits[text]
        inside = held | {text: min(max(held[text] * (1 + step), low), high)}
        trials = (self._likelihood(mechanism.holding(each)) for each in (held, inside))
        at_limit, moved = (likelihood.evaluate(rates).loglik for likelihood, rates in trials)
        return moved > at_limit


def _approach(likelihood: Likelihood, start: Floats) -> tuple[Floats, int]:
    """Rates near the maximum, and the steps taken, by L-BFGS in the log-rates.

    A mechanism's ridges are nearly straight there, so this takes a third of EM's passes. EM must finish,
    since it copes with rates that vanish and models that cannot be computed.
    """
    first = likelihood.evaluate(start)
    scale = np.sqrt(np.maximum(start * first.exposure, 1.0))

    def loss(point: Floats) -> tuple[float, Floats]:
        rates = start * np.exp(point / scale)
        at = likelihood.evaluate(rates)
        if not math.isfinite(at.loglik):
            return float(likelihood.steps), np.zeros(len(point))
        return first.loglik - at.loglik, (rates * at.exposure - at.jumps) / scale

    highest = np.maximum(np.log(likelihood.ceiling / start), 0.0) * scale
    found = minimize(
        loss,
        np.zeros(len(start)),
        method="L-BFGS-B",
        jac=True,
        bounds=[(None, most) for most in highest.tolist()],
        options={"maxcor": 60, "ftol": 0.0, "gtol": _LEAST_SLOPE, "maxfun": _MOST_APPROACH_PASSES},
    )
    return (start * np.exp(found.x / scale), found.nit) if found.fun < 0 else (start, 0)
