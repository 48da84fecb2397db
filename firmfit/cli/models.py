"""Commands that solve and estimate models."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option, Typer

import firmfit
from firmfit.cli import options as o

app = Typer()


@app.command()
def solve(
    context: Context,
    study: o.Study,
    grid: o.Grid = None,
    parameters: o.Values = None,
    variant: o.Variant = None,
    options: o.Options = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Write solution.json there.")] = None,
    seed: o.Seed = 0,
    device: o.Device = "cpu",
    as_json: o.Json = False,
) -> None:
    """Solve a study's model, by default at the published parameters."""
    o.run(firmfit.solve, context, [out / "solution.json"] if out else [])


@app.command()
def estimate(
    context: Context,
    study: o.Study,
    published: o.Published = False,
    moments: Annotated[
        Path | None, Option(metavar="FILE", help="Use a saved moments file; no data is needed.")
    ] = None,
    parameters: o.Parameters = None,
    variant: o.Variant = None,
    options: o.Options = None,
    targets: o.Targets = None,
    weights: o.Weights = None,
    covariance: o.Covariance = "bootstrap",
    draws: o.Draws = 1000,
    cluster: o.Cluster = None,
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
    workers: o.Workers = 1,
    scheduler: o.Scheduler = None,
    as_json: o.Json = False,
) -> None:
    """Estimate a study's model by SMM. A run that was stopped resumes when you repeat it."""
    out = o.folder(out, study, variant, published)
    o.run(firmfit.estimate, context, [out / "estimate.json"], out=out, progress=True)


@app.command()
def experiments(
    context: Context,
    study: o.Study,
    names: Annotated[list[str] | None, Argument(metavar="[NAME]...", help="[default: all]")] = None,
    estimate: Annotated[
        Path | None, Option(metavar="FILE", help="Use an estimate.json, not the paper's values.")
    ] = None,
    parameters: o.Values = None,
    grid: o.Grid = None,
    variant: o.Variant = None,
    training_points: Annotated[
        int | None, Option(metavar="N", help="For a misspecification experiment's surrogate.")
    ] = None,
    draws: Annotated[int | None, Option(metavar="N", help="Its misspecified economies.")] = None,
    out: o.Out = None,
    seed: o.Seed = 0,
    device: o.Device = "cpu",
    workers: o.Workers = 1,
    scheduler: o.Scheduler = None,
    as_json: o.Json = False,
) -> None:
    """Run a paper's experiments, and show its tables beside ours."""
    out = o.folder(out, study, variant)
    o.run(firmfit.experiments, context, [out / "experiments.html"], out=out, progress=True)


@app.command()
def counterfactual(
    context: Context,
    study: o.Study,
    changes: o.Values = None,
    estimate: Annotated[
        Path | None, Option(metavar="FILE", help="[default: estimate.json in the --out folder]")
    ] = None,
    grid: Annotated[
        str | None, Option(metavar="fast|paper|fine", help="[default: the estimate's]")
    ] = None,
    variant: o.Variant = None,
    out: o.Out = None,
    device: o.Device = "cpu",
    workers: o.Workers = 1,
    scheduler: o.Scheduler = None,
    as_json: o.Json = False,
) -> None:
    """Change some of an estimate's parameters, and show the effects with intervals."""
    estimate = estimate or o.folder(out, study, variant) / "estimate.json"
    function = partial(firmfit.counterfactual, changes={})  # it explains a missing --set
    o.run(function, context, omit=["out", "variant"], estimate=estimate, progress=True)


@app.command()
def montecarlo(
    context: Context,
    study: o.Study,
    samples: Annotated[int, Option(metavar="N", help="How many to draw and estimate.")] = 200,
    estimate: Annotated[
        Path | None, Option(metavar="FILE", help="[default: estimate.json in the --out folder]")
    ] = None,
    data: Annotated[
        Path | None,
        Option(metavar="DIR", help="Take size and gaps from there.  [default: the estimate's]"),
    ] = None,
    firms: Annotated[int | None, Option(metavar="N", help="Draw balanced panels instead.")] = None,
    years: Annotated[int | None, Option(metavar="N", help="Their length.")] = None,
    restarts: Annotated[
        int | None,
        Option(metavar="N", help="Search each sample globally.  [default: from the truth]"),
    ] = None,
    variant: o.Variant = None,
    published: Annotated[
        bool, Option("--published", help="Look in the folder of `estimate --published`.")
    ] = False,
    out: o.Out = None,
    seed: Annotated[int, Option(metavar="N", help="For the samples.")] = 0,
    device: o.Device = "cpu",
    workers: o.Workers = 1,
    scheduler: o.Scheduler = None,
    as_json: o.Json = False,
) -> None:
    """Estimate samples drawn from an estimated model, and report bias and coverage."""
    out = o.folder(out, study, variant, published)
    writes = [out / "montecarlo.json", out / "montecarlo.html"]
    omit = ["variant", "published", "restarts"]
    o.run(firmfit.montecarlo, context, writes, omit, out=out, restarts=restarts, progress=True)


@app.command()
def compare(
    context: Context,
    first: Annotated[Path, Argument(help="An estimate.json.")],
    second: Annotated[Path, Argument(help="Another.")],
    as_json: o.Json = False,
) -> None:
    """Test nested models on one sample, or equal parameters in two samples."""
    o.run(firmfit.compare, context)


@app.command()
def table(
    context: Context,
    estimates: Annotated[
        list[Path], Argument(metavar="ESTIMATE...", help="Each an estimate.json, or its folder.")
    ],
    names: Annotated[
        list[str] | None, Option("--name", metavar="TEXT", help="A heading for each, in order.")
    ] = None,
    title: Annotated[str, Option(metavar="TEXT", help="The caption.")] = "Parameter estimates",
    out: Annotated[Path, Option(metavar="DIR", help="Folder for the tables.")] = Path("out/table"),
    as_json: o.Json = False,
) -> None:
    """Set estimates side by side, in LaTeX, HTML and CSV."""
    writes = [out / f"table.{suffix}" for suffix in ("html", "tex", "csv")]
    o.run(partial(firmfit.table, estimates), context, writes, omit=["estimates"])
