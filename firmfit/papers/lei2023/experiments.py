"""Lei's (2023) counterfactual tables: 3 to 6 and D.2 to D.4.

The audit has each printed number once, and a change wherever the paper compares two economies.
"""

from collections.abc import Mapping, Sequence
from math import expm1, log

from firmfit.papers.lei2023 import figures, printed
from firmfit.papers.lei2023.explanations import EXPLANATIONS
from firmfit.papers.lei2023.printed import LEVELS, WITH, WITHOUT
from firmfit.papers.lei2023.study import BASELINE, MODEL_2
from firmfit.pipeline.audit import with_explanations
from firmfit.pipeline.exhibits import Comparisons, Labels, table_by_source, table_on_both_grids
from firmfit.pipeline.experiments import Experiment, ExperimentContext, PrintedAndOurs, describe
from firmfit.tables import Exhibit, Table, Values

_RELAXED: dict[str, Values] = {
    "free equity": {"eta1": 0.0},
    "s = 1": {"s": 1.0},
    "both": {"eta1": 0.0, "s": 1.0},
}
_ECONOMIES: dict[str, Values] = _RELAXED | {"nothing": {}}
_SHIELDS: dict[str, Values] = {WITH: {}, WITHOUT: {"tau_shield": 0.0}}
_MODELS = {"1": BASELINE.parameters, "2": MODEL_2.parameters}
_UNITS = (
    "Changes are 100 times log differences. Welfare is the equivalent change in consumption, in "
    "percent."
)
_MEANING = "Free equity sets eta1 = 0, and s = 1 makes all capital pledgeable."
# Table 6 has three decimals, so rounding alone moves a smaller difference by over 5%.
_SMALLEST_DIFFERENCE = 0.02


def gain(name: str, before: Values, after: Values) -> float:
    """The change in an aggregate, in percent. Welfare is appendix C.1's consumption equivalent."""
    if name == "welfare":
        return 100 * expm1(after["utility"] - before["utility"])
    if name == "utility":
        return 100 * (after[name] - before[name])
    if name == "tfp_loss":
        return 100 * (before[name] - after[name])
    return 100 * log(after[name] / before[name])


def _solved(context: ExperimentContext, bases: Mapping[str, Values]) -> dict[Labels, Values]:
    """The aggregates by base, and by the frictions that are relaxed there."""
    cases: dict[Labels, Values] = {
        (base, label): {**changes, **relaxed}
        for base, changes in bases.items()
        for label, relaxed in _ECONOMIES.items()
    }
    return dict(zip(cases, context.map(context.aggregates, cases.values()), strict=True))


def _frictions(context: ExperimentContext) -> Comparisons:
    ours = _solved(context, _SHIELDS)
    for shield, column in printed.TABLE_3.items():
        for name, value in zip(printed.CHANGES, column, strict=True):
            yield (shield, name), value, gain(name, ours[shield, "nothing"], ours[shield, "both"])


def _tfp_losses(context: ExperimentContext) -> Comparisons:
    ours = _solved(context, _SHIELDS)
    for shield, row in printed.TABLE_4.items():
        for label, value in zip(_ECONOMIES, row, strict=True):
            yield (shield, label), value, 100 * ours[shield, label]["tfp_loss"]


def _falls_in_tfp_loss(context: ExperimentContext) -> Comparisons:
    """Table 4 as changes. Table 3 has the fall with both frictions relaxed."""
    ours = _solved(context, _SHIELDS)
    for shield, row in printed.TABLE_4.items():
        for label, value in zip(("free equity", "s = 1"), row, strict=False):
            fall = gain("tfp_loss", ours[shield, "nothing"], ours[shield, label])
            yield (shield, f"fall with {label}"), row[-1] - value, fall


def _decomposition(context: ExperimentContext) -> Comparisons:
    ours = _solved(context, _SHIELDS)
    economies = (WITHOUT, "free equity"), (WITH, "free equity"), (WITHOUT, "nothing")
    for name, row in printed.TABLE_5.items():
        total, finance, taxes = (gain(name, ours[WITH, "nothing"], ours[x]) for x in economies)
        parts = total, finance, taxes, total - finance - taxes
        for label, value, part in zip(printed.PARTS, row, parts, strict=True):
            yield (name, label), value, part


def _levels(context: ExperimentContext) -> Comparisons:
    ours = _solved(context, _SHIELDS)
    for shield, table in printed.TABLE_D2.items():
        for column, label in enumerate(_ECONOMIES):
            for name, row in table.items():
                yield (shield, label, name), row[column], ours[shield, label][name]
    for column, label in enumerate(_RELAXED):
        for name, changes in printed.TABLE_D2_CHANGES.items():
            change = gain(name, ours[WITHOUT, "nothing"], ours[WITHOUT, label])
            yield (WITHOUT, label, f"change in {name}"), changes[column], change


def _debt_and_changes(context: ExperimentContext) -> Comparisons:
    """Table D.2 without the levels behind its changes, and without what Table 3 has."""
    for (shield, label, name), value, ours in _levels(context):
        if name == "debt" or (name.startswith("change") and label != "both"):
            yield (shield, label, name), value, ours


def _two_models(context: ExperimentContext) -> Comparisons:
    ours = _solved(context, _MODELS)
    for number, table in printed.TABLE_D4.items():
        before, losses = ours[number, "nothing"], printed.TABLE_D4_TFP_LOSS[number]
        for column, label in enumerate(_RELAXED):
            changes = {name: row[column] for name, row in table.items()}
            changes["tfp_loss"] = losses[-1] - losses[column]
            for name, value in changes.items():
                yield (number, label, name), value, gain(name, before, ours[number, label])
        levels = printed.TABLE_D4_LEVELS[number] | {"tfp_loss": losses[-1] / 100}
        for name, value in levels.items():
            yield (number, "nothing", f"level of {name}"), value, before[name]


