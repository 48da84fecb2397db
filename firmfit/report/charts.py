"""The report's figures, as an image for the page and as PDF."""

import base64
import io
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure as Canvas

from firmfit.charts import WIDTH, Chart, drawn, style, wrapped
from firmfit.estimation.workers import Runner, run_each
from firmfit.pipeline.estimate_file import Estimate
from firmfit.studies.labels import Labels, plain
from firmfit.tables import Figure


@dataclass(frozen=True)
class Rendered:
    image: str
    pdf: bytes
    lacks_glyphs: bool


def render(chart: Chart, label: str) -> Rendered:
    with style(), warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph")
        canvas, pdf, svg = drawn(chart, label), io.BytesIO(), io.BytesIO()
        canvas.savefig(pdf, format="pdf", metadata={"Title": chart.title, "CreationDate": None})
        lacking = any("Glyph" in str(warning.message) for warning in caught)
        # Outlines look the same everywhere. Where a glyph is missing, the browser may have it.
        mpl.rcParams["svg.fonttype"] = "none" if lacking else "path"
        canvas.savefig(svg, format="svg", metadata={"Date": None})
    image = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    return Rendered(image, pdf.getvalue(), lacking)


def render_all(charts: Sequence[Chart], label: str, runner: Runner) -> list[Rendered]:
    """On the `runner`'s workers, if it has any."""
    return run_each(runner, lambda chart: render(chart, label), charts)


def load_fonts() -> None:
    """Import what `render` needs, and list the fonts, which takes seconds on a first run."""
    render(Chart("", "", lambda canvas: canvas.text(0, 0, "0")), "")


def labelled(figure: Figure, labels: Labels) -> Figure:
    """With labels for the names on its panels."""

    def shown(text: str) -> str:
        is_name = text in labels.descriptions or text in labels.symbols
        return plain(labels.short(text) if is_name else labels.sentence(text))

    plots = []
    for plot in figure.plots:
        legend = [plain(labels.sentence(name)) for name in plot.curves]
        curves = dict(zip(legend, plot.curves.values(), strict=True))
        plots.append(
            replace(
                plot,
                title=shown(plot.title),
                x_label=shown(plot.x_label),
                y_label=shown(plot.y_label),
                curves=curves if len(curves) == len(legend) else plot.curves,
            )
        )
    return replace(figure, plots=plots)


def sensitivity(estimate: Estimate, labels: Labels) -> Chart | None:
    """A heat map of the sensitivity matrix, or None if no parameter is identified."""
    if not estimate.has_errors:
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

    parameters, moments = labels.relabelled(matrix), labels.relabelled(estimate.moments)

    def draw(canvas: Canvas) -> None:
        canvas.set_size_inches(min(WIDTH, 2.8 + 0.8 * len(matrix)), 0.8 + 0.33 * len(values))
        axes = canvas.add_subplot()
        axes.pcolormesh(values, cmap="RdBu", vmin=-1.6 * limit, vmax=1.6 * limit)
        for (row, column), value in np.ndenumerate(values):
            number = f"{value:z,.{2 if abs(value) < 100 else 0}f}".replace("-", "−")
            text = "–" if np.isnan(value) else number
            colour = "white" if abs(value) > 0.9 * limit else "black"
            axes.text(column + 0.5, row + 0.5, text, ha="center", va="center", color=colour)
        axes.set_xticks(np.arange(len(matrix)) + 0.5, [wrapped(name, 10) for name in parameters])
        axes.set_yticks(np.arange(len(values)) + 0.5, [wrapped(name, 36) for name in moments])
        axes.invert_yaxis()
        axes.tick_params(length=0, labeltop=True, labelbottom=False)
        axes.spines[:].set_visible(False)

    note += " (Andrews, Gentzkow and Shapiro 2017). Blue is up and red is down."
    if np.isnan(values).any():
        note += " A dash marks a parameter that is not identified."
    return Chart("Sensitivity of the estimates to the moments", note, draw)
