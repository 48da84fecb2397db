"""Load a download of every item, beside what polars needs to copy it to Parquet.

    python benchmarks/wide.py [--rows 300000] [--tenfold]

The file has 930 columns, of which most cells are blank. Each case runs in a fresh process.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from pipeline import run

from firmfit.schemas.compustat import ITEMS

COLUMNS, FILLED, BLOCK = 930, 0.3, 10_000
COPY = "import polars, sys; polars.scan_csv(sys.argv[1]).sink_parquet(sys.argv[2])"


def write(path, rows):
    rng = np.random.default_rng(0)
    names = [*sorted(ITEMS), *(f"item{n}" for n in range(COLUMNS - len(ITEMS) - 3))]
    values = rng.lognormal(3, 1.5, (len(names), BLOCK)).round(4)
    values[rng.random(values.shape) > FILLED] = np.nan
    items = pl.DataFrame(dict(zip(names, values, strict=True)), nan_to_null=True)
    with path.open("wb") as file:
        for start in range(0, rows, BLOCK):
            firm, year = np.divmod(np.arange(start, start + BLOCK), 20)
            keys = pl.DataFrame({"gvkey": firm + 1000, "fyear": year + 2000, "conm": "A, Inc."})
            keys.hstack(items).write_csv(file, include_header=start == 0)


def make_untidy(source, path):
    # Line by line, since a child process's peak memory starts at that of its parent.
    with source.open("rb") as lines, path.open("wb") as file:
        file.write(b"Compustat\n\n")
        for number, line in enumerate(lines):
            file.write(line + b"\n" * (1 <= number <= 50))
        file.write(b"Source: WRDS\n")


def measure(label, *arguments):
    os.sync()  # or this case would wait for the last one's files to reach the disk
    seconds, gigabytes, _ = run(sys.executable, *map(str, arguments))
    print(f"{label:<42}{seconds:6.1f} s{gigabytes:6.2f} GB", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=300_000)
    parser.add_argument("--tenfold", action="store_true", help="needs 25 GB of disk")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        plain, untidy = folder / "funda.csv", folder / "untidy.csv"
        copy = "-c", COPY, plain, folder / "copy.parquet"
        load = "-m", "firmfit", "load", "compustat", "--data", name
        arguments = parser.parse_args()
        write(plain, arguments.rows)
        make_untidy(plain, untidy)
        measure("polars, to Parquet", *copy)
        measure("load", *load, plain)
        measure("  with a title, blank lines and a note", *load, untidy)
        measure("load --only-needed", *load, plain, "--only-needed")
        measure("  with a title, blank lines and a note", *load, untidy, "--only-needed")
        if arguments.tenfold:
            write(plain, 10 * arguments.rows)
            measure("load, ten times the rows", *load, plain)
