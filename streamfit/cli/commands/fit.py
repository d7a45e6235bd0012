"""`streamfit fit`: the maximum-likelihood model of a file."""

import os
from typing import Annotated

from typer import Option

from streamfit.cli.descriptions import show_backtest
from streamfit.cli.experiments import fit_within_limits, is_experiment, run_experiment
from streamfit.cli.options import (
    ClockFlags,
    EventFiles,
    FileFlags,
    Json,
    ModelFlags,
    OnlyStream,
    OrderingFlags,
    QueueFlags,
)
from streamfit.cli.reading import read_record, with_measured_service, with_work_for
from streamfit.cli.terminal import progress_bar, show, show_json, show_notes


def fit(
    file: EventFiles,
    model: ModelFlags,
    clock: ClockFlags,
    ordering: OrderingFlags,
    reading: FileFlags,
    queue: QueueFlags,
    stream: OnlyStream = None,
    method: Annotated[
        str, Option(metavar="NAME", help="em, simple, mixture, or multiscale for queues.")
    ] = "em",
    min_gain: Annotated[
        float | None, Option(metavar="G", help="With auto: stop when a phase gains less than this an event.")
    ] = None,
    json: Json = False,
) -> None:
    """Fit a model to a whole file."""
    from concurrent.futures import ThreadPoolExecutor

    import streamfit
    from streamfit.cli.rendering import render_result
    from streamfit.formats.models import with_starting_model
    from streamfit.service.pool.compiler import compiling_ahead

    own = {"min_gain": min_gain, "method": None if method == "em" else method}
    if is_experiment(file):
        run_experiment(
            file[0], None, model | clock | ordering | reading | queue | own | {"stream": stream}, json
        )
        return
    if "init" in model and model["init"].has_limits:
        events = read_record(file, stream, ordering | reading)[0]
        fit_within_limits(events, ", ".join(file), model | clock | queue | own, json)
        return
    model = with_starting_model(model)
    with compiling_ahead(model.get("phases"), is_live=False):
        events, opening = read_record(file, stream, ordering | with_work_for(queue, reading))
        queue = with_measured_service(queue, events)
        executor = ThreadPoolExecutor(os.cpu_count())
        try:
            with progress_bar("Fitting") as advance:
                result = streamfit.fit(
                    events,
                    executor=executor,
                    progress=advance,
                    method=method,
                    min_gain=min_gain,
                    **model,
                    **clock,
                    **queue,
                )
        finally:
            # After Ctrl-C, the starts that are still queued must not run.
            executor.shutdown(wait=False, cancel_futures=True)
    show_notes(result.notes)
    if json:
        show_json(result.to_document())
    else:
        print(opening)
        show(render_result(result.to_document()))
        show_backtest(result.backtest)
