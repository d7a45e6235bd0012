"""The accuracy study: prints the tables of docs/accuracy.md, and draws its convergence plot."""

import os
from pathlib import Path

import numpy as np
from examples import BIVARIATE, BURSTY, MILD, mmpp
from matplotlib.figure import Figure
from scenes import (
    CASES,
    GENERAL_MAP,
    THREE_PHASES,
    UNSCORED,
    changes_in,
    covered,
    excess_meter,
    predicted_after,
    random_start,
    regret,
    steady_model,
    tracked,
)

from streamfit import Events, Model, fit, simulate

SEEDS = range(10)
ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("STREAMFIT_TEST_DATA", ROOT.parent / "shared/data"))


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def table(*headings):
    print()
    row(*headings)
    row(*["---"] * len(headings))


def reported(model):
    """The rates that the thesis tabulates."""
    if model.states:
        return np.diag(model.generator)
    return np.array([model.generator[0, 1], model.generator[1, 0], *np.diag(model.matrices["D1"])])


def renumbered(rates, truth):
    """An MMPP's phases may come out in either order."""
    return rates if truth.states or rates[2] > rates[3] else rates[[1, 0, 3, 2]]


def plain(events, start):
    # The thesis's γ0 and α with the least bias. It uses blocks of 1 to 20; longer ones only take less time.
    return tracked(events, estimator="plain", init=start, gain=0.1, gain_decay=0.7, block_events=50)


def thesis_cases():
    table("case", "estimator", "excess loss", "bias", "mean squared error")
    alike = {}  # cases that differ only in their start mostly end alike, and then share a row
    for name, (truth, count, start, *farther) in CASES.items():
        meter, found = excess_meter(truth, 1_000_000), {}
        for seed in SEEDS:
            events = simulate(truth, count + 1, seed)
            models = {
                "batch EM": fit(events, init=start).model,
                "default": tracked(events, init=start)[-1].model,
                "plain": plain(events, start)[-1].model,
            }
            if farther:
                models["default, EM's start"] = tracked(events, init=farther[0])[-1].model
                models["default, no start"] = tracked(events)[-1].model
            for estimator, model in models.items():
                errors = renumbered(reported(model), truth) - reported(truth)
                found.setdefault(estimator, []).append([meter(model, count), *errors])
        for estimator, runs in found.items():
            errors = np.array(runs)[:, 1:]
            columns = (" / ".join(f"{x:.2g}" for x in part.mean(axis=0)) for part in (errors, errors**2))
            figures = f"{np.array(runs)[:, 0].mean():,.1f}", *columns
            alike.setdefault(figures, (estimator, {}))[1][name] = None
    for figures, (estimator, names) in alike.items():
        row(", ".join(names), estimator, *figures)


def other_starts():
    table("model", "estimator", "mean excess loss", "worst")
    count = 200_000
    for name, truth in (("chain", BIVARIATE), ("MAP", GENERAL_MAP)):
        meter, found = excess_meter(truth, 1_000_000), {}
        for seed in range(30):
            events = simulate(truth, count + 1, seed)
            results = {
                "batch EM from the truth": fit(events, init=truth),
                "default, no start": tracked(events, kind=truth.kind)[-1],
            }
            if truth.states:
                results["default, random start"] = tracked(events, init=random_start(truth, seed))[-1]
            for estimator, result in results.items():
                found.setdefault(estimator, []).append(meter(result.model, count))
        for estimator, losses in found.items():
            row(name, estimator, f"{np.mean(losses):.1f}", f"{max(losses):.1f}")


def eight_phases():
    table("8 phases", "mean excess loss")
    rates, jumps = (
        10 * 2.5 ** np.arange(8),
        np.random.default_rng(0).uniform(0.2, 1, (8, 8)) * (1 - np.eye(8)),
    )
    truth = Model.mmpp((jumps / jumps.sum(axis=1)[:, None] - np.eye(8)) * (rates / 30)[:, None], rates)
    meter, records = excess_meter(truth, 1_000_000), [simulate(truth, 200_001, seed) for seed in range(3)]
    for name, estimate in {
        "batch EM from the truth": lambda events: fit(events, init=truth),
        "default": lambda events: tracked(events, phases=8)[-1],
        "window of 100,000": lambda events: tracked(events, phases=8, window=100_000)[-1],
    }.items():
        row(name, f"{np.mean([meter(estimate(events).model, 200_000) for events in records]):.0f}")


