"""Seeded fuzzing of our own parsers: no traceback, no hang, and no lost row.

FUZZ_EXAMPLES=5000 pytest tests/etl/test_fuzz.py runs more than CI does.
"""

import csv
import io
import os
from contextlib import suppress
from dataclasses import replace
from datetime import date

import polars as pl
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from firmfit import InputError
from firmfit.etl import screens
from firmfit.etl.expressions import Expression
from firmfit.etl.read.dates import parse_dates
from firmfit.etl.read.numbers import parse_extra, parse_floats
from firmfit.etl.read.table import Layout, RawTable, ReadOptions
from firmfit.etl.read.typed import typed_table
from firmfit.etl.variables.panel import sort_panel
from tests.etl.conftest import read_as_large, read_text

FUZZ = settings(max_examples=int(os.environ.get("FUZZ_EXAMPLES", 150)))
LAYOUT = Layout(str.lower, lambda name: name == "id", lambda _: True, ReadOptions())
SEPARATORS = st.sampled_from(",;\t|")


def read(text, with_polars, layout=LAYOUT):
    with pytest.MonkeyPatch.context() as patch:
        if with_polars:
            read_as_large(patch, on_disk=False)
        return read_text(text, layout)


def column_of(cells, decimal="."):
    table = typed_table("fuzz", pl.DataFrame({"id": "1", "x": pl.Series(cells, dtype=str)}), LAYOUT)
    table.decimal = decimal
    return table


@FUZZ
@given(
    rows=st.lists(st.tuples(*[st.text('ab"\n,;\t| 中', max_size=6)] * 2), min_size=1, max_size=6),
    separator=SEPARATORS,
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ending=st.sampled_from(["\n", "\r\n"]),
    with_polars=st.booleans(),
)
@example(rows=[(",,\n", "")], separator=",", quoting=csv.QUOTE_ALL, ending="\n", with_polars=False)
def test_well_formed_text_is_read_as_written(rows, separator, quoting, ending, with_polars):
    file, rows = io.StringIO(), [(f"x{a}", str(n), f"x{b}") for n, (a, b) in enumerate(rows)]
    writer = csv.writer(file, delimiter=separator, quoting=quoting, lineterminator=ending)
    writer.writerows([("a", "id", "b"), *rows])
    # A cell whose own lines look like whole rows could as well be rows with stray marks. It is
    # taken for them or refused, and neither loses a row.
    looks_like_rows = any(x.count(separator) >= 2 and "\n" in x for row in rows for x in row)
    try:
        found = read(file.getvalue(), with_polars).frame["a", "id", "b"].rows()
    except InputError as error:
        assert looks_like_rows and "row" in str(error)
    else:
        assert found == rows or (looks_like_rows and len(found) > len(rows))


@FUZZ
@given(
    rows=st.lists(st.tuples(*[st.text('ab" ', max_size=4)] * 2), min_size=1, max_size=8),
    separator=SEPARATORS,
    empty_line=st.integers(1, 20),
    with_polars=st.booleans(),
)
@example(rows=[('"', ' a"')], separator=",", empty_line=9, with_polars=False)
def test_stray_quotes_lose_no_row(rows, separator, empty_line, with_polars):
    lines = [separator.join((a, str(n), b)) for n, (a, b) in enumerate(rows)]
    lines = [separator.join(("a", "id", "b")), *lines]
    lines.insert(empty_line, "")
    try:
        found = read("\n".join(lines) + "\n", with_polars).frame
    except InputError:
        # Two marks around a comma may be meant, so such a row is refused.
        assert separator == "," and any('"' in a and '"' in b for a, b in rows)
    else:
        assert found["id"].to_list() == list(map(str, range(len(rows))))


