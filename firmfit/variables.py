"""Firm-year variables on any polars or pandas frame: leverage, leases, intangibles and more."""

from firmfit.etl.variables import *  # noqa: F403
from firmfit.etl.variables import __all__ as __all__
