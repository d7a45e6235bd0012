"""What following the live capacity advice gives, in a queue simulation of its own."""

import numpy as np
from accuracy import DATA, row, table
from examples import BURSTY
from following import Trial, on_off

from streamfit import Tracker, read_events, simulate

LONG = {"Bellcore": "bellcore", "DEC": "dec-udp", "Live Maps": "livemaps"}


def traces():
    if (folder := DATA / "traffic").exists():
        for name, stem in LONG.items():
            yield name, np.loadtxt(folder / f"{stem}-gaps.txt").cumsum()
        yield "Azure", read_events(folder / "azure-llm-requests.csv").gaps.cumsum()
    else:
        print("\nReal traces skipped: set STREAMFIT_TEST_DATA")
    yield "still MMPP", simulate(BURSTY, 100_000, 0).gaps.cumsum()
    yield "on/off, 40 bursts", on_off(40, 0)


def followed(times, **question):
    # The advice does not use the model, and one phase makes the model's own answer quick.
    tracker, trial = Tracker(phases=1, **question), Trial(times, **question)
    changes, capacities, record = trial.advice(tracker.update(times) + tracker.flush())
    cost = trial.mean_capacity(changes, capacities) / trial.best_fixed()
    return f"{trial.late(changes, capacities):.1%} / {record:.1%} / {cost:.2f}"


if __name__ == "__main__":
    table("late / recorded / cost", "one server, 5 gaps", "one server, 50 gaps", "pool, 5 gaps")
    for name, times in traces():
        gap = float(np.diff(times).mean())
        cases = (5, {}), (50, {}), (5, {"service_time": 20 * gap, "service_scv": 2.0})
        row(name, *(followed(times, wait_target=gaps * gap, **pool) for gaps, pool in cases))
