"""The picture of a Monte Carlo study."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from firmfit.charts import BLUE, COLUMNS, GREY, RED, WIDTH, Chart, wrapped

if TYPE_CHECKING:
    from matplotlib.figure import Figure as Canvas


def sampling_distributions(parameters: Mapping[str, Any]) -> Chart:
    """Each parameter's estimates, against the distribution that its standard errors claim.

    parameters: the Performance of each.
    """
    columns = COLUMNS.get(len(parameters), 4)
    rows = math.ceil(len(parameters) / columns)

    def draw(canvas: "Canvas") -> None:
        canvas.set_size_inches(WIDTH if columns > 1 else 5.5, 0.4 + 2.05 * rows)
        for number, (name, p) in enumerate(parameters.items(), start=1):
            axes = canvas.add_subplot(rows, columns, number)
            bins = max(5, round(math.sqrt(len(p.estimates))))
            axes.hist(p.estimates, bins, density=True, color=BLUE, alpha=0.6, label="Estimates")
            axes.axvline(p.truth, color=GREY, linestyle=":", linewidth=1, label="Truth")
            if p.mean_se:
                half = min(3 * p.mean_se, 6 * p.sd) or 3 * p.mean_se
                x = p.truth + np.linspace(-half, half, 101)
                density = np.exp(-(((x - p.truth) / p.mean_se) ** 2) / 2) / math.sqrt(2 * math.pi)
                label = "Normal, with the mean standard error"
                axes.plot(x, density / p.mean_se, color=RED, linewidth=1.1, label=label)
            title = wrapped(f"{name}: {p.coverage:.1%} covered", 104 // columns)
            axes.set(title=title, yticks=[])
            axes.locator_params(axis="x", nbins=4)
            axes.spines.left.set_visible(False)
        entries = max((a.get_legend_handles_labels() for a in canvas.axes), key=lambda e: len(e[1]))
        canvas.legend(*entries, loc="outside lower center", ncols=3)

    note = "Where inference is right, the histogram follows the curve."
    return Chart("Sampling distributions of the estimates", note, draw)
