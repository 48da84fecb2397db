"""A table as a journal sets it: labels for names, errors in parentheses, and aligned decimals."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from firmfit.studies.labels import Labels, Symbol, Text, is_code, plain
from firmfit.tables import Cell, Table, format_cell

# Under these headings even an ordinary word, such as "capital", is one of the study's names.
_NAME_HEADINGS = ("Parameter", "Moment", "Variable", "Aggregate", "Figure", "Regressor", "Loss")
_MOST_DECIMALS = 7
_LONGEST_LAST_CELL = 45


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
    """errors: the line beneath, if there are any. remark: a passage that runs under the row."""

    entries: list[Entry]
    errors: list[Entry]
    remark: Text


@dataclass(frozen=True)
class Typeset:
    """notes: the paragraphs under the table."""

    title: Text
    headings: list[Text]
    numeric: list[bool]
    rows: list[Row]
    footer: int
    notes: list[Text]


def typeset(table: Table, labels: Labels) -> Typeset:
    errors = table.error_columns()
    kept = [index for index in range(len(table.columns)) if index not in errors.values()]
    remarks: list[Text] = [[] for _ in table.rows]
    # Beside many columns, a last one of long passages would have only a few words to a line.
    is_long = any(len(str(row[-1])) > _LONGEST_LAST_CELL for row in table.rows)
    if len(kept) > 4 and (is_long or table.columns[-1] == "Why"):
        kept.pop()
        remarks = [prose(str(row[-1] or ""), labels) for row in table.rows]
    columns = [_column(table, index, errors.get(index), labels) for index in kept]
    lines = [list(line) for line in zip(*columns, strict=True)]
    rows = [
        Row(above, below if any(map(len, below)) else [], remark)
        for above, below, remark in zip(lines[::2], lines[1::2], remarks, strict=True)
    ]
    note = table.note
    filled = [c for c, at in errors.items() if any(isinstance(r[at], float) for r in table.rows)]
    if filled and "parentheses" not in note:
        are_printed = all("paper" in table.columns[column].lower() for column in filled)
        note += " The paper's standard errors" if are_printed else " Standard errors"
        note += " are in parentheses."
    # A note of numbered items gets a paragraph for each.
    notes = re.split(r"(?<=\.) (?=\(\d+\) )", note) if note.startswith("(1) ") else [note]
    return Typeset(
        title=labels.sentence(table.title),
        headings=[_heading(table.columns[index], labels) for index in kept],
        numeric=[table.is_numeric(index) for index in kept],
        rows=rows,
        footer=table.footer,
        notes=[prose(text.strip(), labels) for text in notes],
    )


def prose(text: str, labels: Labels) -> Text:
    """With labels, and a minus sign before each negative number."""
    return labels.sentence(re.sub(r"(?<=[\s(])-(?=\d)", "−", text))


def _column(table: Table, index: int, errors: int | None, labels: Labels) -> list[Entry]:
    """Two entries for each row: its cell, and what stands beneath it."""
    heading = table.columns[index]
    pairs = [(row[index], None if errors is None else row[errors]) for row in table.rows]
    is_t_statistic = heading == "t" and errors is None
    exact = 2 if is_t_statistic else _exact_decimals([cell for pair in pairs for cell in pair])
    body = pairs[: len(pairs) - table.footer]
    has_large = any(isinstance(value, float) and 10 <= abs(value) < math.inf for value, _ in body)
    entries: list[Entry] = []
    for row, (value, error) in zip(table.rows, pairs, strict=True):
        decimals = _decimals(value, error, 2 if has_large else 4) if exact is None else exact
        if "Paper" in row and (printed := _exact_decimals(row)) is not None:
            decimals = printed  # further zeros would claim digits that the paper does not print
        if "p-value" in (row[0], heading) and isinstance(value, float):
            entries.append(Entry(["<0.001" if value < 0.001 else f"{value:.3f}"], is_number=True))
        elif isinstance(value, int) and any(isinstance(other, float) for other, _ in pairs):
            entries.append(Entry([_number(value, None)]))  # a count has no point to align
        else:
            entries.append(_value(value, decimals, heading, labels))
        entries.append(_error(error, decimals, labels))
    # The statistics below the rule are of several kinds, so they are not aligned.
    entries[2 * len(body) :] = [replace(e, is_number=False) for e in entries[2 * len(body) :]]
    return _aligned(entries) if table.is_numeric(index) else entries


def _heading(text: str, labels: Labels) -> Text:
    label = labels.short(text)
    if label != [text] and (is_code(text) or len(plain(label)) <= 24):
        return label
    return labels.sentence(text)


def cell_text(text: str, heading: str, labels: Labels) -> Text:
    if heading == "Symbol":
        return [Symbol.parse(text) or text]
    is_known = text in labels.descriptions or text in labels.symbols
    if is_known and (heading in _NAME_HEADINGS or is_code(text) or Symbol.parse(text)):
        return labels.full(text)
    return labels.sentence(text)


def _value(value: Cell, decimals: int | None, heading: str, labels: Labels) -> Entry:
    if value is None:
        return Entry(["–"])
    if value == "inf":  # as JSON stores it
        return Entry(["∞"])
    if isinstance(value, str):
        return Entry(cell_text(value, heading, labels))
    return Entry([_number(value, decimals)], is_number=True)


def _error(error: Cell, decimals: int | None, labels: Labels) -> Entry:
    if error is None or error == "":
        return Entry([])
    if isinstance(error, str):
        return Entry(["(", *labels.sentence(error), ")"])
    return Entry([f"({_number(error, decimals)})"], is_number=True)


def _exact_decimals(cells: Sequence[Cell]) -> int | None:
    """The few decimals that show all of `cells` exactly, as for a paper's printed figures."""
    numbers = [cell for cell in cells if isinstance(cell, float) and math.isfinite(cell)]
    return next(
        (n for n in range(5) if all(abs(round(x, n) - x) <= 1e-11 * abs(x) for x in numbers)), None
    )


def _decimals(value: Cell, error: Cell, usual: int) -> int | None:
    """The column's `usual` number, or more to show three digits of a value and two of its error.

    None is for scientific notation.
    """
    if not isinstance(value, float) or not math.isfinite(value):
        return None
    if (exact := _exact_decimals([value, error])) is not None:  # fixed, or printed in a paper
        return exact if isinstance(error, str) else max(exact, usual if abs(value) < 10 else 0)
    magnitude = _magnitude(value) if value else 0
    decimals = max(usual, 2 - magnitude) if magnitude < 1 else 2 if magnitude < 3 else 0
    if isinstance(error, float) and 0 < error < math.inf:
        for_error = 1 - _magnitude(error)
        decimals = max(for_error, min(decimals, max(for_error + 1, usual)))
    return decimals if decimals <= _MOST_DECIMALS else None


def _magnitude(value: float) -> int:
    return int(f"{value:.2e}".partition("e")[2])


def _number(value: float, decimals: int | None) -> str:
    is_general = decimals is None or isinstance(value, int)
    text = format_cell(value) if is_general else f"{value:z,.{decimals}f}"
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
