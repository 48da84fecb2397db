"""Excel and OpenDocument workbooks."""

import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import fastexcel
import polars as pl

from firmfit.errors import InputError, unknown
from firmfit.etl.read.table import (
    HEADER_ROWS,
    Layout,
    OtherTable,
    RawTable,
    drop_furniture,
    find_header,
    name_columns,
    numbered,
    widest,
)

_EXCEL_LAST_ROW = 1_048_576


def read_workbook(name: str, content: bytes, layout: Layout) -> Iterator[RawTable | OtherTable]:
    try:
        sheets = fastexcel.read_excel(content).sheet_names
        if (chosen := layout.options.sheet) and chosen not in sheets:
            raise unknown("sheet", chosen, sheets, name)
        for sheet in [chosen] if chosen else sheets:
            label = f"{name} (sheet {sheet})" if len(sheets) > 1 else name
            yield _read_sheet(label, content, sheet, layout)
    except fastexcel.FastExcelError as error:
        raise InputError(
            f"{name} cannot be read as a workbook ({str(error).splitlines()[0]}). "
            "Download it again, or remove its password, or save it as CSV."
        ) from error


def _read_sheet(name: str, content: bytes, sheet: str, layout: Layout) -> RawTable | OtherTable:
    cells, has_fractions = _cells(content, sheet)
    rows = cells.head(HEADER_ROWS).rows()
    found = find_header(rows, layout)
    if found is None:
        return OtherTable(name, widest(rows))
    top, has_header = found
    headers = rows[top] if has_header else [f"column_{i + 1}" for i in range(cells.width)]
    start = top + has_header
    table = RawTable(name, numbered(cells.slice(start), start + 1), layout.options)
    if has_fractions:
        if layout.options.decimal == ",":
            raise InputError(
                f"{name} has numbers with points. Omit --decimal, and convert any text "
                "with decimal commas to numbers."
            )
        table.decimal = "."
    table.set_titles(rows[:top])
    if cells.height == _EXCEL_LAST_ROW:
        table.warnings.append(f"{name} fills Excel's last row: later rows were probably lost.")
    drop_furniture(table, headers)
    name_columns(table, headers, layout)
    return table


def _cells(content: bytes, sheet: str) -> tuple[pl.DataFrame, bool]:
    """Every cell as text, and whether any is a number that Excel itself holds as a fraction.

    As text, fastexcel rounds numbers to nine decimals; as numbers, it loses the text. So the
    sheet is read both ways at once. It also makes nulls of cells such as #DIV/0!, which are put
    back here so that they stop the load.
    """

    def load(kind: fastexcel.DType) -> fastexcel.ExcelSheet:
        reader = fastexcel.read_excel(content)
        return reader.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=kind)

    with ThreadPoolExecutor(1) as pool:
        as_numbers = pool.submit(lambda: pl.DataFrame(load("float")))
        loaded = load("string")
        if not loaded.width or not loaded.height:
            return pl.DataFrame(), False
        batch, failures = loaded.to_arrow_with_errors()
        text, exact = pl.DataFrame(batch), as_numbers.result()
    errors: dict[int, dict[int, str]] = {}
    for failure in failures.errors if failures else []:
        kind = re.search(r"Error\((\w+)\)", failure.detail)
        shown = "#N/A" if kind and kind[1] == "NA" else f"#{kind[1].upper() if kind else 'ERROR'}!"
        row, position = failure.offset_position
        errors.setdefault(position, {})[row] = shown
    columns, has_fractions = [], False
    for position, (cells, values) in enumerate(zip(text, exact, strict=True)):
        rounded = (cells.cast(pl.Float64, strict=False) != values).fill_null(False)
        rounded &= values.is_finite().fill_null(False)
        if rounded.any():
            cells = values.cast(pl.String).zip_with(rounded, cells)
        if failed := errors.get(position):
            cells = cells.scatter(list(failed), list(failed.values()))
        has_fractions = has_fractions or bool((values != values.round()).any())
        columns.append(cells)
    return pl.DataFrame(columns), has_fractions
