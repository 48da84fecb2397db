"""Count what one evaluation of each model asks of a GPU, alone and in a batch. It needs no GPU.

    python benchmarks/gpu_counts.py [STUDY...] [--grid coarse|fast|fine] [--points 16]

The models run on the tests' stand-in for CuPy, whose `Usage` defines each count. Nothing is timed.
Gaps are relative differences from the CPU's moments.
It exits 1 if a batch's moments are not those of its points solved alone, or a gap is above 1e-6.
"""

import argparse
import sys
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from statistics import median

from firmfit.estimation.workers import Runner, SerialRunner
from firmfit.models.engine import device
from firmfit.papers.catalog import PAPERS
from firmfit.pipeline.batches import BatchRunner
from firmfit.studies.moment_function import MomentFunction

sys.path.insert(0, str(Path(__file__).parent))
from gpu import TOLERANCE, evaluate, gaps_to_cpu, nearby_points

STAND_IN = Path(__file__).parents[1] / "tests" / "models" / "engine" / "cuda" / "standin"
COLUMNS = "Launches", "Operations run", "Synchronisations", "kB to the GPU", "kB back"


def counted(runner: Runner, function: MomentFunction, points: list[dict]) -> tuple[list, str]:
    """The moments at each point, and the table's cells for the counts per point."""
    usage = import_module("cupy").usage
    usage.reset()
    moments = evaluate(runner, function, points)
    totals = usage.launches, usage.operations, usage.synchronisations
    means = [x / len(points) for x in (*totals, usage.bytes_up / 1e3, usage.bytes_down / 1e3)]
    cells = [f"{x:,.{int(x < 100)}f}" for x in means]
    return moments, " | ".join([*cells, f"{max(usage.downloads):,}"])


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", default=PAPERS, metavar="STUDY")
    parser.add_argument("--grid", default="fast", choices=["coarse", "fast", "fine"])
    parser.add_argument("--points", type=int, default=16, choices=range(2, 65), metavar="2..64")
    options = parser.parse_args(arguments)
    with device.using("cuda"):  # the check on first use is not counted
        pass
    titles = "Study", "Points", *COLUMNS, "Largest array back", "Median gap", "Largest gap"
    print(f"Counts are per point.\n\n| {' | '.join(titles)} |\n|---|{'--:|' * (len(titles) - 1)}")
    differing = []
    for study in options.studies:
        function, points = nearby_points(study, options.grid, options.points)
        on_cpu = evaluate(SerialRunner(), replace(function, device="cpu"), points)
        alone, cells = counted(SerialRunner(), function, points)
        print(f"| {study} | 1 | {cells} | | |")
        together, cells = counted(BatchRunner(len(points)), function, points)
        gaps = gaps_to_cpu(together, on_cpu)
        print(f"| | {len(points)} | {cells} | {median(gaps):.0e} | {gaps.max():.0e} |", flush=True)
        if together != alone or not gaps.max() <= TOLERANCE:
            differing.append(study)
    if differing:
        print(
            f"\nA batch differs from its points alone or from the CPU in: {', '.join(differing)}."
        )
    return int(bool(differing))


if __name__ == "__main__":
    sys.path.insert(0, str(STAND_IN))
    sys.exit(main())
