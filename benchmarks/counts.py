"""Large counts: the approximation's error, and the time and error of fits."""

import time

import numpy as np
from accuracy import row, table
from examples import counted

from streamfit import Model, fit
from streamfit.likelihood.counts.likelihood import CountLikelihood
from streamfit.model.family import Family

INTERVALS = 2000
# The rates of leaving the faster phase, for each interval. The slower is left half as often.
LEAVING = (0.02, 0.3, 3, 30)


def two_levels(leaving, high, low):
    return Model.mmpp([[-leaving, leaving], [leaving / 2, -leaving / 2]], [high, low])


def loglik_error(model):
    family, events = Family(model), counted(model, INTERVALS, 0)
    close, exact = (
        CountLikelihood(family, events, most).loglik(family.rates_of(model)) for most in (0, 10**4)
    )
    return abs(close - exact) / INTERVALS


def main():
    worst = max(loglik_error(two_levels(leaving, 2000, low)) for leaving in LEAVING for low in (200, 1600))
    print(f"\nlargest error in the log-likelihood an interval, at counts of 2,000: {worst:.4f}")
    fit(counted(two_levels(1, 2e6, 1e6), 30, 0))
    table(
        "events an interval",
        "switches an interval",
        "worst error of an event rate",
        "of a switching rate",
        "CPU s",
    )
    for size, leaving in [(1e4, 0.3), *((1e6, leaving) for leaving in LEAVING), (6e8, 0.3)]:
        truth, began = two_levels(leaving, 1.5 * size, 0.5 * size), time.process_time()
        found = fit(counted(truth, INTERVALS, 1)).model
        errors = (
            f"{abs(np.diag(found.matrices[name]) / np.diag(truth.matrices[name]) - 1).max():.2%}"
            for name in ("D1", "generator")
        )
        row(f"{size:,.0f}", f"{leaving * 2 / 3:.2g}", *errors, f"{time.process_time() - began:.1f}")


if __name__ == "__main__":
    main()
