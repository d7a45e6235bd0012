"""Events a second for one pass with statistics, beside the papers' method of two `expm` calls an event."""

import time

from examples import BURSTY, random_model
from oracle import forward_backward

from streamfit import simulate
from streamfit.likelihood.timed import TimedLikelihood
from streamfit.model.family import Family

EVENTS = 100_000


def best_rate(work, events, repeats=15):
    """Events a second in the quickest of several runs, after one that warms up."""
    work()
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - started)
    return events / min(seconds)


def model_of(kind, phases):
    return BURSTY if (kind, phases) == ("mmpp", 2) else random_model(kind, phases, 1)


def baseline_rate(model=BURSTY):
    events = simulate(model, 2001)
    return best_rate(lambda: forward_backward(model, events), len(events), repeats=3)


def pass_rate(model, path):
    family = Family(model)
    likelihood, rates = TimedLikelihood(family, simulate(model, EVENTS + 1), (path,)), family.rates_of(model)
    assert likelihood.evaluate(rates).loglik > -1e300
    return best_rate(lambda: likelihood.evaluate(rates), EVENTS)


def main():
    print(
        "| model | baseline | fast path | x baseline | careful path | fast / careful |\n" + "| --- " * 6 + "|"
    )
    for kind in ("mmpp", "map"):
        for phases in (2, 4, 8):
            model = model_of(kind, phases)
            slow, fast, careful = (
                baseline_rate(model),
                pass_rate(model, "eigenbasis"),
                pass_rate(model, "careful"),
            )
            print(
                f"| {kind.upper()}, {phases} phases | {slow / 1e3:.0f} k | {fast / 1e6:.1f} M "
                f"| {fast / slow:,.0f} | {careful / 1e6:.1f} M | {fast / careful:.1f} |"
            )


if __name__ == "__main__":
    main()
