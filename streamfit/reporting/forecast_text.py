"""A forecast and its track record in words and rows, for the terminal and the page alike."""

from datetime import UTC, datetime

from streamfit.batch.forecasting import DAY, OURS, FileForecast
from streamfit.events.zones import find_zone
from streamfit.support.arrays import Document
from streamfit.support.durations import format_duration

# Earlier times, about three years from zero, count from some start of their own and are not dates.
EARLIEST_DATE = 1e8
RECORD_HEADINGS = ("forecast", "mean error", "of the mean rate", "error of the peak", "of the mean peak")
_NAMES = {
    OURS: "streamfit",
    "last_step": "the last step",
    "yesterday": "the same time yesterday",
    "last_week": "the same time last week",
}
# A forecast whose highest step is within this share of its lowest has no peak to speak of.
_FLAT = 0.05


def moment(time: float, step: float, timezone: str) -> str:
    """As exactly as steps of this length need."""
    clock = "%H:%M" if step >= 60 else "%H:%M:%S" if step >= 1 else "%H:%M:%S.%f"
    if time >= EARLIEST_DATE:
        return datetime.fromtimestamp(time, find_zone(timezone)).strftime(f"%a %Y-%m-%d {clock} %Z")
    return datetime.fromtimestamp(time % DAY, UTC).strftime(f"day {time // DAY + 1:.0f} {clock}")


def rate_text(rate: float) -> str:
    return f"{rate:,.0f}" if rate >= 100 else f"{rate:#.3g}" if rate >= 1e-6 else "0"


def peak_text(found: FileForecast, timezone: str) -> str:
    forecast, peak = found.forecast, found.peak
    step, rate, quantiles = format_duration(forecast.step), peak["rate"], peak["quantiles"]
    seconds = forecast.step * len(forecast.times)
    ahead = "24 h" if seconds == DAY else format_duration(seconds)
    size = f"{rate_text(rate)} events a second ({rate_text(rate * forecast.step)} in {step})"
    band = f"likely {rate_text(quantiles['0.1'])} to {rate_text(quantiles['0.9'])}"
    if forecast.rate.min() >= (1 - _FLAT) * rate:
        return f"No peak stands out in the next {ahead}. Expect {size}, {band}."
    start = moment(peak["time"], forecast.step, timezone)
    return f"The peak of the next {ahead} is expected from {start}: {size}, {band}."


def margin_text(found: FileForecast) -> str:
    """A step's own band says too little of the highest of many steps."""
    if not (found.track_record and (high := found.peak["high"])):
        return "Each band is for one step, and the busiest of many steps often passes its own."
    return (
        f"Allow for {rate_text(high)} a second: after 9 in 10 earlier forecasts, "
        f"the real peak was under {found.track_record['peak_factor']:.2f} times the expected one."
    )


def record_title(record: Document) -> str:
    return f"Track record on this file, from {record['origins']} earlier forecasts"


def record_rows(record: Document) -> list[tuple[str, ...]]:
    return [
        (
            _NAMES[name],
            *_error_cells(error, record["mean_rate"]),
            *_error_cells(record["peak_error"][name], record["mean_peak"]),
        )
        for name, error in record["error"].items()
    ]


def record_text(record: Document) -> list[str]:
    exceeded, best = record["exceeded"], min(record["error"], key=record["error"].get)
    lines = [
        f"Traffic passed the 90% figure in {exceeded['0.9']:.0%} of the steps (aim 10%), "
        f"and the 99% figure in {exceeded['0.99']:.1%} (aim 1%).",
    ]
    return lines if best == OURS else [*lines, f"On this file, repeating {_NAMES[best]} erred less."]


def _error_cells(error: float, mean: float) -> tuple[str, str]:
    return rate_text(error), f"{error / mean:.0%}" if mean else ""
