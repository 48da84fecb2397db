"""The options that commands share, and how a command calls its function and prints the result.

A command's parameters have the names of its function's arguments, and `run` passes them on.
"""

import json
import re
import sys
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option, echo

from firmfit.errors import InputError
from firmfit.papers.catalog import PAPERS

if TYPE_CHECKING:
    from firmfit.results import Result

Study = Annotated[
    str, Argument(metavar="STUDY", help=f"{', '.join(PAPERS)}, or a TOML study file.")
]
RawPaths = Annotated[
    list[Path] | None,
    Argument(metavar="[PATH]...", help="Raw files or folders.  [default: what is loaded]"),
]
Firm = Annotated[str, Option(metavar="COL", help="A panel's firm column.")]
Year = Annotated[str, Option(metavar="COL", help="A panel's year column.")]
Series = Annotated[
    list[str] | None, Option(metavar="NAME=PATH", help="A deflator or price index to load.")
]
Data = Annotated[Path, Option(metavar="DIR", help="Folder with raw/ and clean/.")]
Out = Annotated[
    Path | None, Option(metavar="DIR", help="Folder for results.  [default: out/STUDY]")
]
Variant = Annotated[str | None, Option(metavar="NAME", help="One of a built-in study's variants.")]
Seed = Annotated[int, Option(metavar="N", help="For the bootstrap, simulation and search.")]
Device = Annotated[str, Option(metavar="cpu|cuda", help="Where models are solved.")]
Workers = Annotated[int, Option(metavar="N", help="Local processes that solve side by side.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="A dask scheduler to solve on.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Grid = Annotated[str | None, Option(metavar="fast|paper|fine", help="[default: fast]")]
EstimateGrid = Annotated[
    str | None, Option(metavar="fast|paper|fine", help="[default: fast, then corrected to fine]")
]
Covariance = Annotated[str, Option(metavar="bootstrap|influence", help="How it is computed.")]
Cluster = Annotated[
    str | None,
    Option(metavar="firm|year|firm,year|COLUMN", help="For the covariance.  [default: firm]"),
]
Draws = Annotated[int, Option(metavar="N", help="Bootstrap draws.")]
Published = Annotated[bool, Option("--published", help="Use the paper's printed moments.")]
AllowMissing = Annotated[bool, Option("--allow-missing", help="Compute what the items allow.")]
OnlyNeeded = Annotated[
    bool, Option("--only-needed", help="Load only the columns that the study uses.")
]
Stata = Annotated[bool, Option("--stata", help="Also write the sample as sample.dta.")]
Method = Annotated[
    str | None, Option(metavar="multistart|tiktak|annealing|surrogate", help="Global search.")
]
Local = Annotated[
    str | None, Option(metavar="least-squares|nelder-mead|subplex", help="Local search.")
]
Points = Annotated[int | None, Option(metavar="N", help="Halton points to screen.")]
Restarts = Annotated[int | None, Option(metavar="N", help="The most local searches.")]
Batch = Annotated[int | None, Option(metavar="N", help="Restarts that run side by side.")]
MaxEvaluations = Annotated[int | None, Option(metavar="N", help="For each local search.")]
Weights = Annotated[
    str | None,
    Option(
        metavar="optimal|diagonal|identity|relative",
        help="[default: optimal, or relative without a covariance]",
    ),
]
Targets = Annotated[
    list[str] | None, Option("--target", metavar="MOMENT", help="Target these moments instead.")
]
Constraints = Annotated[
    list[str] | None,
    Option("--constraint", metavar="INEQUALITY", help='Between parameters, as in "a + b < 1".'),
]
Options = Annotated[
    list[str] | None,
    Option("--option", metavar="NAME=VALUE", help="An option of a built-in study's sample."),
]
Values = Annotated[list[str] | None, Option("--set", metavar="NAME=VALUE", help="Set a parameter.")]
Parameters = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="NAME=VALUE",
        help="Fix a parameter (s=0.2), bound it (s=0:0.5), or tie it to another (phi_h=phi_k).",
    ),
]


_SEARCH = ("method", "local", "points", "restarts", "batch", "max_evaluations")
_PAIRS = {"parameters": "--set", "changes": "--set", "options": "--option", "series": "--series"}
_PAIRS["rename"] = "--rename"


def folder(out: Path | None, study: str, variant: str | None, published: bool = False) -> Path:
    parts = [Path(study).stem, variant, "published" if published else None]
    return out or Path("out") / re.sub(r"[^\w.-]", "_", "-".join(filter(None, parts)))


def run(
    function: Callable[..., "Result"],
    context: Context,
    writes: Sequence[Path] = (),
    omit: Sequence[str] = (),
    **overrides: Any,
) -> None:
    """Call `function` with the command's options, less `omit`, and print what it returns."""
    given = {name: x for name, x in context.params.items() if x not in (None, (), [])}
    given = {name: x for name, x in given.items() if name not in omit}
    arguments = {name: x for name, x in given.items() if name not in ("as_json", *_SEARCH)}
    if search := {name: given[name] for name in _SEARCH if name in given}:
        arguments["search"] = search
    for name in _PAIRS.keys() & given.keys():
        arguments[name] = _parse_pairs(_PAIRS[name], given[name])
    try:
        with redirect_stdout(sys.stderr):  # a user's model may print
            result = function(**arguments | overrides)
    except KeyboardInterrupt:
        echo("Stopped. Repeat the command, and an estimation resumes from its journal.", err=True)
        sys.exit(130)
    if given["as_json"]:
        echo(json.dumps(result.to_dict(), indent=2, allow_nan=False))
    else:
        from rich.console import Console

        if hasattr(sys.stdout, "reconfigure"):  # a console that lacks Greek or Chinese
            sys.stdout.reconfigure(errors="backslashreplace")
        Console(width=None if sys.stdout.isatty() else 120).print(result.body())
        echo()
    for warning in result.warnings:
        echo(f"Warning: {warning}", err=True)
    for path in writes:
        echo(f"Wrote {path}", err=True)


def _parse_pairs(flag: str, pairs: Sequence[str]) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for pair in pairs:
        name, equals, text = (part.strip() for part in pair.partition("="))
        if not (name and equals and text):
            raise InputError(f"{flag} takes NAME=VALUE, not {pair!r}.")
        if name in settings:
            raise InputError(f"{flag} gives {name} twice. Keep one.")
        if flag == "--set" and ":" in text:
            settings[name] = [_parse_value(bound) for bound in text.split(":")]
        else:
            settings[name] = text if flag in ("--series", "--rename") else _parse_value(text)
    return settings


def _parse_value(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False}.get(text.lower(), text)
