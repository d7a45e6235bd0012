"""Streams from several senders, late lines and collapses: the rate found, and what ordering costs."""

import time
from itertools import product

import numpy as np
from accuracy import row, table
from senders import as_delivered, flushed, poisson_times

from streamfit import Tracker


def flushing_senders():
    errors, steps = [], 0
    for seed, (senders, period, rate) in enumerate(product((2, 10, 50), (0.1, 1, 5), (50, 1000, 50_000))):
        random, tracker = np.random.default_rng(seed), Tracker()
        times = poisson_times(rate, max(8 * period, 60_000 / rate), random)
        errors.append(
            abs(tracker.update(flushed(times, senders, period, random))[-1].summary["rate"] / rate - 1)
        )
        steps += tracker.interventions.get("clock_step", 0)
    row("2 to 50 senders, flushing every 0.1 to 5 s, 50 to 50,000 a second", f"{max(errors):.1%}", steps)


def timed(arrived):
    tracker, began = Tracker(), time.process_time()
    for first in range(0, len(arrived), 20_000):
        tracker.update(arrived[first : first + 20_000])
    return tracker, time.process_time() - began


def late_lines():
    random = np.random.default_rng(0)
    times = poisson_times(5000, 200, random)
    written = times + random.lognormal(np.log(0.2), 2, len(times)).clip(0, 30)
    records = [as_delivered(times, order) for order in (times, written)]
    (_, in_order), (tracker, late) = (
        min((timed(each) for _ in range(3)), key=lambda run: run[1]) for each in records
    )
    error, steps = abs(tracker.latest.summary["rate"] / 5000 - 1), tracker.interventions.get("clock_step", 0)
    row(
        f"lines up to 30 s late, 5,000 a second, at {in_order / late:.2f} of the ordered speed",
        f"{error:.1%}",
        steps,
    )


def collapses():
    table("fall", "model's rate over the truth after 100 events, in 30 runs")
    for factor in (100, 1000, 10_000):
        ratios = []
        for seed in range(30):
            random = np.random.default_rng(seed)
            gaps = random.exponential(10 ** random.uniform(-4, -1), random.integers(300, 30_000))
            times = np.append(gaps, random.exponential(gaps.mean() * factor, 100)).cumsum()
            ratios.append(Tracker().update(times)[-1].summary["rate"] * gaps.mean() * factor)
        row(f"{factor:,}-fold", f"{min(ratios):.2f} to {max(ratios):.2f}")


if __name__ == "__main__":
    table("Poisson traffic", "worst error of the last rate", "clock steps")
    flushing_senders()
    late_lines()
    collapses()
