"""One EM iteration, and one missed-event likelihood, beside each peer that is installed, on the same data."""

import csv
import json
import math
import os
import shutil
import subprocess
import tempfile
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
from examples import arrivals, chain
from kernel import best_rates, model_of, one_pass, print_table, rate_text

from streamfit import Events, Model, read_events, simulate
from streamfit.batch import score_with_record
from streamfit.likelihood.missed.likelihood import MissedEventLikelihood
from streamfit.model.family import Family

EVENTS = 20_000
HERE = Path(__file__).resolve().parent
DATA = Path(os.environ.get("STREAMFIT_TEST_DATA", HERE.parents[1] / "shared" / "data"))


class Case(NamedTuple):
    name: str
    model: Model
    events: Events
    r_methods: dict[str, str]
    orders: list[int] | None = None


def general_case(kind, phases):
    model = model_of(kind, phases)
    if kind == "mmpp" and phases > 2:
        # HiddenMarkov stops at complex eigenvalues, which symmetric switching rules out.
        silent = model.matrices["D0"]
        hidden = (silent + silent.T) / 2 * (1 - np.eye(phases))
        model = Model.mmpp(hidden - np.diag(hidden.sum(axis=1)), np.diag(model.matrices["D1"]))
    methods = {"mapfit": "general"} | ({"HiddenMarkov": "mmpp"} if kind == "mmpp" else {})
    return Case(f"{kind.upper()}, {phases} phases", model, simulate(model, EVENTS + 1), methods)


def branch_case(phases, branches):
    """A MAP whose hidden phase changes only along Erlang branches, so a gap needs no matrix exponential."""
    order, stage_rates = phases // branches, np.geomspace(1, 100, branches)
    switching = np.random.default_rng(1).dirichlet(np.ones(branches), branches)
    visible = np.zeros((phases, phases))
    visible[order - 1 :: order, ::order] = stage_rates[:, None] * switching
    model = arrivals(np.kron(np.diag(stage_rates), np.eye(order, k=1)), visible)
    name, events = f"{phases} phases in {branches} branches", simulate(model, EVENTS + 1)
    return Case(name, model, events, {"mapfit": "branches"}, [order] * branches)


def r_rates(cases):
    """(case number, peer, events a second) for the R packages that are installed."""
    jobs = [(number, *method) for number, case in enumerate(cases) for method in case.r_methods.items()]
    lines = []
    if shutil.which("Rscript"):
        with tempfile.TemporaryDirectory() as folder:
            with Path(folder, "jobs.csv").open("w", newline="") as file:
                csv.writer(file).writerows([("case", "package", "method"), *jobs])
            for number, case in enumerate(cases):
                for name, values in {"gaps": case.events.gaps, **case.model.matrices}.items():
                    np.savetxt(Path(folder, f"{number}.{name}"), values)
            lines = subprocess.check_output(["Rscript", HERE / "peers.R", folder], text=True).splitlines()
    found = list(csv.reader(lines))
    for package in sorted({job[1] for job in jobs} - {line[1] for line in found}):
        print(f"Skipped {package}: the R package is not installed.")
    return [(int(case), f"{name} {release}", EVENTS / float(time)) for case, name, release, time in found]


def butools_rates(cases):
    """As `r_rates`. BuTools' only EM for arrival processes is the one for Erlang branches."""
    if not (find_spec("line_solver") and find_spec("IPython")):
        print("Skipped BuTools: line-solver and ipython are not both installed.")
        return []
    from line_solver.lib.thirdparty.butools.fitting.spemfit import MAPFromTrace

    def rate(case):
        iteration = partial(MAPFromTrace, case.events.gaps, case.orders, maxIter=1)
        return best_rates((iteration, EVENTS), rounds=2)[0]

    peer = f"BuTools (line-solver {version('line-solver')})"
    return [(number, peer, rate(case)) for number, case in enumerate(cases) if case.orders]


