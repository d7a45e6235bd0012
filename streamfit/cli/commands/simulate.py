"""`streamfit simulate`: events drawn from a model."""

import sys
from contextlib import nullcontext
from typing import Annotated

from typer import Option

from streamfit.cli.options import Json, ModelFile
from streamfit.cli.terminal import progress_bar


def simulate(
    model: ModelFile,
    events: Annotated[int, Option(metavar="N", help="How many events to write.")],
    seed: Annotated[int, Option(metavar="S", help="The same seed gives the same events.")] = 0,
    stream: Annotated[str, Option(metavar="NAME", help="The stream that the lines name.")] = "default",
    json: Json = False,
) -> None:
    """Write events from a model in the wire format, one a line."""
    from streamfit.analysis.simulation import simulate_stamps
    from streamfit.formats.models import read_model
    from streamfit.formats.wire.writer import encode

    source, written = read_model(model), 0
    # On a terminal the lines are their own progress, and a bar would be drawn across them.
    with nullcontext(None) if sys.stdout.isatty() else progress_bar("Simulating") as advance:
        for stamps in simulate_stamps(source, events, seed):
            sys.stdout.buffer.write(encode(stream, stamps, as_json=json, arrays=False))
            written += len(stamps)
            if advance:
                advance(written / events)
    sys.stdout.buffer.flush()
