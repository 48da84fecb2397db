"""Numbers as people and spreadsheets write them. A cell is read, blank by rule, or refused."""

from collections.abc import Callable, Sequence

import polars as pl

from firmfit.etl.read.table import Layout, RawTable

# Empty, and the missing values of SAS, Stata, R, pandas, SQL and Excel.
BLANK = r"(?i)^(|\.[a-z_]?|na|n/a|n\.a\.|#n/a|<na>|nan|nat|null|none|\\N)$"
_WITH_POINT = r"^[+-]?(([0-9]+|[1-9][0-9]{0,2}(,[0-9]{3})+)(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?$"
_WITH_COMMA = r"^[+-]?(([0-9]+|[1-9][0-9]{0,2}(\.[0-9]{3})+)(,[0-9]*)?|,[0-9]+)([eE][+-]?[0-9]+)?$"
_SPACED = r"^[+-]?[1-9][0-9]{0,2}([\s'’][0-9]{3})+([.,][0-9]*)?$"
# Wider than what can be read, so that "12%" or "$5" stops a load and does not pass for text.
_NUMBER_LIKE = r"^[-+$€£¥<>~\s]*[.,]?\d[\d.,\s'’]*([eE][+-]?\d+)?\s*[-%$€£¥*]*$"
# Leading zeros, or more digits than a float keeps, mark an identifier.
_CODE = r"^(0[0-9]+|[0-9]{16,})$"
_DOTTED_DATE = r"^(\d{1,2}\.\d{1,2}\.\d{2,4}|\d{4}\.\d{1,2}\.\d{1,2})$"


def trimmed(cells: pl.Series) -> pl.Series:
    """Cells as text, without outer space or the marks that make Excel keep leading zeros."""
    if cells.dtype.is_float():
        cells = cells.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    text = cells.cast(pl.String).str.strip_chars().str.strip_chars("\ufeff\u200b")
    if (text.str.starts_with("=") | text.str.starts_with("'")).any():
        text = text.str.replace(r"""^(?:="(.*)"|'([0-9]+))$""", "${1}${2}")
    return text


def without_blanks(table: RawTable, text: pl.Series) -> pl.Series:
    blank = text.str.contains(BLANK) | text.is_in(list(table.options.blank))
    return text.set(blank.fill_null(False), None) if blank.any() else text


def _signed(text: pl.Series) -> pl.Series:
    """Plain signs for typographic and accounting ones, and no spaces between thousands."""
    text = text.str.replace("−", "-", literal=True).str.replace(r"^\(([^+-].*)\)$", "-${1}")
    spaced = text.str.contains(_SPACED).fill_null(False)
    return text.str.replace_all(r"[\s'’]", "").zip_with(spaced, text) if spaced.any() else text


def decimal_evidence(columns: Sequence[pl.Series]) -> tuple[int, int]:
    """How many cells are numbers only with a decimal point, and how many only with a comma."""
    if not columns:
        return 0, 0
    text = _signed(pl.concat(columns).str.strip_chars())
    point, comma = text.str.contains(_WITH_POINT), text.str.contains(_WITH_COMMA)
    return int((point & ~comma).sum()), int((comma & ~point).sum())


def settle_decimal(table: RawTable, layout: Layout) -> None:
    """Choose one decimal mark for the whole table, or refuse if 1,234 could be either."""
    if decided := table.options.decimal or table.decimal:
        table.decimal = decided
        return
    columns = [
        cells
        for cells in table.frame.select(pl.selectors.string())
        if not layout.keeps_text(cells.name)
    ]
    # Only where a comma cannot be the separator is "1.234" likely to mean thousands.
    marks = "[.,]" if table.separator in (";", "\t", "|") else ","
    table.decimal = "."
    if not any(cells.str.contains(f"{marks}[0-9]").any() for cells in columns):
        return
    points, commas = decimal_evidence(columns)
    if commas > points:
        table.decimal = ","
        table.notes.append(f"{table.name} was read with decimal commas.")
    elif not points:
        for cells in columns:
            either = rf"^[+-]?[1-9][0-9]{{0,2}}{marks}[0-9]{{3}}$"
            table.refuse(
                cells.name,
                _signed(trimmed(cells)).str.contains(either),
                "could have a decimal mark or a thousands separator, and no other cell tells",
                "Give the decimal mark with --decimal.",
            )


def _plain(table: RawTable, cells: pl.Series) -> pl.Series | None:
    """The column's numbers if it needs no rule at all, which is the usual case and is quick."""
    if table.options.blank:
        return None
    if cells.dtype.is_numeric() or cells.dtype == pl.Null:
        return cells.cast(pl.Float64)
    if cells.dtype == pl.String and table.decimal == ".":
        values = cells.cast(pl.Float64, strict=False)
        if values.null_count() == cells.null_count() + (cells == "").sum():
            return values
    return None


def _finite(table: RawTable, column: str, values: pl.Series) -> pl.Series:
    if values.is_finite().all():
        return values
    table.refuse(column, values.is_infinite(), "is not finite", "Correct or empty the cell.")
    return values.fill_nan(None)


