"""Draws results with matplotlib, which is imported only once something is drawn."""

from __future__ import annotations

import io
import logging
import math
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from itertools import cycle, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from firmfit.tables import Figure, Plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure as Canvas

WIDTH = 8.6  # inches
COLUMNS = {1: 1, 2: 2, 3: 3, 4: 2, 5: 3, 6: 3, 7: 3, 9: 3}  # by the number of panels; otherwise 4
# Okabe and Ito's colours, with a marker each, so that curves differ in grey too.
BLUE, RED, GREY = "#0072b2", "#d55e00", "#555555"
_CURVES = ((BLUE, "o"), (RED, "s"), ("#009e73", "^"), ("#cc79a7", "D"), ("#e69f00", "v"))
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
class Point:
    """A value, the ends of its interval if it has one, and another value to show beside it."""

    value: float
    interval: Sequence[float] | None = None
    beside: float | None = None


@contextmanager
def style() -> Iterator[None]:
    """Inside the block, the user's own matplotlib settings do not apply."""
    import matplotlib as mpl

    with mpl.rc_context():
        mpl.rcdefaults()
        mpl.rcParams.update(_STYLE | {"font.family": _fonts()})
        yield


def drawn(chart: Chart, label: str = "") -> Canvas:
    """`label` is a warning for the top corner."""
    from matplotlib.figure import Figure as Canvas
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    with style():
        canvas, layout = Canvas(), ConstrainedLayoutEngine(h_pad=0.08, w_pad=0.06)
        canvas.set_layout_engine(layout)
        chart.draw(canvas)
        if label:
            canvas.suptitle(label, x=0.995, ha="right", size=7, color=RED)
        layout.execute(canvas)
        for axes in canvas.axes:
            _thin_ticks(axes)
        canvas.set_layout_engine(None)  # or each format would lay it out again

    def png() -> bytes:
        image = io.BytesIO()
        canvas.savefig(image, format="png", dpi=110)
        return image.getvalue()

    vars(canvas)["_repr_png_"] = png  # a notebook then shows it, even without pyplot
    return canvas


def _thin_ticks(axes: Axes) -> None:
    """Long numbers on a narrow panel would run together. Ticks that name columns all stay."""
    from matplotlib import ticker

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
    from matplotlib import font_manager

    logging.getLogger("fontTools").setLevel(logging.ERROR)
    installed = set(font_manager.get_font_names())
    return ["DejaVu Sans", *(name for name in _CJK_FONTS if name in installed)]


def wrapped(text: str, width: int) -> str:
    """Long names break after an underscore."""
    lines = textwrap.wrap(
        text.replace("_", "_\t"), width, expand_tabs=False, replace_whitespace=False
    )
    return "\n".join(line.replace("\t", "") for line in lines)


def panels(figure: Figure) -> Chart:
    count = len(figure.plots)
    columns = COLUMNS.get(count, 4)
    rows = math.ceil(count / columns)

    def draw(canvas: Canvas) -> None:
        canvas.set_size_inches(WIDTH if count > 1 else 5.5, rows * (2.7 if rows == 1 else 2.05))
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
    from matplotlib import ticker

    x = np.array(plot.x, dtype=float)
    if plot.log_x:
        axes.set_xscale("log")
        wide = x.max() > 300 * x.min()
        locator = ticker.LogLocator(subs=(1,) if wide else (1, 3), numticks=6)
        axes.xaxis.set_major_locator(locator if x.max() > 10 * x.min() else ticker.MaxNLocator(4))
        axes.xaxis.set_major_formatter(lambda value, _: f"{value:,g}")
        axes.xaxis.set_minor_locator(ticker.NullLocator())
    elif len(x) <= 6 and all(isinstance(value, int) for value in plot.x):  # as of quintiles
        axes.set_xticks(x)
    else:
        axes.locator_params(axis="x", nbins=4)
    for curve, (colour, marker) in zip(plot.curves.values(), cycle(_CURVES), strict=False):
        y = np.array(curve, dtype=float)
        if plot.bars:
            axes.stairs(y, _edges(x, plot.log_x), fill=True, color=colour, alpha=0.8)
        else:
            axes.plot(x, y, color=colour, marker=marker, markersize=2.6, linewidth=1.1)
    if plot.band:
        axes.fill_between(x, *np.array(plot.band, dtype=float), color=BLUE, alpha=0.15, linewidth=0)
    if plot.x_interval:
        ends = np.clip(plot.x_interval, *axes.get_xlim())
        axes.set_xlim(axes.get_xlim())  # a wide interval must not squeeze the curves
        axes.axvspan(*ends, color=GREY, alpha=0.15, linewidth=0)
    if plot.at is not None and np.isfinite(plot.at):
        axes.axvline(plot.at, color=GREY, linestyle=":", linewidth=1)
    if plot.target is not None:
        axes.axhline(plot.target, color=RED, linestyle="--", linewidth=1)
    if all(value is None for curve in plot.curves.values() for value in curve):
        axes.text(0.5, 0.6, "not defined here", ha="center", transform=axes.transAxes)
    # Rounding error must not fill the panel as if it were a curve.
    low, high = axes.get_ylim()
    if high - low < (least := max(1e-4 * abs(high), 1e-9)):
        axes.set_ylim(low - 100 * least, high + 100 * least)
    axes.locator_params(axis="y", nbins=5)
    axes.set_title(wrapped(plot.title, width))
    axes.set_xlabel(wrapped(plot.x_label, width))
    axes.set_ylabel(wrapped(plot.y_label, 26))


def _edges(middles: np.ndarray, in_logs: bool) -> np.ndarray:
    even = np.log(middles) if in_logs else middles
    edges = np.append(even, 2 * even[-1] - even[-2]) - (even[1] - even[0]) / 2
    return np.exp(edges) if in_logs else edges


def intervals(title: str, points: Mapping[str, Point], legend: tuple[str, str]) -> Chart:
    """A panel for each point. `legend` describes the points, and the values beside them."""
    columns = min(3, len(points))
    rows = math.ceil(len(points) / columns)

    def draw(canvas: Canvas) -> None:
        canvas.set_size_inches(WIDTH, 0.55 + 1.05 * rows)
        marks: dict[str, Any] = {}
        for number, (name, point) in enumerate(points.items(), start=1):
            axes = canvas.add_subplot(rows, columns, number)
            ends = point.interval and abs(np.array(point.interval)[:, None] - point.value)
            marks[legend[0]] = axes.errorbar(
                point.value, 1, xerr=ends, fmt="o", color=BLUE, capsize=3, ms=4
            )
            if point.beside is not None:
                [marks[legend[1]]] = axes.plot(point.beside, 0, "D", color=RED, ms=4.5)
            axes.set(title=wrapped(name, 104 // columns), ylim=(-0.7, 1.7), yticks=[])
            axes.margins(x=0.12)
            axes.locator_params(axis="x", nbins=4)
            axes.spines.left.set_visible(False)
        canvas.legend(list(marks.values()), list(marks), loc="outside lower center", ncols=2)

    return Chart(title, "Each panel has its own scale.", draw)
