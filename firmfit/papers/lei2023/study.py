"""Lei (2023): its sample, its model and its printed figures (Tables 2 and D.1 to D.4)."""

from dataclasses import replace
from typing import Any

from firmfit.models import lei2023
from firmfit.papers.lei2023 import data as data_module
from firmfit.stats.model import Simulation
from firmfit.studies.model import Model
from firmfit.studies.study import Data, Printed, Study

# matched: the model's firms are measured and trimmed exactly as the sample's are.
# debt-...: Model 1 on one reading of the printed debt grid.
_DEBT_GRIDS = {f"debt-{name}": name for name in lei2023.DEBT_GRIDS}
VARIANTS = ("slope", "leverage", "entry", "matched", *_DEBT_GRIDS)
_ONE_DEBT_GRID = (
    "With one debt grid for all firms, the debt moments depend on where its points fall, and so on "
    "the wage. `solve` clears the labor market first, and an estimation does not."
)

BOUNDS = {
    "rho": (0.5, 0.95),
    "sigma": (0.03, 0.25),
    "psi0": (0.0, 0.5),
    "eta1": (0.0, 0.3),
    "s": (0.0, 1.0),
}
_COMMON_TARGETS = (
    "sd_growth_1y",
    "sd_growth_5y",
    "sd_investment",
    "mean_equity_issuance",
    "sd_leverage",
)

# In the data, and in the paper's model.
_MOMENTS = {
    "sd_growth_1y": (0.35, 0.374),
    "sd_growth_5y": (0.8, 0.938),
    "sd_investment": (0.53, 0.478),
    "mean_equity_issuance": (0.1, 0.100),
    "sd_leverage": (0.32, 0.365),
    "investment_debt_slope": (-1.0, -0.998),
    "mean_leverage": (0.1, -0.051),
    "mean_investment": (0.40, 0.187),
    "mean_assets_sales": (1.76, 1.671),
    "autocorr_investment": (0.32, 0.281),
    "sd_equity_issuance": (0.45, 0.243),
    "sd_log_mpk": (1.128, 0.347),
}
BASELINE = Printed(
    data={name: data for name, (data, _) in _MOMENTS.items()},
    model={name: model for name, (_, model) in _MOMENTS.items()},
    parameters={"rho": 0.872, "sigma": 0.109, "psi0": 0.056, "eta1": 0.036, "s": 0.147},
    standard_errors={"rho": 0.0020, "sigma": 0.0005, "psi0": 0.0018, "eta1": 0.0001, "s": 0.0182},
    aggregates={
        "wage": 1.114,
        "capital": 0.775,
        "labor": 0.309,
        "output": 0.571,
        "tfp": 1.231,
        "utility": -1.213,
        "tfp_loss": 0.0806,
    },
)
MODEL_2 = Printed(
    data=BASELINE.data,
    model={
        "sd_growth_1y": 0.340,
        "sd_growth_5y": 0.806,
        "sd_investment": 0.556,
        "mean_equity_issuance": 0.067,
        "sd_leverage": 0.300,
        "investment_debt_slope": -9.5,
        "mean_leverage": 0.091,
        "mean_investment": 0.309,
        "autocorr_investment": 0.015,
        "sd_equity_issuance": 0.219,
    },
    parameters={"rho": 0.835, "sigma": 0.076, "psi0": 0.008, "eta1": 0.008, "s": 0.349},
    standard_errors={"rho": 0.0011, "sigma": 0.0008, "psi0": 0.0046, "s": 0.0031},
    aggregates={
        "wage": 0.949,
        "capital": 0.706,
        "labor": 0.312,
        "output": 0.493,
        "tfp": 1.082,
        "tfp_loss": 0.03431,
    },
)


def study(variant: str, options: dict[str, Any]) -> Study:
    data = Data.from_module(data_module, "compustat", options)
    printed = MODEL_2 if variant == "leverage" else BASELINE
    debt_target = "mean_leverage" if variant == "leverage" else "investment_debt_slope"
    targets = [*_COMMON_TARGETS, debt_target]
    on_model = data.moments_with(trim=None)
    if variant == "matched":
        on_model, printed = dict(data.moments), replace(printed, model={})
        targets += ["mean_leverage", "autocorr_investment"]
    switches: dict[str, Any] = {"entry": variant == "entry", "year_end": variant == "matched"}
    if is_reading := variant in _DEBT_GRIDS:
        switches["debt_grid"] = _DEBT_GRIDS[variant]
    return Study(
        name="lei2023",
        title="Lei (2023): financial frictions and the debt tax shield",
        variant=variant,
        data=data,
        targets=targets,
        model=Model.built_in(lei2023, **switches),
        values=printed.parameters,
        bounds=BOUNDS,
        model_moments=on_model,
        printed=printed,
        simulation=Simulation(firm_years=100_000),
        prices={"wage": BASELINE.aggregates["wage"]},
        caveats=[_ONE_DEBT_GRID] if is_reading else [],
        grid="paper" if is_reading else "fast",
        finish_on_fine=not is_reading,
    )
