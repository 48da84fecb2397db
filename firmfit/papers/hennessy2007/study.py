"""Hennessy and Whited (2007): the sample, the model and the printed Tables I to III, V and VI."""

from functools import lru_cache, partial
from typing import Any

from firmfit.errors import InputError
from firmfit.estimation.search import Search
from firmfit.models import hennessy2007
from firmfit.papers.hennessy2007 import data as data_module
from firmfit.stats.definition import CustomMoment, Definition, Moment
from firmfit.stats.gmm import Autoregression
from firmfit.stats.gmm_on_gpu import autoregression
from firmfit.stats.model import Simulation
from firmfit.stats.panel import Panel
from firmfit.stats.sums import Sums
from firmfit.studies.model import Model
from firmfit.studies.splits import SplitTable
from firmfit.studies.study import Data, Printed, Study

DEBT_FEE = 0.0109
BOUNDS = {
    "alpha": (0.4, 0.8),
    "lambda0": (0.0, 2.0),
    "lambda1": (0.0, 0.3),
    "lambda2": (0.0, 0.002),
    "xi": (0.0, 0.9),
    "phi": (0.05, 3.0),
    "sigma": (0.04, 0.35),
    "rho": (0.2, 0.85),
}
CAVEAT = (
    "The printed equations of Hennessy and Whited (2007) do not give their Table I. In them "
    "lenders recover the firm's whole going-concern value, so at the printed parameters debt is "
    "most of market value, against 0.11 in the table. These results are those of the equations, "
    "and estimates from them are not comparable with the paper's."
)

# The data and the paper's model, for all, small and large firms.
_MOMENTS = {
    "mean_equity_issuance": (0.0892, 0.0963, 0.1243, 0.1389, 0.0662, 0.0765),
    "var_equity_issuance": (0.0911, 0.0847, 0.1400, 0.1352, 0.0507, 0.0784),
    "var_investment": (0.0068, 0.0117, 0.0081, 0.0171, 0.0052, 0.0126),
    "freq_equity_issuance": (0.1751, 0.2305, 0.2391, 0.3307, 0.1470, 0.1905),
    "payout_ratio": (0.2226, 0.2026, 0.1252, 0.0971, 0.3212, 0.2852),
    "freq_negative_debt": (0.3189, 0.3258, 0.4284, 0.3990, 0.2282, 0.2402),
    "var_distributions": (0.0013, 0.0037, 0.0031, 0.0052, 0.0009, 0.0013),
    "mean_leverage": (0.1204, 0.1104, 0.0840, 0.0614, 0.1452, 0.1610),
    "cov_investment_equity": (0.0004, 0.0005, 0.0007, 0.0010, 0.0004, 0.0009),
    "cov_investment_leverage": (-0.0018, -0.0025, -0.0011, -0.0019, -0.0015, -0.0031),
    "autocorr_income": (0.5121, 0.5661, 0.4083, 0.4123, 0.6455, 0.6340),
    "sd_income_shock": (0.1185, 0.1057, 0.1662, 0.1419, 0.0796, 0.0735),
}
_COLUMN = {"full": 0, "small": 2, "large": 4}
# In the order of BOUNDS.
_ESTIMATES = {
    "full": (0.627, 0.598, 0.091, 0.0004, 0.104, 0.732, 0.118, 0.684),
    "small": (0.693, 0.951, 0.120, 0.0004, 0.151, 0.831, 0.159, 0.498),
    "large": (0.577, 0.389, 0.053, 0.0002, 0.084, 0.695, 0.086, 0.791),
    "low_dividends": (0.671, 0.624, 0.097, 0.0004, 0.117, 0.821, 0.135, 0.590),
    "high_dividends": (0.588, 0.484, 0.074, 0.0003, 0.089, 0.683, 0.104, 0.721),
    "high_ww": (0.688, 1.002, 0.123, 0.0005, 0.140, 0.990, 0.138, 0.483),
    "low_ww": (0.563, 0.494, 0.062, 0.0003, 0.083, 0.633, 0.097, 0.704),
    "high_cleary": (0.702, 0.808, 0.108, 0.0004, 0.133, 0.769, 0.124, 0.605),
    "low_cleary": (0.644, 0.466, 0.063, 0.0003, 0.072, 0.571, 0.102, 0.532),
    "high_kz": (0.611, 0.502, 0.082, 0.0003, 0.110, 0.887, 0.127, 0.655),
    "low_kz": (0.603, 0.655, 0.107, 0.0004, 0.073, 0.416, 0.103, 0.692),
    "debt_fee": (0.643, 0.601, 0.095, 0.0004, 0.109, 0.780, 0.122, 0.669),
    "debt_fee_small": (0.701, 1.010, 0.129, 0.0005, 0.141, 0.702, 0.152, 0.511),
    "debt_fee_large": (0.589, 0.411, 0.061, 0.0002, 0.073, 0.837, 0.091, 0.732),
}
_STANDARD_ERRORS = {
    "full": (0.219, 0.233, 0.026, 0.0008, 0.059, 0.844, 0.042, 0.349),
    "small": (0.302, 0.495, 0.039, 0.0010, 0.072, 0.711, 0.081, 0.280),
    "large": (0.235, 0.302, 0.022, 0.0003, 0.055, 0.920, 0.045, 0.322),
    "low_dividends": (0.303, 0.362, 0.025, 0.0003, 0.062, 0.680, 0.051, 0.298),
    "high_dividends": (0.234, 0.374, 0.039, 0.0007, 0.066, 0.754, 0.037, 0.366),
    "high_ww": (0.327, 0.481, 0.037, 0.0003, 0.050, 0.951, 0.033, 0.267),
    "low_ww": (0.200, 0.189, 0.018, 0.0010, 0.063, 0.864, 0.039, 0.347),
    "high_cleary": (0.395, 0.367, 0.045, 0.0008, 0.042, 0.882, 0.052, 0.482),
    "low_cleary": (0.362, 0.301, 0.032, 0.0007, 0.064, 0.914, 0.054, 0.269),
    "high_kz": (0.377, 0.270, 0.038, 0.0006, 0.055, 1.079, 0.056, 0.307),
    "low_kz": (0.280, 0.359, 0.039, 0.0007, 0.059, 0.652, 0.049, 0.315),
    "debt_fee": (0.288, 0.259, 0.036, 0.0003, 0.063, 0.752, 0.040, 0.351),
    "debt_fee_small": (0.327, 0.481, 0.037, 0.0009, 0.066, 0.824, 0.073, 0.271),
    "debt_fee_large": (0.249, 0.283, 0.020, 0.0006, 0.058, 1.003, 0.051, 0.328),
}
VARIANTS = tuple(_ESTIMATES)
# The test of the overidentifying restrictions, and its p-value.
_J_TESTS = {
    "full": (8.018, 0.091),
    "small": (9.182, 0.057),
    "large": (7.145, 0.128),
    "debt_fee": (7.665, 0.105),
    "debt_fee_small": (9.343, 0.025),
    "debt_fee_large": (7.146, 0.282),
    "low_dividends": (8.599, 0.072),
    "high_dividends": (6.548, 0.162),
    "high_ww": (8.322, 0.080),
    "low_ww": (6.889, 0.142),
    "high_cleary": (10.147, 0.038),
    "low_cleary": (6.504, 0.164),
    "high_kz": (6.941, 0.139),
    "low_kz": (7.628, 0.106),
}