def _parse(table: RawTable, cells: pl.Series) -> tuple[pl.Series, pl.Series]:
    """The cells' numbers, and their text with blanks as nulls."""
    text = without_blanks(table, trimmed(cells))
    digits = _signed(text)
    if table.decimal == "," and not cells.dtype.is_numeric():
        valid = digits.str.contains(_WITH_COMMA)
        digits = digits.str.replace_all(".", "", literal=True).str.replace(",", ".", literal=True)
    else:
        valid = digits.str.contains(_WITH_POINT)
        digits = digits.str.replace_all(",", "", literal=True)
    return digits.cast(pl.Float64, strict=False).set(~valid.fill_null(False), None), text


def numbers(
    table: RawTable, column: str, also_blank: str | None = None, hint: str = ""
) -> pl.Series:
    """The column as Float64. `also_blank` is a pattern for a source's own missing values."""
    if (plain := _plain(table, table.frame[column])) is not None:
        return _finite(table, column, plain)
    values, text = _parse(table, table.frame[column])
    bad = values.is_null() & text.is_not_null()
    if also_blank and (coded := bad & text.str.contains(also_blank)).any():
        bad &= ~coded
        table.notes.append(
            f"{table.name}: {coded.sum():,} cells of {column} hold a missing-value code such "
            f"as {text.filter(coded).min()!r}, and are blank."
        )
    mark = " with a decimal comma" if table.decimal == "," else ""
    remedy = f"Correct the cell, or name it with --blank if it marks a missing value.{hint}"
    table.refuse(column, bad, f"is not a number{mark}", remedy)
    return _finite(table, column, values)


def integers(table: RawTable, column: str, also_blank: str | None = None) -> pl.Series:
    values = numbers(table, column, also_blank)
    broken = (values != values.round()) | (values.abs() > 2**53)
    table.refuse(column, broken, "is not a whole number", "Correct the cell.")
    return values.cast(pl.Int64)


def _each_distinct(cells: pl.Series, clean: Callable[[pl.Series], pl.Series]) -> pl.Series:
    """Codes and labels repeat, and mostly need no cleaning, so each is cleaned once."""
    if cells.dtype != pl.String:
        return clean(cells)
    distinct = cells.unique().drop_nulls()
    cleaned = clean(distinct)
    return cells if cleaned.equals(distinct) else cells.replace(distinct, cleaned)


def texts(table: RawTable, column: str, keep_words: bool = False) -> pl.Series:
    """The column as text. With `keep_words`, "NA" is a ticker or a name, not a blank."""

    def clean(cells: pl.Series) -> pl.Series:
        text = trimmed(cells)
        if keep_words:
            return text.set(text.is_in(["", ".", *table.options.blank]).fill_null(False), None)
        return without_blanks(table, text)

    return _each_distinct(table.frame[column], clean)


def codes(
    table: RawTable,
    column: str,
    mend: Callable[[pl.Series], pl.Series],
    pattern: str,
    problem: str,
    remedy: str,
) -> pl.Series:
    """The column as text that `mend` has put in standard form, which must match `pattern`."""

    def standard(cells: pl.Series) -> pl.Series:
        return mend(without_blanks(table, trimmed(cells)))

    def checked(cells: pl.Series) -> pl.Series:
        text = standard(cells)
        if not text.str.contains(pattern).all():
            bad = ~standard(table.frame[column]).str.contains(pattern)
            table.refuse(column, bad, problem, remedy)
        return text

    return _each_distinct(table.frame[column], checked)


def six_digit_codes(table: RawTable, column: str) -> pl.Series:
    """A gvkey or stock code, with the leading zeros that a re-saving may have lost."""

    def pad(text: pl.Series) -> pl.Series:
        text = text.str.replace(r"(?i)^(\d{6})\.(sz|sh|bj)$", "${1}")
        # "1.000" is left alone: it may be a thousand.
        text = text.str.replace(r"^([0-9]+)[.,]0{1,2}$|^([0-9]{4,})[.,]0+$", "${1}${2}")
        text = text.str.replace(r"^([1-9])e\+05$", "${1}00000")  # R writes round numbers so.
        return text.str.zfill(6)

    problem = "is not a code of up to six digits"
    return codes(table, column, pad, r"^[0-9]{6}$", problem, "Correct or remove the row.")


def inferred(table: RawTable, column: str, also_blank: str | None = None) -> pl.Series:
    """A column that no dictionary knows: numbers if most of it looks so, and else text."""
    cells = table.frame[column]
    if cells.dtype.is_integer() and (cells.cast(pl.Float64).abs() >= 1e15).any():
        return cells.cast(pl.String)
    if cells.dtype.is_numeric() or cells.dtype == pl.Null:
        return numbers(table, column)
    if cells.dtype != pl.String:
        return cells
    plain = _plain(table, cells)
    if plain is not None and not cells.str.contains(_CODE).any():
        return _finite(table, column, plain)
    distinct = without_blanks(table, trimmed(cells.unique())).drop_nulls()
    is_code = distinct.str.contains(_CODE).any()
    has_fractions = distinct.str.contains(r"^[+-]?[0-9]*[.,][0-9]+$").any()
    alike = _signed(distinct).str.contains(_NUMBER_LIKE) & ~distinct.str.contains(_DOTTED_DATE)
    if (is_code and not has_fractions) or 2 * alike.sum() < len(distinct):
        return texts(table, column)
    return numbers(table, column, also_blank, " If the column holds codes, name it with --text.")
