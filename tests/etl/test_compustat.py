import json
import tempfile
from datetime import date
from pathlib import Path

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from firmfit.errors import InputError
from firmfit.etl.load import ReadOptions, load_compustat
from firmfit.etl.store import has_clean, read_clean
from firmfit.files import sha256
from firmfit.schemas.compustat import LABELS, LEGACY_NUMBERS, SUBSTITUTES, item_name

pytestmark = pytest.mark.usefixtures("either_size")

INPUTS = Path(__file__).parent / "inputs" / "compustat"
EXPECTED = pl.read_csv(
    INPUTS / "expected.csv", schema_overrides={"gvkey": pl.String}, try_parse_dates=True
)


def clean(data):
    return read_clean(data, "compustat").frame


def assert_expected(data):
    assert_frame_equal(clean(data)[EXPECTED.columns], EXPECTED, check_exact=True)


@pytest.mark.parametrize("path", sorted((INPUTS / "same").iterdir()), ids=lambda path: path.name)
def test_every_layout_loads_to_the_same_table(path, data):
    result = load_compustat([path], data)
    assert_expected(data)
    assert (result.rows, result.firms) == (12, 3)
    assert read_clean(data, "compustat").inputs == {path.name: sha256(path)}


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("download_cut_short", "row 13 has 5 cells.*cut short"),
        ("letter_in_a_number", "row 7, column 'at': '12o4.5' is not a number"),
        ("no_gvkey", "no gvkey column"),
        ("quarterly_table", "quarterly table"),
        ("same_date_different_assets", "row 2 and row 14.*'at'.*Add indfmt"),
    ],
)
def test_a_refusal_names_its_cause_and_leaves_the_earlier_table(name, cause, data):
    load_compustat([INPUTS / "expected.csv"], data)
    with pytest.raises(InputError, match=f"{name}.csv.*{cause}"):
        load_compustat([INPUTS / "refused" / f"{name}.csv"], data)
    assert_expected(data)
    assert [path.name for path in (data / "clean").iterdir()] == ["compustat.parquet"]


def test_dropped_rows_and_coverage_are_reported(data):
    result = load_compustat([INPUTS / "same" / "classic_query.csv"], data)
    summary = json.loads(json.dumps(result.to_dict()))
    assert summary["dropped"] == {
        "indfmt is not INDL": 2,
        "datafmt is not STD": 1,
        "consol is not C": 1,
        "other date in the fiscal year": 2,
    }
    assert summary["coverage"]["dltt"] == 11 / 12
    assert "Long-Term Debt - Total" in repr(result)


def test_a_wide_download_prints_its_known_items_first(data):
    wide = EXPECTED.select(*(pl.lit(1.5).alias(f"x{i}") for i in range(300)), pl.all())
    result = load_compustat(wide, data)
    assert len(result.coverage) == 306
    assert len(repr(result).splitlines()) < 90
    assert "Assets - Total" in repr(result)


@pytest.mark.parametrize("convert", [pl.DataFrame.clone, pl.DataFrame.lazy, pl.DataFrame.to_pandas])
def test_frames_load(convert, data):
    assert len(load_compustat(convert(EXPECTED), data).inputs["frame"]) == 64
    assert_expected(data)


def test_files_split_by_years_and_by_columns_are_combined(write, data):
    write(EXPECTED.drop("che").filter(pl.col("fyear") <= 2000).write_csv(), "early.csv")
    write(EXPECTED.drop("che").filter(pl.col("fyear") >= 2000).write_csv(), "late.csv")
    write("DATE,GDPDEF\n2000-01-01,70.5\n", "deflator.csv")
    folder = write(EXPECTED["gvkey", "datadate", "at", "che"].write_csv(), "cash.csv").parent
    result = load_compustat([folder], data)
    assert_expected(data)
    assert result.dropped == {"repeat of another row": 3}
    assert "deflator.csv" in result.warnings[0]
    assert set(result.inputs) == {"early.csv", "late.csv", "cash.csv"}


def test_a_file_without_dates_joins_on_the_fiscal_year(write, data):
    cash = write(EXPECTED["gvkey", "fyear", "che"].write_csv(), "cash.csv")
    load_compustat([cash, write(EXPECTED.drop("che").write_csv())], data)
    assert_expected(data)


def test_files_that_disagree_are_refused(write, data):
    revised = write("gvkey,datadate,at,xrd\n9001,1998-12-31,5,1\n", "revised.csv")
    with pytest.raises(InputError, match=r"differ in 'at'"):
        load_compustat([INPUTS / "expected.csv", revised], data)


def test_company_and_total_q_tables_are_recognised(write, data):
    company = write("gvkey,sic,fic,ipodate\n9001,0100,USA,1980-12-12\n7,6020,USA,\n", "a.csv")
    total_q = write("gvkey,datadate,fyear,k_int,q_tot\n9001,19981231,1998,5.5,1.25\n", "b.csv")
    result = load_compustat([INPUTS / "expected.csv", company, total_q], data)
    assert clean(data)["sic"].to_list() == [100] * 4 + [None] * 8
    assert clean(data)["ipodate"][0] == date(1980, 12, 12)
    assert result.dropped == {"company row of a firm with no statements": 1}
    assert result.warnings == ("2 firms are not in the company table.",)
    assert read_clean(data, "total_q", ["gvkey", "q_tot"]).frame.rows() == [("009001", 1.25)]
    assert load_compustat([total_q], data).table == "total_q"
    assert_expected(data)
    with pytest.raises(InputError, match="together with Fundamentals Annual"):
        load_compustat([company], data)


