"""The backtest's charts and table, as sections of a report or as a page of their own."""

from collections.abc import Iterator

import numpy as np

from streamfit.analysis.queues.resizing import POLL
from streamfit.batch.forecasting import DAY
from streamfit.batch.scaling import ScalingBacktest
from streamfit.events.zones import find_zone
from streamfit.reporting.charts import pools_chart
from streamfit.reporting.forecast_text import EARLIEST_DATE
from streamfit.reporting.markup import chart_section, document, escaped, table, verdict_box
from streamfit.reporting.scaling import text
from streamfit.reporting.verdict import Verdict

_GRADES = {"held": "good", "close": "rough", "failed": "poor", "unknown": "unknown"}


def scaling_page(found: ScalingBacktest, name: str) -> str:
    name = "standard input" if name == "-" else name
    return document(
        name, "a backtest of the advice on servers", _verdict(found), found.notes, _sections(found)
    )


def scaling_sections(found: ScalingBacktest) -> Iterator[str]:
    yield f'<section class="wide">{verdict_box(_verdict(found))}</section>'
    yield from _sections(found)


def _verdict(found: ScalingBacktest) -> Verdict:
    headline, *reasons = text.verdict(found)
    return Verdict(_GRADES[found.outcome], headline, tuple(reasons))


def _sections(found: ScalingBacktest) -> Iterator[str]:
    figures = table(text.HEADINGS, text.rows(found))
    below = escaped(f"{text.title(found)} {text.scored_text(found)}")
    yield f'<section class="wide"><h2>Three ways to size the pool</h2>{figures}<p>{below}</p></section>'
    zone = find_zone(found.settings.timezone) if found.start >= EARLIEST_DATE else None
    names, first, day, polls = text.pool_names(found), found.first_scored, round(DAY / POLL), len(found.load)
    caption = (
        "The load is the servers that the requests would keep busy. Each curve is averaged over short slices "
        "of time. Below, late requests are added up, so a jump shows when a pool fell behind."
    )
    yield chart_section("Servers over time", caption, pools_chart(found, names, first, polls, zone), "wide")
    if polls - first > 3 * day:
        totals = found.requests[first:].cumsum()
        first += int(np.argmax(totals[day:] - totals[:-day]))
        chart = pools_chart(found, names, first, first + day, zone)
        yield chart_section("The busiest 24 hours", "The same, in more detail.", chart, "wide")
