"""Yi's Table 6 and Figures 3 and 4, the list of her experiments, and why some figures differ."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import inf
from typing import Any

import numpy as np

from firmfit.models.yi2024 import CONSTRAINED_BELOW, QUINTILES
from firmfit.papers.yi2024 import elasticities, specifications
from firmfit.papers.yi2024.figures import QUINTILE_LABEL
from firmfit.papers.yi2024.specifications import (
    ASSETS,
    BY_SIZE,
    CHANGE_WITH_SIZE,
    change_with_size,
    specification,
)
from firmfit.papers.yi2024.study import CONSTRAINED_SHARES, PRINTED
from firmfit.pipeline.audit import Change, with_explanations
from firmfit.pipeline.exhibits import Labels, table_by_source
from firmfit.pipeline.experiments import Experiment, ExperimentContext, PrintedAndOurs
from firmfit.stats.definition import Moment
from firmfit.studies.study import Study
from firmfit.tables import Cell, Exhibit, Figure, Plot, Table, Values

_AGGREGATES = {"tfpr": "Profitability", "revenue": "Revenue", "capital": "Fixed assets"}
_UNCONSTRAINED = {"phi_k": inf, "phi_h": inf}
# Table 6: what changes, then mean h/k, and profitability, revenue and capital over the baseline's.
_COUNTERFACTUALS: dict[str, tuple[dict[str, float], tuple[float, ...]]] = {
    "Baseline": ({}, (0.656, 1.0, 1.0, 1.0)),
    "No collateral constraint": (_UNCONSTRAINED, (0.549, 1.050, 0.992, 0.960)),
    "No constraint and no fixed costs": (
        _UNCONSTRAINED | {"f_k": 0.0, "f_h": 0.0},
        (0.471, 1.032, 1.318, 1.367),
    ),
    "Real estate secures nothing": ({"phi_h": 0.0}, (0.596, 0.964, 0.997, 1.030)),
}
# Table 6 prints each change in mean h/k too, in whole percent.
_PRINTED_CHANGES = dict(zip(list(_COUNTERFACTUALS)[1:], (-16.0, -28.0, -9.0), strict=True))
# Figure 3, panels b and c: what changes, and mean h/k by size quintile.
_OTHER_CONSTRAINTS = {
    "No outside funds": ({"phi_k": 0.0, "phi_h": 0.0}, (0.5622, 0.5631, 0.5681, 0.5094, 0.5000)),
    "No constraint": (_UNCONSTRAINED, (0.7504, 0.5687, 0.4759, 0.4764, 0.4645)),
}
_AUDITED_TOP = 8_000.0
_TOPS = (2_000.0, 4_000.0, _AUDITED_TOP, 16_000.0, 32_000.0, inf)


def _table_6(context: ExperimentContext) -> dict[str, tuple[float, ...]]:
    """From the economies alone, since the share of constrained firms takes a second solve each."""

    def row(context: ExperimentContext, changes: Values) -> tuple[float, np.ndarray]:
        economy = context.economy(changes)
        h_k = economy.firms.mean(np.asarray(economy.variables["h_k"]))
        return h_k, np.array([economy.aggregates[name] for name in _AGGREGATES])

    def measure(context: ExperimentContext) -> dict[str, tuple[float, ...]]:
        rows = context.map(partial(row, context), [x for x, _ in _COUNTERFACTUALS.values()])
        return {
            name: (h_k, *(aggregates / rows[0][1]).tolist())
            for name, (h_k, aggregates) in zip(_COUNTERFACTUALS, rows, strict=True)
        }

    untied = context.with_study(values=context.values, ties={}, model_moments={})
    return untied.once("Table 6", measure)


def _percent(ratio: float) -> float:
    return round(100 * (ratio - 1), 10)  # or a printed 1.05 would show as 5.000000000000004


def _audit_table_6(context: ExperimentContext) -> PrintedAndOurs:
    """Changes, since levels within 5% of each other say nothing of an effect's size or sign."""
    table = _table_6(context)
    baseline = table["Baseline"][0]
    pairs = {"Baseline: mean h/k": (_COUNTERFACTUALS["Baseline"][1][0], baseline)}
    for name, change in _PRINTED_CHANGES.items():
        pairs[f"{name}: change in mean h/k, %"] = change, _percent(table[name][0] / baseline)
        ratios = _COUNTERFACTUALS[name][1][1:]
        for label, printed, ours in zip(_AGGREGATES.values(), ratios, table[name][1:], strict=True):
            pairs[f"{name}: change in {label.lower()}, %"] = (_percent(printed), _percent(ours))
    return pairs


