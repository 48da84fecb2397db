"""A table as a journal sets it: labels for names, errors in parentheses, and aligned decimals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from firmfit.studies.labels import Labels, Symbol, Text, is_code, plain
from firmfit.tables import Cell, Table, format_cell

# Under these headings even an ordinary word, such as "capital", is one of the study's names.
_NAME_HEADINGS = ("Parameter", "Moment", "Variable", "Aggregate", "Figure", "Regressor", "Loss")
_MOST_DECIMALS = 6


@dataclass(frozen=True)
class Entry:
    """A cell's `text`, and the invisible `padding` after it that aligns its decimal point."""

    text: Text
    padding: str = ""
    is_number: bool = False

    def __len__(self) -> int:
        return len(plain(self.text))


@dataclass(frozen=True)
class Row:
    """errors: the line beneath, which is empty if there are none."""

    entries: list[Entry]
    errors: list[Entry]


@dataclass(frozen=True)
class Typeset:
    title: Text
    headings: list[Text]
    numeric: list[bool]
    rows: list[Row]
    footer: int
    note: Text


def typeset(table: Table, labels: Labels) -> Typeset:
    errors = table.error_columns()
    kept = [index for index in range(len(table.columns)) if index not in errors.values()]
    columns = []
    for index in kept:
        pairs = [
            (row[index], row[errors[index]] if index in errors else None) for row in table.rows
        ]
        exact = _exact_decimals([cell for pair in pairs for cell in pair])
        if table.columns[index] == "t":
            exact = 2
        entries: list[Entry] = []
        for row, (value, error) in zip(table.rows, pairs, strict=True):
            if "p-value" in (row[0], table.columns[index]) and isinstance(value, float):
                entries.append(
                    Entry(["<0.001" if value < 0.001 else f"{value:.3f}"], is_number=True)
                )
            else:
                entries.append(_value(value, error, exact, table.columns[index], labels))
            entries.append(_error(value, error, exact, labels))
        columns.append(_aligned(entries) if table.is_numeric(index) else entries)
    lines = [list(line) for line in zip(*columns, strict=True)]
    rows = [
        Row(above, below if any(map(len, below)) else [])
        for above, below in zip(lines[::2], lines[1::2], strict=True)
    ]
    note = table.note
    if any(row.errors for row in rows) and "parentheses" not in note:
        note = f"{note} Standard errors are in parentheses.".strip()
    return Typeset(
        title=labels.sentence(table.title),
        headings=[_heading(table.columns[index], labels) for index in kept],
        numeric=[table.is_numeric(index) for index in kept],
        rows=rows,
        footer=table.footer,
        note=labels.sentence(note),
    )


def _heading(text: str, labels: Labels) -> Text:
    return (
        labels.short(text)
        if labels.symbol(text) or (is_code(text) and " " not in text)
        else labels.sentence(text)
    )


def cell_text(text: str, heading: str, labels: Labels) -> Text:
    is_known = text in labels.descriptions or text in labels.symbols
    if is_known and (heading in _NAME_HEADINGS or is_code(text) or Symbol.parse(text)):
        return labels.full(text)
    return labels.sentence(text)


def _value(value: Cell, error: Cell, exact: int | None, heading: str, labels: Labels) -> Entry:
    if value is None:
        return Entry(["–"])
    if value == "inf":  # as JSON stores it
        return Entry(["∞"])
    if isinstance(value, str):
        return Entry(cell_text(value, heading, labels))
    return Entry([_number(value, _decimals(value, error, exact))], is_number=True)


def _error(value: Cell, error: Cell, exact: int | None, labels: Labels) -> Entry:
    if error is None or error == "":
        return Entry([])
    if isinstance(error, str):
        return Entry(["(", *labels.sentence(error), ")"])
    return Entry([f"({_number(error, _decimals(value, error, exact))})"], is_number=True)


def _exact_decimals(cells: Sequence[Cell]) -> int | None:
    """The few decimals that show all of `cells` exactly, as for a paper's printed figures."""
    numbers = [cell for cell in cells if isinstance(cell, float) and math.isfinite(cell)]
    return next(
        (n for n in range(5) if all(abs(round(x, n) - x) <= 1e-12 * abs(x) for x in numbers)), None
    )


def _decimals(value: Cell, error: Cell, exact: int | None) -> int | None:
    """Four, or enough for three digits of a small number and two of its error. A large number has
    four digits. None is for scientific notation."""
    if not isinstance(value, float) or not math.isfinite(value):
        return None
    if exact is None and isinstance(error, str):  # a fixed parameter
        exact = _exact_decimals([value])
    if exact is not None:
        return exact
    magnitude = math.floor(math.log10(abs(value))) if value else 0
    decimals = max(4, 2 - magnitude) if magnitude < 1 else max(3 - magnitude, 0)
    if isinstance(error, float) and 0 < error < math.inf:
        for_error = 1 - math.floor(math.log10(error))
        decimals = max(for_error, min(decimals, max(for_error + 1, 4)))
    return decimals if decimals <= _MOST_DECIMALS else None


def _number(value: float, decimals: int | None) -> str:
    text = format_cell(value) if decimals is None else f"{value:z,.{decimals}f}"
    if "e" in text or (decimals is None and 0 < abs(value) < 1e-3):
        mantissa, exponent = f"{value:.2e}".split("e")
        text = f"{mantissa}×10" + str(int(exponent)).translate(_SUPERSCRIPTS)
    return text.replace("-", "−").replace("inf", "∞")


_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def _aligned(entries: list[Entry]) -> list[Entry]:
    """Pad each number to the column's most decimals, and to its parenthesis if it has any."""
    texts = {n: plain(e.text) for n, e in enumerate(entries) if e.is_number}
    texts = {n: text for n, text in texts.items() if "×" not in text}
    decimals = {n: len(text.rstrip(")").partition(".")[2]) for n, text in texts.items()}
    most = max(decimals.values(), default=0)
    has_parentheses = any(text.endswith(")") for text in texts.values())
    aligned = list(entries)
    for n, text in texts.items():
        padding = "." if most and not decimals[n] else ""
        padding += "0" * (most - decimals[n])
        padding += ")" if has_parentheses and not text.endswith(")") else ""
        aligned[n] = replace(entries[n], padding=padding)
    return aligned
