"""The experiments of Catherine et al. (2022): losses, the slope, and Figures IA1 to IA6."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from firmfit.papers.catherine2022.misspecification import misspecification
from firmfit.papers.catherine2022.printed import CITY_YEAR
from firmfit.papers.catherine2022.study import BY_DEFINITION, LEVERAGE, LOSSES, SLOPE, model_slope
from firmfit.pipeline.audit import Change, Input, with_explanations
from firmfit.pipeline.exhibits import comparative_statics, curves, intervals_note, vary
from firmfit.pipeline.experiments import Experiment, ExperimentContext, PrintedAndOurs
from firmfit.pipeline.statics import reaching
from firmfit.stats.definition import Moment
from firmfit.tables import Cell, Exhibit, Figure, Plot, Table, Values

# The paper's sigma starts at zero, where the distribution of firms is degenerate.
_RANGES = {
    "s": (0.0, 1.0),
    "c": (0.0, 0.02),
    "sigma": (0.05, 0.2),
    "rho": (0.8, 0.95),
    "e": (0.05, 0.25),
}
_POINTS = 7
_DEBT_SLOPE = "debt_issuance_real_estate_slope"
_QUOTED_S = {"Yi (2024), lowest": 0.15, "Yi (2024), highest": 0.20, "Lei (2023)": 0.25}
_DATA_CONTROLS = ("inverse_capital", "cash_flow", "tobins_q")
_CONTROLS = {
    "1/k (our default)": ("inverse_capital",),
    "1/k, cash flow": ("inverse_capital", "cash_flow"),
    "1/k, cash flow, Tobin's q": _DATA_CONTROLS,
    "1/k, cash flow, market to book": ("inverse_capital", "cash_flow", "q"),
    "Cash flow, market to book": ("cash_flow", "q"),
}


def losses(context: ExperimentContext) -> list[Exhibit]:
    names = [f"{name}_loss" for name in ("output", "tfp", "capital", "labor", "wage")]
    columns: dict[str, Values] = {"Paper": LOSSES}
    for heading, grid in (("Fast grid", "fast"), ("Paper's grid", "paper")):
        columns[heading] = context.with_study(grid=grid).aggregates()
    note = "What free equity (e = 0) would add in general equilibrium, as log differences."
    return [
        Table.by_name("Aggregate losses from financing constraints", "Loss", names, columns, note)
    ]


def definitions(context: ExperimentContext) -> list[Exhibit]:
    """Each printed moment is turned into the s that gives it, along the model's own curve."""
    shares = np.linspace(0, 1, 11).tolist()
    results = vary(context, "s", shares, partial(context.moments, [LEVERAGE, SLOPE]))["Model"]
    rows: list[Sequence[Cell]] = []
    for (definition, weighting), printed in BY_DEFINITION.items():
        row: list[Cell] = [definition, weighting]
        for name, value in zip((LEVERAGE, SLOPE), printed, strict=True):
            curve = [(s, x[name]) for s, x in zip(shares, results, strict=True) if name in x]
            row += [value, _first_crossing(curve, value)]
        rows.append(row)
    columns = ("Definition", "Weights", "Leverage", "s from leverage", "Slope", "s from the slope")
    note = (
        "Leverage and the slope are the paper's, from its data: its baseline, and the appendix's "
        "asset-weighted table. Each s is the smallest at which our model gives that figure, with "
        "the other parameters held fixed; a dash means that none does. To estimate all six on a "
        "row, use its variant."
    )
    return [Table("The s that leverage and the slope imply, by definition", columns, rows, note)]


def _first_crossing(curve: Sequence[tuple[float, float]], level: float) -> float | None:
    for (x0, y0), (x1, y1) in pairwise(curve):
        if min(y0, y1) <= level <= max(y0, y1) and y0 != y1:
            return x0 + (x1 - x0) * (level - y0) / (y1 - y0)
    return None


def statics(context: ExperimentContext) -> list[Exhibit]:
    moments = dict(context.study.model_moments)
    if isinstance(slope := moments[SLOPE], Moment):
        moments[_DEBT_SLOPE] = replace(slope, of="debt_issuance")
    context = context.with_study(model_moments=moments)
    return [
        comparative_statics(
            context,
            f"Moments against {name} (Figure IA{number})",
            name,
            np.linspace(low, high, _POINTS).tolist(),
            list(moments),
        )
        for number, (name, (low, high)) in enumerate(_RANGES.items(), start=1)
    ]


def output_loss(context: ExperimentContext) -> list[Exhibit]:
    plots, names = [], ("rho", "sigma", "e", "phi")
    for name in names:
        (low, high), at = _RANGES.get(name, (3.0, 9.0)), context.values[name]
        values = reaching(np.linspace(low, high, _POINTS).tolist(), at)
        curve = curves("output_loss", vary(context, name, values, context.aggregates))
        plot = Plot(f"By {name}", name, "output_loss", values, curve, at)
        plots.append(replace(plot, x_interval=context.study.intervals.get(name, ())))
    note = "In general equilibrium. The dotted line marks the value under study."
    note += intervals_note(context, names) or (
        " The paper marks its estimates' intervals, but the appendix does not print them. With an "
        "estimate on data, ours are shaded."
    )
    return [Figure("The output loss (Figure IA6)", plots, note)]


