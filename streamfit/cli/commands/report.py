"""`streamfit report`: data against model, as one HTML file."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from streamfit.analysis.question import Question, whole_question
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
    PoolFlags,
    Utilisation,
)
from streamfit.cli.reading import (
    calendar_of,
    check_page_path,
    read_candidate,
    read_record,
    read_timed_record,
    with_measured_service,
    with_work_for,
)
from streamfit.cli.terminal import print_table, progress_bar, show_json, show_notes
from streamfit.support.concentrations import parse_concentration
from streamfit.support.errors import InputError
from streamfit.support.text import printable

if TYPE_CHECKING:
    from streamfit.events.record import Events
    from streamfit.events.stamps import Stamps

# A daily cycle takes two days to show, and a track record as long again.
_DAYS_TO_FORECAST = 4


def report(
    file: EventFiles,
    model: Annotated[str, Option("--model", metavar="MODEL", help="A model, fit or update as JSON.")],
    out: Annotated[Path, Option("--out", metavar="FILE", help="The HTML file to write.")],
    clock: ClockFlags,
    ordering: OrderingFlags,
    reading: FileFlags,
    queue: PoolFlags,
    utilisation: Utilisation = None,
    stream: OnlyStream = None,
    concentration: Concentration = None,
    json: Json = False,
) -> None:
    """Draw a file against a model, in one HTML page."""
    check_page_path(out, [*file, model])
    from streamfit import TrackerSettings
    from streamfit.batch.forecasting import DAY, forecast_record
    from streamfit.batch.scaling import DEFAULT_UTILISATION, backtest_scaling, check_backtest
    from streamfit.formats.models import read_model_file
    from streamfit.reporting.experiment_page import dose_response_sections, report_experiment
    from streamfit.reporting.findings import examine
    from streamfit.reporting.forecast_sections import forecast_sections
    from streamfit.reporting.forecast_text import peak_text
    from streamfit.reporting.page import render_page
    from streamfit.reporting.scaling import text as scaling_text
    from streamfit.reporting.scaling.sections import scaling_sections

    from_file, scaling, zone = ordering | with_work_for(queue, reading), None, reading.get("timezone", "UTC")
    settings = TrackerSettings(**queue, **clock, **calendar_of(reading))
    is_planned = (
        settings.service_time is not None and settings.wait_target is not None and not settings.servers
    )
    if utilisation is not None:
        check_backtest(settings, utilisation)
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
        events, opening = read_record(file, stream, from_file)
        asked = with_measured_service({key: queue[key] for key in Question._fields if key in queue}, events)
        used = [parse_concentration(concentration)] if concentration else []
        with progress_bar("Drawing"):
            findings = examine(candidate, events, whole_question(**asked), **clock)
            response = dose_response_sections(mechanism, clock.get("shut_state", "0"), used)
            is_long = events.observed.any() and events.gaps[events.observed].sum() >= _DAYS_TO_FORECAST * DAY
            is_wanted = not events.labels and (is_long or is_planned)
            stamps, found = _stamps(events, file, stream, from_file) if is_wanted else None, None
            try:
                if stamps is not None and is_planned:
                    scaling = backtest_scaling(stamps, settings, utilisation or DEFAULT_UTILISATION)
            except InputError as error:  # the rest of the report still holds
                show_notes([f"no backtest of the advice: {error}"])
            try:
                if stamps is not None and is_long:
                    found = forecast_record(stamps, TrackerSettings(**clock, timezone=zone), DAY, 3600.0)
            except InputError as error:
                show_notes([str(error)])
            first = [
                *(scaling_sections(scaling) if scaling else ()),
                *(forecast_sections(found, zone) if found else ()),
            ]
            page = render_page(findings, *names, response, first)
        if scaling:
            show_notes(note for note in scaling.notes if note not in findings.score.notes)
        verdict, figures, backtest = findings.verdict, findings.to_document(), findings.score.backtest
        if found:
            figures["forecast"], peak = found.to_document(), peak_text(found, zone)
        if scaling:
            figures["scaling"] = scaling.to_document()
    out.write_text(page, encoding="utf-8")
    show_notes(figures["notes"])
    if json:
        show_json(figures | {"out": str(out)})
    else:
        for line in filter(None, (opening, verdict.headline, *verdict.reasons, peak)):
            print(printable(line))
        show_backtest_figures(backtest)
        if scaling:
            print()
            print_table(scaling_text.HEADINGS, scaling_text.rows(scaling))
            print(*scaling_text.verdict(scaling), sep="\n")
        print(printable(f"Wrote {out}"))


def _stamps(events: "Events", files: list[str], stream: str | None, options: Given) -> "Stamps | None":
    """The record's times. One with breaks is read again, since `events` lacks their lengths."""
    from streamfit.events.operations import stamps_of
    from streamfit.events.record import has_own_clock

    if events.observed.all():
        return stamps_of(events)
    if has_own_clock(events) and all(Path(name).is_file() for name in files):
        return read_timed_record(files, stream, options)[0]
    show_notes(
        ["a record with breaks gets no forecast or advice unless it is a file of times or dated counts"]
    )
    return None
