"""Dynamic models of the firm, and the engine on which a user's own model is written."""

from firmfit.models.domains import Domain
from firmfit.models.engine.ar1 import correlated_tauchen, gauss_hermite, rouwenhorst, tauchen
from firmfit.models.engine.entry_exit import Exit, lottery
from firmfit.models.engine.firm_problem import FirmProblem
from firmfit.models.engine.frontier import FrontierProblem
from firmfit.models.engine.general import GeneralProblem
from firmfit.models.engine.lags import lag
from firmfit.models.engine.long_term_debt import LongTermDebtProblem
from firmfit.models.engine.payout import Payout, PayoutTable
from firmfit.models.engine.risky_debt import RiskyDebtProblem
from firmfit.models.engine.shocks import Shock, types
from firmfit.models.engine.two_assets import TwoAssetProblem
from firmfit.models.equilibrium import clear_markets

__all__ = [
    "Domain",
    "Exit",
    "FirmProblem",
    "FrontierProblem",
    "GeneralProblem",
    "LongTermDebtProblem",
    "Payout",
    "PayoutTable",
    "RiskyDebtProblem",
    "Shock",
    "TwoAssetProblem",
    "clear_markets",
    "correlated_tauchen",
    "gauss_hermite",
    "lag",
    "lottery",
    "rouwenhorst",
    "tauchen",
    "types",
]
