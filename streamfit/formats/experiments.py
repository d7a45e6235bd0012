"""Experiment files: a scheme and its records, in TOML."""

import os
import tomllib
from pathlib import Path

from streamfit.experiment import RECORD_SETTINGS, Experiment
from streamfit.formats.files import read_events
from streamfit.formats.models import read_model_file, read_text
from streamfit.support.errors import InputError

EXPERIMENT_FORMAT = "streamfit.experiment/1"


def read_experiment(path: str | os.PathLike[str], scheme: str | os.PathLike[str] | None = None) -> Experiment:
    """Read an experiment file, with its scheme and its records.

    Args:
        path: The TOML file. The paths in it are relative to it.
        scheme: A scheme, or the JSON of an experiment's fit, in place of the one that the file names.

    >>> import pathlib
    >>> _ = pathlib.Path("co.toml").write_text('states = {O = 1, C = 0}\\nrates = {"O->C" = 1, "C->O" = 1}')
    >>> _ = pathlib.Path("a.dwt").write_text("Segment: 1\\n1 1.5\\n0 2.5\\n1 3.5\\n")
    >>> _ = pathlib.Path("all.toml").write_text('scheme = "co.toml"\\nrecords = [{file = "a.dwt"}]')
    >>> read_experiment("all.toml").score()["events"]
    3
    """
    try:
        shared = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: an experiment must be valid TOML: {error}") from None
    if (version := shared.pop("format", EXPERIMENT_FORMAT)) != EXPERIMENT_FORMAT:
        raise InputError(f"{path}: cannot read the format {version!r}; an experiment is {EXPERIMENT_FORMAT}")
    folder, named, listed = Path(path).parent, shared.pop("scheme", None), shared.pop("records", None)
    if not isinstance(listed, list) or not all(
        isinstance(each, dict) and isinstance(each.get("file"), str) for each in listed
    ):
        raise InputError(f'{path}: an experiment needs [[records]], each with a file = "..."')
    for key in shared.keys() - set(RECORD_SETTINGS):
        known = ", ".join(("scheme", "records", *RECORD_SETTINGS))
        raise InputError(f"{path}: the experiment has the key {key!r}; it takes {known}")
    if scheme is None:
        if not isinstance(named, str):
            raise InputError(f'{path}: an experiment needs a scheme = "..."')
        scheme = folder / named
    if (mechanism := read_model_file(scheme).mechanism) is None:
        raise InputError(f"{scheme}: an experiment needs a scheme, or the fit of an experiment")
    records = []
    for each in listed:
        file = each.pop("file")
        records.append({"name": file, **shared, **each, "events": read_events(folder / file)})
    return Experiment(mechanism.to_document(), records)