def compare_iterations():
    cases = [general_case(kind, phases) for kind in ("mmpp", "map") for phases in (2, 4, 8)]
    cases += [branch_case(*shape) for shape in ((2, 2), (4, 4), (8, 8), (4, 2), (8, 2))]
    measured = r_rates(cases) + butools_rates(cases)
    general, branched = [], []
    for number, case in enumerate(cases):
        if peers := [(peer, rate) for measured_case, peer, rate in measured if measured_case == number]:
            [own] = best_rates((one_pass(case.model, case.events), EVENTS), rounds=10)
            (branched if case.orders else general).extend(
                (case.name, rate_text(own), peer, rate_text(rate), f"{own / rate:,.1f}")
                for peer, rate in peers
            )
    for title, rows in (("general model", general), ("Erlang branches", branched)):
        if rows:
            print_table((title, "streamfit, events a second", "peer", "events a second", "x peer"), rows)


def ladder(phases):
    """A reversible scheme: a row of shut states, each with its own open state."""
    random, rates = np.random.default_rng(phases), np.zeros((2 * phases, 2 * phases))
    for opened, shut in enumerate(range(phases, 2 * phases)):
        rates[opened, shut], rates[shut, opened] = 10 ** random.uniform(2.5, 4, 2)
        if opened:
            rates[shut, shut - 1], rates[shut - 1, shut] = 10 ** random.uniform(2, 3.5, 2)
    return chain(rates, "1" * phases + "0" * phases)


def one_burst(model, dead_time):
    """A simulated record that starts and ends with an opening, as hjcfit needs."""
    record = score_with_record(model, simulate(model, EVENTS), dead_time=dead_time)[1]
    dwells = record.gaps[record.observed][int(record.marks[:-1][record.observed][0]) :]
    dwells = dwells[: len(dwells) - 1 + len(dwells) % 2]
    return Events.from_dwells(np.resize([1, 0], len(dwells)), dwells)


def missed_event_row(name, model, bursts, dead_time):
    from HJCFIT.likelihood import Log10Likelihood, QMatrix

    opens = model.states.count("1")
    family, record = Family(model), score_with_record(model, bursts, dead_time=dead_time)[1]
    likelihood, rates = MissedEventLikelihood(family, record), family.rates_of(model)
    pieces = np.split(record.gaps, np.flatnonzero(~record.observed))
    dwells = [piece[~np.isnan(piece)].tolist() for piece in pieces]
    # A negative critical time starts each burst from equilibrium, as streamfit does.
    peer, matrix = Log10Likelihood(dwells, opens, dead_time, -1.0), QMatrix(model.generator.copy(), opens)
    assert math.isclose(likelihood.loglik(rates), peer(matrix) * math.log(10), abs_tol=1e-3)
    own, with_score, theirs = best_rates(
        (lambda: likelihood.loglik(rates), 1),
        (lambda: likelihood.evaluate(rates), 1),
        (lambda: peer(matrix), 1),
        rounds=8,
    )
    # hjcfit has no score. Central differences would cost it two evaluations a rate.
    return (
        f"{name}, {opens} open and {len(model.states) - opens} shut",
        *(f"{1e3 / rate:.2f}" for rate in (own, theirs)),
        f"{own / theirs:.1f}",
        f"{with_score * (2 * len(rates) + 1) / theirs:.1f}",
    )


def compare_missed_events():
    if not find_spec("HJCFIT"):
        print("Skipped hjcfit: it is not installed.")
        return
    if not (DATA / "SOURCES.md").exists():
        print(f"Skipped hjcfit: no test data in {DATA}; set STREAMFIT_TEST_DATA.")
        return
    # Idle OpenMP threads spin, which would count as CPU time on both sides.
    os.environ["OMP_NUM_THREADS"] = "1"
    reference = json.loads((DATA / "reference/glycine-hjcfit.json").read_text())
    bursts = read_events(DATA / reference["data_file"], values="dwells", segment_column="burst")
    dead_time, peer = reference["dead_time_s"], f"hjcfit {version('hjcfit')}, ms"
    cases = [
        ("glycine", Model.bivariate(each["Q"], "1" * each["nopen"] + "00"), bursts)
        for each in reference["mechanisms"]
    ]
    cases += [("ladder", model, one_burst(model, dead_time)) for model in map(ladder, (2, 4, 8))]
    print_table(
        ("missed-event likelihood", "streamfit, ms", peer, "x peer", "x peer, with the score"),
        [missed_event_row(*case, dead_time) for case in cases],
    )


if __name__ == "__main__":
    compare_iterations()
    compare_missed_events()
