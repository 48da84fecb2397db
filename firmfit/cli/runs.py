"""Commands that go all the way from raw files to results."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option, Typer

import firmfit
from firmfit.cli import options as o

app = Typer()


@app.command()
def demo(
    context: Context,
    data: Annotated[
        Path | None, Option(metavar="DIR", help="Folder for the extract.  [default: OUT/data]")
    ] = None,
    out: Annotated[Path, Option(metavar="DIR", help="Folder for results.")] = Path("out/demo"),
    seed: o.Seed = 0,
    device: o.Device = "cpu",
    workers: o.Workers = 1,
    scheduler: o.Scheduler = None,
    as_json: o.Json = False,
) -> None:
    """Make a synthetic extract from known parameters, estimate them back, and report."""
    o.run(firmfit.demo, context, [out / "report.html"], progress=True)


@app.command()
def new(
    context: Context,
    name: Annotated[
        str,
        Argument(
            help="investment, cooper_haltiwanger, riddick_whited, risky_debt, long_term_debt, "
            "hopenhayn or policy_functions."
        ),
    ],
    folder: Annotated[Path, Argument(help="Where to write it.")],
    seed: Annotated[int, Option(metavar="N", help="For the synthetic panel.")] = 0,
    as_json: o.Json = False,
) -> None:
    """Write a study from the gallery: its study file, its model and a synthetic panel."""
    o.run(firmfit.new, context)


@app.command()
def replicate(
    context: Context,
    study: o.Study,
    paths: o.RawPaths = None,
    published: o.Published = False,
    firm: o.Firm = "firm",
    year: o.Year = "year",
    series: o.Series = None,
    experiments: Annotated[
        list[str] | None, Option("--experiment", metavar="NAME", help="Run only these.")
    ] = None,
    no_experiments: Annotated[bool, Option("--no-experiments", help="Run none.")] = False,
    misspecification: Annotated[
        bool, Option("--misspecification", help="Add that slow experiment.")
    ] = False,
    stata: o.Stata = False,
    parameters: o.Parameters = None,
    variant: o.Variant = None,
    options: o.Options = None,
    targets: o.Targets = None,
    weights: o.Weights = None,
    covariance: o.Covariance = "bootstrap",
    draws: o.Draws = 1000,
    cluster: o.Cluster = None,
    allow_missing: o.AllowMissing = False,
    only_needed: o.OnlyNeeded = False,
    constraints: o.Constraints = None,
    grid: o.EstimateGrid = None,
    method: o.Method = None,
    local: o.Local = None,
    points: o.Points = None,
    restarts: o.Restarts = None,
    batch: o.Batch = None,
    max_evaluations: o.MaxEvaluations = None,
    data: o.Data = Path("data"),
    out: o.Out = None,
    seed: o.Seed = 0,
    device: o.Device = "cpu",
    workers: Annotated[
        int | None,
        Option(
            metavar="N",
            help="Local processes that solve side by side.  [default: for a paper's model, one "
            "for each core, up to 4]",
        ),
    ] = None,
    scheduler: o.Scheduler = None,
    as_json: o.Json = False,
) -> None:
    """Go from raw files, or a paper's printed moments, to a full report."""
    out = o.folder(out, study, variant, published)
    experiments = [] if no_experiments else experiments
    overrides = {"out": out, "experiments": experiments, "workers": workers, "progress": True}
    o.run(firmfit.replicate, context, [out / "report.html"], omit=["no_experiments"], **overrides)


@app.command()
def splits(
    context: Context,
    study: o.Study,
    paths: o.RawPaths = None,
    names: Annotated[
        list[str] | None, Option("--split", metavar="VARIANT", help="Estimate only these.")
    ] = None,
    published: o.Published = False,
    series: o.Series = None,
    parameters: o.Parameters = None,
    options: o.Options = None,
    targets: o.Targets = None,
    weights: o.Weights = None,
    covariance: o.Covariance = "bootstrap",
    draws: o.Draws = 1000,
    cluster: o.Cluster = None,
    grid: o.EstimateGrid = None,
    method: o.Method = None,
    local: o.Local = None,
    points: o.Points = None,
    restarts: o.Restarts = None,
    max_evaluations: o.MaxEvaluations = None,
    data: o.Data = Path("data"),
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Folder for results.  [default: out/STUDY-splits]")
    ] = None,
    seed: o.Seed = 0,
    device: o.Device = "cpu",
    workers: o.Workers = 1,
    scheduler: o.Scheduler = None,
    as_json: o.Json = False,
) -> None:
    """Estimate all of a paper's sample splits, and set them side by side."""
    out = o.folder(out, study, "splits", published)
    o.run(firmfit.splits, context, [out / "splits.html"], out=out, progress=True)
