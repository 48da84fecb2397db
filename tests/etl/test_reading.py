import bz2
import csv
import gzip
import io
import lzma
import subprocess
import sys
import zipfile
from datetime import date

import pandas as pd
import polars as pl
import pyreadstat
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from firmfit.errors import InputError
from firmfit.etl.load import load_panel
from firmfit.etl.read import delimited, sources
from firmfit.etl.read.numbers import choose_decimal_mark, parse_floats, parse_unknown
from firmfit.etl.read.table import Layout, ReadOptions
from tests.etl.conftest import read_as_large, read_text

PLAIN = "id,year,name,x\na,2000,Café,1234.5\nb,2000,Tea,-0.25\n"
ROWS = [("a", 2000, "Café", 1234.5), ("b", 2000, "Tea", -0.25)]
FRAME = pl.DataFrame(ROWS, schema=["id", "year", "name", "x"], orient="row")
LAYOUT = Layout(str, lambda name: name == "id", lambda name: name == "id", ReadOptions())


def zipped(**members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(f"{name}.csv", content)
    return packed.getvalue()


SAVED_FORMS = {
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "xz": lzma.compress(PLAIN.encode()),
    "bzip2": bz2.compress(PLAIN.encode()),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 unmarked": PLAIN.encode("utf-16-be"),
    "windows-1252": PLAIN.encode("cp1252"),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "padded": PLAIN.replace(",", " , "),
    "trailing separator": PLAIN.replace("\n", ",\n"),
    "decimal commas": "sep=;\nid;year;name;x\na;2000;Café;1.234,5\nb;2000;Tea;-0,25\n",
    "spaced thousands": "id\tyear\tname\tx\na\t2000\tCafé\t1\xa0234,5\nb\t2000\tTea\t−0,25\n",
    "accounting": 'ID,Year,name,x\na,2000,Café,"1,234.50"\nb,2000.0,Tea,(0.25)\n',
    "row names": 'id,year,name,x\n"1",a,2000,Café,1234.5\n"2",b,2000,Tea,-0.25\n',
    "gzip": gzip.compress(PLAIN.encode(), mtime=0),
    "zip": zipped(inner=PLAIN),
}


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_every_way_of_saving_gives_the_same_panel(form, panel, either_size):
    assert panel(SAVED_FORMS[form])[0].rows() == ROWS


def test_titles_blank_rows_and_footers_are_counted(panel, either_size):
    text = f"My panel\nYear,2000\n\n{PLAIN},,,\n\n{PLAIN},2001,,\nSource: a survey, 2001\n"
    frame, result = panel(text)
    assert frame.rows() == ROWS
    assert result.dropped == {
        "title above the header": 2,
        "blank row": 2,
        "repeated header": 1,
        "repeat of another row": 2,
        "blank firm": 1,
        "note under the table": 1,
    }


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("c,2000,T\nd,2000,T,1", "row 4 has 3 cells"),
        ("c,2000,T,1,5", "row 4 has 5 cells"),
        ("c,2000,T,1,\nd,2000,T", "row 4 has 5 cells"),
        ("c", "row 4 has 1 cells.*cut short"),
        ('c,2000,"T 1', "row 4: a quotation mark"),
        ("c,2000,T,12%", "row 4, column 'x': '12%' is not a number"),
        ("c,2000,T,-", "--blank"),
        ('c,2000,T,"1,5"', "'1,5' is not a number"),
        ("c,2000,T,1e999", "row 4, column 'x'.*not finite"),
        ("c,2000,T,\0", "line 4 holds a zero byte"),
        ("a,2000,Café,1", "row 2 and row 4 are both for firm a, year 2000"),
        ("1.23E+11,2000,T,1", "spreadsheet has rounded"),
        ("01,2000,T,1\n1,2001,T,1", "leading zeros"),
        ("c,200012,T,1", "not a year"),
    ],
)
def test_damage_is_refused_with_its_row(rows, cause, panel, either_size):
    with pytest.raises(InputError, match=cause):
        panel(f"{PLAIN}{rows}\n")


