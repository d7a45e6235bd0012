"""Reading a whole record, as `fit`, `score` and `report` all do."""

from typing import TYPE_CHECKING

from streamfit.cli.options import ClockOptions, FileOptions
from streamfit.cli.terminal import progress_bar

if TYPE_CHECKING:
    from streamfit.model.events import Events


def read_record(file: str, stream: str | None, clock: ClockOptions, reading: FileOptions) -> "Events":
    from streamfit.formats.files import read_events

    with progress_bar("Reading") as advance:
        faults = clock.clock_faults is not False
        return read_events(file, on_progress=advance, stream=stream, clock_faults=faults, **reading.given())
