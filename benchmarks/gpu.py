"""Check firmfit on this machine's GPU, time it against the CPU, and write a report to send us.

    python benchmarks/gpu.py [STUDY...] [--grid coarse|fast|fine] [--points 16] [--out FILE]

It runs the tests that need a GPU. It then evaluates each model's targeted moments at some points:
on the CPU, on the GPU one at a time, and on the GPU as a batch. Times leave out compilation.
Without a GPU it says so and writes nothing. It exits 1 if a check fails.
"""

import argparse
import platform
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import firmfit
from firmfit.api.common import open_study
from firmfit.estimation.workers import Failure, Runner, SerialRunner
from firmfit.models.engine import device
from firmfit.models.engine.cpu import threads
from firmfit.papers.catalog import PAPERS
from firmfit.pipeline.batches import BatchRunner
from firmfit.studies.moment_function import MomentFunction

ROOT = Path(__file__).parents[1]
TOLERANCE = 1e-6  # on every moment at every point; relative, for a moment above 0.001


def nearby_points(name: str, grid: str, count: int) -> tuple[MomentFunction, list[dict]]:
    """A study's targets on the GPU, and points with each parameter up to 2% below its value."""
    study = open_study(name)
    function = MomentFunction.of(study, study.targets, "cuda")
    if grid == "coarse" and not function.model.has_coarse_grid:
        grid = "fast"
    values, rng = study.all_values({}), np.random.default_rng(0)
    points = [
        {n: values[n] - abs(values[n]) * rng.uniform(0, 0.02) for n in study.bounds}
        for _ in range(count)
    ]
    return replace(function, grid=grid), points


def evaluate(runner: Runner, function: MomentFunction, points: list[dict]) -> list:
    outcomes = [outcome for _, outcome in sorted(runner.run(function, points))]
    if failures := [outcome for outcome in outcomes if isinstance(outcome, Failure)]:
        raise RuntimeError(f"A point has no solution: {failures[0].message}")
    return outcomes


def gaps_to_cpu(found: list, expected: list) -> np.ndarray:
    """At each point, the largest relative gap in a moment."""
    return (abs(np.subtract(found, expected)) / np.maximum(np.abs(expected), 1e-3)).max(axis=1)


def machine() -> list[str]:
    import cupy

    runtime = cupy.cuda.runtime
    gpus = map(runtime.getDeviceProperties, range(runtime.getDeviceCount()))
    names = [f"{x['name'].decode()}, {x['totalGlobalMem'] / 2**30:.0f} GB" for x in gpus]
    return [
        f"- GPUs, of which the first is used: {'; '.join(names)}",
        f"- CuPy {cupy.__version__}, CUDA {runtime.runtimeGetVersion()}, "
        f"driver for {runtime.driverGetVersion()}",
        f"- CPU: {platform.processor() or platform.machine()}, {threads.count()} threads",
        f"- firmfit {firmfit.__version__}, Python {platform.python_version()}, {platform.system()}",
    ]


def hardware_tests() -> tuple[list[str], bool]:
    """The end of pytest's output, and whether the tests passed."""
    options = "-m", "gpu", "-n0", "-q", "--tb=no", "-rfEs", "tests/models/engine/cuda"
    command = [sys.executable, "-m", "pytest", *options]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    lines = (run.stderr + run.stdout).strip().splitlines()[-25:]
    return ["```", *lines, "```"], run.returncode == 0 and " passed" in run.stdout


def compare(study: str, grid: str, count: int) -> tuple[str, bool]:
    """The table's row, and whether the moments agree."""
    on_gpu, points = nearby_points(study, grid, count)
    on_cpu, moments, seconds = replace(on_gpu, device="cpu"), [], []
    runs = (SerialRunner(), on_cpu), (SerialRunner(), on_gpu), (BatchRunner(count), on_gpu)
    for runner, function in runs:
        evaluate(runner, function, points[:2])  # to compile
        started = time.perf_counter()
        moments.append(evaluate(runner, function, points))  # read back, so no work is still queued
        seconds.append((time.perf_counter() - started) / count)
    expected, alone, together = moments
    gaps = gaps_to_cpu(together, expected)
    misses = np.count_nonzero(~(gaps <= TOLERANCE))
    each_gap = ", ".join(f"{x:.1e}" for x in gaps)
    cells = [study, *(f"{x:.3f}" for x in seconds), str(misses), each_gap]
    row = f"| {' | '.join(cells)} | {'yes' if together == alone else 'NO'} |"
    return row, not misses and together == alone


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", default=PAPERS, metavar="STUDY")
    parser.add_argument("--grid", default="fast", choices=["coarse", "fast", "fine"])
    parser.add_argument("--points", type=int, default=16, choices=range(2, 65), metavar="2..64")
    parser.add_argument("--out", type=Path, default=Path("gpu-report.md"))
    options = parser.parse_args(arguments)
    if reason := device.gpu_missing():
        print(f"Skipped, and nothing was measured: {reason}.")
        return 0

    with options.out.open("w", encoding="utf-8") as report:

        def write(*lines: str) -> None:
            for file in (sys.stdout, report):  # at once, so that a crash leaves a report too
                print(*lines, sep="\n", file=file, flush=True)

        write("# firmfit on a GPU", "", *machine(), "", "## Tests on the hardware", "")
        output, all_passed = hardware_tests()
        write(*output, "", f"## Seconds per point, on the {options.grid} grid", "")
        times = f"CPU | GPU | GPU, batch of {options.points}"
        gaps = f"Gaps above {TOLERANCE:.0e} | Gap at each point"
        write(f"| Study | {times} | {gaps} | Batch equals single |")
        write("|---|--:|--:|--:|--:|---|---|")
        for study in options.studies:
            try:
                row, passed = compare(study, options.grid, options.points)
            except Exception as error:  # whatever goes wrong on a GPU is what we want to hear of
                message = " ".join(str(error).split())
                row, passed = f"| {study} | {type(error).__name__}: {message} | | | | | |", False
            write(row)
            all_passed &= passed
        write("", "Every check passed." if all_passed else "A check FAILED.")
    print(f"\nWrote {options.out}. Please attach it to an issue, whether or not the checks passed.")
    return int(not all_passed)


if __name__ == "__main__":
    sys.exit(main())
