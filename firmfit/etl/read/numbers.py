"""Parses numbers and codes as people and spreadsheets write them, and refuses any other cell."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain

import polars as pl

from firmfit.errors import InputError
from firmfit.etl.read.table import RawTable
from firmfit.schemas.contracts import is_finite

# Empty, and the missing values of SAS, Stata, R, pandas, SQL and Excel.
BLANK = r"(?i)^(|\.[a-z_]?|na|n/a|n\.a\.|#n/a|<na>|nan|nat|null|none|\\N)$"
_WITH_POINT = r"^[+-]?(([0-9]+|[1-9][0-9]{0,2}(,[0-9]{3})+)(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?$"
_WITH_COMMA = r"^[+-]?(([0-9]+|[1-9][0-9]{0,2}(\.[0-9]{3})+)(,[0-9]*)?|,[0-9]+)([eE][+-]?[0-9]+)?$"
_SPACED_THOUSANDS = r"^[+-]?[1-9][0-9]{0,2}([\s'’][0-9]{3})+([.,][0-9]*)?$"
# Wider than what can be read, so that "12%" or "$5" stops a load and does not pass for text.
_NUMBER_LIKE = r"^[-+$€£¥<>~\s]*[.,]?\d[\d.,\s'’]*([eE][+-]?\d+)?\s*[-%$€£¥*]*$"
# Leading zeros, or more digits than a float keeps, mark an identifier.
_IDENTIFIER = r"^(0[0-9]+|[0-9]{16,})$"
_DOTTED_DATE = r"^(\d{1,2}\.\d{1,2}\.\d{2,4}|\d{4}\.\d{1,2}\.\d{1,2})$"

Cleaner = Callable[[pl.Series], pl.Series]


def as_text(cells: pl.Series) -> pl.Series:
    """Return cells as text, without outer space or the marks that make Excel keep leading zeros."""
    if cells.dtype.is_float():
        cells = cells.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    text = cells.cast(pl.String).str.strip_chars().str.strip_chars("\ufeff\u200b")
    if (text.str.starts_with("=") | text.str.starts_with("'")).any():
        text = text.str.replace(r"""^(?:="(.*)"|'([0-9]+))$""", "${1}${2}")
    return text


def _text_or_null(table: RawTable, cells: pl.Series, blank_pattern: str = BLANK) -> pl.Series:
    text = as_text(cells)
    blank = text.str.contains(blank_pattern) | text.is_in(list(table.layout.options.blank))
    return text.set(blank.fill_null(False), None) if blank.any() else text


def _standardise(text: pl.Series) -> pl.Series:
    """Write −5 and (5) as -5, and remove spaces and apostrophes between thousands."""
    text = text.str.replace("−", "-", literal=True).str.replace(r"^\(([^+-].*)\)$", "-${1}")
    spaced = text.str.contains(_SPACED_THOUSANDS).fill_null(False)
    return text.str.replace_all(r"[\s'’]", "").zip_with(spaced, text) if spaced.any() else text


def count_decimal_marks(columns: Sequence[pl.Series]) -> tuple[int, int]:
    """Count the cells that are numbers only with a decimal point, and those only with a comma."""
    if not columns:
        return 0, 0
    text = _standardise(pl.concat(columns).str.strip_chars())
    point, comma = text.str.contains(_WITH_POINT), text.str.contains(_WITH_COMMA)
    return int((point & ~comma).sum()), int((comma & ~point).sum())


def choose_decimal_mark(table: RawTable) -> None:
    """Choose one decimal mark for the whole table, or refuse if 1,234 could be either."""
    table.decimal = table.layout.options.decimal or table.decimal
    if table.decimal:
        return
    # Only where a comma cannot be the separator is "1.234" likely to mean thousands.
    marks = "[.,]" if table.separator in (";", "\t", "|") else ","
    table.decimal = "."
    each_column = (cells for _, columns in _numbers_as_text(table) for cells in columns)
    if not any(cells.str.contains(f"{marks}[0-9]").any() for cells in each_column):
        return
    points, commas = 0, 0
    for _, columns in _numbers_as_text(table):
        more_points, more_commas = count_decimal_marks([cells.drop_nulls() for cells in columns])
        points, commas = points + more_points, commas + more_commas
    if commas > points:
        table.decimal = ","
        table.notes.append(f"{table.name} was read with decimal commas.")
    elif not points:
        ambiguous = rf"^[+-]?[1-9][0-9]{{0,2}}{marks}[0-9]{{3}}$"
        for part, columns in _numbers_as_text(table):
            for cells in columns:
                part.refuse(
                    cells.name,
                    _standardise(as_text(cells)).str.contains(ambiguous),
                    "could have a decimal mark or a thousands separator, and no other cell tells",
                    "Give the decimal mark with --decimal.",
                )


def _numbers_as_text(table: RawTable) -> Iterator[tuple[RawTable, list[pl.Series]]]:
    """The columns of text that may hold numbers, in groups, each with the table that has it."""
    types = {**table.frame.schema, **(table.stored.types if table.stored else {})}
    names = [n for n in table.columns if types[n] == pl.String and not table.layout.keeps_text(n)]
    for part in chain([table], table.stored_columns(names)):
        yield part, [part.frame[name] for name in names if name in part.frame]


def _cast_if_plain(table: RawTable, cells: pl.Series) -> pl.Series | None:
    """Return the column's numbers if a cast reads them all, which is usual and is fast."""
    if table.layout.options.blank:
        return None
    if cells.dtype.is_numeric() or cells.dtype == pl.Null:
        return cells.cast(pl.Float64)
    if cells.dtype == pl.String and table.decimal == ".":
        values = cells.cast(pl.Float64, strict=False)
        if values.null_count() == cells.null_count() + (cells == "").sum():
            return values
    return None


def _require_finite(table: RawTable, column: str, values: pl.Series) -> pl.Series:
    if is_finite(values):
        return values
    table.refuse(column, values.is_infinite(), "is not finite", "Correct or empty the cell.")
    return values.fill_nan(None)


def parse_floats(
    table: RawTable, column: str, also_blank: str | None = None, hint: str = ""
) -> pl.Series:
    """Parse a column as Float64. `also_blank` is a pattern for a source's own missing values."""
    cells = table.frame[column]
    values = _cast_if_plain(table, cells)
    if values is not None:
        return _require_finite(table, column, values)
    text = _text_or_null(table, cells)
    digits = _standardise(text)
    if table.decimal == "," and not cells.dtype.is_numeric():
        valid = digits.str.contains(_WITH_COMMA)
        digits = digits.str.replace_all(".", "", literal=True).str.replace(",", ".", literal=True)
    else:
        valid = digits.str.contains(_WITH_POINT)
        digits = digits.str.replace_all(",", "", literal=True)
    values = digits.cast(pl.Float64, strict=False).set(~valid.fill_null(False), None)
    bad = values.is_null() & text.is_not_null()
    if also_blank and bad.any():
        coded = bad & text.str.contains(also_blank)
        bad &= ~coded
        if coded.any():
            table.notes.append(
                f"{table.name}: {coded.sum():,} cells of {column} hold a missing-value code such "
                f"as {text.filter(coded).min()!r}, and are blank."
            )
    mark = " with a decimal comma" if table.decimal == "," else ""
    remedy = f"Correct the cell, or name it with --blank if it marks a missing value.{hint}"
    table.refuse(column, bad, f"is not a number{mark}", remedy)
    return _require_finite(table, column, values)


def parse_integers(table: RawTable, column: str, also_blank: str | None = None) -> pl.Series:
    values = parse_floats(table, column, also_blank)
    bad = (values != values.round()) | (values.abs() > 2**53)
    table.refuse(column, bad, "is not a whole number", "Correct the cell.")
    return values.cast(pl.Int64)


def _clean_distinct(cells: pl.Series, clean: Cleaner) -> pl.Series:
    # Codes and labels repeat, and mostly need no cleaning, so each is cleaned once.
    if cells.dtype != pl.String:
        return clean(cells)
    distinct = cells.unique().drop_nulls()
    cleaned = clean(distinct)
    return cells if cleaned.equals(distinct) else cells.replace(distinct, cleaned)


def parse_text(table: RawTable, column: str, keep_words: bool = False) -> pl.Series:
    """Parse a column as text. With `keep_words`, "NA" is a ticker or a name, not a blank."""
    blank = r"^\.?$" if keep_words else BLANK
    return _clean_distinct(table.frame[column], lambda cells: _text_or_null(table, cells, blank))


def parse_codes(
    table: RawTable, column: str, normalise: Cleaner, pattern: str, problem: str, remedy: str
) -> pl.Series:
    """Parse a column of codes, each of which must match `pattern` after `normalise`."""

    def clean(cells: pl.Series) -> pl.Series:
        codes = normalise(_text_or_null(table, cells))
        if not codes.str.contains(pattern).all():
            # `cells` are the distinct ones, and the message needs a row of the whole column.
            codes = normalise(_text_or_null(table, table.frame[column]))
            table.refuse(column, ~codes.str.contains(pattern), problem, remedy)
        return codes

    return _clean_distinct(table.frame[column], clean)


def parse_firm_codes(table: RawTable, column: str) -> pl.Series:
    """Parse six-digit gvkeys or stock codes, restoring leading zeros that a spreadsheet lost."""

    def pad(text: pl.Series) -> pl.Series:
        text = text.str.replace(r"(?i)^(\d{6})\.(sz|sh|bj)$", "${1}")
        # "1.000" is left alone: it may be a thousand.
        text = text.str.replace(r"^([0-9]+)[.,]0{1,2}$|^([0-9]{4,})[.,]0+$", "${1}${2}")
        text = text.str.replace(r"^([1-9])e\+05$", "${1}00000")  # R writes 100000 as 1e+05.
        return text.str.zfill(6)

    problem = "is not a code of up to six digits"
    return parse_codes(table, column, pad, r"^[0-9]{6}$", problem, "Correct or remove the row.")


def parse_extra(table: RawTable, column: str, also_blank: str | None = None) -> pl.Series:
    """Parse a column that no study knows. It never stops a load: in doubt, it stays text."""
    try:
        return parse_unknown(table, column, also_blank)
    except InputError as error:
        table.warnings.append(f"Column {column!r} is kept as text, for this reason. {error}")
        return parse_text(table, column)


def parse_unknown(table: RawTable, column: str, also_blank: str | None = None) -> pl.Series:
    """Parse a user's own column: as numbers if most of it looks numeric, else as text."""
    if table.layout.keeps_text(column):
        return parse_text(table, column)
    cells = table.frame[column]
    if cells.dtype.is_integer() and (cells.cast(pl.Float64).abs() >= 1e15).any():
        return cells.cast(pl.String)
    if cells.dtype.is_numeric() or cells.dtype == pl.Null:
        return parse_floats(table, column)
    if cells.dtype != pl.String:
        return cells
    values = _cast_if_plain(table, cells)
    if values is not None and not cells.str.contains(_IDENTIFIER).any():
        return _require_finite(table, column, values)
    text = _text_or_null(table, cells.unique()).drop_nulls()
    has_identifiers = text.str.contains(_IDENTIFIER).any()
    has_fractions = text.str.contains(r"^[+-]?[0-9]*[.,][0-9]+$").any()
    numeric = _standardise(text).str.contains(_NUMBER_LIKE) & ~text.str.contains(_DOTTED_DATE)
    numeric &= ~_standardise(text).str.contains(r"\d\s+\d")  # such as a key made of two codes
    if (has_identifiers and not has_fractions) or 2 * numeric.sum() < len(text):
        return parse_text(table, column)
    hint = " If the column holds codes, name it with --text."
    return parse_floats(table, column, also_blank, hint)
