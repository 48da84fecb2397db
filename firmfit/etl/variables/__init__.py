"""Firm-year variables on any polars or pandas frame.

Each function takes a frame with one row per firm and year, in any order, under Compustat's item
names in lower case. It returns a Series of the frame's own library, row for row. `firm` and `year`
name the keys. A blank item makes the result missing unless the function says that it counts as
zero, and so does a denominator that is not positive.
"""

from firmfit.etl.variables.public import (
    cleary,
    dhs_growth,
    gross_leverage,
    kaplan_zingales,
    knowledge_capital,
    lag,
    leases_from_commitments,
    leases_from_rent,
    log_growth,
    net_equity_issuance,
    net_leverage,
    organisation_capital,
    payables_leverage,
    perpetual_inventory_capital,
    real_estate_value,
    total_q,
    whited_wu,
)

__all__ = [
    "cleary",
    "dhs_growth",
    "gross_leverage",
    "kaplan_zingales",
    "knowledge_capital",
    "lag",
    "leases_from_commitments",
    "leases_from_rent",
    "log_growth",
    "net_equity_issuance",
    "net_leverage",
    "organisation_capital",
    "payables_leverage",
    "perpetual_inventory_capital",
    "real_estate_value",
    "total_q",
    "whited_wu",
]
