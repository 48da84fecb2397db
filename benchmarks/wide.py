"""Load a download of every item, beside what polars needs to copy it to Parquet.

    python benchmarks/wide.py [--rows 300000]

The file has 930 columns, of which most cells are blank. Each case runs in a fresh process.
"""

import argparse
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=300_000)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write(plain := folder / "funda.csv", parser.parse_args().rows)
        make_untidy(plain, untidy := folder / "untidy.csv")
        load = "-m", "firmfit", "load", "compustat", "--data", name
        cases = {
            "polars, to Parquet": ("-c", COPY, plain, folder / "copy.parquet"),
            "load": (*load, plain),
            "load --only-needed": (*load, plain, "--only-needed"),
            "  with a title, blank lines and a note": (*load, untidy, "--only-needed"),
        }
        print(f"{plain.stat().st_size / 1e9:.2f} GB")
        for label, arguments in cases.items():
            seconds, gigabytes, _ = run(sys.executable, *map(str, arguments))
            print(f"{label:<42}{seconds:6.1f} s{gigabytes:6.2f} GB", flush=True)
