"""The report's charts, as SVG. They hold no text of the user's: that goes in the page around them."""

import io
from datetime import tzinfo

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, DateFormatter, DayLocator
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, NullFormatter, StrMethodFormatter

from streamfit.analysis.queues.resizing import POLL
from streamfit.batch.forecasting import DAY, FileForecast
from streamfit.batch.scaling import ScalingBacktest
from streamfit.reporting.comparisons import MAX_LINEAR_LAG, Curve, Histogram, Timeline
from streamfit.support.arrays import Document

_DATA_COLOUR, _BAR_COLOUR, _MODEL_COLOUR = "#0b63a5", "#9cc3e4", "#d1490b"
# Okabe and Ito's palette, which colour-blind readers can tell apart.
STATE_COLOURS: tuple[str, ...] = (
    "#0072b2",
    "#e69f00",
    "#56b4e9",
    "#d55e00",
    "#009e73",
    "#f0e442",
    "#cc79a7",
    "#555555",
)
# Then some of Tol's, for larger schemes.
STATE_COLOURS += ("#332288", "#999933", "#882255", "#bbbbbb", "#117733", "#ffaabb", "#44aa99", "#000000")
# Above this index of dispersion, a linear axis would flatten the values near 1.
_MAX_LINEAR_DISPERSION = 30
# Rarer waits are too few in most records to draw.
_LEAST_SHARE = 1e-4
_POOL_COLOURS = {"advice": _MODEL_COLOUR, "fixed": "#555555", "autoscaler": _DATA_COLOUR}
_MOST_SLICES = 720


def histogram_chart(histogram: Histogram) -> bytes:
    axes, edges = (
        _axes("gap" if histogram.label is None else "dwell", "number in bin (root scale)"),
        histogram.edges,
    )
    axes.stairs(histogram.data, edges, fill=True, color=_BAR_COLOUR, label="data")
    axes.plot(np.sqrt(edges[1:] * edges[:-1]), histogram.model, color=_MODEL_COLOUR, label="model")
    # On these axes each exponential is a peak at its time constant (Sigworth and Sine, 1987).
    axes.set_xscale("log")
    axes.set_yscale("function", functions=(lambda count: np.sqrt(np.maximum(count, 0)), np.square))
    top = 1.2 * max(histogram.data.max(), histogram.model.max())
    axes.set_yticks(sorted({round(float(f"{tick:.1g}")) for tick in top * np.linspace(0, 0.9, 6) ** 2}))
    axes.set_ylim(0, top)
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    _label_in_seconds(axes.xaxis)
    return _svg_with_legend(axes)


def quantile_chart(curve: Curve) -> bytes:
    return _svg_with_legend(_data_and_model(curve, "expected residual", "observed residual"))


def autocorrelation_chart(curve: Curve) -> bytes:
    axes = _data_and_model(curve, "lag", "autocorrelation")
    axes.axhline(0, color="#888", linewidth=0.6)
    if curve.at[-1] > MAX_LINEAR_LAG:
        axes.set_xscale("log")
        _label_with_plain_numbers(axes.xaxis)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _svg_with_legend(axes)


def dispersion_chart(curve: Curve) -> bytes:
    axes = _data_and_model(curve, "window", "variance / mean of the count")
    axes.set_xscale("log")
    _label_in_seconds(axes.xaxis)
    if max(curve.data.max(), curve.model.max()) > _MAX_LINEAR_DISPERSION:
        axes.set_yscale("log")
        _label_with_plain_numbers(axes.yaxis)
    else:
        axes.set_ylim(0, 1.15 * max(curve.data.max(), curve.model.max()))
    return _svg_with_legend(axes)


