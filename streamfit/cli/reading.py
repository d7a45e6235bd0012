"""Reading a whole record and a model for it, as `fit`, `score` and `report` all do."""

from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from streamfit.cli.flags import Given
from streamfit.cli.terminal import progress_bar, show_notes
from streamfit.support.durations import format_duration
from streamfit.support.errors import InputError
from streamfit.support.text import printable

if TYPE_CHECKING:
    from streamfit.events.record import Events
    from streamfit.events.stamps import Stamps
    from streamfit.model.chain import Model
    from streamfit.model.mechanism import Mechanism


def read_record(files: list[str], stream: str | None, options: Given) -> tuple["Events", str]:
    """The record, and the line on what was read that opens readable output."""
    from streamfit.formats.files import read_summarised
    from streamfit.formats.options import ReadOptions

    options = dict(options)
    clock_faults = options.pop("clock_faults", True)
    with progress_bar("Reading") as advance:
        events, summary = read_summarised(files, ReadOptions(stream=stream, **options), clock_faults, advance)
    return events, printable(summary.totals())


def read_timed_record(files: list[str], stream: str | None, options: Given) -> tuple["Stamps", str]:
    """As `read_record`, but each event keeps its time, even after a break, and its work if that is read."""
    from streamfit.events.stamps import Stamps
    from streamfit.formats.files import read_stamps
    from streamfit.formats.options import ReadOptions
    from streamfit.formats.summary import Summary

    options, summary, parts, names = dict(options), Summary(), [], set()
    clock_faults = options.pop("clock_faults", True)
    with progress_bar("Reading") as advance:
        wanted = ReadOptions(stream=stream, **options)
        for name, stamps in read_stamps(files, wanted, advance, summary=summary, clock_faults=clock_faults):
            parts.append(stamps)
            names.add(name)
            if len(names) > 1:
                some = " and ".join(map(repr, sorted(names)))
                raise InputError(f"the file has several streams, such as {some}; choose one with --stream")
    return Stamps.concatenate(parts), printable(summary.totals())


def with_work_for(queue: Given, reading: Given) -> Given:
    """The options for reading, with the column `work` if the service time is measured and none is named."""
    from streamfit.formats.options import WORK_COLUMN

    return {"work_column": WORK_COLUMN} | reading if queue.get("service_time") == "measured" else reading


def with_measured_service(queue: Given, events: "Events") -> Given:
    """The question with a measured service time as the mean of the record's work, with its SCV."""
    import numpy as np

    if queue.get("service_time") != "measured":
        return queue
    if events.work is None or not np.nansum(events.work):
        raise InputError("--service-time measured needs work above zero; name its column with --work-column")
    known = ~np.isnan(events.work)
    is_single = events.marks is None or bool(events.labels)
    requests = None if is_single or events.marks is None else events.marks[known]
    mean = float(np.average(events.work[known], weights=requests))
    scv = {"service_scv": float(events.work[known].var() / mean**2)} if is_single else {}
    found = scv | queue | {"service_time": mean}
    spread = f" and an SCV of {found['service_scv']:.3g}" if scv and "service_scv" not in queue else ""
    show_notes([f"the work of {known.sum():,} events has a mean of {format_duration(mean)}{spread}"])
    return found


def calendar_of(reading: Given) -> Given:
    """The zone of a file's times is also the one whose days and weeks its traffic follows."""
    return {"timezone": reading["timezone"]} if "timezone" in reading else {}


def check_page_path(out: Path, inputs: Iterable[str]) -> None:
    """Before a long file is read, make sure that its page can be drawn and would overwrite no input."""
    if find_spec("matplotlib") is None:
        raise InputError('a report needs matplotlib; in the checkout, run: pip install ".[plot]"')
    if out.is_dir() or not out.parent.is_dir():
        raise InputError(f"--out must name a file in a folder that exists, not {out}")
    if out.exists() and any(Path(name).exists() and out.samefile(name) for name in inputs):
        raise InputError(f"--out would overwrite the input {out}")


def read_candidate(
    model: str, files: list[str], clock: Given, concentration: str | None, on_dead_time: str = ""
) -> tuple["Model", "Mechanism | None"]:
    """The model to hold against a file, and the scheme that it is of.

    `on_dead_time` is what to tell the user if the model was fitted with one and none is given.
    """
    from streamfit.formats.models import read_model_file

    if model == "-" and "-" in files:
        raise InputError("the model and the events cannot both come from standard input")
    found = read_model_file(model)
    candidate, dead_time = found.model_at(concentration), found.dead_time
    show_notes(found.notes_at(concentration))
    if dead_time and "dead_time" not in clock:
        advice = on_dead_time or f"for the same likelihood give --dead-time {dead_time:g}"
        show_notes([f"the model was fitted with a dead time; {advice}"])
    return candidate, found.mechanism