def test_options_resolve_an_ambiguous_file(panel):
    with pytest.raises(InputError, match="--decimal"):
        panel("id;year;x\na;2000;1.234\n")
    assert panel("id;year;x\na;2000;1.234\n", decimal=",")[0]["x"][0] == 1234
    assert panel("id;year;x\na;2000;1.234\n", decimal=".")[0]["x"][0] == 1.234
    assert panel(f"{PLAIN}c,2000,T,-99\n", blank=["-99"])[0]["x"][2] is None
    assert panel(f"{PLAIN}c,2000,T,7b\n", text=["x"])[0]["x"][2] == "7b"
    russian = PLAIN.replace("Café", "Чай").encode("cp1251")
    assert panel(russian, encoding="cp1251")[0]["name"][0] == "Чай"


def test_a_missing_last_line_break_is_a_warning(panel):
    assert "cut short" in panel(PLAIN[:-2])[1].warnings[0]


def test_keys_are_renamed_and_checked(write, data):
    path = write("cusip,end,year,x\n00123,2000-12-31,7,1\n")
    assert list(load_panel(path, data, "cusip", "end").coverage) == ["year_original", "x"]
    with pytest.raises(InputError, match="Did you mean 'cusip'"):
        load_panel(path, data, "cusp", "end")
    with pytest.raises(InputError, match="columns found are: cusip, end"):
        load_panel(path, data, "a", "b")
    with pytest.raises(InputError, match="no file or folder"):
        load_panel(data / "absent.csv", data, "a", "b")


@pytest.mark.parametrize("suffix", ["parquet", "dta", "xpt"])
def test_typed_formats_are_known_by_content(suffix, panel, write, tmp_path):
    frame, path = FRAME.drop("name"), tmp_path / f"table.{suffix}"
    if suffix == "parquet":
        frame.write_parquet(path)
    elif suffix == "dta":
        frame.to_pandas().to_stata(path, version=118)
    else:
        pyreadstat.write_xport(frame, str(path))
    assert panel(path.read_bytes())[0].rows() == frame.rows()
    with pytest.raises(InputError, match="cut short"):
        panel(path.read_bytes()[:-30])


def test_an_old_stata_file_that_is_cut_short_is_refused(panel, tmp_path):
    path = tmp_path / "old.dta"
    FRAME.drop("name").to_pandas().to_stata(path, version=114)
    assert panel(path)[0]["x"].to_list() == [1234.5, -0.25]
    with pytest.raises(InputError, match="cut short"):
        panel(path.read_bytes()[:-10])


def test_stata_years_and_encoded_identifiers(panel, tmp_path):
    path, days = tmp_path / "xtset.dta", pd.to_datetime(["1959-11-01", "2001-04-01"])
    frame = pd.DataFrame({"id": pd.Categorical(["007", "b"]), "year": days, "q": days, "m": days})
    frame["big"] = pd.Categorical(["no", "yes"])
    frame.to_stata(path, convert_dates={"year": "ty", "q": "tq", "m": "tm"}, version=118)
    assert panel(path)[0].rows() == [
        ("007", 1959, "1959q4", "1959m11", 0),
        ("b", 2001, "2001q2", "2001m4", 1),
    ]


def test_an_extra_cell_in_every_row_is_not_taken_for_row_names(panel):
    with pytest.raises(InputError, match="row 2 has 4 cells"):
        panel("id,year,x\n1,2000,5,5\n2,2000,6,5\n")


def test_a_pandas_index_and_mixed_objects(panel):
    frame = pd.DataFrame({"id": [1.0, 2.0, 3.0], "year": 2000, "x": [0.1 + 0.2, "2", None]})
    rows = panel(frame.set_index(["id", "year"]))[0].rows()
    assert rows == [("1", 2000, 0.1 + 0.2), ("2", 2000, 2), ("3", 2000, None)]


def test_workbook_cells_keep_every_digit(panel, workbook):
    values = [1e-12, 0.1234567890123456, 389500000.52]
    rows = [[f"00{i}", date(2000, 12, 31), x] for i, x in enumerate(values)]
    book = workbook(Notes=[["About"]], Empty=[], Data=[["Title"], [], ["id", "year", "x"], *rows])
    assert panel(book)[0].rows() == [(f"00{i}", 2000, x) for i, x in enumerate(values)]