@FUZZ
@given(body=st.text('1a.,;\t"\r\n #\ufeff', max_size=60), with_polars=st.booleans())
def test_any_text_is_read_or_refused(body, with_polars):
    with suppress(InputError):
        table = read("id,a,b\n" + body, with_polars)
        assert not isinstance(table, RawTable) or table.frame.height <= len(body.splitlines())


@FUZZ
@given(
    lines=st.lists(
        st.sampled_from(
            ["1,2,3", '4,"5,6",7', "8,9", "1,2,3,4", "", ",,", "Source: a, b", '5,"a,6']
        )
    ),
    only=st.sampled_from([None, ["b"]]),
    ending=st.sampled_from(["\n", "\r\n"]),
)
def test_polars_reads_and_refuses_what_the_reader_of_single_rows_does(lines, only, ending):
    def outcome(with_polars):
        layout = replace(LAYOUT, options=ReadOptions(only=only))
        try:
            table = read(ending.join(["id,a,b", "0,0,0", *lines, ""]), with_polars, layout)
        except InputError as error:
            return str(error)
        return table.frame.fill_null("").rows(), +table.dropped

    assert outcome(with_polars=True) == outcome(with_polars=False)


@FUZZ
@given(
    number=st.decimals(-(10**12), 10**12, places=3),
    style=st.sampled_from([("", "."), (",", "."), (".", ","), (" ", ","), ("'", ".")]),
    in_brackets=st.booleans(),
)
def test_numbers_in_each_style_keep_their_value(number, style, in_brackets):
    text = f"{number:,.3f}".translate({ord(","): style[0], ord("."): style[1]})
    text = f"({text[1:]})" if in_brackets and number < 0 else text
    assert parse_floats(column_of([text], style[1]), "x")[0] == float(number)


@FUZZ
@given(
    st.lists(st.text("019.,-+eE ()%'−１inf", max_size=8), min_size=1, max_size=3),
    st.sampled_from(".,"),
)
def test_a_cell_with_a_digit_never_becomes_a_null(cells, decimal):
    table = column_of(cells, decimal)
    has_digit = table.frame["x"].str.contains(r"\d")
    assert not (parse_extra(table, "x").is_null() & has_digit).any()
    with suppress(InputError):
        assert not (parse_floats(table, "x").is_null() & has_digit).any()


@FUZZ
@given(
    days=st.lists(st.dates(date(1950, 1, 1), date(2049, 12, 31)), min_size=1, max_size=4),
    form=st.sampled_from(
        ["%Y%m%d", "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d%b%Y", "%d.%m.%Y", "%Y年%m月%d日"]
    ),
)
def test_dates_keep_their_value_or_are_refused_as_ambiguous(days, form):
    try:
        found = parse_dates(column_of([day.strftime(form) for day in days]), "x")
    except InputError as error:
        assert "--dates" in str(error) and all(day.day <= 12 for day in days)
    else:
        assert found.to_list() == days


@FUZZ
@given(st.lists(st.text("0129-/.: Tdec年", max_size=12), min_size=1, max_size=3))
def test_any_text_is_a_date_or_is_refused(cells):
    table = column_of(cells)
    with suppress(InputError):
        is_lost = parse_dates(table, "x").is_null() & table.frame["x"].str.contains("[1-9]")
        assert not is_lost.any()


WORDS = "x name 1 0.5 'a' null ( ) ( ) + - * / // ^ % , < = and or not log( lag( lead( coalesce("
WORDS += " abs( round( case when then else end is in between :: int cast( as over select ; --"


@FUZZ
@given(st.lists(st.sampled_from(WORDS.split()), max_size=9))
def test_any_expression_gives_a_value_for_each_row_or_is_refused(words):
    frame = pl.DataFrame(
        {"firm": ["a", "a", "b"], "year": [1, 2, 1], "x": [1.5, None, 0], "name": "n"}
    )
    with screens.connect() as database, suppress(InputError):
        assert (
            len(Expression(database, "Variable v", " ".join(words)).evaluate(sort_panel(frame)))
            == 3
        )
