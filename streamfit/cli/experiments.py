"""An experiment file in the place of a record, for `fit` and `score`."""

from streamfit.cli.flags import Given
from streamfit.cli.terminal import progress_bar, show, show_json, show_notes
from streamfit.support.errors import InputError


def is_experiment(files: list[str]) -> bool:
    return len(files) == 1 and files[0].lower().endswith(".toml")


def run_experiment(file: str, scored: str | None, options: Given, json: bool) -> None:
    """Score the scheme in the file `scored`, or else fit the experiment's own."""
    import os
    from concurrent.futures import ThreadPoolExecutor

    from streamfit.cli.rendering import render_experiment
    from streamfit.formats.experiments import read_experiment

    for name in (name for name, value in options.items() if value is not None):
        flag = name.replace("_", "-")
        raise InputError(
            f"--{flag} does not go with an experiment, whose scheme and settings are in its file"
        )
    with progress_bar("Scoring" if scored else "Fitting"), ThreadPoolExecutor(os.cpu_count()) as executor:
        experiment = read_experiment(file, scored)
        document = experiment.score() if scored else experiment.fit(executor)
    show_notes(document["notes"])
    if json:
        show_json(document)
    else:
        show(render_experiment(document))