def slope_by_controls(context: ExperimentContext) -> list[Exhibit]:
    """The city-year regression on the model's firms, each of which has a price of its own."""
    moments = {
        label + suffix: model_slope((*controls, *price))
        for label, controls in _CONTROLS.items()
        for suffix, price in (("", ()), (" and price", ("price",)))
    }
    ours = context.with_study(model_moments=moments).moments(list(moments))
    rows: list[Sequence[Cell]] = [("The paper's data", *(column[0] for column in CITY_YEAR))]
    rows += [(f"Model: {n}", ours.get(n), ours.get(f"{n} and price")) for n in _CONTROLS]
    note = (
        "Slopes of investment on real estate, both over capital, with firm effects. The paper's "
        "row is from its city-year table, which controls for cash flow, lagged market to book, and "
        "the price interacted with firms' traits. In the model a city-year differs from another "
        "only by its price, so the second column controls for that. Tobin's q is this year's "
        "value of equity and debt over capital. Market to book is last year's closing value over "
        "capital and real estate, as in the data. All model firms own the same real estate, so "
        "without 1/k the slope mostly reflects that small firms grow fast. Solved "
        f"on the {context.study.grid} grid."
    )
    columns = ("Regression", "Without city-year effects", "With them")
    return [Table("The real-estate slope by its controls", columns, rows, note)]


def quoted_s(context: ExperimentContext) -> list[Exhibit]:
    names, printed = [LEVERAGE, SLOPE], context.study.printed.data
    rows: list[Sequence[Cell]] = [
        ("The paper's data", None, *map(printed.get, names), LOSSES["output_loss"])
    ]
    for source, s in _QUOTED_S.items():
        moments, aggregates = context.moments(names, {"s": s}), context.aggregates({"s": s})
        rows.append((source, s, *map(moments.get, names), aggregates["output_loss"]))
    note = (
        "The appendix does not print the estimate of s, and two later papers quote it differently. "
        "The first row's output loss is that of the paper's model. The other parameters stay as "
        f"they are. Solved on the {context.study.grid} grid."
    )
    columns = ("Source", "s", "Leverage", "Slope", "Output loss")
    return [Table("Leverage and the slope at each quoted s", columns, rows, note)]


def _audit_leverage(context: ExperimentContext) -> PrintedAndOurs:
    printed = context.study.printed.data
    if SLOPE not in context.study.printed.matched:
        return {}
    return {LEVERAGE: (printed[LEVERAGE], context.moments([LEVERAGE])[LEVERAGE])}


def _with_controls(name: str, statement: str, controls: Sequence[str]) -> Change:
    def measure(context: ExperimentContext) -> dict[str, float | None]:
        moments = {SLOPE: model_slope(controls)}
        ours = context.with_study(model_moments=moments).moments([SLOPE])
        return {f"moments/{SLOPE}": ours.get(SLOPE)}

    figures = [f"moments/{SLOPE}"]
    return Change(name, statement, figures, grid="fine", measure=measure, if_sensitive=True)


EXPERIMENTS: Mapping[str, Experiment] = with_explanations(
    {
        "losses": Experiment("Aggregate losses", losses),
        "quoted-s": Experiment("Leverage, which is not targeted", quoted_s, audit=_audit_leverage),
        "slope": Experiment("The real-estate slope by its controls", slope_by_controls),
        "definitions": Experiment("Leverage and the slope by definition", definitions),
        "statics": Experiment("Moments and parameters (Figures IA1 to IA5)", statics),
        "output-loss": Experiment("The output loss (Figure IA6)", output_loss),
        "misspecification": Experiment(
            "Misspecification (appendix III)", misspecification, opt_in=True
        ),
    },
    Input(
        "real-estate-share",
        "The published h is unknown, and ours is set to match this share.",
        ["moments/mean_real_estate"],
    ),
    Change(
        "other-s",
        "Yi (2024) quotes the article's s as 0.15 to 0.20, where Lei (2023) quotes 0.25. This "
        "takes s = 0.15. It takes our slope further below the data's.",
        ["quoted-s/*", "moments/*", "aggregates/*"],
        parameters={"s": 0.15},
        grid="fine",
    ),
    _with_controls(
        "data-controls",
        "The slope controls for cash flow and Q, as the data's regression does, and for 1/k. Q is "
        "this year's value of equity and debt over capital.",
        _DATA_CONTROLS,
    ),
    _with_controls(
        "market-to-book",
        "The slope controls for 1/k, cash flow and the data's own form of Q: last year's closing "
        "value over capital and real estate.",
        _CONTROLS["1/k, cash flow, market to book"],
    ),
)