def _two_models_once(context: ExperimentContext) -> Comparisons:
    """Table D.4 without Model 1's figures that other tables have."""
    for (number, label, name), value, ours in _two_models(context):
        is_repeated = (
            label == "nothing" or name == "tfp_loss" or (label == "both" and name != "wage")
        )
        if number == "2" or not is_repeated:
            yield (f"Model {number}", label, name), value, ours


def _row_label(changes: Values) -> str:
    return "Catherine et al. (2022)" if len(changes) > 1 else describe(changes)


def robustness(context: ExperimentContext) -> list[Exhibit]:
    table = [*printed.TABLE_6, *printed.TABLE_6_GUESSED]
    solved = context.map(context.aggregates, [changes for changes, _ in table])
    rows: dict[Labels, dict[str, Sequence[float]]] = {
        (_row_label(changes),): {"Ours": [ours[name] for name in LEVELS], "Paper": row}
        for (changes, row), ours in zip(table, solved, strict=True)
    }
    note = (
        f"Equilibrium levels on the {context.study.grid} grid, with one parameter changed at a "
        "time. The parameter values of the last three rows are our guess, so the audit omits them."
    )
    title = "Robustness to other parameters (Table 6)"
    return [table_by_source(title, ["Change"], LEVELS, rows, note)]


def _changes_in_table_6(context: ExperimentContext) -> PrintedAndOurs:
    baseline, *solved = context.map(context.aggregates, [x for x, _ in printed.TABLE_6])
    before, *rows = (dict(zip(LEVELS, row, strict=True)) for _, row in printed.TABLE_6)
    pairs = {}
    for (changes, _), after, ours in zip(printed.TABLE_6[1:], rows, solved, strict=True):
        for name in LEVELS:
            if round(abs(after[name] - before[name]), 3) >= _SMALLEST_DIFFERENCE:
                pair = gain(name, before, after), gain(name, baseline, ours)
                pairs[f"{_row_label(changes)}, change in {name}"] = pair
    return pairs


def two_estimates(context: ExperimentContext) -> list[Exhibit]:
    names = [name for name in context.study.model_moments if name in BASELINE.data]
    columns = {"Paper's data": BASELINE.data}
    for number, model in enumerate((BASELINE, MODEL_2), start=1):
        solved = context.with_study(grid="paper").solve(model.parameters)
        columns[f"Model {number}, paper"] = model.model
        columns[f"Model {number}, ours"] = solved.moments
    note = (
        "Model 1 targets the slope and Model 2 mean leverage. Both are solved at the paper's "
        "estimates, on its grid."
    )
    return [Table.by_name("The paper's two estimates (Table D.3)", "Moment", names, columns, note)]


def _moments_of_model_2(context: ExperimentContext) -> PrintedAndOurs:
    ours = context.solve(MODEL_2.parameters).moments
    return {f"Model 2, {name}": (value, ours[name]) for name, value in MODEL_2.model.items()}


# The paper's capital grid has steps of 12%, as large as some of these effects: hence two grids.
_EXPERIMENTS: Mapping[str, Experiment] = {
    "frictions": table_on_both_grids(
        "Removing both financial frictions (Table 3)",
        ("Economy", "Change in"),
        _frictions,
        f"Equity becomes free, and all capital pledgeable. {_UNITS} For tfp_loss it is the fall "
        "in that loss, in percentage points. Without the tax shield, cash costs nothing to hold, "
        "so those rows depend on how much of it the grid allows.",
        audited=True,
    ),
    "tfp-loss": table_on_both_grids(
        "TFP loss in percent (Table 4)",
        ("Economy", "Relaxed"),
        _tfp_losses,
        f"Each figure is for an economy with the named frictions relaxed. {_MEANING}",
        audited=_falls_in_tfp_loss,
    ),
    "decomposition": table_on_both_grids(
        "Frictions, the tax shield and their interaction (Table 5)",
        ("Change in", "Part"),
        _decomposition,
        f"The total makes equity free and removes the tax shield. {_UNITS}",
        audited=True,
    ),
    "robustness": Experiment(
        "Robustness to other parameters (Table 6)", robustness, audit=_changes_in_table_6
    ),
    "levels": table_on_both_grids(
        "Aggregates with fewer frictions (Table D.2)",
        ("Economy", "Relaxed", "Aggregate"),
        _levels,
        f"{_MEANING} With free equity and no tax shield, firms are indifferent about their debt. "
        "Changes are 100 times log differences; Table D.4 has those with the tax shield.",
        audited=_debt_and_changes,
    ),
    "two-estimates": Experiment(
        "The paper's two estimates (Table D.3)", two_estimates, audit=_moments_of_model_2
    ),
    "two-models": table_on_both_grids(
        "Removing frictions under each estimate (Table D.4)",
        ("Model", "Relaxed", "Change in"),
        _two_models,
        "At the paper's two estimates; 100 times log differences. For tfp_loss it is the fall in "
        f"that loss, in percentage points. {_MEANING}",
        audited=_two_models_once,
    ),
    "identification": Experiment("Moments and parameters (Figures 1, 6 and E)", figures.statics),
    "tax-shield": Experiment(
        "The tax shield (Figures 2 and 3)", figures.tax_shield, audit=figures.rises_in_debt
    ),
    "borrowing-limit": Experiment("The borrowing limit (Figures 4, 5 and 7)", figures.limit),
}
EXPERIMENTS = with_explanations(_EXPERIMENTS, *EXPLANATIONS)
