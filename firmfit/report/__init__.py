"""The report: one HTML page, with each table as LaTeX and CSV and each figure as PDF."""

from pathlib import Path

from firmfit.estimation.workers import Runner
from firmfit.pipeline.experiments import Experiments
from firmfit.pipeline.montecarlo_chart import sampling_distributions
from firmfit.pipeline.montecarlo_file import MonteCarlo
from firmfit.pipeline.replicate import Replication
from firmfit.pipeline.side_by_side import SideBySide
from firmfit.pipeline.splits import Splits
from firmfit.report import outline
from firmfit.report.glossary import glossary
from firmfit.report.page import Page, Section, render, write_file, write_page
from firmfit.report.provenance import Provenance
from firmfit.report.summary import summary
from firmfit.studies.study import Study

__all__ = [
    "Provenance",
    "write_experiments",
    "write_montecarlo",
    "write_report",
    "write_side_by_side",
    "write_splits",
]


def write_report(
    result: Replication, provenance: Provenance, out: Path, runner: Runner | None = None
) -> Path:
    """The `runner`'s workers draw the figures."""
    sections = outline.replication_sections(result, provenance)
    page = Page(
        title=result.study.title,
        subtitle=result.heading(),
        synthetic=result.synthetic,
        warnings=result.warnings,
        sections=sections,
        labels=result.study.labels,
        summary=summary(result),
    )
    return write_page(page, out / "report.html", out, runner)


def write_experiments(study: Study, result: Experiments, out: Path) -> Path:
    sections = [
        outline.experiments_section(study, result, "these values"),
        Section("Glossary", glossary(study)),
    ]
    page = Page(study.title, result.heading(), result.synthetic, [], sections, study.labels)
    return write_page(page, out / "experiments.html", out / "experiments")


def write_montecarlo(study: Study, result: MonteCarlo, out: Path) -> Path:
    estimates, design = result.tables()
    figure = sampling_distributions(study.labels.relabelled(result.parameters))
    sections = [Section("Monte Carlo", [estimates, figure, design])]
    page = Page(
        study.title, result.heading(), result.synthetic, result.warnings, sections, study.labels
    )
    return write_page(page, out / "montecarlo.html", out / "montecarlo")


def write_splits(study: Study, result: Splits, out: Path) -> Path:
    lead = (
        ["Each of these starts with the variants that it concerns."]
        if result.split_warnings
        else []
    )
    sections = [
        Section("Splits", result.tables()),
        Section("Warnings by split", lead, result.split_warnings),
        Section("Glossary", glossary(study)),
    ]
    warnings = [warning for warning in result.warnings if warning not in result.split_warnings]
    if result.split_warnings:
        warnings.append("Some splits have warnings of their own, which follow the tables.")
    page = Page(study.title, result.heading(), result.synthetic, warnings, sections, study.labels)
    return write_page(page, out / "splits.html", out / "splits")


def write_side_by_side(result: SideBySide, out: Path) -> None:
    sections = [Section("Tables", result.tables(), result.warnings)]
    page = Page(result.title, result.heading(), result.synthetic, [], sections, result.labels)
    html, files = render(page, names=("table", "table-moments"))
    for name, content in {"table.html": html, **files}.items():
        write_file(out / name, content)
