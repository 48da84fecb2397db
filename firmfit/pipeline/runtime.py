"""Where a run solves its models, shows its progress and writes its files."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from firmfit.estimation.workers import Runner, SerialRunner, SinglePointsHere, runner
from firmfit.files import locked
from firmfit.models.engine.device import using
from firmfit.pipeline.batches import in_batches
from firmfit.pipeline.solutions import Solutions
from firmfit.progress import Progress


@dataclass(frozen=True)
class Runtime:
    """None of these changes a result.

    folder: for journals and results. Without one, nothing is written.
    solutions: those found so far, which the experiments and the audit share.
    """

    device: str = "cpu"
    runner: Runner = field(default_factory=SerialRunner)
    progress: Progress = field(default_factory=Progress)
    folder: Path | None = None
    solutions: Solutions = field(default_factory=Solutions)

    def __reduce__(self) -> tuple[Any, ...]:
        """On a worker it has no workers, display or folder of its own."""
        return partial(Runtime, self.device, solutions=self.solutions), ()


@contextmanager
def start_runtime(
    device: str, workers: int, scheduler: str | None, out: str | Path | None, progress: bool
) -> Iterator[Runtime]:
    """Check the device, lock the folder `out`, and start the workers and the display."""
    folder = None if out is None else Path(out)
    with (
        using(device),
        locked(folder) if folder else nullcontext(),
        runner(workers, scheduler) as pool,
        Progress(progress) as display,
    ):
        chosen = pool
        if device == "cuda":
            chosen = in_batches(pool, workers)
        elif scheduler is None and not isinstance(pool, SerialRunner):
            chosen = SinglePointsHere(pool)
        yield Runtime(device, chosen, display, folder)
