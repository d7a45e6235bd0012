"""`streamfit decode`: which hidden state a file was in, and when."""

import sys
from typing import Annotated

from typer import Option

from streamfit.cli.options import (
    ClockFlags,
    Concentration,
    EventFiles,
    FileFlags,
    Json,
    ModelFile,
    OnlyStream,
    OrderingFlags,
)
from streamfit.cli.reading import read_candidate, read_record
from streamfit.cli.terminal import progress_bar, show_json, show_notes
from streamfit.support.errors import InputError
from streamfit.support.text import printable


def decode(
    model: ModelFile,
    file: EventFiles,
    clock: ClockFlags,
    ordering: OrderingFlags,
    reading: FileFlags,
    stream: OnlyStream = None,
    concentration: Concentration = None,
    method: Annotated[str, Option(metavar="NAME", help="smoothed, filtered or viterbi.")] = "smoothed",
    csv: Annotated[bool, Option("--csv", help="Print only CSV on standard output.")] = False,
    json: Json = False,
) -> None:
    """List the spells that a file spent in each hidden state."""
    import streamfit
    from streamfit.batch.decoding import MISSED_DWELLS

    if csv and json:
        raise InputError("give --csv or --json, not both")
    if clock.keys() - {"resolution", "max_gap", "last_dwell"}:
        raise InputError(f"{MISSED_DWELLS}; its clock options are --resolution, --max-gap and --last-dwell")
    candidate = read_candidate(model, file, clock, concentration, MISSED_DWELLS)[0]
    events, opening = read_record(file, stream, ordering | reading)
    with progress_bar("Decoding"):
        result = streamfit.decode(candidate, events, method, **clock)
    show_notes(result.notes)
    if json:
        show_json(result.to_document())
    elif csv:
        print("start,end,state")
        sys.stdout.writelines(f"{start:.9f},{end:.9f},{state}\n" for start, end, state in result.spells)
    else:
        names = candidate.names or candidate.states
        shown = [f" ({printable(name)})" for name in names] if names else [""] * len(candidate.generator)
        print(opening, f"{'start':>18} {'end':>18}  state", sep="\n")
        sys.stdout.writelines(
            f"{start:18.6f} {end:18.6f}  {state}{shown[state]}\n" for start, end, state in result.spells
        )
