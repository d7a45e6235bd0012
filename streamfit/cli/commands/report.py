"""`streamfit report`: data against model, as one HTML file."""

from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from streamfit.analysis.question import whole_question
from streamfit.cli.descriptions import show_backtest_figures
from streamfit.cli.experiments import experiment_in, is_experiment
from streamfit.cli.flags import Given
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
from streamfit.cli.reading import calendar_of, read_candidate, read_record, read_timed_record
from streamfit.cli.terminal import progress_bar, show_json, show_notes
from streamfit.support.concentrations import parse_concentration
from streamfit.support.errors import InputError
from streamfit.support.text import printable

if TYPE_CHECKING:
    from streamfit.batch.forecasting import FileForecast
    from streamfit.events.record import Events

# A daily cycle takes two days to show, and a track record as long again.
_DAYS_TO_FORECAST = 4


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
    from streamfit.reporting.forecast_sections import forecast_sections
    from streamfit.reporting.forecast_text import peak_text
    from streamfit.reporting.page import render_page

    if out.is_dir() or not out.parent.is_dir():
        raise InputError(f"--out must name a file in a folder that exists, not {out}")
    if out.exists() and any(Path(name).exists() and out.samefile(name) for name in (*file, model)):
        raise InputError(f"--out would overwrite the input {out}")
    names = ", ".join(Path(name).name for name in file), Path(model).name
    opening = backtest = peak = None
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
            found, zone = (
                _forecast(events, file, stream, ordering | reading, clock),
                reading.get("timezone", "UTC"),
            )
            page = render_page(findings, *names, response, forecast_sections(found, zone) if found else ())
        verdict, figures, backtest = findings.verdict, findings.to_document(), findings.score.backtest
        if found:
            figures["forecast"], peak = found.to_document(), peak_text(found, zone)
    out.write_text(page, encoding="utf-8")
    show_notes(figures["notes"])
    if json:
        show_json(figures | {"out": str(out)})
    else:
        for line in filter(None, (opening, verdict.headline, *verdict.reasons, peak)):
            print(printable(line))
        show_backtest_figures(backtest)
        print(printable(f"Wrote {out}"))


def _forecast(
    events: "Events", files: list[str], stream: str | None, options: Given, clock: Given
) -> "FileForecast | None":
    """The next day by the hour, if the record is of arrivals and long enough."""
    import numpy as np

    from streamfit import TrackerSettings
    from streamfit.batch.forecasting import DAY, forecast_record
    from streamfit.events.operations import stamps_of
    from streamfit.events.record import has_own_clock

    if events.labels or np.nansum(events.gaps) < _DAYS_TO_FORECAST * DAY:
        return None
    if events.observed.all():
        stamps = stamps_of(events)
    elif has_own_clock(events) and all(Path(name).is_file() for name in files):
        # The record does not say how long its breaks were, on which the time of day depends.
        stamps = read_timed_record(files, stream, options)[0]
    else:
        show_notes(
            ["no forecast is drawn for a record with breaks unless it is a file of times or dated counts"]
        )
        return None
    try:
        return forecast_record(stamps, TrackerSettings(**clock, **calendar_of(options)), DAY, 3600.0)
    except InputError as error:  # the rest of the report still holds
        show_notes([str(error)])
        return None
