"""Bond and Söderbom (2009): their model, on any panel with investment, Q and cash flow."""

from dataclasses import replace
from functools import partial
from typing import Any

from firmfit.estimation.search import Search
from firmfit.models import bond2009
from firmfit.papers.bond2009 import data as data_module
from firmfit.stats.model import Simulation
from firmfit.studies.model import Model
from firmfit.studies.study import Data, Study

# matched: the model's firms are trimmed exactly as the sample's are.
VARIANTS = ("no_debt", "debt", "matched", "debt_matched")

BOUNDS = {
    "b": (1.0, 200.0),
    "phi": (0.0, 8.0),
    "a0": (-3.5, -1.0),
    "rho": (0.3, 0.97),
    "var_u": (0.002, 0.3),
    "var_transitory": (0.002, 0.5),
    "var_e": (0.0001, 0.02),
    # No other parameter can give a sample's mean investment.
    "delta": (0.02, 0.3),
}
RECONSTRUCTED = (
    "The equations of Bond and Söderbom (2009) are not all in their appendix, so the revenue "
    "function and all default parameter values are reconstructed, and no printed table is "
    "compared. Check them against the article."
)
UNTRIMMED = (
    "The sample's tails are trimmed and the model's are not, which treats them as errors in the "
    "data. If they are real, an estimate understates the variances: use --option trim=0, or the "
    "variant matched or debt_matched."
)


def study(variant: str, options: dict[str, Any]) -> Study:
    data = Data.from_module(data_module, "panel" if options.get("q") else "compustat", options)
    data = replace(data, from_panel=partial(data_module.user_panel, data.options))
    with_debt, matched = variant.startswith("debt"), variant.endswith("matched")
    model = Model.built_in(bond2009)
    bounds = dict(BOUNDS)
    values = {name: float(x) for name, x in model.defaults.items() if x is not None}
    if with_debt:
        bounds["eta"], values["eta"] = (0.05, 20.0), 1.0
    return Study(
        name="bond2009",
        title="Bond and Söderbom (2009): investment, cash flow and financing constraints",
        variant=variant,
        data=data,
        targets=list(data.moments),
        model=model,
        values=values,
        bounds=bounds,
        model_moments=data.moments if matched else data.moments_with(trim=None),
        caveats=[RECONSTRUCTED],
        state=None if with_debt else "persistent_shock",
        data_caveats=[UNTRIMMED] if data.options["trim"] and not matched else [],
        # Firm value is positive and finite only in a small part of the bounds: start in it.
        search=Search(start={name: values[name] for name in bounds}),
        simulation=Simulation(firm_years=100_000),
    )
