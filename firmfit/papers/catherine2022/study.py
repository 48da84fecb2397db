"""Catherine, Chaney, Huang, Sraer and Thesmar (2022): sample, model and printed figures."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

from firmfit.errors import InputError
from firmfit.models import catherine2022
from firmfit.papers.catherine2022 import data as data_module
from firmfit.papers.catherine2022.definitions import EXTRA_ITEMS
from firmfit.papers.catherine2022.printed import ASSET_WEIGHTED
from firmfit.stats.definition import Definition, Moment
from firmfit.studies.model import Model
from firmfit.studies.study import Data, Printed, Study

SLOPE, LEVERAGE = "investment_real_estate_slope", "mean_leverage"

# A definition of the accounts; then "assets" to weight by them, and "leverage" to target it.
VARIANTS = (
    *map("".join, product(EXTRA_ITEMS, ("", "-assets"), ("", "-leverage"))),
    *("slope", "leverage", "assets"),
)

# The ranges of the appendix's training sample (section III.A).
BOUNDS = {
    "rho": (0.5, 0.95),
    "sigma": (0.08, 0.17),
    "s": (0.01, 1.0),
    "c": (0.0, 0.04),
    "e": (0.0, 0.4),
    "h": (0.05, 0.4),
}
COMMON_TARGETS = {
    "sd_growth_1y": 0.327,
    "sd_growth_5y": 0.912,
    "autocorr_investment": 0.165,
    "mean_equity_issuance": 0.026,
    "mean_real_estate": 0.14,
}
# Leverage and the slope. The appendix has every definition only when weighted by assets.
BY_DEFINITION = {
    ("standard", "equal"): (0.098, 0.06),
    **{(name, "assets"): (row[0], row[2]) for name, row in ASSET_WEIGHTED.items()},
}
LOSSES = {"tfp_loss": 0.014, "output_loss": 0.071}
_ESTIMATES = {"rho": 0.851, "sigma": 0.131, "s": 0.25, "c": 0.004, "e": 0.091}
_REAL_ESTATE = 0.09  # the published h is not known; this one gives the data's real-estate share
_CAVEAT = (
    "The equations of Catherine et al. (2022) are not in their internet appendix, apart from the "
    "Bellman equation and the grid. So the model, its calibration, the slope's controls and the "
    "published mean_real_estate are reconstructed. Check them against the article."
)


def study(variant: str, options: dict[str, Any]) -> Study:
    parts = variant.split("-")
    implied = {}
    if parts[0] in EXTRA_ITEMS and variant != "standard":
        implied["definition"] = parts[0]
    if "assets" in parts:
        implied["weighting"] = "assets"
    for name, value in implied.items():
        if options.get(name, value) != value:
            raise InputError(f"The variant {variant} has {name} = {value}. Leave that option out.")
    data = Data.from_module(data_module, "compustat", {**options, **implied})
    row = BY_DEFINITION.get((data.options["definition"], data.options["weighting"]), ())
    printed = Printed(data=COMMON_TARGETS | dict(zip((LEVERAGE, SLOPE), row, strict=False)))
    if row == BY_DEFINITION["standard", "equal"] and "leverage" not in parts:
        matched = (*COMMON_TARGETS, SLOPE)
        printed = replace(printed, parameters=_ESTIMATES, aggregates=LOSSES, matched=matched)
    return Study(
        name="catherine2022",
        title="Catherine, Chaney, Huang, Sraer and Thesmar (2022): collateral constraints",
        variant=variant,
        data=data,
        targets=[*COMMON_TARGETS, LEVERAGE if "leverage" in parts else SLOPE],
        model=Model.built_in(catherine2022),
        values=_ESTIMATES | {"h": _REAL_ESTATE},
        bounds=BOUNDS,
        model_moments=_on_model(data),
        printed=printed,
        caveats=[_CAVEAT],
    )


def _on_model(data: Data) -> dict[str, Definition]:
    """The data's definitions, apart from the slope's controls and the weights.

    The model's firms are alike ex ante, so its moments stay equally weighted (appendix IV).
    """
    slope = model_slope(data_module.model_controls(data.options["model_controls"]))
    return {**data.moments, SLOPE: slope, LEVERAGE: Moment("mean", "leverage")}


def model_slope(controls: Sequence[str]) -> Moment:
    return Moment("slope", "investment", on="real_estate", controls=controls, absorb=["firm"])
