"""Time and peak memory from a Compustat CSV to the lei2023 moments, through the command line.

    python benchmarks/pipeline.py [--rows 600000 6000000] [--folder DIR]

Each command runs in a fresh process, imports included. The peer only reads the same file, with
pandas. The CSV takes about 0.6 GB per million rows. Peak memory needs Linux or macOS.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

COLUMNS = 100
FIRMFIT = [sys.executable, "-c", "from firmfit.cli import main; main()"]
PEER = [sys.executable, "-c", "import sys, pandas; pandas.read_csv(sys.argv[1])"]


def write_extract(folder: Path, rows: int) -> None:
    """Write big.csv from batches of synthetic firms, widened with other Compustat items."""
    import polars as pl

    from firmfit.schemas.compustat import ITEMS
    from firmfit.studies.synthetic import write_compustat

    firms, written, batch = 10_000, 0, 0
    with (folder / "big.csv").open("wb") as file:
        while written < rows:
            extract = write_compustat(folder, firms, seed=batch)[0]
            part = pl.read_csv(extract.paths[0], infer_schema_length=None).head(rows - written)
            amounts = part.select(pl.selectors.float()).columns
            unused = sorted(set(ITEMS) - set(part.columns))
            names = [*unused, *(f"item{n}" for n in range(COLUMNS))][: COLUMNS - part.width]
            copies = zip(amounts[: len(names)], names, strict=True)
            part.with_columns(
                (pl.col("gvkey") + batch * firms).cast(pl.String).str.zfill(6),
                *((0.7 * pl.col(old)).round(3).alias(new) for old, new in copies),
            ).write_csv(file, include_header=not batch)
            written, batch = written + len(part), batch + 1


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


def benchmark(folder: Path, rows: int) -> float:
    # A child inherits this process's peak memory, so the extract is written by another.
    run(sys.executable, __file__, "--write", "--rows", str(rows), "--folder", folder)
    csv, data = folder / "big.csv", ("--data", folder / "data")
    for name in ("gdp_deflator", "investment_deflator"):
        run(*FIRMFIT, "load", "series", name, folder / f"synthetic_{name}.csv", *data)
    load = run(*FIRMFIT, "load", "compustat", csv, *data)
    options = ("--draws", "1000", "--out", folder / "out", "--json")
    moments = run(*FIRMFIT, "moments", "lei2023", *data, *options)
    found = json.loads(moments[2])
    print(
        f"\n{rows:,} rows × {COLUMNS} columns ({csv.stat().st_size / 1e9:.2f} GB) → "
        f"{len(found['moments'])} moments on {found['rows']:,} rows of {found['firms']:,} firms"
    )
    both = (load[0] + moments[0], max(load[1], moments[1]), "")
    for label, timing in {"load compustat": load, "moments lei2023": moments, "both": both}.items():
        report(label, *timing[:2])
    report("pandas.read_csv alone", *run(*PEER, csv)[:2])
    return both[0]


def report(label: str, seconds: float, gigabytes: float) -> None:
    print(f"  {label:<24}{seconds:8.2f} s{gigabytes:8.2f} GB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, nargs="+", default=[600_000, 6_000_000])
    parser.add_argument("--folder", type=Path, help="where the scratch files go")
    parser.add_argument("--write", action="store_true", help="only write FOLDER/big.csv")
    arguments = parser.parse_args()
    if arguments.write:
        write_extract(arguments.folder or Path(), arguments.rows[0])
        return
    seconds = []
    for rows in arguments.rows:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            seconds.append(benchmark(Path(folder), rows))
    for rows, taken in zip(arguments.rows[1:], seconds[1:], strict=True):
        print(f"\n{rows / arguments.rows[0]:g} × the rows took {taken / seconds[0]:.1f} × the time")


if __name__ == "__main__":
    main()