def _split_table(
    title: str, headings: dict[str, str], contrasts: dict[tuple[str, str], str]
) -> SplitTable:
    tests = (f"{x}, {_J_TESTS[n][0]:.3f} ({_J_TESTS[n][1]:.3f})" for n, x in headings.items())
    note = f"The paper's J statistics, with their p-values: {'; '.join(tests)}."
    return SplitTable(title, headings, contrasts, note)


SPLITS = (
    _split_table(
        "by size (Tables I to III)",
        {"full": "All", "small": "Small", "large": "Large"},
        {("small", "large"): "Small less large"},
    ),
    _split_table(
        "with a fee on debt (Table V)",
        {"debt_fee": "All", "debt_fee_small": "Small", "debt_fee_large": "Large"},
        {},
    ),
    _split_table(
        "by dividends (Table VI)",
        {"low_dividends": "Low", "high_dividends": "High"},
        {("low_dividends", "high_dividends"): "Dividends, low less high"},
    ),
    *(
        _split_table(
            f"by the {index} index (Table VI)",
            {f"high_{name}": "High", f"low_{name}": "Low"},
            {(f"high_{name}", f"low_{name}"): f"{index}, high less low"},
        )
        for name, index in (("ww", "Whited-Wu"), ("cleary", "Cleary"), ("kz", "Kaplan-Zingales"))
    ),
)


def study(variant: str, options: dict[str, Any]) -> Study:
    split = variant.removeprefix("debt_fee").removeprefix("_") or "full"
    if options.get("split", split) != split:
        raise InputError(
            f"The variant {variant} is for the split {split}. Choose a split with --variant, so "
            "that the paper's figures for it are shown."
        )
    data = Data.from_module(data_module, "compustat", {**options, "split": split})
    has_fee = variant.startswith("debt_fee")
    # The paper prints no moments for Table VI, and none of its model's for Table V.
    in_data, in_model = {}, {}
    if split in _COLUMN:
        in_data = {name: row[_COLUMN[split]] for name, row in _MOMENTS.items()}
        in_model = {name: row[_COLUMN[split] + 1] for name, row in _MOMENTS.items()}
    printed = Printed(
        data=in_data,
        model={} if has_fee else in_model,
        parameters=dict(zip(BOUNDS, _ESTIMATES[variant], strict=True)),
        standard_errors=dict(zip(BOUNDS, _STANDARD_ERRORS[variant], strict=True)),
        short_search=Search(restarts=3, max_evaluations=80),
    )
    return Study(
        name="hennessy2007",
        title="Hennessy and Whited (2007): how costly is external financing?",
        variant=variant,
        data=data,
        targets=list(_MOMENTS),
        model=Model.built_in(hennessy2007),
        values={**printed.parameters, "debt_fee": DEBT_FEE if has_fee else 0.0},
        bounds=BOUNDS,
        model_moments=_on_model(data_module.Options(**{**data.options, "trim": 0.0})),
        printed=printed,
        caveats=[CAVEAT],
        state="net_worth",
        simulation=Simulation(firm_years=42_000, years=14),
    )


def _on_model(untrimmed: data_module.Options) -> dict[str, Definition]:
    """The sample's definitions, with three of them in forms that are quicker to compute."""
    moments = data_module.moments(untrimmed)
    moments["payout_ratio"] = Moment("mean", "payout")
    for name, statistic in (("autocorr_income", "persistence"), ("sd_income_shock", "shock_sd")):
        sums = partial(_income_statistic, statistic, untrimmed.instrument_lags)
        on_gpu = partial(autoregression, statistic, untrimmed.instrument_lags)
        description = moments[name].to_dict()["description"]
        moments[name] = CustomMoment(description, ("income",), sums, on_gpu=on_gpu)
    return moments


def _income_statistic(statistic: str, lags: int, panel: Panel) -> Sums:
    return _income_process(panel, lags).sums(statistic)


@lru_cache(maxsize=1)
def _income_process(panel: Panel, lags: int) -> Autoregression:
    """Both statistics come from one regression on the same simulated panel."""
    return Autoregression(panel, panel.column("income"), lags)
