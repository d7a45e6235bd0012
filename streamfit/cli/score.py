"""`streamfit score`: how well a model explains a file."""

from streamfit.cli.options import ClockOptions, EventFile, FileOptions, Json, ModelFile, OnlyStream
from streamfit.cli.reading import read_record
from streamfit.cli.terminal import progress_bar, show, show_json, show_notes
from streamfit.errors import InputError


def score(
    model: ModelFile,
    file: EventFile,
    clock: ClockOptions,
    reading: FileOptions,
    stream: OnlyStream = None,
    json: Json = False,
) -> None:
    """Give a model's log-likelihood and goodness of fit on a file."""
    import streamfit
    from streamfit.cli.rendering import render_result
    from streamfit.formats.models import read_model

    if model == file == "-":
        raise InputError("the model and the events cannot both come from standard input")
    candidate = read_model(model)
    events = read_record(file, stream, clock, reading)
    with progress_bar("Scoring"):
        result = streamfit.score(candidate, events, **clock.after_reading())
    show_notes(result.notes)
    if json:
        show_json(result.to_document())
    else:
        show(render_result(result.to_document()))