def counterfactuals(context: ExperimentContext) -> list[Exhibit]:
    grids = dict.fromkeys((context.study.grid, "fine"))
    sources = {f"Ours, {grid} grid": _table_6(context.with_study(grid=grid)) for grid in grids}
    sources["Paper"] = {name: printed for name, (_, printed) in _COUNTERFACTUALS.items()}
    rows: dict[Labels, dict[str, Sequence[Cell]]] = {(name,): {} for name in _COUNTERFACTUALS}
    for source, table in sources.items():
        for name, (h_k, *ratios) in table.items():
            rows[name,][source] = [h_k, 100 * (h_k / table["Baseline"][0] - 1), *ratios]
    columns = ("Mean h/k", "Change in h/k, %", *_AGGREGATES.values())
    note = (
        "The last three columns are stationary aggregates over the baseline's, at fixed prices. "
        "Profitability is the revenue shock weighted by size, and size and fixed assets are k + h. "
        "Convex costs stay in every row. The paper's figures are for its full model at the "
        f"published parameters. {ASSETS}"
    )
    return [table_by_source("Counterfactuals (Table 6)", ["Economy"], columns, rows, note)]


def _by_size(context: ExperimentContext, changes: Values) -> Values:
    context = specification(context, context.study.variant, BY_SIZE)
    return context.moments(list(BY_SIZE), changes)


def size_quintiles(context: ExperimentContext) -> list[Exhibit]:
    def curve(moments: Values) -> list[float | None]:
        return [moments.get(name) for name in BY_SIZE]

    printed = PRINTED["full"]
    panels: dict[str, dict[str, Sequence[float | None]]] = {
        "Baseline": {
            "ours": curve(_by_size(context, {})),
            "paper": curve(printed.model),
            "paper's data": curve(printed.data),
        }
    }
    for title, (changes, paper) in _OTHER_CONSTRAINTS.items():
        panels[title] = {"ours": curve(_by_size(context, changes)), "paper": paper}
    plots = [
        Plot(title, QUINTILE_LABEL, "Mean h/k", list(QUINTILES), c) for title, c in panels.items()
    ]
    note = (
        "Size is k + h. Under other constraints the adjustment costs stay as in the baseline. The "
        f"paper's curves are for its full model at the published parameters. {ASSETS}"
    )
    return [Figure("Asset composition by size (Figure 3)", plots, note)]


def _audit_figure_3(context: ExperimentContext) -> PrintedAndOurs:
    """Its first panel repeats Table 4."""
    pairs: dict[str, tuple[float, float]] = {}
    for title, (changes, paper) in _OTHER_CONSTRAINTS.items():
        printed, ours = dict(zip(BY_SIZE, paper, strict=True)), _by_size(context, changes)
        pairs |= {f"{title}: {name}": (printed[name], ours[name]) for name in BY_SIZE}
        pairs[f"{title}: {CHANGE_WITH_SIZE}"] = change_with_size(printed), change_with_size(ours)
    return pairs


def constrained_firms(context: ExperimentContext) -> list[Exhibit]:
    aggregates = context.aggregates()
    shares = {
        "ours": [aggregates[name] for name in CONSTRAINED_SHARES],
        "paper": list(CONSTRAINED_SHARES.values()),
    }
    note = (
        f"A firm is constrained if it is worth less than {CONSTRAINED_BELOW:.0%} of its value "
        f"without the collateral constraint. In ours that holds for "
        f"{aggregates['constrained_share']:.1%} of all firms. Size is real estate plus other "
        "capital. The paper's shares are read from its plot, and are for its full model."
    )
    plot = Plot("Share constrained", QUINTILE_LABEL, "Share of firms", list(QUINTILES), shares)
    return [Figure("Constrained firms by size (Figure 4)", [plot], note)]


