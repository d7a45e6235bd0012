"""`streamfit forecast`: the traffic to expect after a file's end, and how such forecasts did within it."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from streamfit.cli.options import ClockFlags, EventFiles, FileFlags, Json, OnlyStream, OrderingFlags
from streamfit.cli.reading import calendar_of, read_timed_record
from streamfit.cli.terminal import print_table, progress_bar, show_json, show_notes
from streamfit.support.durations import format_duration

if TYPE_CHECKING:
    from streamfit.batch.forecasting import FileForecast

_BAR_WIDTH = 20


def forecast(
    file: EventFiles,
    reading: FileFlags,
    clock: ClockFlags,
    ordering: OrderingFlags,
    ahead: Annotated[str, Option(metavar="DURATION", help="How far to look, up to 7d.")] = "24h",
    step: Annotated[
        str | None,
        Option(metavar="DURATION", help="The length of each step.", show_default="1h; less to look under 2h"),
    ] = None,
    stream: OnlyStream = None,
    json: Json = False,
) -> None:
    """Forecast the traffic after a file's end: how high it will peak, and when."""
    from streamfit import TrackerSettings
    from streamfit.batch.forecasting import forecast_record, span_of

    span, settings = span_of(ahead, step), TrackerSettings(**clock, **ordering, **calendar_of(reading))
    stamps, opening = read_timed_record(file, stream, ordering | reading)
    with progress_bar("Forecasting") as advance:
        found = forecast_record(stamps, settings, *span, advance)
    show_notes(found.forecast.notes)
    if json:
        show_json(found.to_document())
    else:
        print(opening)
        _show(found, settings.timezone)


def _show(found: "FileForecast", timezone: str) -> None:
    from streamfit.reporting import forecast_text as text

    ahead, highest = found.forecast, found.peak["rate"] or 1.0
    rows = [
        (
            text.moment(time, ahead.step, timezone),
            *map(text.rate_text, rates),
            ("#" * round(_BAR_WIDTH * rates[0] / highest)).ljust(_BAR_WIDTH),
        )
        for time, *rates in zip(ahead.times, ahead.rate, *ahead.quantiles.values(), strict=True)
    ]
    print(f"\nEvents a second in each step of {format_duration(ahead.step)}")
    print_table(("from", "expected", *(f"{float(level):.0%}" for level in ahead.quantiles), ""), rows)
    print(f"\n{text.peak_text(found, timezone)}\n{text.margin_text(found)}\n")
    if record := found.track_record:
        print(text.record_title(record))
        print_table(text.RECORD_HEADINGS, text.record_rows(record))
        print(*text.record_text(record), sep="\n")
    else:
        print("No track record: the file must cover more than twice the time ahead. Try a shorter --ahead.")
