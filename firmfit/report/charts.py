"""Draws figures, as an image for the page and as PDF."""

import base64
import io
import logging
import math
import textwrap
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import cycle, pairwise
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas
from matplotlib.layout_engine import ConstrainedLayoutEngine

from firmfit.pipeline.estimate_file import Estimate
from firmfit.pipeline.montecarlo_file import MonteCarlo
from firmfit.tables import Figure, Plot

_WIDTH = 8.6  # inches
_COLUMNS = {1: 1, 2: 2, 3: 3, 4: 2, 5: 3, 6: 3, 7: 3, 9: 3}  # by the number of panels; otherwise 4
# Okabe and Ito's colours, with a marker each, so that curves differ in grey too.
_BLUE, _RED, _GREY = "#0072b2", "#d55e00", "#555555"
_CURVES = ((_BLUE, "o"), (_RED, "s"), ("#009e73", "^"), ("#cc79a7", "D"), ("#e69f00", "v"))
_CJK_FONTS = ("Noto Sans CJK SC", "Microsoft YaHei", "PingFang SC", "SimHei", "WenQuanYi Zen Hei")
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a user's dollar signs stay dollar signs
    "font.size": 8.5,
    "axes.titlesize": 8.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "legend.fontsize": 7.5,
    "pdf.fonttype": 42,
    "svg.hashsalt": "firmfit",
}


@dataclass(frozen=True)
class Chart:
    title: str
    note: str
    draw: Callable[[Canvas], object]


@dataclass(frozen=True)
class Rendered:
    image: str
    pdf: bytes
    lacks_glyphs: bool


def render(chart: Chart, label: str) -> Rendered:
    with mpl.rc_context(), warnings.catch_warnings(record=True) as caught:
        mpl.rcdefaults()
        mpl.rcParams.update(_STYLE | {"font.family": _fonts()})
        warnings.filterwarnings("always", "Glyph")
        canvas, pdf, svg = Canvas(), io.BytesIO(), io.BytesIO()
        layout = ConstrainedLayoutEngine(h_pad=0.08, w_pad=0.06)
        canvas.set_layout_engine(layout)
        chart.draw(canvas)
        if label:
            canvas.suptitle(label, x=0.995, ha="right", size=7, color=_RED)
        layout.execute(canvas)
        for axes in canvas.axes:
            _thin_ticks(axes)
        canvas.set_layout_engine(None)  # or each format would lay it out again
        canvas.savefig(pdf, format="pdf", metadata={"Title": chart.title, "CreationDate": None})
        lacking = any("Glyph" in str(warning.message) for warning in caught)
        # Outlines look the same everywhere. Where a glyph is missing, the browser may have it.
        mpl.rcParams["svg.fonttype"] = "none" if lacking else "path"
        canvas.savefig(svg, format="svg", metadata={"Date": None})
    image = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    return Rendered(image, pdf.getvalue(), lacking)


def _thin_ticks(axes: Axes) -> None:
    """Long numbers on a narrow panel would run together. Ticks that name columns all stay."""
    if isinstance(axes.xaxis.get_major_locator(), ticker.FixedLocator):
        return
    low, high = axes.get_xlim()
    while True:
        labels = [x for x in axes.get_xticklabels() if low <= x.get_position()[0] <= high]
        boxes = [label.get_window_extent().padded(2) for label in labels]
        if len(labels) < 3 or not any(left.overlaps(right) for left, right in pairwise(boxes)):
            return
        axes.set_xticks([label.get_position()[0] for label in labels[::2]])


@cache
def _fonts() -> list[str]:
    logging.getLogger("fontTools").setLevel(logging.ERROR)
    installed = set(font_manager.get_font_names())
    return ["DejaVu Sans", *(name for name in _CJK_FONTS if name in installed)]


def _wrapped(text: str, width: int) -> str:
    """Long names break after an underscore."""
    lines = textwrap.wrap(
        text.replace("_", "_\t"), width, expand_tabs=False, replace_whitespace=False
    )
    return "\n".join(line.replace("\t", "") for line in lines)


