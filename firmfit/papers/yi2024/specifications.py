"""Yi's Tables 4 and A3 at the published parameters: four specifications of the constraint."""

from collections.abc import Iterable
from functools import partial
from math import inf, nan

import numpy as np

from firmfit.models.yi2024 import QUINTILES
from firmfit.papers.yi2024.study import (
    BOUNDS,
    COLUMNS,
    PRINTED,
    PRINTED_DISTANCES,
    SPECIFICATIONS,
    TARGETS,
    WEIGHTS_CAVEAT,
    distance,
    study,
)
from firmfit.pipeline.audit import percent_change
from firmfit.pipeline.experiments import ExperimentContext, PrintedAndOurs
from firmfit.tables import Exhibit, Table, Values

BY_SIZE = {f"mean_h_k_q{n}": f"Mean h/k in size quintile {n}" for n in QUINTILES}
MOMENTS = {
    "autocorr_investment_k": "Serial correlation of investment in k",
    "autocorr_investment_h": "Serial correlation of investment in h",
    "spike_k": "Share of years with a spike in k",
    "spike_h": "Share of years with a spike in h",
    "mean_h_k": "Mean h/k",
    "median_h_k": "Median h/k",
    **BY_SIZE,
    "skew_h_k": "Skewness of h/k",
}
_RELATIVE_SPIKES = {
    "relative_spike_k": "Positive, in k",
    "relative_spike_h": "Positive, in h",
    "relative_negative_spike_k": "Negative, in k",
    "relative_negative_spike_h": "Negative, in h",
}
ASSETS = "h is real estate and k is all other capital."
CHANGE_WITH_SIZE = "change in h/k from quintile 1 to 5, %"
_DISTANCE = "distance, with weights that may not be the table's"
_PRINTED_FIXED_COST = 0.24  # of revenue, in years of investment in real estate (section 3.3)


def specification(
    context: ExperimentContext, variant: str, moments: Iterable[str]
) -> ExperimentContext:
    """The study under way if it is this variant, or else the variant as published.

    It has only these `moments`, with the paper's definition for any that a study file left out.
    The grid, and any top on it, stay as they are.
    """
    current = context.study
    known = {**study("full", {}).model_moments, **current.model_moments}
    published = study(variant, {}).with_parameters({"k_max": context.values["k_max"]})
    return context.with_study(
        current if variant == current.variant else published,
        grid=current.grid,
        model_moments={name: known[name] for name in moments},
    )


def change_with_size(moments: Values) -> float:
    """In percent, from the smallest firms' mean h/k to the largest firms'."""
    return percent_change(moments["mean_h_k_q1"], moments["mean_h_k_q5"])


def _moments(context: ExperimentContext, variant: str) -> Values:
    names = [*MOMENTS, *_RELATIVE_SPIKES]
    ours = specification(context, variant, names).moments(names)
    return {**ours, "distance": distance(ours)} if ours.keys() >= set(TARGETS) else ours


def _fixed_cost_share(context: ExperimentContext) -> float:
    """F_h h over revenue, on average among the firms that invest in real estate."""
    economy = context.economy()
    h, revenue, rate = (np.asarray(economy.variables[n]) for n in ("h", "revenue", "investment_h"))
    mean = economy.firms.mean
    return context.values["f_h"] * mean(h / revenue * (rate > 0)) / mean(rate > 0)


def audit(context: ExperimentContext) -> PrintedAndOurs:
    """The full model's own moments are left out, since every audit starts with them."""
    pairs = {
        "Full model: fixed cost of h over revenue": (
            _PRINTED_FIXED_COST,
            _fixed_cost_share(context),
        )
    }
    variants = COLUMNS[::-1]
    solved = context.map(partial(_moments, context), variants)
    for variant, ours in zip(variants, solved, strict=True):
        title, printed = SPECIFICATIONS[variant], PRINTED[variant].model
        if variant != "full":
            pairs |= {f"{title}: {name}": (x, ours.get(name, nan)) for name, x in printed.items()}
        pairs[f"{title}: {CHANGE_WITH_SIZE}"] = change_with_size(printed), change_with_size(ours)
        pairs[f"{title}: {_DISTANCE}"] = PRINTED_DISTANCES[variant], ours.get("distance", nan)
    return pairs


def specifications(context: ExperimentContext) -> list[Exhibit]:
    parameters: dict[str, Values] = {}
    moments: dict[str, Values] = {}
    for variant in COLUMNS:
        title, printed = SPECIFICATIONS[variant], PRINTED[variant]
        solved_at = specification(context, variant, []).values
        columns = {title: printed.parameters}
        if not printed.parameters.items() <= solved_at.items():
            columns = {f"{title}, ours": solved_at, f"{title}, paper": printed.parameters}
        for heading, values in columns.items():
            parameters[heading] = {name: x for name, x in values.items() if x != inf}
        moments[f"{title}, ours"] = _moments(context, variant)
        moments[f"{title}, paper"] = {**printed.model, "distance": PRINTED_DISTANCES[variant]}
    moments["Paper's data"] = PRINTED["full"].data
    note = (
        f'"{SPECIFICATIONS[context.study.variant]}" is solved at the parameters under study. The '
        "other specifications are solved at their published parameters, not estimated again. "
        + ASSETS
    )
    return [
        Table.by_name(
            "Parameters of the four specifications (Table 4, panel A)",
            "Parameter",
            list(BOUNDS),
            parameters,
            f"{note} A fixed cost is per unit of the asset. A dash means unlimited funds.",
        ),
        Table.by_name(
            "Moments of the four specifications (Table 4, panel B)",
            "Moment",
            MOMENTS | {"distance": "Distance from the paper's data"},
            moments,
            f"{note} The paper targets the first six moments. A spike is an investment rate "
            f"above {context.study.data.options['spike']:.0%}, and size is k + h. "
            + WEIGHTS_CAVEAT,
        ),
        Table.by_name(
            "Share of years with a relative spike (Table A3)",
            "Spike",
            _RELATIVE_SPIKES,
            moments,
            f"{note} A relative spike is an investment rate beyond 2.5 times the size of the "
            "firm's own mean rate. These shares are simulated.",
        ),
    ]
