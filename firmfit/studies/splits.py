"""How a paper sets out the estimates of its sample splits."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class SplitTable:
    """title: follows "Estimates" or "Moments". headings: each column's, by variant.

    contrasts: a heading for each pair of variants that share no firm and are to be tested.
    note: for the table of estimates.
    """

    title: str
    headings: Mapping[str, str]
    contrasts: Mapping[tuple[str, str], str] = field(default_factory=dict)
    note: str = ""