def panels(figure: Figure) -> Chart:
    count = len(figure.plots)
    columns = _COLUMNS.get(count, 4)
    rows = math.ceil(count / columns)

    def draw(canvas: Canvas) -> None:
        canvas.set_size_inches(_WIDTH if count > 1 else 5.5, rows * (2.7 if rows == 1 else 2.05))
        for number, plot in enumerate(figure.plots, start=1):
            _plot(canvas.add_subplot(rows, columns, number), plot, 104 // columns)
        legends = {tuple(plot.curves) for plot in figure.plots}
        for axes, plot in zip(canvas.axes, figure.plots, strict=True):
            if len(plot.curves) > 1:
                entries = axes.lines[: len(plot.curves)], list(plot.curves)
                if len(legends) == 1:
                    canvas.legend(*entries, loc="outside lower center", ncols=4)
                    break
                axes.legend(*entries)

    return Chart(figure.title, figure.note, draw)


def _plot(axes: Axes, plot: Plot, width: int) -> None:
    x = np.array(plot.x, dtype=float)
    if plot.log_x:
        axes.set_xscale("log")
        wide = x.max() > 300 * x.min()
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1,) if wide else (1, 3), numticks=6))
        axes.xaxis.set_major_formatter(lambda value, _: f"{value:,g}")
        axes.xaxis.set_minor_locator(ticker.NullLocator())
    else:
        axes.locator_params(axis="x", nbins=4)
    for curve, (colour, marker) in zip(plot.curves.values(), cycle(_CURVES), strict=False):
        y = np.array(curve, dtype=float)
        if plot.bars:
            axes.stairs(y, _edges(x, plot.log_x), fill=True, color=colour, alpha=0.8)
        else:
            axes.plot(x, y, color=colour, marker=marker, markersize=2.6, linewidth=1.1)
    if plot.at is not None and np.isfinite(plot.at):
        axes.axvline(plot.at, color=_GREY, linestyle=":", linewidth=1)
    if plot.target is not None:
        axes.axhline(plot.target, color=_RED, linestyle="--", linewidth=1)
    if all(value is None for curve in plot.curves.values() for value in curve):
        axes.text(0.5, 0.6, "not defined here", ha="center", transform=axes.transAxes)
    # Rounding error must not fill the panel as if it were a curve.
    low, high = axes.get_ylim()
    if high - low < (least := max(1e-4 * abs(high), 1e-9)):
        axes.set_ylim(low - 100 * least, high + 100 * least)
    axes.locator_params(axis="y", nbins=5)
    axes.set_title(_wrapped(plot.title, width))
    axes.set_xlabel(_wrapped(plot.x_label, width))
    axes.set_ylabel(_wrapped(plot.y_label, 26))


def _edges(middles: np.ndarray, in_logs: bool) -> np.ndarray:
    even = np.log(middles) if in_logs else middles
    edges = np.append(even, 2 * even[-1] - even[-2]) - (even[1] - even[0]) / 2
    return np.exp(edges) if in_logs else edges


