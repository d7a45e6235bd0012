"""`streamfit replay`: the daemon's tracker, run over a file."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Annotated

from typer import Option

from streamfit.cli.descriptions import show_answers
from streamfit.cli.options import (
    EventFiles,
    FileFlags,
    Json,
    ModelFlags,
    OnlyStream,
    PoolFlags,
    TrackingFlags,
)
from streamfit.cli.reading import calendar_of, with_work_for
from streamfit.cli.terminal import progress_bar, show, show_json, show_notes
from streamfit.support.errors import InputError
from streamfit.support.text import printable

if TYPE_CHECKING:
    from streamfit import TrackerSettings, Update
    from streamfit.events.stamps import Stamps
    from streamfit.tracking.core import TrackerCore

# Each stream keeps a window of events, so a column mistaken for stream names must not exhaust memory.
_MAX_STREAMS = 10_000


def replay(
    file: EventFiles,
    model: ModelFlags,
    tracking: TrackingFlags,
    queue: PoolFlags,
    reading: FileFlags,
    stream: OnlyStream = None,
    every: Annotated[
        int, Option(metavar="N", min=1, help="Print the first update after each N events, and the last.")
    ] = 10_000,
    json: Json = False,
) -> None:
    """Run the daemon's tracker over a file and print its updates."""
    from streamfit import TrackerSettings
    from streamfit.cli.rendering import UpdateLines, render_model
    from streamfit.formats.files import read_stamps
    from streamfit.formats.models import with_starting_model
    from streamfit.formats.options import ReadOptions
    from streamfit.formats.summary import Summary
    from streamfit.service.pool.compiler import compiling_ahead

    settings = TrackerSettings(**with_starting_model(model), **tracking, **queue, **calendar_of(reading))
    summary, lines = Summary(), UpdateLines()
    latest: dict[str, Update] = {}
    with progress_bar("Replaying") as advance, compiling_ahead(settings.phases, is_live=True):
        options = ReadOptions(stream=stream, **with_work_for(queue, reading))
        batches = read_stamps(file, options, advance, summary=summary, clock_faults=settings.clock_faults)
        for update in _thinned(_track(batches, settings), every):
            if not latest and not json:
                print(printable(summary.opening()))
            latest[update.stream] = update
            if json:
                show_json(update.to_document())
            else:
                print(lines.text(update.to_document()), flush=True)
    if not latest:
        raise InputError("too few usable events for the tracker's first model; `streamfit fit` needs fewer")
    if not json:
        print(printable(summary.totals()))
    if not json and len(latest) == 1:
        last = latest.popitem()[1].to_document()
        print()
        show(render_model(last["model"], last["standard_errors"]))
        show_answers(last["summary"])


def _track(batches: Iterable[tuple[str, "Stamps"]], settings: "TrackerSettings") -> Iterator["Update"]:
    from streamfit.tracking.core import TrackerCore

    trackers: dict[str, TrackerCore] = {}
    for name, stamps in batches:
        if name not in trackers:
            if len(trackers) == _MAX_STREAMS:
                raise InputError(f"the file names over {_MAX_STREAMS:,} streams; choose one with --stream")
            trackers[name] = TrackerCore(settings, stream=name)
        yield from trackers[name].feed(stamps)
    for tracker in trackers.values():
        yield from tracker.flush()
        show_notes(f"{tracker.stream}: {note}" for note in _closing_notes(tracker))


def _closing_notes(tracker: "TrackerCore") -> list[str]:
    notes = tracker.take_notices()
    if not tracker.events:
        notes.append(f"no model from its {tracker.received:,} events")
    return notes


def _thinned(updates: Iterable["Update"], every: int) -> Iterator["Update"]:
    """Each stream's first update at or after each multiple of `every`, and its last."""
    periods: dict[str, int] = {}
    skipped: dict[str, Update] = {}
    for update in updates:
        if update.events // every > periods.get(update.stream, 0):
            periods[update.stream] = update.events // every
            skipped.pop(update.stream, None)
            yield update
        else:
            skipped[update.stream] = update
    yield from skipped.values()
