"""Default fits beside the peers' best on Bellcore, and how often `auto` finds the order."""

import json
import time

import numpy as np
from accuracy import DATA, SEEDS, row, table
from examples import separated

from streamfit import Events, fit, simulate


def bellcore():
    events = Events.from_gaps(np.loadtxt(DATA / "traffic/bellcore-gaps.txt", max_rows=100_000))
    table("model", "peer", "its log-likelihood a gap", "its CPU s", "converged", "streamfit", "CPU s")
    for peer in json.loads((DATA / "reference/bellcore-peer-fits.json").read_text())["fits"]:
        options = {"kind": peer["model"]["kind"], "phases": len(peer["model"]["D0"])}
        started = time.process_time()
        found = fit(events, **options).loglik_per_event
        seconds = time.process_time() - started
        name = "{kind}, {phases}".format(**options)
        row(
            name,
            peer["fitted_by"],
            peer["loglik_per_event"],
            peer["cpu_seconds"],
            "yes" if peer["converged"] else "no",
            f"{found:.6f}",
            f"{seconds:.1f}",
        )


def orders():
    table("true phases", f"found, of {len(SEEDS)} records of 10,000 events")
    for phases in range(1, 5):
        models = [fit(simulate(separated(phases), 10_000, seed), phases="auto").model for seed in SEEDS]
        row(phases, sum(len(model.generator) == phases for model in models))


if __name__ == "__main__":
    if DATA.exists():
        bellcore()
    orders()
