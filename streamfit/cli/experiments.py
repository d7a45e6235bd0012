"""An experiment file in the place of a record, for `fit`, `score` and `report`."""

import os
from typing import TYPE_CHECKING

from streamfit.cli.flags import Given
from streamfit.cli.terminal import progress_bar, show, show_json, show_notes
from streamfit.support.errors import InputError

if TYPE_CHECKING:
    from streamfit import Events, Experiment


def is_experiment(files: list[str]) -> bool:
    return len(files) == 1 and files[0].lower().endswith(".toml")


def experiment_in(file: str, scheme: str | None, options: Given) -> "Experiment":
    from streamfit.formats.experiments import read_experiment

    _refuse(options, "an experiment, whose scheme and settings are in its file")
    return read_experiment(file, scheme)


def run_experiment(file: str, scored: str | None, options: Given, json: bool) -> None:
    """Score the scheme in the file `scored`, or else fit the experiment's own."""
    _run(experiment_in(file, scored, options), scored is None, json)


def fit_within_limits(events: "Events", name: str, options: Given, json: bool) -> None:
    """One record as an experiment, since only that keeps to a scheme's limits."""
    from streamfit.experiment import RECORD_SETTINGS, Experiment

    scheme = options.pop("init").mechanism.to_document()
    record = {key: options.pop(key) for key in RECORD_SETTINGS if key in options}
    _refuse(options, "a scheme that has limits")
    _run(Experiment(scheme, [{"name": name, "events": events, **record}]), True, json)


def _refuse(options: Given, what: str) -> None:
    for name in (name for name, value in options.items() if value is not None):
        raise InputError(f"--{name.replace('_', '-')} does not go with {what}")


def _run(experiment: "Experiment", fits: bool, json: bool) -> None:
    from concurrent.futures import ThreadPoolExecutor

    from streamfit.cli.rendering import render_experiment

    with progress_bar("Fitting" if fits else "Scoring"), ThreadPoolExecutor(os.cpu_count()) as executor:
        document = experiment.fit(executor) if fits else experiment.score()
    show_notes(document["notes"])
    if json:
        show_json(document)
    else:
        show(render_experiment(document))
