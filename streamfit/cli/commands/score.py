"""`streamfit score`: how well a model explains a file."""

from streamfit.cli.descriptions import show_backtest
from streamfit.cli.experiments import is_experiment, run_experiment
from streamfit.cli.options import (
    ClockFlags,
    Concentration,
    EventFiles,
    FileFlags,
    Json,
    ModelFile,
    OnlyStream,
    OrderingFlags,
    QueueFlags,
)
from streamfit.cli.reading import read_candidate, read_record, with_measured_service, with_work_for
from streamfit.cli.terminal import progress_bar, show, show_json, show_notes


def score(
    model: ModelFile,
    file: EventFiles,
    clock: ClockFlags,
    ordering: OrderingFlags,
    reading: FileFlags,
    queue: QueueFlags,
    stream: OnlyStream = None,
    concentration: Concentration = None,
    json: Json = False,
) -> None:
    """Give a model's log-likelihood and goodness of fit on a file."""
    import streamfit
    from streamfit.cli.rendering import render_result

    if is_experiment(file):
        options = clock | ordering | reading | queue | {"stream": stream, "concentration": concentration}
        run_experiment(file[0], model, options, json)
        return
    candidate = read_candidate(model, file, clock, concentration)[0]
    events, opening = read_record(file, stream, ordering | with_work_for(queue, reading))
    queue = with_measured_service(queue, events)
    with progress_bar("Scoring"):
        result = streamfit.score(candidate, events, **clock, **queue)
    show_notes(result.notes)
    if json:
        show_json(result.to_document())
    else:
        print(opening)
        show(render_result(result.to_document()))
        show_backtest(result.backtest)
