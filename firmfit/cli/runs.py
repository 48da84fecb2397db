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
    """Make a synthetic extract from known parameters, load it, and estimate them back."""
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
        [out / "estimate.json"],
    )