def test_blanks_codes_and_unknown_columns(write, data):
    text = (
        "gvkey,datadate,tic,cusip,at,xrd,mine,zone\n"
        "1e+05,2000-01-31,NA,00036010,.,C,1.5,007\n"
        ",2000-12-31,B,1,1,1,1,1\n"
        '="001004",2000-06-30,B,12345E10,NA,.I,,12\n'
    )
    result = load_compustat([write(text)], data)
    assert clean(data).drop("datadate").rows() == [
        ("001004", 2000, "B", "12345E10", None, None, None, "12"),
        ("100000", 1999, "NA", "00036010", None, None, 1.5, "007"),
    ]
    assert result.dropped == {"blank gvkey": 1}


@pytest.mark.parametrize(
    "spelling",
    ["19600501", "1960/5/1", "01may1960", "1-May-60", "May 1, 1960", "1960-05-01 00:00:00"],
)
def test_date_spellings(spelling, write, data):
    load_compustat([write(f'gvkey,datadate,at\n1,"{spelling}",1\n')], data)
    assert clean(data).row(0) == ("000001", date(1960, 5, 1), 1959, 1.0)


def test_an_ambiguous_date_requires_the_option(write, data):
    path = write("gvkey,datadate,at\n1,01/06/2000,1\n")
    with pytest.raises(InputError, match="--dates dmy"):
        load_compustat([path], data)
    for order, fyear in (("dmy", 2000), ("mdy", 1999)):
        assert load_compustat([path], data, options=ReadOptions(dates=order)).years[0] == fyear


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1234567,2000-12-31,2000,INDL", "up to six digits"),
        ("1.5,2000-12-31,2000,INDL", "up to six digits"),
        ("1,2000-02-30,2000,INDL", "not a date"),
        ("1,36891,2000,INDL", "count of days"),
        ("1,2000-12-31,2000.5,INDL", "whole number"),
        ("1,2000-12-31,1990,INDL", "over a year"),
        ("1,2000-12-31,2000,INDL.", "not a Compustat code"),
        ("1,2000-12-31,2000,FS", "no rows.*indfmt is not INDL: 1"),
        ("1,31/12/2000,2000,INDL\n1,12/31/2001,2001,INDL", "not a date"),
        ("1,2000-12-31,2000,INDL\n1,2000-12-31,2001,INDL", "differ in 'fyear'"),
    ],
)
def test_bad_keys_are_refused(row, cause, write, data):
    with pytest.raises(InputError, match=cause):
        load_compustat([write(f"gvkey,datadate,fyear,indfmt\n{row}\n")], data)
    assert not has_clean(data, "compustat")


def test_the_primary_share_class_is_kept(write, data):
    text = "gvkey,datadate,at,lpermno,linkprim,prc\n1,20001231,5,1,J,9.5\n1,20001231,5,2,P,7.5\n"
    load_compustat([write(text)], data)
    assert clean(data)["lpermno", "prc"].rows() == [("2", 7.5)]


def test_synthetic_and_real_data_never_mix(write, data):
    made_up = write(EXPECTED.with_columns(synthetic=1).write_csv())
    assert "SYNTHETIC" in load_compustat([made_up], data).heading()
    assert read_clean(data, "compustat").synthetic
    with pytest.raises(InputError, match="marked synthetic"):
        load_compustat([made_up, INPUTS / "expected.csv"], data)
    with pytest.raises(InputError, match=r"is real, but .* is synthetic"):
        load_compustat([write("gvkey,fyear,q_tot\n1,2000,1.5\n", "q.csv")], data)


def test_every_label_and_legacy_number_names_its_item():
    assert {item_name(label): label for label in LABELS.values()} == LABELS
    assert {*LEGACY_NUMBERS.values(), *SUBSTITUTES, *SUBSTITUTES.values()} <= LABELS.keys()
    assert item_name("Assets...Total") == item_name("AT -- Assets - Total") == "at"


STATEMENTS = st.dictionaries(
    st.tuples(st.integers(1, 3), st.integers(2000, 2001), st.sampled_from([3, 6, 12])),
    st.none() | st.integers(0, 99),
    min_size=1,
)


@settings(max_examples=20)
@given(STATEMENTS, st.randoms())
def test_any_order_of_rows_gives_the_preferred_statement(statements, rng):
    rows = [(firm, date(year, month, 28), at) for (firm, year, month), at in statements.items()]
    best = {}
    for firm, end, at in sorted(rows, key=lambda row: (row[2] is not None, row[1])):
        best[f"{firm:06}", end.year - (end.month < 6)] = (end, at)
    rows += rng.choices(rows, k=3)
    rng.shuffle(rows)
    with tempfile.TemporaryDirectory() as data:
        frame = pl.DataFrame(rows, schema=["gvkey", "datadate", "at"], orient="row")
        result = load_compustat(frame, Path(data))
        loaded = clean(data)["gvkey", "fyear", "datadate", "at"].rows()
    assert loaded == [(*key, *value) for key, value in sorted(best.items())]
    assert result.rows + sum(result.dropped.values()) == len(rows)
