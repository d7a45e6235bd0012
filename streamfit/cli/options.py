"""The parameters that several commands share. Flags for settings are declared with those settings."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streamfit.analysis.question import whole_question
from streamfit.cli.flags import FlagGroup, Given
from streamfit.support.errors import InputError

EventFile = Annotated[
    str,
    Argument(metavar="FILE", help="A log, table, capture, .npy or ion-channel record; - is standard input."),
]
EventFiles = Annotated[
    list[str],
    Argument(
        metavar="FILE...",
        help="Logs, tables, JSON, captures or channel records, read as one; - is standard input.",
    ),
]
ModelFile = Annotated[str, Argument(metavar="MODEL", help="A model, fit or update as JSON.")]
Json = Annotated[bool, Option("--json", help="Print only JSON on standard output.")]
OnlyStream = Annotated[
    str | None, Option(metavar="NAME", help="The stream to read, if the file has several.")
]
Concentration = Annotated[
    str | None, Option(metavar="MOLAR", help="For a scheme with rates per molar, as in 10uM.")
]
Utilisation = Annotated[
    float | None,
    Option(metavar="SHARE", help="The target of the autoscaler to compare with.", show_default="0.7"),
]
TokenFile = Annotated[
    Path | None, Option(metavar="FILE", help="A file that holds the token.", show_default="STREAMFIT_TOKEN")
]
CaFile = Annotated[
    Path | None, Option(metavar="FILE", help="Certificates to trust for TLS.", show_default="the system's")
]


def _with_starting_file(given: Given) -> Given:
    """`init` becomes its file's contents, since a daemon's streams may each have their own concentration."""
    from streamfit.estimation.families import check_phases
    from streamfit.formats.models import read_model_file

    if "init" not in given:
        return given
    found = read_model_file(Path(given["init"]))
    if "phases" in given:
        check_phases(given["phases"], found.mechanism.at(1.0) if found.mechanism else found.model_at(None))
    return given | {"init": found}


def _whole_question(given: Given) -> Given:
    if "wait_probability" in given and "wait_target" not in given:
        raise InputError("--wait-probability needs --wait-target")
    # Before a long file is read, which a measured service time will come from.
    whole_question(**given | ({"service_time": 1.0} if given.get("service_time") == "measured" else {}))
    return given


def _question_with_pool(given: Given) -> Given:
    from streamfit.analysis.question import Question

    asked = {name: value for name, value in given.items() if name in Question._fields}
    if (bounds := sorted(given.keys() - asked.keys())) and not {
        "service_time",
        "wait_target",
    } <= asked.keys():
        raise InputError(f"--{bounds[0].replace('_', '-')} needs --service-time and --wait-target")
    _whole_question(asked)
    return given


_TRACKER = "streamfit.tracking.settings:TrackerSettings"
ModelFlags = Annotated[
    Given, FlagGroup(_TRACKER, ("model",), _with_starting_file, (("concentration", Concentration),))
]
ClockFlags = Annotated[Given, FlagGroup(_TRACKER, ("clock",))]
# For a whole file these belong to the reader, which puts the events in order.
OrderingFlags = Annotated[Given, FlagGroup(_TRACKER, ("ordering",))]
TrackingFlags = Annotated[Given, FlagGroup(_TRACKER, ("clock", "ordering", "tracking"))]
QueueFlags = Annotated[Given, FlagGroup(_TRACKER, ("queue",), _whole_question)]
PoolFlags = Annotated[Given, FlagGroup(_TRACKER, ("queue", "pool"), _question_with_pool)]
_NOT_BACKTESTED = (
    "servers",
    "service_rate",
    "dead_time",
    "critical_time",
    "shut_state",
    "burst_vectors",
    "last_dwell",
)
BacktestFlags = Annotated[Given, FlagGroup(_TRACKER, ("queue", "pool", "clock"), without=_NOT_BACKTESTED)]
FileFlags = Annotated[Given, FlagGroup("streamfit.formats.options:ReadOptions", ("file",))]
DaemonFlags = Annotated[Given, FlagGroup("streamfit.service.settings:Settings", ("daemon",))]
# The daemon's settings file may hold the rest of a question about a queue.
DaemonStreamFlags = Annotated[Given, FlagGroup(_TRACKER, ("wire", "calendar", "queue", "pool"))]
