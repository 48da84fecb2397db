"""Time and peak memory from a Compustat CSV to the lei2023 moments, through the command line.

    python benchmarks/pipeline.py [--rows 600000 6000000] [--repeats 3] [--folder DIR]

Each command runs in a fresh process, imports included. The peer only reads the same file, with
polars. The CSV takes about 0.6 GB per million rows. Peak memory needs Linux or macOS.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

COLUMNS, FIRMS = 100, 10_000
DEFLATORS = ("gdp_deflator", "investment_deflator")
FIRMFIT = [sys.executable, "-c", "from firmfit.cli import main; main()"]
PEER = [sys.executable, "-c", "import sys, polars; polars.read_csv(sys.argv[1])"]


def write_extract(folder: Path, rows: int) -> None:
    """Write big.csv: synthetic firms, widened with other items and repeated under new gvkeys."""
    import polars as pl

    from firmfit.schemas.compustat import ITEMS
    from firmfit.synthetic_data import write_compustat

    extract = write_compustat(folder, FIRMS, seed=0)[0]
    part = pl.read_csv(extract.paths[0], infer_schema_length=None)
    amounts = part.select(pl.selectors.float()).columns
    unused = sorted(set(ITEMS) - set(part.columns))
    names = [*unused, *(f"item{n}" for n in range(COLUMNS))][: COLUMNS - part.width]
    copies = zip(amounts[: len(names)], names, strict=True)
    part = part.with_columns((0.7 * pl.col(old)).round(3).alias(new) for old, new in copies)
    with (folder / "big.csv").open("wb") as file:
        for batch, written in enumerate(range(0, rows, len(part))):
            gvkey = (pl.col("gvkey") + batch * FIRMS).cast(pl.String).str.zfill(6)
            part.head(rows - written).with_columns(gvkey).write_csv(file, include_header=not batch)
        # Otherwise the first command that is timed would wait for this file to reach the disk.
        file.flush()
        os.fsync(file.fileno())


def run(*command: str | Path) -> tuple[float, float, str]:
    """Seconds, peak gigabytes and output of a command."""
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        start = time.perf_counter()
        process = subprocess.Popen(command, stdout=output, stderr=errors)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if process.returncode:
            sys.exit(f"{command} ended with {process.returncode}:\n{errors.read()}")
        return seconds, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6), output.read()


def benchmark(folder: Path, rows: int, repeats: int, parts: bool) -> float:
    # A child inherits this process's peak memory, so the extract is written by another.
    run(sys.executable, __file__, "--write", "--rows", str(rows), "--folder", folder)
    csv, data = folder / "big.csv", ("--data", folder / "data")
    series = [f"--series={name}={folder / f'synthetic_{name}.csv'}" for name in DEFLATORS]
    moments = (*FIRMFIT, "moments", "lei2023", *data, "--draws=1000", "--out", folder, "--json")
    commands = {
        "moments lei2023 big.csv": (*moments, csv, *series),
        "load compustat alone": (*FIRMFIT, "load", "compustat", csv, *data),
        "moments alone": moments,
        "polars.read_csv alone": (*PEER, csv),
    }
    commands = commands if parts else dict(list(commands.items())[:1])
    rounds = []
    for _ in range(repeats):
        shutil.rmtree(folder / "data", ignore_errors=True)
        rounds.append([run(*command) for command in commands.values()])
    found = json.loads(rounds[0][0][2])
    print(
        f"\n{rows:,} rows × {COLUMNS} columns ({csv.stat().st_size / 1e9:.2f} GB) → "
        f"{len(found['moments'])} moments on {found['rows']:,} rows of {found['firms']:,} firms"
    )
    for label, runs in zip(commands, zip(*rounds, strict=True), strict=True):
        report(label, [each[0] for each in runs], max(each[1] for each in runs))
    return median(each[0][0] for each in rounds)


def report(label: str, seconds: list[float], gigabytes: float) -> None:
    spread = f"({min(seconds):.2f} to {max(seconds):.2f})"
    print(f"  {label:<28}{median(seconds):8.2f} s {spread:<20}{gigabytes:6.2f} GB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, nargs="+", default=[600_000, 6_000_000])
    parser.add_argument("--repeats", type=int, default=3, help="runs at the first size")
    parser.add_argument("--folder", type=Path, help="where the scratch files go")
    parser.add_argument("--write", action="store_true", help="only write FOLDER/big.csv")
    arguments = parser.parse_args()
    if arguments.write:
        write_extract(arguments.folder or Path(), arguments.rows[0])
        return
    seconds = []
    for rows in arguments.rows:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            first = not seconds
            seconds.append(benchmark(Path(folder), rows, arguments.repeats if first else 1, first))
    for rows, taken in zip(arguments.rows[1:], seconds[1:], strict=True):
        print(f"\n{rows / arguments.rows[0]:g} × the rows took {taken / seconds[0]:.1f} × the time")


if __name__ == "__main__":
    main()
