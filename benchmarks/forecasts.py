"""Forecasts and incidents on real traffic: prints their tables for docs/accuracy.md."""

import numpy as np
from accuracy import DATA, row, table
from hindsight import (
    UNSCORED,
    best_moving_average,
    disturbed,
    forecasts,
    incidents_in,
    pinball,
    quantiles_of,
    rates_after,
    times_of,
)

from streamfit import Events, Tracker, read_events

LONG_TRACES = {"Bellcore": "bellcore-gaps.txt", "DEC": "dec-udp-gaps.txt", "Live Maps": "livemaps-gaps.txt"}
KINDS = ("surge", "drop", "pattern")
PLACES = 10
# The moving averages have no past errors at first, so the first updates' losses are left out on both sides.
SKIPPED = 20
# The outlook does not use the model, and updates of the simplest are the quickest to read.
QUICK = {"phases": 1}


def forecast_table(traces):
    table(
        "trace", "horizon, mean gaps", "over the 0.9", "over the 0.99", "pinball loss over the best average's"
    )
    for name, gaps in traces.items():
        times = times_of(gaps)
        for mean_gaps in (50, 500):
            horizon = mean_gaps * gaps.mean()
            starts, outlooks = forecasts(times, horizon, **QUICK)
            quantiles, rates = quantiles_of(outlooks), rates_after(times, starts, horizon)
            over = (rates[:, None] > quantiles).mean(axis=0)
            loss = pinball(quantiles[SKIPPED:], rates[SKIPPED:])
            best = best_moving_average(times, starts, horizon, SKIPPED)
            row(name, mean_gaps, f"{over[2]:.1%}", f"{over[3]:.1%}", f"{loss / best:.2f}")


def incident_table(traces):
    table("trace", "events", "incidents", "surges found", "drops found", "regular gaps found")
    for name, gaps in traces.items():
        tracker, updates, found, given = Tracker(**QUICK), [], dict.fromkeys(KINDS, 0), 0
        for start in np.linspace(UNSCORED, len(gaps) - 1500, PLACES).astype(int):
            updates += tracker.update(Events.from_gaps(gaps[given:start]))
            given, saved = start, tracker.snapshot()
            for kind in KINDS:
                copy = Tracker.restore(saved)
                raised = incidents_in(
                    copy.update(Events.from_gaps(disturbed(gaps, start, kind))) + copy.flush()
                )
                found[kind] += [incident["kind"] for incident in raised] == [kind]
        updates += tracker.update(Events.from_gaps(gaps[given:]))
        row(
            name,
            f"{len(gaps):,}",
            len(incidents_in(updates)),
            *(f"{found[kind]} of {PLACES}" for kind in KINDS),
        )


if __name__ == "__main__":
    long_traces = {name: np.loadtxt(DATA / "traffic" / file) for name, file in LONG_TRACES.items()}
    forecast_table(long_traces)
    incident_table(long_traces | {"Azure": read_events(DATA / "traffic/azure-llm-requests.csv").gaps})
