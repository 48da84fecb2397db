"""Commands that fetch, load and measure data."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option, Typer

import firmfit
from firmfit.cli import options as o

app = Typer()
load = Typer(help="Read downloads into clean tables under DATA/clean.", no_args_is_help=True)
pull = Typer(help="Download from a vendor into DATA/raw.", no_args_is_help=True)
app.add_typer(load, name="load")
app.add_typer(pull, name="pull")

Paths = Annotated[list[Path], Argument(metavar="PATH...", help="Files, archives or folders.")]
Column = Annotated[str | None, Option(metavar="COL", help="If it is not detected.")]
Encoding = Annotated[str | None, Option(metavar="NAME", help="Such as cp1252 or gb18030.")]
Decimal = Annotated[str | None, Option(metavar=".|,", help="The decimal mark.")]
Dates = Annotated[str | None, Option(metavar="dmy|mdy", help="Whether day or month is first.")]
Sheet = Annotated[str | None, Option(metavar="NAME", help="The workbook's sheet to read.")]
Text = Annotated[list[str] | None, Option(metavar="COL", help="A column of codes, kept as text.")]
Blank = Annotated[list[str] | None, Option(metavar="TEXT", help="A further missing-value code.")]
Rename = Annotated[list[str] | None, Option(metavar="OLD=NEW", help="Read a column as another.")]
Studies = Annotated[
    list[str] | None,
    Option("--study", metavar="STUDY", help="For --only-needed.  [default: the built-in ones]"),
]
Prefer = Annotated[
    str | None, Option(metavar="last", help="Of rows that disagree, keep the last file's or row's.")
]


@load.command()
def compustat(
    context: Context,
    paths: Paths,
    data: o.Data = Path("data"),
    encoding: Encoding = None,
    decimal: Decimal = None,
    dates: Dates = None,
    sheet: Sheet = None,
    text: Text = None,
    blank: Blank = None,
    rename: Rename = None,
    prefer: Prefer = None,
    only_needed: o.OnlyNeeded = False,
    studies: Studies = None,
    as_json: o.Json = False,
) -> None:
    """Fundamentals Annual, with the company and total-Q tables if they are among the files."""
    o.run(firmfit.load, context, omit=["paths"], kind="compustat", source=paths)


@load.command()
def csmar(
    context: Context,
    paths: Paths,
    asset_classes: Annotated[
        Path | None, Option(metavar="FILE", help="Your own class for fixed assets' names.")
    ] = None,
    data: o.Data = Path("data"),
    encoding: Encoding = None,
    decimal: Decimal = None,
    dates: Dates = None,
    sheet: Sheet = None,
    text: Text = None,
    blank: Blank = None,
    rename: Rename = None,
    prefer: Prefer = None,
    only_needed: o.OnlyNeeded = False,
    studies: Studies = None,
    as_json: o.Json = False,
) -> None:
    """FS_Combas, FS_Comins, FS_Comscfi, TRD_Co and FN_Fn020."""
    o.run(firmfit.load, context, omit=["paths"], kind="csmar", source=paths)


@load.command()
def panel(
    context: Context,
    paths: Paths,
    firm: Annotated[str, Option(metavar="COL", help="The column that identifies firms.")],
    year: Annotated[str, Option(metavar="COL", help="The column of years.")],
    data: o.Data = Path("data"),
    encoding: Encoding = None,
    decimal: Decimal = None,
    dates: Dates = None,
    sheet: Sheet = None,
    text: Text = None,
    blank: Blank = None,
    rename: Rename = None,
    prefer: Prefer = None,
    only_needed: o.OnlyNeeded = False,
    studies: Studies = None,
    as_json: o.Json = False,
) -> None:
    """Any table with one row for each firm and year."""
    o.run(firmfit.load, context, omit=["paths"], kind="panel", source=paths)


@load.command()
def series(
    context: Context,
    name: Annotated[str, Argument(metavar="NAME", help="Such as gdp_deflator or state_prices.")],
    paths: Paths,
    time: Column = None,
    period: Column = None,
    region: Column = None,
    value: Column = None,
    chain: Annotated[
        bool | None, Option("--chain/--no-chain", help="Whether the previous year is 100.")
    ] = None,
    rates: Annotated[bool, Option("--rates", help="They are percent changes a year.")] = False,
    data: o.Data = Path("data"),
    encoding: Encoding = None,
    decimal: Decimal = None,
    dates: Dates = None,
    sheet: Sheet = None,
    text: Text = None,
    blank: Blank = None,
    rename: Rename = None,
    prefer: Prefer = None,
    as_json: o.Json = False,
) -> None:
    """A deflator or a price index."""
    o.run(firmfit.load, context, omit=["paths"], kind="series", source=paths)


@pull.command()
def wrds(
    context: Context,
    studies: Annotated[
        list[str] | None,
        Argument(metavar="[STUDY]...", help="[default: the built-in studies on Compustat]"),
    ] = None,
    items: Annotated[
        list[str] | None, Option("--item", metavar="NAME", help="A further item of comp.funda.")
    ] = None,
    user: Annotated[str | None, Option(metavar="NAME", help="Your WRDS user name.")] = None,
    host: Annotated[str | None, Option(metavar="NAME", help="[default: WRDS's server]")] = None,
    port: Annotated[int | None, Option(metavar="N", help="[default: 9737]")] = None,
    database: Annotated[str | None, Option(metavar="NAME", help="[default: wrds]")] = None,
    sslmode: Annotated[str | None, Option(metavar="MODE", help="[default: require]")] = None,
    data: o.Data = Path("data"),
    as_json: o.Json = False,
) -> None:
    """The items that the studies need. The password comes from your pgpass file."""
    o.run(firmfit.pull, context, progress=True)


@app.command()
def synthetic(
    context: Context,
    vendor: Annotated[str, Argument(metavar="compustat|csmar")],
    data: o.Data = Path("data"),
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Write and load a made-up extract, to try the studies without a licence."""
    o.run(firmfit.synthetic, context)


@app.command()
def moments(
    context: Context,
    study: o.Study,
    paths: o.RawPaths = None,
    firm: o.Firm = "firm",
    year: o.Year = "year",
    series: o.Series = None,
    covariance: o.Covariance = "bootstrap",
    draws: o.Draws = 1000,
    cluster: o.Cluster = None,
    allow_missing: o.AllowMissing = False,
    only_needed: o.OnlyNeeded = False,
    stata: o.Stata = False,
    variant: o.Variant = None,
    options: o.Options = None,
    targets: o.Targets = None,
    weights: o.Weights = None,
    data: o.Data = Path("data"),
    out: o.Out = None,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Build a study's sample, its moments, their covariance and the weight matrix."""
    out = o.folder(out, study, variant)
    writes = [out / "moments.json", out / "sample.dta"] if stata else [out / "moments.json"]
    o.run(firmfit.moments, context, writes, out=out)