def scenes():
    table("scene", "regret", "changes announced, a run", "first change at")
    for name in ("still", "jump", "ramp"):
        runs = [regret(name, seed) for seed in SEEDS]
        firsts = [changes[0] for _, changes in runs if changes]
        span = f"{min(firsts):,} to {max(firsts):,}" if firsts else "never"
        row(name, f"{np.mean([lost for lost, _ in runs]):.0f}", np.mean([len(c) for _, c in runs]), span)
    still = [tracked(simulate(truth, 500_001, seed)) for truth in (BURSTY, MILD) for seed in range(5)]
    print("\nfalse changes in 5 million events:", sum(u.reason == "change" for run in still for u in run))


def delays():
    """A stream's rate jumps by one factor: the 2-phase MMPP's event rates, or all of the 3-phase one's."""
    table("stream", "jump", "announced within 100,000 events", "events until then: median", "most")
    rows = [(BURSTY, 50_000, factor) for factor in (1.05, 1.1, 1.25, 1.5, 2, 10)]
    rows += [(BURSTY, 15_000, 2), (THREE_PHASES, 50_000, 1.5), (THREE_PHASES, 50_000, 2)]
    for truth, before, factor in rows:
        found = []
        for seed in range(20):
            if truth is BURSTY:
                after = simulate(mmpp(10, 1, 100 * factor, 10 * factor), 100_001, 100 + seed).gaps
            else:
                after = simulate(truth, 100_001, 100 + seed).gaps / factor
            changes = changes_in(Events(np.append(simulate(truth, before + 1, seed).gaps, after)))
            found += [events - before for events in changes if events > before][:1]
        name = f"{len(truth.generator)} phases, after {before:,} events"
        row(name, f"{factor:g} times", len(found), f"{np.median(found):,.0f}", f"{max(found):,}")


def false_changes():
    """Steady streams of 200,000 events, with more phases than the tracker's two."""
    table("models", "runs", "with no false change", "with 1", "with 2", "with more")
    groups = {"the 3-phase MMPP": [THREE_PHASES] * 10, "random MMPPs": map(steady_model, range(200, 300))}
    for name, models in groups.items():
        counts = [len(changes_in(simulate(model, 200_001, seed))) for seed, model in enumerate(models)]
        row(name, len(counts), *np.bincount(np.minimum(counts, 3), minlength=4))


def coverage():
    table("MMPP", "estimator", "coverage of q12 / q21 / λ1 / λ2")
    for name, truth in (("10, 1, 100, 10", BURSTY), ("5, 2, 100, 50", MILD)):
        records = [simulate(truth, 30_001, seed) for seed in range(200)]
        for estimator, estimate in (("batch", fit), ("online", lambda *a, **k: tracked(*a, **k)[-1])):
            results = [estimate(events, init=truth) for events in records]
            hits = np.mean([covered(truth, r.model, r.standard_errors) for r in results], axis=0)
            row(name, estimator, " / ".join(f"{share:.1%}" for share in hits))


def bellcore():
    path = DATA / "traffic/bellcore-gaps.txt"
    if not path.exists():
        print("\nBellcore skipped: set STREAMFIT_TEST_DATA")
        return
    gaps = np.loadtxt(path)
    live = predicted_after(tracked(Events.from_gaps(gaps))) / (len(gaps) - UNSCORED)
    fixed = fit(Events.from_gaps(gaps[UNSCORED:])).loglik_per_event
    print(f"\nBellcore: tracker {live:.4f}, best fixed {fixed:.4f}")


def plot():
    truth, count, start, _ = CASES["MMPP B"]
    events, figure = simulate(truth, count + 1), Figure(figsize=(10, 2.8), layout="constrained")
    runs = {"default": tracked(events, init=start), "plain": plain(events, start)}
    for index, (axes, name) in enumerate(zip(figure.subplots(1, 4), ("q12", "q21", "λ1", "λ2"), strict=True)):
        for label, updates in runs.items():
            shown = [updates[int(k) - 1] for k in np.geomspace(1, len(updates), 80)]
            axes.semilogx([u.events for u in shown], [reported(u.model)[index] for u in shown], label=label)
        axes.axhline(reported(truth)[index], color="black", linestyle=":", label="truth")
        axes.set(title=name, xlabel="events")
    figure.axes[0].legend()
    figure.savefig(ROOT / "docs/convergence.png", dpi=90)


if __name__ == "__main__":
    for part in (
        scenes,
        delays,
        false_changes,
        bellcore,
        plot,
        thesis_cases,
        other_starts,
        eight_phases,
        coverage,
    ):
        part()
