"""The internet appendix's two tables of the data, and ours beside them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from firmfit.tables import Cell, Table, error_heading

# Leverage, its standard error, the slope and its standard error.
ASSET_WEIGHTED = {
    "standard": (0.203, 0.026, 0.023, 0.015),
    "intangible": (0.169, 0.024, 0.034, 0.014),
    "leasing1": (0.251, 0.024, 0.008, 0.014),
    "leasing2": (0.167, 0.029, 0.023, 0.015),
    "payables": (0.285, 0.027, 0.027, 0.017),
    "depreciation": (0.183, 0.021, 0.138, 0.045),
    "all": (0.243, 0.019, 0.042, 0.021),
}
_REGRESSORS = ("Real estate value", "Cash flow", "Q")
# Without and with city-year effects: each regressor's slope and standard error, rows and R².
CITY_YEAR = (
    (0.062, 0.0069, 0.026, 0.0035, 0.07, 0.0038, 17_458, 0.42),
    (0.06, 0.007, 0.026, 0.0035, 0.068, 0.0039, 17_440, 0.44),
)
_CLUSTERED = "Standard errors, in parentheses, are clustered by firm."


def definitions_table(rows: Sequence[Sequence[Cell]], is_weighted: bool) -> Table:
    """rows: each definition's name, and our figures in the order of ASSET_WEIGHTED."""
    columns = ("Definition", "Leverage", "Std. error", "Slope", "Std. error")
    if not is_weighted:
        note = (
            f"{_CLUSTERED} This is the article's Table V. Its figures are not in the appendix, so "
            "they are not shown."
        )
        return Table("Leverage and the real-estate slope, equally weighted", columns, rows, note)
    headings = ("Leverage", "Leverage, paper", "Slope", "Slope, paper")
    columns_beside = ["Definition", *(x for name in headings for x in (name, error_heading(name)))]
    beside = []
    for row in rows:
        paper = ASSET_WEIGHTED[str(row[0])]
        beside.append([*row[:3], *paper[:2], *row[3:], *paper[2:]])
    title = "Asset-weighted leverage and real-estate slope, by definition (appendix IV)"
    return Table(title, columns_beside, beside, f"Weights are one plus lagged assets. {_CLUSTERED}")


def city_year_table(
    fits: Sequence[Any], definition: str, weighting: str, prices: str, city: str | None
) -> Table:
    """fits: our regressions without and with city-year effects, or None for one that is missing."""
    is_papers = (definition, weighting) == ("standard", "equal")
    figures: dict[str, Sequence[Cell]] = {}
    for heading, fit, paper in zip(("Year effects", "City-year"), fits, CITY_YEAR, strict=True):
        if fit is not None:
            pairs = zip(fit.params, fit.std_errors, strict=True)
            slopes = [float(x) for pair in pairs for x in pair]
            figures[heading] = [*slopes, int(fit.nobs), float(fit.rsquared)]
        if is_papers:
            figures[f"{heading}, paper"] = paper
    columns: dict[str, Sequence[Cell]] = {"Regressor": [*_REGRESSORS, "Observations", "R²"]}
    for heading, cells in figures.items():
        columns[heading] = [*cells[:6:2], *cells[6:]]
        columns[error_heading(heading)] = [*cells[1:6:2], None, None]
    note = (
        "Investment is regressed with firm effects, and the price interacted with quintiles of "
        f"age, assets and return on assets, state and industry. R² includes these. {_CLUSTERED} "
        f"Real estate is revalued at {prices} prices; the paper uses metropolitan office prices."
    )
    if city == "city":
        note += " A city is Compustat's city of the head office, not a metropolitan area."
    if not is_papers:
        note += (
            f" The definition is {definition}, with {weighting} weights. The paper prints this "
            "table only for the standard one with equal weights."
        )
    title = "Investment on real estate value, with city-year effects (Table IAI)"
    return replace(Table.from_columns(title, columns, note), footer=2)
