"""`streamfit report`: data against model, as one HTML file."""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

from typer import Option

from streamfit.analysis.question import whole_question
from streamfit.cli.descriptions import show_backtest_figures
from streamfit.cli.experiments import experiment_in, is_experiment
from streamfit.cli.options import (
    ClockFlags,
    Concentration,
    EventFiles,
    FileFlags,
    Json,
    OnlyStream,
    OrderingFlags,
    QueueFlags,
)
from streamfit.cli.reading import read_candidate, read_record
from streamfit.cli.terminal import progress_bar, show_json, show_notes
from streamfit.support.concentrations import parse_concentration
from streamfit.support.errors import InputError
from streamfit.support.text import printable


def report(
    file: EventFiles,
    model: Annotated[str, Option("--model", metavar="MODEL", help="A model, fit or update as JSON.")],
    out: Annotated[Path, Option("--out", metavar="FILE", help="The HTML file to write.")],
    clock: ClockFlags,
    ordering: OrderingFlags,
    reading: FileFlags,
    queue: QueueFlags,
    stream: OnlyStream = None,
    concentration: Concentration = None,
    json: Json = False,
) -> None:
    """Draw a file against a model, in one HTML page."""
    if find_spec("matplotlib") is None:
        raise InputError('report needs matplotlib; in the checkout, run: pip install ".[plot]"')
    from streamfit.formats.models import read_model_file
    from streamfit.reporting.experiment_page import dose_response_sections, report_experiment
    from streamfit.reporting.findings import examine
    from streamfit.reporting.page import render_page

    if out.is_dir() or not out.parent.is_dir():
        raise InputError(f"--out must name a file in a folder that exists, not {out}")
    if out.exists() and any(Path(name).exists() and out.samefile(name) for name in (*file, model)):
        raise InputError(f"--out would overwrite the input {out}")
    names = ", ".join(Path(name).name for name in file), Path(model).name
    opening = backtest = None
    if is_experiment(file):
        options = clock | ordering | reading | queue | {"stream": stream, "concentration": concentration}
        experiment = experiment_in(file[0], model, options)
        with progress_bar("Drawing"):
            page, verdict, figures = report_experiment(
                experiment, read_model_file(model).document or {}, *names
            )
    else:
        candidate, mechanism = read_candidate(model, file, clock, concentration)
        events, opening = read_record(file, stream, ordering | reading)
        used = [parse_concentration(concentration)] if concentration else []
        with progress_bar("Drawing"):
            findings = examine(candidate, events, whole_question(**queue), **clock)
            response = dose_response_sections(mechanism, clock.get("shut_state", "0"), used)
            page = render_page(findings, *names, response)
        verdict, figures, backtest = findings.verdict, findings.to_document(), findings.score.backtest
    out.write_text(page, encoding="utf-8")
    show_notes(figures["notes"])
    if json:
        show_json(figures | {"out": str(out)})
    else:
        for line in filter(None, (opening, verdict.headline, *verdict.reasons)):
            print(printable(line))
        show_backtest_figures(backtest)
        print(printable(f"Wrote {out}"))
