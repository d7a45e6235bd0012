"""Reading a whole record and a model for it, as `fit`, `score` and `report` all do."""

from typing import TYPE_CHECKING

from streamfit.cli.flags import Given
from streamfit.cli.terminal import progress_bar, show_notes
from streamfit.support.errors import InputError

if TYPE_CHECKING:
    from streamfit.events.record import Events
    from streamfit.model.chain import Model


def read_record(file: str, stream: str | None, options: Given) -> "Events":
    from streamfit.formats.files import read_events

    with progress_bar("Reading") as advance:
        return read_events(file, progress=advance, stream=stream, **options)


def read_candidate(model: str, file: str, clock: Given) -> "Model":
    """The model to hold against a file."""
    from streamfit.formats.models import read_model_and_dead_time

    if model == file == "-":
        raise InputError("the model and the events cannot both come from standard input")
    candidate, dead_time = read_model_and_dead_time(model)
    if dead_time and "dead_time" not in clock:
        show_notes(
            [f"the model was fitted with a dead time; for the same likelihood give --dead-time {dead_time:g}"]
        )
    return candidate
