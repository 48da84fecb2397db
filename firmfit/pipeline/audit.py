"""The stage that audits a paper: each of its printed figures beside ours, with a verdict.

**Which figures.** Each has a key. Those of the study's `Printed` are "moments/NAME" and
"aggregates/NAME". An `Experiment` adds "EXPERIMENT/NAME" for each entry {NAME: (printed, ours)}
that its `audit` returns. Audit the quantity on which the paper's claim rests: two levels can each
be within 5% while the change between them has the wrong sign, so return `percent_change` of the
paper's levels and of ours.

**Explanations.** The paper's module `experiments` ends with

    EXPERIMENTS = with_explanations(
        {"counterfactuals": Experiment(...), ...},
        Change(
            "capped-capital",
            "The capital grid stops at 8,000, where the largest firms would grow further.",
            ["counterfactuals/*capital*", "moments/mean_h_k"],
            parameters={"top_capital": 8000},
        ),
        Argument(
            "investment-bound",
            "Where capital is stationary, mean investment is at least the depreciation rate.",
            ["constrained/*investment"],
            condition=lambda context, check: (
                check.printed < context.values["delta"],
                f"delta = {context.values['delta']:g}",
            ),
        ),
        Input("real-estate", "h is set to match this share.", ["moments/mean_real_estate"]),
    )

A `Change` is run once for all of its figures, and only if one of them is open. It explains those
that it brings within the tolerance. The rest stay open, and the report says how they moved. An
`Argument` explains the open figures for which its condition holds. An `Input` is counted apart.
`firmfit experiments PAPER why-NAME` repeats a change or an argument, and shows every figure that it
covers, with any that it spoils. `firmfit experiments PAPER audit` runs the whole audit alone.

**Time.** An experiment, the audit and the explanations share what `ExperimentContext` has solved.
Wrap a table that measures economies in its own way in `context.once`, and give independent solves
to `context.map`, which spreads them over the workers.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

from firmfit.errors import ModelError
from firmfit.pipeline import audit_tables
from firmfit.pipeline.audit_tables import summary, tables
from firmfit.pipeline.experiments import Experiment, ExperimentContext
from firmfit.pipeline.explanations import Argument, Change, Explanation, Input, Repetition
from firmfit.pipeline.runtime import Runtime
from firmfit.pipeline.verdicts import (
    EXPLAINED,
    FAILS,
    HOLDS,
    INPUT,
    NOT_REPRODUCED,
    REPRODUCED,
    RULE,
    SENSITIVE,
    Attempt,
    Check,
    counts,
    outcome_of_change,
    verdict,
)
from firmfit.studies.edges import summarise_edges
from firmfit.studies.study import Study
from firmfit.tables import Exhibit, Table

__all__ = [
    "EXPLAINED",
    "INPUT",
    "NOT_REPRODUCED",
    "REPRODUCED",
    "RULE",
    "SENSITIVE",
    "Argument",
    "Change",
    "Check",
    "Input",
    "at_published",
    "audit",
    "counts",
    "percent_change",
    "summary",
    "tables",
    "verdict",
    "with_explanations",
]

Known = Mapping[str, Experiment]
_SOLVED = ("moments", "aggregates")


def percent_change(before: float, after: float) -> float:
    return 100 * (after / before - 1)


def at_published(study: Study) -> Study:
    """The study without the user's own values, wherever the paper or the model has one."""
    defaults, by_user = study.require_model().defaults, study.set_by_user
    kept = {n: x for n, x in study.values.items() if n not in by_user or defaults[n] is None}
    ties = {name: other for name, other in study.ties.items() if name not in by_user}
    return replace(study, values=kept | dict(study.printed.parameters), ties=ties)


def audit(study: Study, experiments: Known, runtime: Runtime) -> tuple[list[Check], list[str]]:
    """The checks and their warnings, for a study that is at the published parameters."""
    context = ExperimentContext(study, runtime, known=experiments)
    checks = _audited(context)
    return checks, context.warnings + summarise_edges("The audit", context.edges)


def with_explanations(experiments: Known, *explanations: Explanation) -> dict[str, Experiment]:
    """A paper's experiments, with one more for each explanation and one for the whole audit."""
    known = dict(experiments)
    for explanation in explanations:
        sources = {pattern.partition("/")[0] for pattern in explanation.figures}
        audited = {*_SOLVED, *(name for name, x in experiments.items() if x.audit)}
        if strangers := sorted(sources - audited):
            raise ValueError(f"{explanation.name} names {strangers}, which are not audited.")
        name = f"why-{explanation.name}"
        if name in known:
            raise ValueError(f"Two explanations are called {explanation.name}.")
        title, run = f"Explanation: {explanation.name}", partial(_repeat, explanation)
        known[name] = Repetition(title, run, opt_in=True, explanation=explanation)
    known["audit"] = Experiment("Audit of the printed figures", _whole_audit, opt_in=True)
    return known


def _whole_audit(context: ExperimentContext) -> list[Exhibit]:
    checks = _audited(context.with_study(at_published(context.study)))
    return [*tables(checks), Table("Audit", ("Result",), [(summary(checks),)], RULE)]


