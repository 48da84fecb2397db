"""A table as a journal sets it: labels for names, errors in parentheses, and aligned decimals."""

import math
from dataclasses import dataclass, replace

from firmfit.studies.labels import Labels, Symbol, Text, is_code, plain
from firmfit.tables import Cell, Table, format_cell

# Under these headings even an ordinary word, such as "capital", is one of the study's names.
_NAME_HEADINGS = ("Parameter", "Moment", "Variable", "Aggregate", "Figure", "Regressor")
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
        entries: list[Entry] = []
        for row in table.rows:
            error = row[errors[index]] if index in errors else None
            is_p_value = "p-value" in (row[0], table.columns[index])
            entries += _entries(row[index], error, table.columns[index], labels, is_p_value)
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


def _entries(
    value: Cell, error: Cell, heading: str, labels: Labels, is_p_value: bool
) -> tuple[Entry, Entry]:
    """A cell, and what stands beneath it."""
    decimals = None
    if isinstance(value, float) and isinstance(error, float):
        decimals = _shared_decimals(value, error)
    if value is None:
        above = Entry(["–"])
    elif isinstance(value, str):
        above = Entry(cell_text(value, heading, labels))
    elif is_p_value and 0 <= value <= 1:
        above = Entry(["<0.001" if value < 0.001 else f"{value:.3f}"], is_number=True)
    else:
        above = Entry([_number(value, decimals)], is_number=True)
    if error is None:
        return above, Entry([])
    if isinstance(error, str):
        return above, Entry(["(", *labels.sentence(error), ")"])
    return above, Entry([f"({_number(error, decimals)})"], is_number=True)


def _shared_decimals(value: float, error: float) -> int | None:
    """Enough for three digits of the estimate and two of its error, if that is not too many."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return None
    for_error = 1 - math.floor(math.log10(error))
    for_value = 2 - math.floor(math.log10(abs(value))) if value else 0
    if for_error > _MOST_DECIMALS:
        return None
    return max(for_error, min(for_value, for_error + 2, _MOST_DECIMALS), 0)


def _number(value: float, decimals: int | None) -> str:
    text = format_cell(value) if decimals is None else f"{value:z,.{decimals}f}"
    if "e" in text:
        mantissa, exponent = f"{value:.1e}".split("e")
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
