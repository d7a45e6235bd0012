"""Forecasts and incidents on real traffic: prints their tables for docs/accuracy.md."""

import json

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
# The share of each labelled series that is not scored.
LEARNING = 0.15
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


def counts_in(path):
    """The first time, the interval and the counts, which are NaN where a row is missing."""
    stamps, values = np.loadtxt(path, str, delimiter=",", skiprows=1, unpack=True)
    times = stamps.astype("datetime64[s]").astype(int)
    interval = int(np.median(np.diff(times)))
    counts = np.full((times[-1] - times[0]) // interval + 1, np.nan)
    counts[(times - times[0]) // interval] = values.astype(float)
    return times[0], interval, counts


def labelled_table(folder, settings=QUICK):
    """Each figure is by when incidents say that they began, and then by when they were first told."""
    table("series", "windows", "with an incident", "incidents outside")
    for name, windows in json.loads((folder / "incident-windows.json").read_text()).items():
        start, interval, counts = counts_in(folder / name)
        opens, closes = np.array(windows, "datetime64[s]").astype(int).T - start
        first_told = {}
        for update in Tracker(**settings).update(Events.from_counts(counts, interval)):
            if incident := update.outlook["incident"]:
                first_told.setdefault((incident["kind"], incident["since"]), update.time)
        found, outside = [], []
        for begun in ([since for _, since in first_told], first_told.values()):
            times = np.array([time for time in begun if time >= LEARNING * interval * len(counts)])[:, None]
            within = (opens <= times) & (times <= closes)
            found.append(str(within.any(axis=0).sum()))
            outside.append(str((~within.any(axis=1)).sum()))
        row(name.split(".")[0], len(windows), " / ".join(found), " / ".join(outside))


if __name__ == "__main__":
    long_traces = {name: np.loadtxt(DATA / "traffic" / file) for name, file in LONG_TRACES.items()}
    forecast_table(long_traces)
    incident_table(long_traces | {"Azure": read_events(DATA / "traffic/azure-llm-requests.csv").gaps})
    labelled_table(DATA / "load")
