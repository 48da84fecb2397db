"""Whole runs, from raw files to results."""

from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from firmfit.api.common import Location, output_folder, refuse_real_data
from firmfit.api.data import load
from firmfit.api.models import estimate
from firmfit.progress import Progress

if TYPE_CHECKING:
    from firmfit.studies.estimating import Estimate


def demo(
    *,
    data: Location | None = None,
    out: Location | None = None,
    seed: int = 0,
    device: str = "cpu",
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> "Estimate":
    """Write a synthetic extract from known parameters, load it, and estimate them back.

    The extract goes to `data`, or else inside `out`, so that it never mixes with real downloads.
    """
    from firmfit.models.engine.device import using
    from firmfit.moments.model import Simulation
    from firmfit.studies.demo import TRUTH, write_extract

    Simulation(seed=seed)
    display = Progress(progress)
    with output_folder(out) as to, nullcontext(to) if to else TemporaryDirectory() as home:
        folder = Path(home) / "data" if data is None else Path(data)
        refuse_real_data(folder, [file.stem for file in (folder / "clean").glob("*.parquet")])
        display.note("Writing a SYNTHETIC extract. The first run also compiles the solver.")
        with using(device):
            extract = write_extract(folder / "raw", seed)
        display.note(load("compustat", extract, data=folder).heading())
        result = estimate(
            "lei2023",
            variant="matched",
            options={"deflate": False},
            data=folder,
            seed=seed,
            device=device,
            workers=workers,
            scheduler=scheduler,
            out=to,
            progress=progress,
        )
        result = replace(result, truth=dict(TRUTH))
        if to:
            result.save(to / "estimate.json")
    return result