def grid_tops(context: ExperimentContext) -> list[Exhibit]:
    """Table 6 and Figure 4 under a range of tops, so that no one top stands for them all."""

    def column(top: float) -> dict[str, float]:
        capped = context.with_study(context.study.with_parameters({"k_max": top}))
        economy, shares = capped.economy(), capped.aggregates()
        at_top = economy.firms.mean(np.asarray(economy.variables["k"]) > top * (1 - 1e-9))
        values = {name: ours for name, (_, ours) in _audit_table_6(capped).items()}
        return values | {n: shares[n] for n in CONSTRAINED_SHARES} | {"at_top": at_top}

    ours = context.map(column, _TOPS)
    printed = {name: paper for name, (paper, _) in _audit_table_6(context).items()}
    labels = {name: name for name in printed}
    labels |= {f"constrained_share_q{n}": f"Share constrained in quintile {n}" for n in QUINTILES}
    labels["at_top"] = "Share of the baseline's firms at the highest k"
    columns = {"Paper": printed | CONSTRAINED_SHARES}
    for top, values in zip(_TOPS, ours, strict=True):
        columns["No top" if top == inf else f"{top:,.0f}"] = values
    note = (
        "A column's heading is k_max, the highest k that a firm may hold. The highest h is that "
        "times the frictionless h/k. The paper states no such limit, and prints no grid. Solved "
        f"on the {context.study.grid} grid. {ASSETS}"
    )
    return [
        Table.by_name("Table 6 and Figure 4 with a top on capital", "Figure", labels, columns, note)
    ]


def _with_tails_cut(study: Study, **cut: Any) -> Study:
    moments = dict(study.model_moments)
    moments["mean_h_k"] = Moment("mean", "h_k", **cut)
    moments["skew_h_k"] = Moment("skewness", "h_k", **cut)
    return replace(study, model_moments=moments)


# The mean is among them because a rule for the tails would change it as well.
_TAIL_FIGURES = (
    *("moments/skew_h_k", "specifications/*: skew_h_k"),
    *("moments/mean_h_k", "specifications/*: mean_h_k"),
)
EXPERIMENTS = with_explanations(
    {
        "specifications": Experiment(
            "The four specifications (Tables 4 and A3)",
            specifications.specifications,
            audit=specifications.audit,
        ),
        "elasticities": Experiment(
            "Elasticities of the moments (Table 5)",
            elasticities.elasticities,
            audit=elasticities.audit,
        ),
        "standard-errors": Experiment(
            "Standard errors (Table 4)", elasticities.error_table, audit=elasticities.audit_errors
        ),
        "counterfactuals": Experiment(
            "Counterfactuals (Table 6)", counterfactuals, audit=_audit_table_6
        ),
        "quintiles": Experiment(
            "Asset composition by size (Figure 3)", size_quintiles, audit=_audit_figure_3
        ),
        "constrained": Experiment("Constrained firms by size (Figure 4)", constrained_firms),
        "tops": Experiment("Table 6 and Figure 4 with a top on capital", grid_tops, opt_in=True),
    },
    Change(
        "capped-capital",
        f"The grid of k stops at {_AUDITED_TOP:,.0f}, and that of h at the frictionless h/k times "
        "it, where the largest firms would grow further. The paper prints no grid, so this top is "
        "a conjecture, picked with Table 6 in view. The experiment `tops` shows others.",
        [
            *("counterfactuals/*", "aggregates/*", "quintiles/*", "elasticities/*"),
            *("moments/*spike*", "specifications/*: *spike*"),
            *("moments/autocorr_*", "specifications/*: autocorr_*"),
            *("moments/mean_h_k_q*", "specifications/*: mean_h_k_q*", "specifications/*: change *"),
        ],
        parameters={"k_max": _AUDITED_TOP},
    ),
    Change(
        "winsorised",
        "The model's h/k is winsorised by 1% in each tail, which bounds its long upper one.",
        _TAIL_FIGURES,
        study=partial(_with_tails_cut, winsorize=0.01),
    ),
    Change(
        "trimmed",
        "The model's h/k is trimmed by 1% in each tail, as the paper trims its data.",
        _TAIL_FIGURES,
        study=partial(_with_tails_cut, trim=0.01),
    ),
    Change(
        "narrow-cubic",
        "Appendix C.3 fits a cubic over a narrow range, which it does not state. This one goes "
        f"through the moments at {elasticities.NARROW_STEP:.0%} and {elasticities.STEP:.0%} either "
        "side of each estimate, with choices on the grid. A fit this narrow picks up their jumps, "
        "and may reach a figure by chance.",
        ["elasticities/*"],
        measure=elasticities.by_narrow_cubic,
    ),
    Change(
        "printed-elasticities",
        "The Jacobian is that of the paper's own Table 5, so that only the weight matrix is in "
        "doubt.",
        ["standard-errors/*"],
        measure=elasticities.errors_from_table_5,
    ),
)
