"""Yi (2024): its sample, its model and its printed figures (Tables 3, 4 and A3)."""

from dataclasses import replace
from functools import partial
from math import inf
from typing import Any

import numpy as np

from firmfit.estimation.search import Search
from firmfit.models import yi2024
from firmfit.papers.yi2024 import data as data_module
from firmfit.papers.yi2024.revenue import RevenueFunction
from firmfit.stats.definition import Moment
from firmfit.stats.model import Simulation
from firmfit.stats.panel import Panel
from firmfit.stats.regression import Analyses
from firmfit.stats.sums import Sums
from firmfit.studies.model import Model
from firmfit.studies.splits import SplitTable
from firmfit.studies.study import Data, Printed, Study
from firmfit.tables import Values

VARIANTS = ("full", "ac", "limit", "symmetric")
COLUMNS = ("ac", "limit", "symmetric", "full")  # as Table 4 orders them
SPECIFICATIONS = {
    "ac": "No constraint",
    "limit": "No outside funds",
    "symmetric": "Equal collateral",
    "full": "Full model",
}

BOUNDS = {
    "gamma": (0.001, 0.2),
    "f_k": (0.0, 0.05),
    "omega": (0.005, 0.5),
    "f_h": (0.0, 0.8),
    "phi_k": (0.0, 6.0),
    "phi_h": (0.0, 6.0),
}
TARGETS = (
    "autocorr_investment_k",
    "autocorr_investment_h",
    "spike_k",
    "spike_h",
    "mean_h_k",
    "median_h_k",
)
REVENUE_PARAMETERS = ("alpha", "a", "sigma", "rho_z", "sigma_z")

# By column: the estimate, and its standard error unless the specification fixes it.
_ESTIMATES = {
    "gamma": ((0.0068, 0.0010), (0.0200, 0.0153), (0.0070, 0.0012), (0.0061, 0.0097)),
    "f_k": ((0.0015, 0.0015), (0.0021, 0.0006), (0.0013, 0.0005), (0.0029, 0.0048)),
    "omega": ((0.0992, 0.0278), (0.0144, 0.0094), (0.0419, 0.0087), (0.0233, 0.0925)),
    "f_h": ((0.2541, 0.0064), (0.3983, 0.0179), (0.3049, 0.0078), (0.2684, 0.0425)),
    "phi_k": ((inf, 0.0), (0.0, 0.0), (2.6737, 0.2053), (2.3283, 1.3100)),
    "phi_h": ((inf, 0.0), (0.0, 0.0), (2.6737, 0.2053), (2.5466, 0.3221)),
}
# By column, and then in the data.
_MOMENTS = {
    "autocorr_investment_k": (0.0080, 0.0832, 0.0180, 0.0204, 0.0508),
    "autocorr_investment_h": (0.0293, 0.0661, 0.0502, 0.0269, 0.0281),
    "spike_k": (0.2393, 0.1748, 0.2441, 0.2551, 0.3527),
    "spike_h": (0.1420, 0.0978, 0.1406, 0.1589, 0.2166),
    "mean_h_k": (0.6951, 0.5558, 0.6826, 0.6603, 0.6549),
    "median_h_k": (0.4822, 0.4979, 0.4754, 0.4728, 0.4407),
    "mean_h_k_q1": (1.20, 0.55, 1.10, 1.20, 0.94),
    "mean_h_k_q2": (0.65, 0.56, 0.65, 0.62, 0.80),
    "mean_h_k_q3": (0.67, 0.58, 0.66, 0.51, 0.64),
    "mean_h_k_q4": (0.47, 0.58, 0.47, 0.48, 0.51),
    "mean_h_k_q5": (0.48, 0.51, 0.52, 0.47, 0.38),
    "skew_h_k": (3.23, 1.84, 3.45, 3.69, 3.31),
    "relative_spike_k": (0.18, 0.13, 0.19, 0.19, 0.11),
    "relative_spike_h": (0.14, 0.10, 0.14, 0.16, 0.14),
    "relative_negative_spike_k": (0.00, 0.00, 0.00, 0.00, 0.01),
    "relative_negative_spike_h": (0.04, 0.00, 0.04, 0.04, 0.02),
}
# Figure 4, read from its plot.
CONSTRAINED_SHARES = {
    f"constrained_share_q{n}": share
    for n, share in enumerate((1.0, 0.97, 0.46, 0.02, 0.0), start=1)
}
# The lower triangle of the weight matrix in the author's slides (Yi 2024), in the order of TARGETS.
_WEIGHTS = (
    (11122,),
    (-2141, 13187),
    (-3117, -1773, 244679),
    (-600, -397, -46365, 188842),
    (819, -502, -6245, -3864, 23083),
    (-1591, 1153, 2946, 4091, -22160, 36006),
)
WEIGHTS = np.array([[_WEIGHTS[max(i, j)][min(i, j)] for j in range(6)] for i in range(6)], float)
PRINTED_DISTANCES = dict(zip(COLUMNS, (50.795, 419.656, 53.092, 36.088), strict=True))