def waits_chart(curve: list[Document], target: tuple[float, float] | None) -> bytes:
    """`target` is a wait, and the share that may be longer."""
    axes = _axes("wait", "share of longer waits")
    waits, data, model = (np.array([row[key] for row in curve], float) for key in ("wait", "file", "model"))
    axes.plot(waits, np.where(data > 0, data, np.nan), "o", color=_DATA_COLOUR, markersize=3.5, label="data")
    axes.plot(waits, np.maximum(model, _LEAST_SHARE / 1000), color=_MODEL_COLOUR, label="model")
    if target and target[0] > 0:
        axes.plot(*target, "+", color="black", markersize=12, label="target")
    axes.set_ylim(min(_LEAST_SHARE, target[1] / 10 if target else 1), 1.2)
    axes.set(xscale="log", yscale="log")
    _label_in_seconds(axes.xaxis)
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    return _svg_with_legend(axes)


def dose_response_chart(curve: list[Document], used: list[float]) -> bytes:
    axes = _axes("concentration", "open probability")
    molar, response = (np.array([row[key] for row in curve]) for key in ("concentration", "open_probability"))
    axes.plot(molar, response, color=_MODEL_COLOUR, label="model")
    for place, concentration in enumerate(used):
        axes.axvline(concentration, color=_BAR_COLOUR, linewidth=1, label=None if place else "records")
    axes.set(xscale="log", ylim=(0, None))
    axes.xaxis.set_major_formatter(EngFormatter("M"))
    return _svg_with_legend(axes)


def timeline_chart(timeline: Timeline) -> bytes:
    figure = Figure(figsize=(10.4, 4), layout="constrained")
    if timeline.decoded is None:
        above, below = figure.subplots(2, sharex=True)
    else:
        above, band, below = figure.subplots(3, sharex=True, height_ratios=(5, 1, 5))
        colours = [STATE_COLOURS[state % len(STATE_COLOURS)] for state in timeline.decoded.argmax(axis=0)]
        band.bar(
            timeline.edges[:-1], 1, np.diff(timeline.edges), align="edge", color=colours, antialiased=False
        )
        band.set(ylabel="state", ylim=(0, 1), yticks=[])
    above.stairs(timeline.rate, timeline.edges, baseline=None, color=_DATA_COLOUR)
    above.set(ylabel="events a second", ylim=(0, None))
    probabilities = np.nan_to_num(timeline.probabilities)
    below.set_prop_cycle(color=STATE_COLOURS)
    below.stackplot(timeline.edges, np.c_[probabilities, probabilities[:, -1]], step="post", linewidth=0)
    below.set(xlabel="observed time (s)", ylabel="chance", xlim=(0, timeline.edges[-1]), ylim=(0, 1))
    return _svg(figure)


def forecast_chart(found: FileForecast, days: int, zone: tzinfo | None) -> bytes:
    """The last days with earlier forecasts of them, then the forecast. Without a zone, times are no dates."""
    figure, forecast = Figure(figsize=(10.4, 3.4), layout="constrained"), found.forecast
    axes, step, now = figure.add_subplot(ylabel="events a second"), forecast.step, forecast.times[0]
    axes.spines[["top", "right"]].set_visible(False)
    starts = np.arange(now - days * DAY, now, step)
    starts = starts[starts >= found.traffic.times[0]]
    rates = found.traffic.rates(starts, step)
    axes.plot((starts + step / 2) / DAY, rates, color=_DATA_COLOUR, linewidth=1.2, label="data")
    shown, middles = [forecast], (forecast.times + step / 2) / DAY
    for earlier in reversed(found.earlier):
        if starts[0] <= earlier.times[0] and earlier.times[-1] < shown[-1].times[0]:
            shown.append(earlier)
    for place, each in enumerate(shown):
        at, band = (each.times + step / 2) / DAY, (each.quantiles["0.1"], each.quantiles["0.9"])
        labels = (None, None) if place else ("forecast", "10% to 90%")
        axes.plot(at, each.rate, color=_MODEL_COLOUR, linewidth=0.8 if place else 1.8, label=labels[0])
        axes.fill_between(at, *band, color=_MODEL_COLOUR, alpha=0.2, linewidth=0, label=labels[1])
    axes.axvline(now / DAY, color="#888", linewidth=0.8)
    axes.set(xlim=(starts[0] / DAY, middles[-1]), ylim=(0, None))
    if zone:
        axes.xaxis.set_major_locator(DayLocator(tz=zone))  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_formatter(DateFormatter("%a %d %b", zone))  # type: ignore[no-untyped-call]
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.xaxis.set_major_formatter(lambda day, _: f"day {day + 1:.0f}")
    return _svg_with_legend(axes)


