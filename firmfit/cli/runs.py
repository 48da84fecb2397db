"""Commands that go all the way from raw files to results."""

from pathlib import Path
from typing import Annotated

from typer import Option, Typer

import firmfit
from firmfit.cli import options as o

app = Typer()


@app.command()
def demo(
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
    o.run(
        lambda: firmfit.demo(
            data=data,
            out=out,
            seed=seed,
            device=device,
            workers=workers,
            scheduler=scheduler,
            progress=True,
        ),
        as_json,
        [out / "report.html"],
    )


@app.command()
def replicate(
    study: o.Study,
    paths: o.RawPaths = None,
    published: o.Published = False,
    firm: o.Firm = "firm",
    year: o.Year = "year",
    series: o.Series = None,
    experiment: Annotated[
        list[str] | None, Option(metavar="NAME", help="Run only these experiments.")
    ] = None,
    no_experiments: Annotated[bool, Option("--no-experiments", help="Run none.")] = False,
    misspecification: Annotated[
        bool, Option("--misspecification", help="Add catherine2022's slow study of it.")
    ] = False,
    stata: o.Stata = False,
    parameters: o.Parameters = None,
    variant: o.Variant = None,
    option: o.Options = None,
    target: o.Targets = None,
    weights: o.Weights = None,
    covariance: o.Covariance = "bootstrap",
    draws: o.Draws = 1000,
    allow_missing: o.AllowMissing = False,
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
    """Go from raw files, or a paper's printed moments, to a full report."""
    to = o.folder(out, study, variant, published)
    o.run(
        lambda: firmfit.replicate(
            study,
            paths or (),
            out=to,
            data=data,
            published=published,
            firm=firm,
            year=year,
            series=o.settings("--series", series),
            variant=variant,
            options=o.settings("--option", option),
            parameters=o.settings("--set", parameters),
            targets=target or None,
            weights=weights,
            grid=grid,
            search=o.search(method, local, points, restarts, batch, max_evaluations),
            covariance=covariance,
            draws=draws,
            allow_missing=allow_missing,
            experiments=[] if no_experiments else experiment or None,
            misspecification=misspecification,
            stata=stata,
            seed=seed,
            device=device,
            workers=workers,
            scheduler=scheduler,
            progress=True,
        ),
        as_json,
        [to / "report.html"],
    )