def distance(moments: Values) -> float:
    """Equation (7), from the paper's data and with the slides' weight matrix."""
    gaps = np.array([_MOMENTS[name][-1] - moments[name] for name in TARGETS])
    return float(gaps @ WEIGHTS @ gaps)


def _weights_caveat() -> str:
    implied = [distance({n: row[column] for n, row in _MOMENTS.items()}) for column in range(4)]
    return (
        "The weight matrix, whose inverse is taken as the targets' covariance, is from the "
        "author's slides and may not be the one behind Table 4. On that table's own moments it "
        f"gives distances of {', '.join(f'{x:.0f}' for x in implied)}, where the table prints "
        f"{', '.join(f'{x:.1f}' for x in PRINTED_DISTANCES.values())}. Every standard error, test "
        "and distance that uses it shares this doubt."
    )


WEIGHTS_CAVEAT = _weights_caveat()
_COVARIANCE = {
    name: dict(zip(TARGETS, row, strict=True))
    for name, row in zip(TARGETS, np.linalg.inv(WEIGHTS).tolist(), strict=True)
}
PRINTED = {
    variant: Printed(
        data={name: row[-1] for name, row in _MOMENTS.items()},
        model={name: row[column] for name, row in _MOMENTS.items()},
        parameters={name: row[column][0] for name, row in _ESTIMATES.items()},
        standard_errors={n: row[column][1] for n, row in _ESTIMATES.items() if row[column][1]},
        aggregates=CONSTRAINED_SHARES if variant == "full" else {},
        data_covariance=_COVARIANCE,
        covariance_caveat=WEIGHTS_CAVEAT,
        short_search=Search(points=24, restarts=2, batch=2, max_evaluations=60),
    )
    for column, variant in enumerate(COLUMNS)
}
# The model knows each firm's quintile, so these need no simulation.
_EXACT_QUINTILES = {
    f"mean_h_k_q{n}": Moment("mean", "h_k", weight=f"in_quintile_{n}") for n in yi2024.QUINTILES
}
_NOT_ESTIMATED = {"ac": ("phi_k", "phi_h"), "limit": ("phi_k", "phi_h"), "symmetric": ("phi_h",)}
# `firmfit splits` estimates these variants, which here share one sample.
SPLITS = (
    SplitTable(
        "of the four specifications (Table 4)",
        SPECIFICATIONS,
        note="The paper's distances, in the order of the columns, are "
        f"{', '.join(f'{x:.3f}' for x in PRINTED_DISTANCES.values())}.",
    ),
)


def study(variant: str, options: dict[str, Any]) -> Study:
    data = Data.from_module(data_module, "csmar", options)
    data = replace(data, first_step=partial(_revenue_parameters, data.options["instrument_lags"]))
    untrimmed, printed = data_module.Options(**{**data.options, "trim": 0.0}), PRINTED[variant]
    return Study(
        name="yi2024",
        title="Yi (2024): collateral constraints and asset composition",
        variant=variant,
        data=data,
        targets=TARGETS,
        model=Model.built_in(yi2024),
        # The model's assets depreciate at the rates that built the sample's.
        values={**printed.parameters, "delta_k": untrimmed.delta_k, "delta_h": untrimmed.delta_h},
        bounds={n: b for n, b in BOUNDS.items() if n not in _NOT_ESTIMATED.get(variant, ())},
        ties={"phi_h": "phi_k"} if variant == "symmetric" else {},
        model_moments=data_module.moments(untrimmed) | _EXACT_QUINTILES,
        printed=printed,
        simulation=Simulation(firm_years=300_000, years=100),
    )


def _revenue_parameters(lags: int, panel: Panel, analyses: Analyses) -> dict[str, Sums]:
    """At the σ with the least objective. One at an end of its grid is taken as known."""
    if "revenue_function" not in analyses.values:
        return {}
    sigma = analyses.values["revenue_function"]["sigma"]
    grid = [fit["sigma"] for fit in analyses.values["revenue_function_grid"]]
    estimates = RevenueFunction(panel, lags).statistics(sigma, min(grid) < sigma < max(grid))
    return {name: estimates[name] for name in REVENUE_PARAMETERS}