def _repeat(explanation: Explanation, context: ExperimentContext) -> list[Exhibit]:
    """One explanation, tried on every figure that it covers."""
    context = context.with_study(at_published(context.study))
    checks = [c for c in _checks(context, _sources(explanation)) if explanation.covers(c.key)]
    attempts = _attempts(explanation, context, checks) if checks else {}
    return [audit_tables.of_explanation(explanation, checks, attempts)]


def _audited(context: ExperimentContext) -> list[Check]:
    declared = [x.explanation for x in context.known.values() if isinstance(x, Repetition)]
    explanations = [x for x in declared if x.applies_to(context.study)]
    checks = _checks(context, [*_SOLVED, *context.known])
    for given in (x for x in explanations if isinstance(x, Input)):
        checks = [
            replace(c, verdict=INPUT, note=given.statement) if given.covers(c.key) else c
            for c in checks
        ]
    # All are tried on every open figure, so that no result depends on their order.
    cases = [(x, [check for check in checks if _is_tried(x, check)]) for x in explanations]
    context.runtime.progress.stage("Trying the explanations of the open figures")
    tried = context.map(
        lambda case: _attempts(case[0], context, case[1]), [case for case in cases if case[1]]
    )
    return [
        _with_attempts(c, [by_key[c.key] for by_key in tried if c.key in by_key]) for c in checks
    ]


def _is_tried(explanation: Explanation, check: Check) -> bool:
    verdicts = (NOT_REPRODUCED, SENSITIVE) if explanation.if_sensitive else (NOT_REPRODUCED,)
    return check.verdict in verdicts and explanation.covers(check.key)


def _with_attempts(check: Check, attempts: Sequence[Attempt]) -> Check:
    is_explained = check.verdict == NOT_REPRODUCED and any(attempt.explains for attempt in attempts)
    return replace(check, attempts=attempts, verdict=EXPLAINED if is_explained else check.verdict)


def _checks(context: ExperimentContext, sources: Sequence[str]) -> list[Check]:
    on_grid = {}
    for grid in ("paper", "fine"):
        context.runtime.progress.stage(f"Auditing on the {grid} grid")
        on_grid[grid] = list(_comparisons(context.with_study(grid=grid), sources))
    fine = {(key, group): ours for key, group, _, ours in on_grid["fine"]}
    checks = []
    for key, group, printed, ours in on_grid["paper"]:
        name, finer = key.partition("/")[2], fine.get((key, group))
        checks.append(Check(group, name, printed, ours, finer, verdict(printed, ours, finer), key))
    return checks


def _comparisons(
    context: ExperimentContext, sources: Sequence[str]
) -> Iterator[tuple[str, str, float, float | None]]:
    """The key, group, printed value and our value of each figure of the `sources`."""
    printed = context.study.printed
    if set(sources) & set(_SOLVED):
        solved = context.solve()
        for name, value in printed.model.items():
            yield f"moments/{name}", "The model's moments", value, solved.moments.get(name)
        for name, value in printed.data.items():
            if name in printed.matched:
                yield f"moments/{name}", "Targeted moments", value, solved.moments.get(name)
        for name, value in printed.aggregates.items():
            yield f"aggregates/{name}", "Aggregates", value, solved.aggregates.get(name)
    for source, experiment in context.known.items():
        if experiment.audit and source in sources:
            for name, (value, ours) in experiment.audit(context).items():
                yield f"{source}/{name}", experiment.title, value, _finite(ours)


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def _sources(explanation: Explanation) -> list[str]:
    return [pattern.partition("/")[0] for pattern in explanation.figures]


def _attempts(
    explanation: Explanation, context: ExperimentContext, checks: Sequence[Check]
) -> dict[str, Attempt]:
    """What an explanation does for each of the `checks`, by key."""
    study = context.study
    command = f"firmfit experiments {study.require_model().name} why-{explanation.name}"
    command += f" --variant {study.variant}" if study.variant else ""
    attempt: Callable[..., Attempt] = partial(
        Attempt, explanation.name, explanation.statement, command
    )
    attempts = {}
    if isinstance(explanation, Argument):
        for check in checks:
            holds, evidence = explanation.condition(context, check)
            attempts[check.key] = attempt(HOLDS if holds else FAILS, evidence=evidence)
    elif isinstance(explanation, Change):
        values, failure = _run_change(explanation, context, checks)
        for check in checks:
            value = _finite(values.get(check.key))
            attempts[check.key] = attempt(outcome_of_change(check, value), value, failure)
    return attempts


def _run_change(
    change: Change, context: ExperimentContext, checks: Sequence[Check]
) -> tuple[Mapping[str, float | None], str]:
    """Our figures under the change, or else why the model has no solution there."""
    study = change.study(context.study) if change.study else context.study
    study = study.with_parameters(change.parameters)
    # Its edges are kept out of the warnings: a grid that binds may be the very change.
    context = replace(context.with_study(study, grid=change.grid), edges={})
    try:
        if change.measure:
            return change.measure(context), ""
        sources = [check.key.partition("/")[0] for check in checks]
        return {key: ours for key, _, _, ours in _comparisons(context, sources)}, ""
    except ModelError as error:
        return {}, str(error)
