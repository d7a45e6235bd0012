"""The report's forecast, with its track record."""

from collections.abc import Iterator

from streamfit.batch.forecasting import FileForecast
from streamfit.events.zones import find_zone
from streamfit.reporting import forecast_text as text
from streamfit.reporting.charts import forecast_chart
from streamfit.reporting.markup import chart_section, escaped, table

_DAYS_DRAWN = 7


def forecast_sections(found: FileForecast, timezone: str) -> Iterator[str]:
    zone = find_zone(timezone) if found.forecast.times[0] >= text.EARLIEST_DATE else None
    caption = [
        text.peak_text(found, timezone),
        text.margin_text(found),
        "Left of the upright line are some earlier forecasts, each made from the data before it.",
        "Forecasts come from the file’s own past, and not from the model.",
        *(f"Note: {note}." for note in found.forecast.notes),
    ]
    yield chart_section("Forecast", " ".join(caption), forecast_chart(found, _DAYS_DRAWN, zone), "wide")
    if record := found.track_record:
        rows = table(text.RECORD_HEADINGS, text.record_rows(record))
        below = escaped(" ".join(["Errors are in events a second.", *text.record_text(record)]))
        yield f'<section class="wide"><h2>{text.record_title(record)}</h2>{rows}<p>{below}</p></section>'
