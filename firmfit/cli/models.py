"""Commands that solve and estimate models."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

import firmfit
from firmfit.cli import options as o

app = Typer()

Count = int | None


@app.command()
def solve(
    study: o.Study,
    grid: o.Grid = None,
    values: o.Values = None,
    variant: o.Variant = None,
    option: o.Options = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Write solution.json there.")] = None,
    seed: o.Seed = 0,
    device: o.Device = "cpu",
    as_json: o.Json = False,
) -> None:
    """Solve a study's model, by default at the published parameters."""
    o.run(
        lambda: firmfit.solve(
            study,
            variant=variant,
            options=o.settings("--option", option),
            parameters=o.settings("--set", values),
            grid=grid,
            seed=seed,
            device=device,
            out=out,
        ),
        as_json,
        [out / "solution.json"] if out else [],
    )


@app.command()
def estimate(
    study: o.Study,
    published: o.Published = False,
    moments: Annotated[
        Path | None, Option(metavar="FILE", help="Use a saved moments file; no data is needed.")
    ] = None,
    parameters: o.Parameters = None,
    variant: o.Variant = None,
    option: o.Options = None,
    target: o.Targets = None,
    weights: o.Weights = None,
    covariance: o.Covariance = "bootstrap",
    draws: o.Draws = 1000,
    grid: o.Grid = None,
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
    """Estimate a study's model by SMM. A run that was stopped goes on when you repeat it."""
    to = o.folder(out, study, variant, published)
    o.run(
        lambda: firmfit.estimate(
            study,
            data=data,
            published=published,
            moments=moments,
            variant=variant,
            options=o.settings("--option", option),
            parameters=o.settings("--set", parameters),
            targets=target or None,
            weights=weights,
            grid=grid,
            search=o.search(method, local, points, restarts, batch, max_evaluations),
            covariance=covariance,
            draws=draws,
            seed=seed,
            device=device,
            workers=workers,
            scheduler=scheduler,
            out=to,
            progress=True,
        ),
        as_json,
        [to / "estimate.json"],
    )


@app.command()
def experiments(
    study: o.Study,
    names: Annotated[list[str] | None, Argument(metavar="[NAME]...", help="[default: all]")] = None,
    estimate: Annotated[
        Path | None, Option(metavar="FILE", help="Use an estimate.json, not the paper's values.")
    ] = None,
    values: o.Values = None,
    grid: o.Grid = None,
    variant: o.Variant = None,
    training_points: Annotated[
        Count, Option(metavar="N", help="For the misspecification study's surrogate.")
    ] = None,
    draws: Annotated[Count, Option(metavar="N", help="Misspecified economies in it.")] = None,
    out: o.Out = None,
    seed: o.Seed = 0,
    device: o.Device = "cpu",
    workers: o.Workers = 1,
    scheduler: o.Scheduler = None,
    as_json: o.Json = False,
) -> None:
    """Run a paper's experiments, and show its tables beside ours."""
    to = o.folder(out, study, variant)
    o.run(
        lambda: firmfit.experiments(
            study,
            names or (),
            estimate=estimate,
            variant=variant,
            parameters=o.settings("--set", values),
            grid=grid,
            training_points=training_points,
            draws=draws,
            seed=seed,
            device=device,
            workers=workers,
            scheduler=scheduler,
            out=to,
            progress=True,
        ),
        as_json,
        [to / "experiments.html"],
    )


@app.command()
def counterfactual(
    study: o.Study,
    values: o.Values = None,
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
    o.run(
        lambda: firmfit.counterfactual(
            study,
            estimate or o.folder(out, study, variant) / "estimate.json",
            o.settings("--set", values),
            grid=grid,
            device=device,
            workers=workers,
            scheduler=scheduler,
            progress=True,
        ),
        as_json,
    )


@app.command()
def compare(
    first: Annotated[Path, Argument(help="An estimate.json.")],
    second: Annotated[Path, Argument(help="Another.")],
    as_json: o.Json = False,
) -> None:
    """Test nested models on one sample, or equal parameters in two samples."""
    o.run(lambda: firmfit.compare(first, second), as_json)
