"""How well the multiscale model reproduces real traces: prints its tables of docs/accuracy.md."""

import time

import numpy as np
from accuracy import DATA, row, table
from scipy.optimize import brentq

from streamfit import Events, fit, read_events, simulate
from streamfit.analysis.question import Question
from streamfit.analysis.queues.answers import answer_questions

TRACES = {
    "Bellcore": "bellcore-gaps.txt",
    "DEC": "dec-udp-gaps.txt",
    "Live Maps": "livemaps-gaps.txt",
    "Azure": "azure-llm-requests.csv",
}
UTILISATIONS, TARGETS, WINDOWS = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85), (5, 10, 20, 50), (1, 10, 100, 1000)


def on_off(seed):
    """Forty bursts of uneven size and pace, between long silences."""
    random = np.random.default_rng(seed)
    sizes = np.ceil(random.lognormal(5, 1, 40)).astype(int)
    bursts = [random.exponential(random.lognormal(-3, 0.5), size) for size in sizes]
    return np.concatenate([np.append(random.exponential(80), burst) for burst in bursts])


def traces():
    for name, file in TRACES.items():
        yield name, read_events(DATA / "traffic" / file, values="gaps" if "gaps" in file else "times").gaps
    yield "on/off, simulated", on_off(0)


def queue_cells(model, gaps):
    """The model's answers against the trace's own queue, with service times that the fit never saw."""
    mean, gaps = gaps.mean(), np.tile(gaps, -(-300_000 // len(gaps)))
    work = np.random.default_rng(1).standard_exponential(len(gaps))

    def waits(rate):
        walk = np.cumsum(work / rate - gaps)
        return walk - np.minimum.accumulate(np.minimum(walk, 0))

    def excess(rate, target):
        return np.mean(waits(rate) > target) - 0.01

    rates = [1 / (load * mean) for load in UTILISATIONS]
    ratios = [
        answer_questions(model, Question(rate))["queue"]["mean_wait"] / waits(rate).mean() for rate in rates
    ]
    late, costs = [], []
    for target in np.multiply(TARGETS, mean):
        advice = answer_questions(model, Question(wait_target=target))["capacity"]["service_rate"]
        late.append(excess(advice, target) + 0.01)
        costs.append(advice / brentq(excess, advice / 20, advice * 20, (target,), rtol=1e-3))
    return span(ratios, ".2f"), span(late, ".1%"), span(costs, ".2f")


def span(values, style):
    return f"{min(values):{style}} to {max(values):{style}}"


def variability(gaps, mean):
    """The SCV, and the index of dispersion in each window."""
    counts = [np.bincount((np.cumsum(gaps) / (window * mean)).astype(int))[:-1] for window in WINDOWS]
    return [gaps.var() / gaps.mean() ** 2, *(each.var() / each.mean() for each in counts)]


def main():
    answers, fitted = ("mean wait, model over trace", "late at its advice", "cost"), []
    table("trace", "events", "phases", "seconds to fit", *answers)
    for name, gaps in traces():
        start = time.process_time()
        model = fit(Events.from_gaps(gaps), method="multiscale").model
        seconds = time.process_time() - start
        row(name, f"{len(gaps):,}", len(model.generator), f"{seconds:.0f}", *queue_cells(model, gaps))
        fitted.append((name, gaps, model))
    table("trace / simulated", "SCV", *(f"dispersion over {window:,}" for window in WINDOWS))
    for name, gaps, model in fitted:
        pairs = (variability(each, gaps.mean()) for each in (gaps, simulate(model, 1_000_000).gaps))
        row(name, *(f"{real:.3g} / {drawn:.3g}" for real, drawn in zip(*pairs, strict=True)))
    table("held-out half", "its rate over the first's", *answers)
    for name, gaps, _ in fitted:
        first, second = np.array_split(gaps, 2)
        model, growth = fit(Events.from_gaps(first), method="multiscale").model, first.mean() / second.mean()
        row(name, f"{growth:.2f}", *queue_cells(model, second * growth))


if __name__ == "__main__":
    main()
