"""Forecasts of hourly counts, beside simple rivals and MSTL: prints their tables for docs/accuracy.md.

The yardstick is tools/seasons.py, in the folder that holds the test data.
"""

import sys
import warnings
from importlib.util import find_spec

import numpy as np
from accuracy import DATA, row, table

from streamfit import Events, Tracker

sys.path.append(str(DATA.parent / "tools"))
from seasons import LEADS, UNSCORED, judge

# Each series' file, and its rows in an hour.
SERIES = {
    "Taxi": ("taxi.csv.gz", 2),
    "NASA": ("nasa-per-second.txt.gz", 3600),
    "World Cup": ("worldcup-per-minute.csv.gz", 60),
    **{f"Tweets, {name}": (f"tweets-{name}.csv.gz", 12) for name in ("AAPL", "AMZN", "CRM", "CVS", "FB")},
}
DAY, WEEK = 24, 168
PEER_ORIGINS = 36
# Hourly forecasts do not use the model, so it is the simplest, and seldom refitted.
QUICK = {"phases": 1, "block_events": 2000}


def hourly_counts(file, rows):
    """The World Cup lacks some minutes, which are interpolated."""
    layout = {"delimiter": ",", "usecols": -1, "skiprows": int(".csv" in file)}
    counts = np.loadtxt(DATA / "load" / file, converters=lambda text: float(text or "nan"), **layout)
    known = np.flatnonzero(~np.isnan(counts))
    counts = np.interp(np.arange(len(counts)), known, counts[known]).round()
    return counts[: len(counts) // rows * rows].reshape(-1, rows).sum(axis=1)


def forecasts_of(counts):
    """By the hours given so far and the lead less one: the count expected, and its quantiles."""
    expected, quantiles = np.full((len(counts), DAY), np.nan), np.full((len(counts), DAY, 4), np.nan)
    tracker = Tracker(**QUICK)
    for given in range(1, len(counts)):
        tracker.update(Events.from_counts(counts[given - 1 : given].astype(int), 3600))
        if given > UNSCORED - DAY:
            forecast = tracker.forecast("24h", "1h")
            expected[given] = 3600 * forecast.rate
            quantiles[given] = 3600 * np.column_stack(list(forecast.quantiles.values()))
    return expected, quantiles


def loss_table(series, forecasts):
    table("series", "days", *(f"loss ratio, {lead} h" for lead in LEADS), "over the 0.9", "at its worst hour")
    ratios, shares = [], []
    for name, counts in series.items():
        by_hour = [np.roll(forecasts[name][1][:, lead - 1], lead - 1, axis=0) for lead in LEADS]
        ratios.append([judge(counts, each, lead)[0] for each, lead in zip(by_hour, LEADS, strict=True)])
        over = np.array([(counts > each[:, 2])[UNSCORED:] for each in by_hour])
        shares.append(over.mean())
        worst = max(over[:, hour::DAY].mean(axis=1).max() for hour in range(DAY))
        cells = (f"{ratio:.2f}" for ratio in ratios[-1])
        row(name, len(counts) // DAY, *cells, f"{shares[-1]:.1%}", f"{worst:.0%}" if name == "Taxi" else "")
    row("mean", "", *(f"{ratio:.2f}" for ratio in np.mean(ratios, axis=0)), f"{np.mean(shares):.1%}", "")


def mstl(counts):
    """From the five weeks that a tracker keeps. It needs two whole periods of a cycle."""
    from statsforecast.models import MSTL

    past = counts[-5 * WEEK :]
    with warnings.catch_warnings(action="ignore"):
        model = MSTL([DAY, WEEK] if len(past) > 2 * WEEK else [DAY])
        return np.maximum(model.forecast(past, DAY)["mean"], 0)


def peer_table(series, forecasts):
    table("series", "mean count", "streamfit's error", "MSTL's error", "ratio")
    for name, counts in series.items():
        possible = np.arange(UNSCORED, len(counts) - DAY + 1)
        origins = np.random.default_rng(0).choice(possible, PEER_ORIGINS, replace=False)
        real = counts[origins[:, None] + np.arange(DAY)]
        ours = abs(forecasts[name][0][origins] - real).mean()
        theirs = abs(np.array([mstl(counts[:origin]) for origin in origins]) - real).mean()
        row(
            name,
            *(f"{each:,.{int(each < 100)}f}" for each in (real.mean(), ours, theirs)),
            f"{ours / theirs:.2f}",
        )


if __name__ == "__main__":
    every_series = {name: hourly_counts(*source) for name, source in SERIES.items()}
    every_forecast = {name: forecasts_of(counts) for name, counts in every_series.items()}
    loss_table(every_series, every_forecast)
    if find_spec("statsforecast"):
        peer_table(every_series, every_forecast)
    else:
        print("MSTL is skipped: statsforecast is not installed")
