"""Lei's (2023) comparative statics. The paper smooths them by polynomials; these are raw."""

from collections.abc import Mapping, Sequence
from functools import partial
from math import log

import numpy as np

from firmfit.papers.lei2023.printed import FIGURES_2_AND_3
from firmfit.papers.lei2023.study import BASELINE, MODEL_2
from firmfit.pipeline.audit import percent_change
from firmfit.pipeline.exhibits import comparative_statics, curves, vary
from firmfit.pipeline.experiments import ExperimentContext, PrintedAndOurs
from firmfit.pipeline.statics import reaching
from firmfit.tables import Exhibit, Figure, Plot, Values

_RANGES = {
    "rho": (0.75, 0.95),
    "sigma": (0.05, 0.2),
    "psi0": (0.0, 0.1),
    "eta1": (0.0, 0.1),
    "s": (0.0, 1.0),
}
_PLEDGEABLE = np.linspace(0, 1, 9).tolist()
_SHIELDS = (np.arange(7) / 10).tolist()
_LIMITS: Mapping[str, Values] = {"as estimated": {}, "s = 1": {"s": 1.0}}
_ESTIMATES = {"Model 1": BASELINE.parameters, "Model 2": MODEL_2.parameters}


def statics(context: ExperimentContext) -> list[Exhibit]:
    debt = ["investment_debt_slope", "mean_leverage"]
    exhibits: list[Exhibit] = [
        comparative_statics(context, "What identifies s (Figure 1)", "s", _PLEDGEABLE, debt)
    ]
    names = ["mean_investment", "sd_investment", "mean_leverage", "sd_leverage"]
    results = vary(context, "s", _PLEDGEABLE, partial(context.moments, names), _ESTIMATES)
    plots = [Plot(name, "s", "", _PLEDGEABLE, curves(name, results)) for name in names]
    note = "At the paper's two estimates: Model 1 targets the slope, and Model 2 mean leverage."
    exhibits.append(Figure("The borrowing limit and firms (Figure 6)", plots, note))
    for number, (name, (low, high)) in enumerate(_RANGES.items(), start=1):
        title, points = f"Moments against {name} (Figure E.{number})", np.linspace(low, high, 7)
        exhibits.append(
            comparative_statics(context, title, name, points.tolist(), context.study.targets)
        )
    return exhibits


def tax_shield(context: ExperimentContext) -> list[Exhibit]:
    shields = reaching(_SHIELDS, context.values["tau_shield"])
    results = vary(context, "tau_shield", shields, context.aggregates, _LIMITS)
    at, unit = context.values["tau_shield"], "% above tau_shield = 0.1"
    # Without a tax shield, debt depends on how much cash the grid allows, so it is no base.
    debt = {
        label: [100 * (x / curve[1] - 1) if x and curve[1] else None for x in curve[1:]]
        for label, curve in curves("debt", results).items()
    }
    plots = [
        Plot("Net debt", "tau_shield", unit, shields[1:], debt, at),
        Plot("TFP", "tau_shield", "% above no tax shield", shields, _tfp_gains(results), at),
    ]
    note = (
        'In general equilibrium. Figure 2 is the curves "as estimated", and Figure 3 adds s = 1. '
        f"The dotted line marks tau_shield = {at:g}."
    )
    return [Figure("The tax shield, debt and TFP (Figures 2 and 3)", plots, note)]


def rises_in_debt(context: ExperimentContext) -> PrintedAndOurs:
    results = vary(context, "tau_shield", (0.1, 0.6), context.aggregates, _LIMITS)
    return {
        f"{label}, % rise in debt": (FIGURES_2_AND_3[label], percent_change(low, high))
        for label, (low, high) in curves("debt", results).items()
        if low and high
    }


def limit(context: ExperimentContext) -> list[Exhibit]:
    others = {"alpha": 0.21, "nu": 0.5, "delta": 0.06, "r": 0.06}
    panels: dict[str, Mapping[str, Values]] = {
        "By tax shield (Figure 4)": {
            f"tau_shield = {x:g}": {"tau_shield": x} for x in (0.0, 0.2, 0.4)
        },
        "By other parameters (Figure 5)": {f"{n} = {x:g}": {n: x} for n, x in others.items()},
        "By estimate (Figure 7)": _ESTIMATES,
    }
    plots = []
    for title, economies in panels.items():
        results = vary(context, "s", _PLEDGEABLE, context.aggregates, economies)
        plots.append(Plot(title, "s", "TFP, % above s = 0", _PLEDGEABLE, _tfp_gains(results)))
    note = "In general equilibrium. Model 1 targets the slope, and Model 2 mean leverage."
    return [Figure("The borrowing limit and TFP (Figures 4, 5 and 7)", plots, note)]


def _tfp_gains(results: Mapping[str, Sequence[Values]]) -> dict[str, list[float | None]]:
    """In percent above each curve's first point."""
    return {
        label: [100 * log(tfp / curve[0]) if tfp and curve[0] else None for tfp in curve]
        for label, curve in curves("tfp", results).items()
    }