def fit(estimate: Estimate) -> Chart:
    """Each targeted moment in the data and in the model, on a scale of its own."""
    have_errors = estimate.source != "published" or estimate.worst_case
    interval = "Data, with its 95% interval" if have_errors else "Printed data, ± 10%"
    columns = min(3, len(estimate.moments))
    rows = math.ceil(len(estimate.moments) / columns)

    def draw(canvas: Canvas) -> None:
        canvas.set_size_inches(_WIDTH, 0.55 + 1.05 * rows)
        for number, (name, moment) in enumerate(estimate.moments.items(), start=1):
            axes = canvas.add_subplot(rows, columns, number)
            se = moment.se
            half = 0.1 * abs(moment.data) if se is None else estimate.critical_value * se
            data = axes.errorbar(moment.data, 1, xerr=half, fmt="o", color=_BLUE, capsize=3, ms=4)
            [model] = axes.plot(moment.model, 0, "D", color=_RED, ms=4.5)
            axes.set(title=_wrapped(name, 104 // columns), ylim=(-0.7, 1.7), yticks=[])
            axes.margins(x=0.12)
            axes.locator_params(axis="x", nbins=4)
            axes.spines.left.set_visible(False)
        marks: list[Any] = [data, model]
        canvas.legend(marks, [interval, "Model"], loc="outside lower center", ncols=2)

    return Chart("The fit of each targeted moment", "Each moment has its own scale.", draw)


def sensitivity(estimate: Estimate) -> Chart | None:
    """A heat map of the sensitivity matrix, or None if no parameter is identified."""
    if estimate.source == "published" and not estimate.worst_case:
        matrix = estimate.relative_sensitivity()
        note = "The percent by which each estimate moves when a data moment rises by 1%"
    else:
        matrix = estimate.standardised_sensitivity()
        note = (
            "The standard errors by which each estimate moves when a data moment rises by one of "
            "its own"
        )
    values = np.array([list(row.values()) for row in matrix.values()], dtype=float).T
    if np.isnan(values).all():
        return None
    limit = float(np.nanquantile(np.abs(values), 0.95)) or 1.0

    def draw(canvas: Canvas) -> None:
        canvas.set_size_inches(min(_WIDTH, 2.8 + 0.8 * len(matrix)), 0.8 + 0.33 * len(values))
        axes = canvas.add_subplot()
        axes.pcolormesh(values, cmap="RdBu", vmin=-1.6 * limit, vmax=1.6 * limit)
        for (row, column), value in np.ndenumerate(values):
            text = "-" if np.isnan(value) else f"{value:,.{2 if abs(value) < 100 else 0}f}"
            colour = "white" if abs(value) > 0.9 * limit else "black"
            axes.text(column + 0.5, row + 0.5, text, ha="center", va="center", color=colour)
        axes.set_xticks(np.arange(len(matrix)) + 0.5, [_wrapped(name, 10) for name in matrix])
        axes.set_yticks(np.arange(len(values)) + 0.5, [_wrapped(n, 34) for n in estimate.moments])
        axes.invert_yaxis()
        axes.tick_params(length=0, labeltop=True, labelbottom=False)
        axes.spines[:].set_visible(False)

    note += " (Andrews, Gentzkow and Shapiro 2017). Blue is up and red is down."
    if np.isnan(values).any():
        note += " A dash marks a parameter that is not identified."
    return Chart("Sensitivity of the estimates to the moments", note, draw)


def sampling_distributions(result: MonteCarlo) -> Chart:
    """Each parameter's estimates, against the distribution that its standard errors claim."""
    columns = _COLUMNS.get(len(result.parameters), 4)
    rows = math.ceil(len(result.parameters) / columns)

    def draw(canvas: Canvas) -> None:
        canvas.set_size_inches(_WIDTH if columns > 1 else 5.5, 0.4 + 2.05 * rows)
        for number, (name, p) in enumerate(result.parameters.items(), start=1):
            axes = canvas.add_subplot(rows, columns, number)
            bins = max(5, round(math.sqrt(len(p.estimates))))
            axes.hist(p.estimates, bins, density=True, color=_BLUE, alpha=0.6, label="Estimates")
            axes.axvline(p.truth, color=_GREY, linestyle=":", linewidth=1, label="Truth")
            if p.mean_se:
                half = min(3 * p.mean_se, 6 * p.sd) or 3 * p.mean_se
                x = p.truth + np.linspace(-half, half, 101)
                density = np.exp(-(((x - p.truth) / p.mean_se) ** 2) / 2) / math.sqrt(2 * math.pi)
                label = "Normal, with the mean standard error"
                axes.plot(x, density / p.mean_se, color=_RED, linewidth=1.1, label=label)
            title = _wrapped(f"{name}: {p.coverage:.1%} covered", 104 // columns)
            axes.set(title=title, yticks=[])
            axes.locator_params(axis="x", nbins=4)
            axes.spines.left.set_visible(False)
        entries = max((a.get_legend_handles_labels() for a in canvas.axes), key=lambda e: len(e[1]))
        canvas.legend(*entries, loc="outside lower center", ncols=3)

    note = "Where inference is right, the histogram follows the curve."
    return Chart("Sampling distributions of the estimates", note, draw)
