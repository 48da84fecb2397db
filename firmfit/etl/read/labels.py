"""Value labels of Stata, and of R's `haven`: whether a column means its codes or their labels."""

import re
from collections.abc import Mapping

import polars as pl

_FIGURE = re.compile(r"\s*[-+(]?[.,]?\d[-\d.,/: )]*|\d{1,2}[A-Za-z]{3}\d{2,4}|[A-Za-z]{0,2} ?\d+")


def decode_labels(
    cells: pl.Series, labels: Mapping[str, str], is_text: bool, warnings: list[str]
) -> pl.Series:
    """The labels where the codes behind them are arbitrary, as after `encode`, or else the codes.

    labels: by code, written without a decimal point. is_text: whether the column holds names.
    """
    codes = cells.cast(pl.String).str.strip_suffix(".0")
    used = codes.gather(cells.arg_sort()).unique(maintain_order=True).drop_nulls().to_list()
    shown = [labels[code] for code in used if code in labels]
    if not shown:
        return cells
    if is_text or (len(shown) == len(used) and _are_arbitrary(shown, labels)):
        return codes.replace(labels)
    if not set(used) <= {"0", "1"}:
        code = next(code for code in used if code in labels)
        warnings.append(
            f"{cells.name} has value labels, such as {labels[code]!r} for {code}, and was read as "
            "its numbers. For the labels, name it with --text; for a missing value, use --blank."
        )
    return cells


def _are_arbitrary(shown: list[str], labels: Mapping[str, str]) -> bool:
    if 2 * sum(_FIGURE.fullmatch(label) is not None for label in shown) > len(shown):
        return True
    # `encode` numbers the names in their alphabetical order. A dummy's 0 and 1 mean themselves.
    codes = {str(code) for first in (0, 1) for code in range(first, first + len(labels))}
    is_dummy = set(labels) == {"0", "1"}
    return len(labels) > 1 and set(labels) <= codes and shown == sorted(shown) and not is_dummy
