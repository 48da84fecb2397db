"""A sample as a Stata file."""

import re
from pathlib import Path

import polars as pl

from firmfit.files import replacing

_LONGEST = 32
_RESERVED = re.compile(
    r"_all|_b|_coef|_cons|_n|_N|_pi|_pred|_rc|_se|_skip|byte|double|float|if|in|int|long|strL"
    r"|str\d+|using|with"
)


def stata_names(names: list[str]) -> list[str]:
    """Names that Stata takes, all different. One that it takes already stays as it is."""

    def legal(name: str) -> str:
        plain = re.sub(r"\W", "_", name)
        starts_well = re.match(r"[^\W\d]", plain) and not _RESERVED.fullmatch(plain)
        return (plain if starts_well else f"v_{plain}")[:_LONGEST]

    taken, result = {name for name in names if legal(name) == name}, []
    for name in names:
        new, number = legal(name), 1
        while new != name and new in taken:
            number += 1
            new = f"{legal(name)[: _LONGEST - 1 - len(str(number))]}_{number}"
        taken.add(new)
        result.append(new)
    return result


def write_stata(frame: pl.DataFrame, path: Path, synthetic: bool) -> None:
    """For Stata 14 or later. Each variable's label is its name here."""
    import warnings

    from pandas.errors import InvalidColumnName

    names = stata_names(frame.columns)
    columns = [_storable(column).alias(name) for column, name in zip(frame, names, strict=True)]
    dates = {c.name: "td" for c in columns if c.dtype == pl.Date}
    with replacing(path) as scratch, warnings.catch_warnings():
        # pandas also avoids the words that only Mata reserves; the label keeps the name.
        warnings.simplefilter("ignore", InvalidColumnName)
        pl.DataFrame(columns).to_pandas().to_stata(
            scratch,
            write_index=False,
            version=118,
            convert_dates=dates,
            data_label="SYNTHETIC firmfit sample" if synthetic else "firmfit sample",
            variable_labels={new: old[:80] for old, new in zip(frame.columns, names, strict=True)},
        )


def _storable(column: pl.Series) -> pl.Series:
    if column.dtype.is_integer() or column.dtype.is_float() or column.dtype == pl.Date:
        return column
    if column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null):
        return column.cast(pl.Float64)
    return column.cast(pl.String).fill_null("")
