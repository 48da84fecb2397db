"""What the report says, section by section."""

from dataclasses import replace

from firmfit.pipeline import audit, estimate_notes
from firmfit.pipeline.estimate_file import Estimate
from firmfit.pipeline.experiments import Experiments
from firmfit.pipeline.replicate import Replication
from firmfit.report import charts
from firmfit.report.glossary import glossary
from firmfit.report.page import Command, Item, Section, Verbatim
from firmfit.report.provenance import Provenance
from firmfit.studies.study import Study
from firmfit.tables import Table


def replication_sections(result: Replication, provenance: Provenance) -> list[Section]:
    study = result.study
    sections = [
        Section("Estimates", _estimates(result)),
        Section("Data", _data(result)),
        Section("Identification", _identification(result)),
        Section("The model's firms", result.exhibits.get("portrait", [])),
    ]
    if result.experiments:
        if result.data and result.estimate:
            solved_at = "our estimates"
        elif study.printed.parameters and not study.set_by_user:
            solved_at = "the paper's estimates"
            if unprinted := [name for name in study.bounds if name not in study.printed.parameters]:
                solved_at += f" and our own {', '.join(unprinted)}"
        else:
            solved_at = "the study's own values"
        sections.append(experiments_section(study, result.experiments, solved_at))
    repeat: list[Item] = ["This repeats the run:", Command(provenance.command)]
    return [
        *sections,
        Section("Replication audit" if result.audit else "Accuracy", _audit(result)),
        Section("Glossary", glossary(study)),
        Section("Provenance", [*repeat, *map(Verbatim, provenance.tables(result))]),
    ]


def experiments_section(study: Study, experiments: Experiments, solved_at: str) -> Section:
    values = ", ".join(
        f"{name} = {float(value):.4g}"
        for name, value in experiments.parameters.items()
        if name in {*study.bounds, *study.set_by_user, *study.printed.parameters}
    )
    text = (
        f"These are solved at {solved_at} ({values}), on the {study.grid} grid, unless a note says "
        "otherwise."
    )
    if study.printed.parameters:
        text += " Figures marked “Paper” are the paper's own, at its estimates."
    items: list[Item] = [text]
    items += [exhibit for exhibits in experiments.exhibits.values() for exhibit in exhibits]
    return Section("Experiments", items, experiments.warnings)


def _estimates(result: Replication) -> list[Item]:
    if (estimate := result.estimate) is None:
        return []
    # A table leaves out its empty columns.
    beside = {"Truth": estimate.truth, "Paper": estimate.published}
    beside["Paper's std. error"] = dict(result.study.printed.standard_errors)
    rows = [
        (name, value if isinstance(value, str) else float(value))
        for name, value in estimate.fixed.items()
    ]
    fixed = Table("Parameters held fixed", ("Parameter", "Value"), rows)
    fit_notes = estimate_notes.of_moments(estimate)
    if any(moment.t is not None for moment in estimate.moments.values()):
        fit_notes.append("t is data less model, over the standard error of that gap.")
    if estimate.j_test:
        fit_notes.append("The J statistic tests all the gaps at once.")
    labelled = replace(estimate, moments=result.study.labels.relabelled(estimate.moments))
    items: list[Item] = [
        _method(estimate),
        _with_notes(estimate.parameter_table(beside), estimate_notes.method(estimate)),
        _with_notes(estimate.fit_table(), fit_notes),
        labelled.charts()["moments"],
    ]
    tables = [estimate.trimming_table(), estimate.untargeted_table()]
    tables += [fixed, estimate.first_step_table(), estimate.search_table()]
    tables.append(estimate.optima_table())
    return [*items, *(table for table in tables if table.rows)]


def _with_notes(table: Table, sentences: list[str]) -> Table:
    return replace(table, note=" ".join([*sentences, table.note]).strip())


def _method(estimate: Estimate) -> str:
    words = (
        f"The simulated method of moments (SMM) chooses {len(estimate.parameters)} parameters to "
        f"bring {len(estimate.moments)} of the model's moments close to their targets. "
    )
    if estimate.grid_correction:
        words += "The search is on a fast grid, and its result is corrected to the fine one. "
    if estimate.worst_case:
        return words + (
            "The targets are printed figures with standard errors but no covariance, so the "
            "estimates' errors are the largest that any correlations allow, and there is no J test."
        )
    if not estimate.has_errors:
        return words + (
            "The targets are the paper's printed figures. Those come without a covariance, so "
            "there are no standard errors and no J test."
        )
    return words + "Standard errors include the noise of any simulation and first step."


def _data(result: Replication) -> list[Item]:
    if (data := result.data) is None:
        return []
    attrition, *others = data.tables()
    items: list[Item] = [Verbatim(attrition), *result.exhibits["sample"]]
    # These quote columns, options and the user's SQL.
    items += [Verbatim(x) if x.title in ("Skipped", "Notes") else x for x in others]
    if result.dropped:
        dropped = Table("Dropped in loading", ("Table", "Reason", "Rows"), result.dropped)
        items.insert(0, Verbatim(dropped))
    return items


def _identification(result: Replication) -> list[Item]:
    if (estimate := result.estimate) is None:
        return []
    nothing = "There is no sensitivity matrix, since no parameter is identified."
    items: list[Item] = [
        charts.sensitivity(estimate, result.study.labels) or nothing,
        estimate.elasticity_table(),
    ]
    if steps := estimate.errors_by_step:
        rows = [
            (name, 100 * float(window), error)
            for name, errors in steps.items()
            for window, error in errors.items()
        ]
        note = "Each row takes that parameter's column of the Jacobian at one step."
        columns = ("Parameter", "Step, % of the bounds' range", "Std. error at that step")
        items.append(Table("Standard errors by step size", columns, rows, note))
    return [*items, *result.exhibits.get("profiles", [])]


def _audit(result: Replication) -> list[Item]:
    items: list[Item] = []
    if result.audit:
        items += [
            "Each printed figure stands beside ours at the published parameters, on the paper's "
            f"grid and on a finer one. {audit.RULE}",
            audit.summary(result.audit),
            *audit.tables(result.audit),
        ]
    if grid := result.exhibits.get("grid"):
        at = "our estimates" if result.estimate else "the study's own values"
        items += [f"The next table solves the model at {at} on two grids.", *grid]
    return items