def test_workbook_errors_and_ambiguous_sheets_are_refused(panel, workbook):
    header = ["id", "year", "x"]
    book = workbook(
        A=[header, ["a", 2000, 1]], B=[[], header, ["a", 2000, 2], ["b", 2000, "#DIV/0!"]]
    )
    with pytest.raises(InputError, match="--sheet"):
        panel(book)
    with pytest.raises(InputError, match=r"sheet B\), row 4, column 'x': '#DIV"):
        panel(book, sheet="B")
    assert panel(book, sheet="A")[0].rows() == [("a", 2000, 1)]


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda content: zipped(big=content)])
def test_the_size_limit_counts_unpacked_bytes(pack, panel, monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 5000)
    with pytest.raises(InputError, match="past the limit"):
        panel(pack(PLAIN.encode() + b"\n" * 5000))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (SAVED_FORMS["gzip"][:-12], "cannot be unpacked"),
        (SAVED_FORMS["zip"][:-12], "cannot be unpacked"),
        (zipped(a=zipped(b=zipped(c=SAVED_FORMS["zip"]))), "more than 3 deep"),
        (b"Rar!\x1a\x07", "RAR archive"),
        (b"", "is empty"),
        (b"<html>Please log in</html>", "starts with '<html>"),
        (b"id,year,x,X\na,2000,1,2\n", "two columns"),
    ],
    ids=range(7),
)
def test_a_file_without_a_table_is_refused(content, cause, panel):
    with pytest.raises(InputError, match=cause):
        panel(content)


def test_importing_the_loaders_does_not_import_pandas():
    check = "import sys, firmfit.etl.load, firmfit.etl.wrds; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0


@settings(max_examples=40)
@given(
    st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=6),
    st.sampled_from([("", "."), (",", "."), (" ", ","), (".", ","), ("'", ".")]),
    st.sampled_from(",;\t|"),
    st.integers(0, 4),
)
def test_a_number_is_read_exactly_or_refused_as_ambiguous(values, marks, separator, digits):
    # Between commas 1.000 is one, as in any Compustat file, unless another cell shows otherwise.
    assume((marks[0], separator, digits) != (".", ",", 0))
    style = str.maketrans({",": marks[0], ".": marks[1]})
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows(
        [("id", "x"), *(("a", f"{value:,.{digits}f}".translate(style)) for value in values)]
    )
    table = read_text(text.getvalue(), LAYOUT)
    try:
        choose_decimal_mark(table)
    except InputError as error:
        assert "--decimal" in str(error)
        assert digits in (0, 3)
    else:
        assert parse_floats(table, "x").to_list() == [float(f"{v:.{digits}f}") for v in values]


CELLS = st.sampled_from(["", "1.5", "NA", " 2", "07", "x", '"a,b"', '"a\nb"', '5"', '""', "nan"])


@settings(max_examples=120)
@given(st.lists(st.lists(CELLS, min_size=2, max_size=4) | st.just([]), max_size=4))
def test_polars_and_the_row_by_row_reader_agree(rows):
    content = "\n".join(["id,x,y", "a,0.5,t", *map(",".join, rows), ""])

    def outcome(is_large):
        # A sample of the first rows alone, as in a large file.
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(delimited, "_SAMPLE_ROWS", 2)
            if is_large:
                read_as_large(patch, on_disk=False)
            try:
                table = read_text(content, LAYOUT)
                choose_decimal_mark(table)
                return [parse_unknown(table, name).to_list() for name in "xy"], +table.dropped
            except InputError:
                return "refused"

    assert outcome(is_large=True) == outcome(is_large=False)


def test_an_r_workspace_gives_its_frame_whatever_lies_beside_it(panel, inputs):
    """In R: d <- data.frame(id="a", year=2000, x=1.5); f <- function(y) y; n <- 3"""
    assert panel(inputs / "workspace.RData")[0].rows() == [("a", 2000, 1.5)]


def test_numbers_that_excel_rounded_are_a_warning(panel):
    assert "line 4" in panel(f"{PLAIN}c,2000,T,1.23457E+11\n")[1].warnings[0]
