"""The report's charts, as SVG. They hold no text of the user's: that goes in the page around them."""

import io

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, NullFormatter, StrMethodFormatter

from streamfit.reporting.comparisons import Curve, Histogram, Timeline

_DATA, _BARS, _MODEL = "#0b63a5", "#9cc3e4", "#d1490b"
# Okabe and Ito's palette, which colour-blind readers can tell apart.
_STATES = ("#0072b2", "#e69f00", "#56b4e9", "#d55e00", "#009e73", "#f0e442", "#cc79a7", "#555555")


def histogram_chart(histogram: Histogram) -> bytes:
    axes, edges = (
        _axes("gap" if histogram.label is None else "dwell", "number in bin (root scale)"),
        histogram.edges,
    )
    axes.stairs(histogram.data, edges, fill=True, color=_BARS, label="data")
    axes.plot(np.sqrt(edges[1:] * edges[:-1]), histogram.model, color=_MODEL, label="model")
    # On these axes each exponential is a peak at its time constant (Sigworth and Sine, 1987).
    axes.set_xscale("log")
    axes.set_yscale("function", functions=(lambda count: np.sqrt(np.maximum(count, 0)), np.square))
    top = 1.2 * max(histogram.data.max(), histogram.model.max())
    axes.set_yticks(sorted({round(float(f"{tick:.1g}")) for tick in top * np.linspace(0, 0.9, 6) ** 2}))
    axes.set_ylim(0, top)
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    _in_seconds(axes.xaxis)
    return _with_legend(axes)


def quantile_chart(curve: Curve) -> bytes:
    return _with_legend(_compared(curve, "expected residual", "observed residual"))


def autocorrelation_chart(curve: Curve) -> bytes:
    axes = _compared(curve, "lag", "autocorrelation")
    axes.axhline(0, color="#888", linewidth=0.6)
    if curve.at[-1] > 20:
        axes.set_xscale("log")
        _plainly(axes.xaxis)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _with_legend(axes)


def dispersion_chart(curve: Curve) -> bytes:
    axes = _compared(curve, "window", "variance / mean of the count")
    axes.set_xscale("log")
    _in_seconds(axes.xaxis)
    if max(curve.data.max(), curve.model.max()) > 30:
        axes.set_yscale("log")
        _plainly(axes.yaxis)
    else:
        axes.set_ylim(0, 1.15 * max(curve.data.max(), curve.model.max()))
    return _with_legend(axes)


def timeline_chart(timeline: Timeline) -> bytes:
    figure = Figure(figsize=(10.4, 4), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    above.stairs(timeline.rate, timeline.edges, baseline=None, color=_DATA)
    above.set(ylabel="events a second", ylim=(0, None))
    chances = np.nan_to_num(timeline.chances)
    names = [f"state {state}" for state in range(len(chances))]
    below.set_prop_cycle(color=_STATES)
    below.stackplot(timeline.edges, np.c_[chances, chances[:, -1]], step="post", labels=names, linewidth=0)
    below.set(xlabel="observed time (s)", ylabel="chance", xlim=(0, timeline.edges[-1]), ylim=(0, 1))
    figure.legend(loc="outside lower center", ncols=8, frameon=False)
    return _svg(figure)


def _axes(across: str, up: str) -> Axes:
    axes = Figure(figsize=(5.2, 3.4), layout="constrained").add_subplot(xlabel=across, ylabel=up)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _compared(curve: Curve, across: str, up: str) -> Axes:
    axes = _axes(across, up)
    axes.plot(curve.at, curve.data, "o", color=_DATA, markersize=3.5, label="data")
    axes.plot(curve.at, curve.model, color=_MODEL, label="model")
    return axes


def _in_seconds(axis: Axis) -> None:
    axis.set_major_formatter(EngFormatter("s"))
    low, high = axis.get_view_interval()
    axis.set_minor_formatter(NullFormatter() if high > 10 * low else EngFormatter("s"))


def _plainly(axis: Axis) -> None:
    axis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    axis.set_minor_formatter(NullFormatter())


def _with_legend(axes: Axes) -> bytes:
    axes.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.97))
    assert isinstance(axes.figure, Figure)
    return _svg(axes.figure)


def _svg(figure: Figure) -> bytes:
    output = io.BytesIO()
    with rc_context({"svg.hashsalt": "streamfit"}):  # the same input gives the same file
        figure.savefig(output, format="svg", metadata={"Date": None, "Creator": None})
    return output.getvalue()
