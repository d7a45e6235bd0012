"""Events a second for one pass with statistics, beside the papers' method of two `expm` calls an event."""

import math
import time

import numpy as np
from examples import BURSTY, random_model
from scipy.linalg import expm

from streamfit import simulate
from streamfit.likelihood.timed.likelihood import ALGORITHMS, TimedLikelihood
from streamfit.model.family import Family

EVENTS = 100_000
BASELINE_EVENTS = 500
BATCH_SECONDS = 0.02


def best_rates(*jobs, rounds=20):
    """For each (work, events), events a second of CPU time in its quickest batch, after a run that warms up.

    The jobs take turns, so that a busy spell on the machine slows them all alike.
    """
    for work, _ in jobs:
        work()
    return np.max([[batch_rate(*job) for job in jobs] for _ in range(rounds)], axis=0).tolist()


def batch_rate(work, events):
    started, runs = time.process_time(), 0
    while (seconds := time.process_time() - started) < BATCH_SECONDS:
        work()
        runs += 1
    return runs * events / seconds


def print_table(heads, rows):
    print()
    for cells in (heads, ["---"] * len(heads), *rows):
        print("| " + " | ".join(cells) + " |", flush=True)


def rate_text(rate):
    return f"{rate / 1e6:.1f} M" if rate >= 1e6 else f"{rate / 1e3:.1f} k"


def model_of(kind, phases):
    return BURSTY if (kind, phases) == ("mmpp", 2) else random_model(kind, phases, 1)


def papers_pass(silent, visible, start, gaps):
    """The log-likelihood, time in each phase, and silent and visible jumps (Roberts, Ephraim and Dieguez).

    One `expm` an event goes forward, and one of Van Loan's doubled matrix goes backward.
    """
    size, forward, steps = len(silent), start, []
    for gap in gaps:
        decay = expm(silent * gap)
        decayed = forward.dot(decay)
        after = decayed.dot(visible)
        scale = after.sum()
        steps.append((gap, forward, decay, decayed, scale))
        forward = after / scale
    doubled, backward = np.kron(np.eye(2), silent), np.ones(size)
    integral, crossings, loglik = np.zeros((size, size)), np.zeros((size, size)), 0.0
    for gap, before, decay, decayed, scale in reversed(steps):
        loglik += math.log(scale)
        backward /= scale
        crossings += decayed[:, None] * backward
        ahead = visible.dot(backward)
        doubled[:size, size:] = ahead[:, None] * before
        integral += expm(doubled * gap)[:size, size:]
        backward = decay.dot(ahead)
    return loglik, np.diag(integral), integral.T * silent * (1 - np.eye(size)), crossings * visible


def one_pass(model, events, algorithms=ALGORITHMS):
    """A function that makes one pass with statistics over the events."""
    family = Family(model)
    likelihood, rates = TimedLikelihood(family, events, algorithms), family.rates_of(model)
    assert math.isfinite(likelihood.evaluate(rates).loglik)
    return lambda: likelihood.evaluate(rates)


def baseline_job(model):
    events = simulate(model, BASELINE_EVENTS + 1)
    silent, visible = model.matrices["D0"], model.matrices["D1"]
    flow = model.stationary @ visible
    arguments = silent, visible, flow / flow.sum(), events.gaps.tolist()
    assert math.isclose(papers_pass(*arguments)[0], one_pass(model, events)().loglik, rel_tol=1e-8)
    return lambda: papers_pass(*arguments), BASELINE_EVENTS


def baseline_rate(model=BURSTY):
    """The best of ten seconds, since a baseline slowed by other load would overstate every ratio to it."""
    return best_rates(baseline_job(model), rounds=400)[0]


def row(name, model, algorithms):
    events = simulate(model, EVENTS + 1)
    baseline, *rates = best_rates(
        baseline_job(model),
        *((one_pass(model, events, (algorithm,)), EVENTS) for algorithm in algorithms),
        rounds=100,
    )
    cells = [name, rate_text(baseline), rate_text(rates[0]), f"{rates[0] / baseline:,.0f}"]
    return cells + [cell for rate in rates[1:] for cell in (rate_text(rate), f"{rates[0] / rate:.1f}")]


def main():
    two_phases = {"MMPP": BURSTY, "MAP": model_of("map", 2), "Erlang chain": random_model("erlang", 2, 1)}
    print_table(
        (
            "2-phase arrivals, events a second",
            "baseline",
            "closed form",
            "x baseline",
            "uniformization",
            "x uniformization",
        ),
        [row(name, model, ["closed_form", "uniformization"]) for name, model in two_phases.items()],
    )
    general = {
        f"{kind.upper()}, {phases} phases": model_of(kind, phases)
        for kind in ("mmpp", "map")
        for phases in (2, 4, 8)
    }
    print_table(
        (
            "any model, events a second",
            "baseline",
            "eigenbasis",
            "x baseline",
            "uniformization",
            "x uniformization",
        ),
        [row(name, model, ["eigenbasis", "uniformization"]) for name, model in general.items()],
    )


if __name__ == "__main__":
    main()
