"""The paper's figures of its data: Figures 1, 2 and A1 to A4."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from firmfit.estimation.inference import Z_95
from firmfit.etl.variables.panel import trimmed
from firmfit.tables import Figure, Plot

QUINTILE_LABEL = "Size quintile (1 is smallest)"
_BINS = 50
_ASSETS = {"investment_k": "Other capital (k)", "investment_h": "Real estate (h)"}
_REVENUE_PARAMETERS = {"rho_z": "Persistence ρ", "alpha": "Curvature α", "a": "Share of k, a"}
_BALANCES = {"cash": "Cash", "long_debt": "Long-term debt", "short_debt": "Short-term debt"}
_BAND = "Shading is the 95% interval, clustered by firm."


def composition(frame: pl.DataFrame, trim: float, by_quintile: Sequence[float]) -> Figure:
    """by_quintile: the moments mean_h_k_q1 to mean_h_k_q5."""
    h_k = frame.select(x=trimmed("h_k", trim)).drop_nulls()["x"]
    plots = [
        _histogram("Distribution", "h/k", h_k),
        Plot("By size", QUINTILE_LABEL, "Mean h/k", [1, 2, 3, 4, 5], {"Data": by_quintile}),
    ]
    note = (
        f"h is real estate and k is all other capital. {_trimming(trim)} Size is k + h. The means "
        "and the quintiles are net of year effects."
    )
    return Figure("Real estate over other capital (Figure 1)", plots, note)


def revenue_function(fits: Sequence[Mapping[str, Any]]) -> Figure:
    """fits: a RevenueEstimate for each σ, as dictionaries."""
    label, sigmas = "Elasticity of substitution σ", [fit["sigma"] for fit in fits]
    steps = {"First step's objective": "first_objective", "Second step's objective, J": "objective"}
    plots = [
        Plot(title, label, "", sigmas, {"Objective": [fit[key] for fit in fits]})
        for title, key in steps.items()
    ]
    for name, title in _REVENUE_PARAMETERS.items():
        values = [fit[name] for fit in fits]
        # An estimate on a bound has no valid standard error.
        errors = [
            fit["se"][name] if fit["converged"] and not fit["on_bound"] else None for fit in fits
        ]
        plots.append(Plot(title, label, "", sigmas, {"GMM": values}, band=_band(values, errors)))
    note = (
        f"Two-step GMM at each σ. The first step weights the instruments equally. {_BAND} It is "
        "left out where the search ended on a bound or did not converge."
    )
    return Figure("The revenue function at each σ (Figure 2)", plots, note)


def investment_rates(frame: pl.DataFrame, trim: float) -> list[Figure]:
    """Figures A1 and A2."""
    raw, adjusted, by_year = [], [], []
    x = pl.col("x")
    for name, asset in _ASSETS.items():
        rates = frame.select("year", x=trimmed(name, trim)).drop_nulls()
        net = rates.select(x - x.mean().over("year") + x.mean())["x"]
        raw.append(_histogram(asset, "Investment rate", rates["x"]))
        adjusted.append(_histogram(f"{asset}, net of year effects", "Investment rate", net))
        yearly = rates.group_by("year").agg(mean=x.mean(), median=x.median()).sort("year")
        curves = {"Mean": yearly["mean"].to_list(), "Median": yearly["median"].to_list()}
        by_year.append(Plot(asset, "Year", "Investment rate", yearly["year"].to_list(), curves))
    note = f"An investment rate is net purchases over the opening stock. {_trimming(trim)}"
    return [
        Figure("Distribution of investment rates (Figure A1)", [*raw, *adjusted], note),
        Figure("Investment rates by year (Figure A2)", by_year, note),
    ]


def event_study(sign: str, paths: Mapping[str, Mapping[str, Any]], spike: float) -> Figure:
    """paths: for each balance, the `years` since a spike, and each one's `value` and `se`."""
    plots = [
        Plot(
            _BALANCES[name],
            "Years since the spike",
            "Change in its log",
            path["years"],
            {"Estimate": path["value"]},
            target=0.0,
            band=_band(path["value"], path["se"]),
        )
        for name, path in paths.items()
    ]
    number, rule = ("A3", f"above {spike:g}") if sign == "positive" else ("A4", f"below {-spike:g}")
    note = (
        f"A {sign} spike is an investment rate {rule}, in both assets together. Each regression "
        f"has firm and year effects and log assets. {_BAND}"
    )
    return Figure(f"Cash and debt around {sign} spikes (Figure {number})", plots, note)


def _histogram(title: str, x_label: str, values: pl.Series) -> Plot:
    """Zero is the middle of a bin, so that inaction looks like neither buying nor selling."""
    numbers = values.to_numpy()
    width = np.ptp(numbers) / _BINS or 1.0
    bins = np.rint(numbers / width).astype(int)
    counts = np.bincount(bins - bins.min(), minlength=2)
    middles = width * (bins.min() + np.arange(len(counts)))
    curve = {"Data": (counts / counts.sum()).tolist()}
    return Plot(title, x_label, "Share of firm-years", middles.tolist(), curve, bars=True)


def _band(values: Sequence[float], errors: Sequence[float | None]) -> list[list[float | None]]:
    pairs = list(zip(values, errors, strict=True))
    return [[None if se is None else x + z * se for x, se in pairs] for z in (-Z_95, Z_95)]


def _trimming(trim: float) -> str:
    return f"Each tail is trimmed by {100 * trim:g}%." if trim else "Nothing is trimmed."
