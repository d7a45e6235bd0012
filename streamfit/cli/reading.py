"""Reading a whole record and a model for it, as `fit`, `score` and `report` all do."""

from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING

from streamfit.cli.flags import Given
from streamfit.cli.terminal import progress_bar, show_notes
from streamfit.support.errors import InputError
from streamfit.support.text import printable

if TYPE_CHECKING:
    from streamfit.events.record import Events
    from streamfit.events.stamps import Stamps
    from streamfit.formats.summary import Summary
    from streamfit.model.chain import Model


def read_record(files: list[str], stream: str | None, options: Given, json: bool) -> "Events":
    """Readable output opens with what was read."""
    from streamfit.formats.files import read_summarised
    from streamfit.formats.options import ReadOptions

    options = dict(options)
    clock_faults = options.pop("clock_faults", True)
    with progress_bar("Reading") as advance:
        events, summary = read_summarised(files, ReadOptions(stream=stream, **options), clock_faults, advance)
    if summary.count and not json:
        print(printable(summary.totals()), flush=True)
    return events


def announced(batches: Iterator[tuple[str, "Stamps"]], summary: "Summary") -> Iterator[tuple[str, "Stamps"]]:
    """The batches of `read_stamps`, with a line on what is being read once the first has come."""
    for first in islice(batches, 1):
        print(printable(summary.opening()), flush=True)
        yield first
    yield from batches


def read_candidate(model: str, files: list[str], clock: Given) -> "Model":
    """The model to hold against a file."""
    from streamfit.formats.models import read_model_and_dead_time

    if model == "-" and "-" in files:
        raise InputError("the model and the events cannot both come from standard input")
    candidate, dead_time = read_model_and_dead_time(model)
    if dead_time and "dead_time" not in clock:
        show_notes(
            [f"the model was fitted with a dead time; for the same likelihood give --dead-time {dead_time:g}"]
        )
    return candidate
