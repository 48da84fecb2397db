"""Time `firmfit demo` from a cold start, beside another commit.

    python benchmarks/cold_start.py [--against 293e29d] [--repeats 3]

Each run has no compiled kernels, no font list and no earlier results. The two checkouts take
turns. CPU seconds include those of child processes, except on Windows.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from checkouts import ROOT, checkout


def demo(source: Path, caches: str) -> tuple[float, float]:
    """Wall-clock and CPU seconds."""
    folders = {"PYTHONPATH": str(source), "NUMBA_CACHE_DIR": caches, "MPLCONFIGDIR": caches}
    environment = os.environ | folders
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    command = [sys.executable, "-m", "firmfit", "demo"]
    with tempfile.TemporaryDirectory() as folder:
        before, start = os.times(), time.perf_counter()
        ran = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        seconds, after = time.perf_counter() - start, os.times()
    if ran.returncode:
        sys.exit(f"The demo of {source} failed:\n{ran.stderr}")
    user = after.children_user - before.children_user
    return seconds, user + after.children_system - before.children_system


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--against", default="293e29d", help="the commit to compare with")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    with checkout(arguments.against) as other:
        sources = {arguments.against: other, "this checkout": ROOT}
        cold, warm = {name: [] for name in sources}, {}
        for repeat in range(arguments.repeats):
            for name, source in sources.items():
                with tempfile.TemporaryDirectory() as caches:
                    cold[name].append(demo(source, caches))
                    if repeat == 0:
                        warm[name] = demo(source, caches)[0]
    print(f"{'':<16}{'Cold':>8}{'CPU':>8}{'Warm':>8}")
    medians = {name: list(map(median, zip(*runs, strict=True))) for name, runs in cold.items()}
    for name, (seconds, cpu) in medians.items():
        print(f"{name:<16}{seconds:6.1f} s{cpu:6.1f} s{warm[name]:6.1f} s")
    print(f"From cold it takes {medians['this checkout'][0] / medians[arguments.against][0]:.2f} ×")


if __name__ == "__main__":
    main()