def pools_chart(
    found: ScalingBacktest, names: dict[str, str], first: int, last: int, zone: tzinfo | None
) -> bytes:
    """The load and each pool between these polls, and below them the late requests."""
    figure = Figure(figsize=(10.4, 4.4), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=(5, 2))
    edges = np.unique(np.linspace(first, last, _MOST_SLICES + 1).astype(int))
    at = (found.start + edges * POLL) / DAY if zone else edges * POLL

    def totals(values: np.ndarray) -> np.ndarray:
        return np.asarray(np.append(0, values[first:last].cumsum())[edges - first])

    load = np.diff(totals(found.load)) / np.diff(edges)
    above.stairs(load, at, fill=True, color="#d5dbe3", label="load")
    for pool, name in names.items():
        wanted, late = found.pools[pool]
        style = {"color": _POOL_COLOURS[pool], "linewidth": 1.1, "zorder": 2 + (pool == "advice")}
        above.stairs(np.diff(totals(wanted)) / np.diff(edges), at, baseline=None, label=name, **style)
        below.plot(at, totals(late), **style)
    allowed = found.settings.wait_probability * totals(found.requests)
    below.plot(at, allowed, ":", color="black", linewidth=1, label="allowed")
    above.set(ylabel="servers", ylim=(0, None), xlim=(at[0], at[-1]))
    below.set(ylabel="late so far", ylim=(0, None))
    below.yaxis.set_major_formatter(EngFormatter())
    below.legend(frameon=False, loc="upper left")
    if zone:
        locator = AutoDateLocator(tz=zone)  # type: ignore[no-untyped-call]
        below.xaxis.set_major_locator(locator)
        below.xaxis.set_major_formatter(ConciseDateFormatter(locator, zone))  # type: ignore[no-untyped-call]
    else:
        below.set_xlabel("seconds from the start")
        _label_with_plain_numbers(below.xaxis)
    for axes in (above, below):
        axes.spines[["top", "right"]].set_visible(False)
    return _svg_with_legend(above)


def _axes(x_label: str, y_label: str) -> Axes:
    axes = Figure(figsize=(5.2, 3.4), layout="constrained").add_subplot(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _data_and_model(curve: Curve, x_label: str, y_label: str) -> Axes:
    axes = _axes(x_label, y_label)
    axes.plot(curve.at, curve.data, "o", color=_DATA_COLOUR, markersize=3.5, label="data")
    axes.plot(curve.at, curve.model, color=_MODEL_COLOUR, label="model")
    return axes


def _label_in_seconds(axis: Axis) -> None:
    axis.set_major_formatter(EngFormatter("s"))
    low, high = axis.get_view_interval()
    axis.set_minor_formatter(NullFormatter() if high > 10 * low else EngFormatter("s"))


def _label_with_plain_numbers(axis: Axis) -> None:
    axis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    axis.set_minor_formatter(NullFormatter())


def _svg_with_legend(axes: Axes) -> bytes:
    axes.legend(frameon=False, ncols=4, loc="lower right", bbox_to_anchor=(1, 0.97))
    assert isinstance(axes.figure, Figure)
    return _svg(axes.figure)


def _svg(figure: Figure) -> bytes:
    output = io.BytesIO()
    with rc_context({"svg.hashsalt": "streamfit"}):  # the same input gives the same file
        # The layout leaves out some labels, such as a last tick's; a tight box takes in all of them.
        figure.savefig(output, format="svg", bbox_inches="tight", metadata={"Date": None, "Creator": None})
    return output.getvalue()
