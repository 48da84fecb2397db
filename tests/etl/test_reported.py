"""Inputs in forms that real downloads take, each with its right result, and their whole kinds."""

import gzip
import shlex
import struct
from datetime import date

import numpy as np
import pandas as pd
import polars as pl
import pytest
import rdata

import firmfit
from firmfit import InputError
from firmfit.etl.store import clean_columns, read_clean
from firmfit.papers import catalog


@pytest.fixture
def case(inputs, run, data, tmp_path, monkeypatch):
    """Run a command in one case's folder."""

    def command(folder, line):
        monkeypatch.chdir(inputs / "reported" / folder)
        return run(*shlex.split(line), "--data", data, "--out", tmp_path / "out", "--json")

    return command


@pytest.fixture
def loaded(data):
    def load(kind, *sources, **options):
        result = firmfit.load(kind, list(sources), data=data, **options)
        return read_clean(data, result.table).frame, result

    return load


def values(found):
    return {name: moment["value"] for name, moment in found["moments"].items()}


def test_stata_labels_are_read_where_their_codes_are_arbitrary(case):
    encoded, plain = (
        case("stata_labelled_sic", f"moments lei2023 {x}.dta").json for x in ("encoded", "plain")
    )
    assert (encoded["rows"], encoded["firms"], values(encoded)) == (150, 15, values(plain))


def test_meaningful_codes_stay_numbers(tmp_path, panel):
    frame = pd.DataFrame({"id": [1, 2, 3], "year": 2000, "dummy": [0, 1, 1], "city": [2, 1, 3]})
    frame = frame.assign(rating=[1, 2, 3], size=[-99, 5, 7], founded=[1, 2, 3])
    labels = {"dummy": {0: "no", 1: "yes"}, "city": {1: "Ashby", 2: "Bath", 3: "Cork"}}
    labels |= {"rating": {1: "low", 2: "middle", 3: "high"}, "size": {-99: "refused"}}
    labels["founded"] = {1: "1950", 2: "1975", 3: "1990"}
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    found, result = panel(tmp_path / "a.dta")
    assert found.row(0) == ("1", 2000, 0, "Bath", 1, -99, 1950)
    assert [warning.split()[1] for warning in result.warnings] == ["rating", "size"]


def test_stray_quotes_swallow_no_row(case, data):
    assert case("stray_quotes_swallow_rows", "load csmar info.txt").json["rows"] == 4
    found = read_clean(data, "csmar").frame
    assert found["industrycode"].to_list() == ["C13", "C14", "K70", "C22"]


def test_a_file_that_covers_fewer_years_leaves_the_others_unknown(case, inputs):
    found = case(
        "second_file_covers_fewer_years", "moments lei2023 main.csv flows.csv --option trim=0"
    ).json
    whole = pl.read_csv(inputs / "reported/second_file_covers_fewer_years/whole.csv")
    issued = (pl.col("sstk") - pl.col("prstkc") - pl.col("dv")).clip(0) / pl.col("at")
    covered = whole.filter(pl.col("fyear") >= 2005).select(issued.mean()).item()
    moment = found["moments"]["mean_equity_issuance"]
    assert (moment["rows"], moment["value"]) == (100, pytest.approx(covered))
    assert "sstk, prstkc, dv does not cover 100 of the sample's 200 rows" in "".join(
        found["warnings"]
    )


def test_a_blank_in_a_covered_row_still_counts_as_zero(inputs, write, data):
    folder = inputs / "reported/second_file_covers_fewer_years"
    flows = pl.read_csv(folder / "flows.csv").with_columns(dv=None)
    found = firmfit.moments("lei2023", [folder / "main.csv", write(flows.write_csv())], data=data)
    assert found.sample.frame["equity_issuance"].count() == 100


def test_rates_are_refused_until_an_option_turns_them_into_levels(case, data):
    refused = case("inflation_rates_as_deflator", "load series gdp_deflator rates.csv")
    assert (refused.code, "--rates" in refused.err) == (2, True)
    series = []
    for given in ("rates.csv --rates", "levels.csv"):
        assert case("inflation_rates_as_deflator", f"load series gdp_deflator {given}").json
        series.append(read_clean(data, "series_gdp_deflator").frame["value"].to_numpy())
    assert series[0] == pytest.approx(2 * series[1], rel=2e-4)


@pytest.mark.parametrize(
    ("numbers", "options", "message"),
    [
        ([2.1, -0.4, 1.6], {}, "--rates"),
        ([0.021, 0.032, 0.014, 0.02], {}, "--rates"),
        ([0.021, 0.032, 0.014, 0.02], {"rates": True}, "multiply them by 100"),
        ([1.021, 1.032, 1.014, 1.02], {}, "stays near 1,"),
    ],
)
def test_rates_in_other_units_are_refused_too(loaded, write, numbers, options, message):
    text = "year,value\n" + "".join(f"{2000 + n},{x}\n" for n, x in enumerate(numbers))
    with pytest.raises(InputError, match=message):
        loaded("series", write(text), name="cpi", **options)


def test_the_item_msa_is_no_city(case):
    series = "--allow-missing --series state_prices=state.csv --series cpi=cpi.csv"
    slopes = [
        case("msa_is_a_compustat_item", f"moments catherine2022 {file} {series}").json["analyses"]
        for file in ("funda_with_msa.csv", "funda.csv")
    ]
    assert slopes[0] == slopes[1]
    assert slopes[0]["city_year"]["value"] == pytest.approx(0.288, abs=5e-4)


def test_a_blank_industry_is_the_firms_nearest_or_else_is_counted(case, inputs, write, data):
    assert case("sich_without_sic", "moments lei2023 sich_only.csv").json["firms"] == 15
    frame = pl.read_csv(inputs / "reported/sich_without_sic/sich_only.csv")
    unknown = frame.with_columns(pl.when(pl.col("gvkey") != 900001).then("sich"))
    rows = (frame["gvkey"] == 900001).sum()
    found = firmfit.moments("lei2023", write(unknown.write_csv()), data=data)
    assert f"let through {rows} rows that it cannot judge" in "".join(found.warnings)


def test_mixed_currencies_get_a_warning_until_a_rule_keeps_one(case, data):
    assert (
        "2 of 6 rows are in CAD"
        in case("cad_rows_in_own_study", "moments study.toml funda.csv").err
    )
    study = {"sample": {"source": "compustat", "where": "curcd = 'USD'"}}
    found = firmfit.moments(study | {"moments": {"m": {"stat": "mean", "of": "sale"}}}, data=data)
    assert "currenc" not in "".join(found.warnings)


@pytest.mark.parametrize(
    ("folder", "file", "column", "expected"),
    [
        ("text_key_with_spaces", "funda.csv", "key", ["901001        2011", "901001        2012"]),
        ("blank_twin_rows", "funda.csv", "ebit", [55.25, 60.25]),
        ("legacy_numeric_finc", "compann.csv", "fic", ["USA", "USA", "9"]),
        ("legacy_numeric_finc", "compann.csv", "state", ["CA", "CA", None]),
        ("compustat_global", "g_funda.csv", "at", [500.5, 520.5, 75.5]),
        ("gvkey_and_year", "firms.csv --rename year=fyear", "fyear", [2011, 2012]),
        ("r_data_file", "funda.rds", "gvkey", ["901001", "901001"]),
    ],
)
def test_compustat_in_other_forms(case, data, folder, file, column, expected):
    assert case(folder, f"load compustat {file}").json["rows"] == len(expected)
    assert read_clean(data, "compustat").frame[column].to_list() == expected


def test_refusals_name_a_way_on(case):
    assert "--rename year=fyear" in case("gvkey_and_year", "load compustat firms.csv").err
    assert (
        "Did you mean 'year'"
        in case("gvkey_and_year", "load compustat firms.csv --rename yaer=fyear").err
    )
    for flag in ("", "--allow-missing"):
        message = case("yi_without_fixed_asset_note", f"moments yi2024 FS_Combas.csv {flag}").err
        assert all(name in message for name in ("FN_Fn020", "Fn02001", "Fn02002", "Fn02013"))


def test_an_unknown_column_stays_text_with_a_warning(loaded, write):
    first = write("gvkey,fyear,at,share,code\n1,2000,5,1.5,7\n2,2000,6,12%,8\n", "a.csv")
    frame, result = loaded("compustat", first, write("gvkey,fyear,at,share,code\n3,2000,5,1,x\n"))
    assert frame["share", "code"].rows() == [("1.5", "7"), ("12%", "8"), ("1", "x")]
    assert "'share' is kept as text" in result.warnings[0]


def test_prefer_last_follows_the_order_of_the_command(loaded, write):
    old = write("gvkey,fyear,at,sale\n1,2000,5,1\n2,2000,6,2\n", "z.csv")
    new = write("gvkey,fyear,at,sale\n1,2000,5.5,\n", "a.csv")
    wider = write("gvkey,fyear,at,che\n2,2000,6.5,3\n", "b.csv")
    with pytest.raises(InputError, match="--prefer last"):
        loaded("compustat", old, new)
    frame, result = loaded("compustat", old, new, wider, prefer="last")
    assert frame["at", "sale", "che"].rows() == [(5.5, 1, None), (6.5, 2, 3)]
    assert "replaced 2 values of at" in "".join(result.notes)
    assert loaded("compustat", wider, new, old, prefer="last")[0]["at"].to_list() == [5, 6]


@pytest.mark.parametrize(
    ("kind", "header", "message"),
    [
        ("compustat", "gvkey,lpermno,linkdt,linkenddt", "link table. No study needs it"),
        ("compustat", "PERMNO,date,RET,PRC", "a CRSP stock file"),
        ("compustat", "gvkey,datadate,stype,sid", "segment table"),
        ("compustat", "Stkcd,Accper,Typrep,A001000000", "firmfit load csmar"),
        ("csmar", "gvkey,datadate,fyear,at", "firmfit load compustat"),
    ],
)
def test_a_table_of_another_kind_is_named(loaded, write, kind, header, message):
    with pytest.raises(InputError, match=message):
        loaded(kind, write(f"{header}\n1,2,3,4\n"))


@pytest.mark.parametrize("is_workspace", [False, True])
def test_r_factors_and_missing_values(loaded, tmp_path, is_workspace):
    frame = pd.DataFrame({"gvkey": pd.Categorical(["001004", "000007"]), "at": [1.5, np.nan]})
    frame["sic"] = pd.Categorical(["6020", None], categories=["2834", "6020"])
    frame["fyear"], frame["emp"] = [2001, 2002], pd.array([None, 3], dtype="Int32")
    path = tmp_path / "table"
    rdata.write_rda(path, {"funda": frame, "n": 3}) if is_workspace else rdata.write_rds(
        path, frame
    )
    found, _ = loaded("compustat", path)
    assert found["gvkey", "at", "sic", "emp"].rows() == [
        ("000007", None, None, 3),
        ("001004", 1.5, 6020, None),
    ]
    path.write_bytes(gzip.compress(gzip.decompress(path.read_bytes())[:-40]))
    with pytest.raises(InputError, match="cannot be read as an R file"):
        loaded("compustat", path)


def r_vector(values, **attributes):
    """In the XDR serialisation of R's internals manual. Bytes are vectors that are serialised."""
    kind = {str: 16, float: 14, int: 13, bytes: 19}[type(values[0])]
    flags = kind | (256 if "class_" in attributes else 0) | (512 if attributes else 0)

    def item(x):
        if isinstance(x, str):
            return struct.pack(">ii", 0x40009, len(x)) + x.encode()
        return x if isinstance(x, bytes) else struct.pack(">d" if kind == 14 else ">i", x)

    parts = [struct.pack(">ii", flags, len(values)), *map(item, values)]
    for name, value in attributes.items():
        symbol = name.removesuffix("_").replace("_", ".")
        parts += [struct.pack(">ii", 0x402, 1), item(symbol), value]
    return b"".join(parts) + (struct.pack(">i", 254) if attributes else b"")


def test_an_r_tibble_with_dates_long_integers_and_labels(loaded, write):
    labels = r_vector([1.0, 2.0], names=r_vector(["2834", "6020"]))
    columns = {
        "gvkey": r_vector(["001004"]),
        "datadate": r_vector([18627.0], class_=r_vector(["Date"])),
        # Midnight in Shanghai is still the day before in UTC.
        "ipodate": r_vector(
            [946656000.0], class_=r_vector(["POSIXct", "POSIXt"]), tzone=r_vector(["Asia/Shanghai"])
        ),
        "at": r_vector(
            struct.unpack(">d", struct.pack(">q", 5 * 10**9)), class_=r_vector(["integer64"])
        ),
        "sic": r_vector(
            [2.0], labels=labels, class_=r_vector(["haven_labelled", "vctrs_vctr", "double"])
        ),
    }
    attributes = {"names": r_vector([*columns]), "row_names": r_vector([-(2**31), -1])}
    tibble = r_vector(
        [*columns.values()], **attributes, class_=r_vector(["tbl_df", "tbl", "data.frame"])
    )
    found, _ = loaded(
        "compustat", write(b"X\n" + struct.pack(">iii", 2, 0x40300, 0x20300) + tibble)
    )
    assert found.row(0) == ("001004", date(2020, 12, 31), 2020, date(2000, 1, 1), 5e9, 6020)


def test_fhfas_metropolitan_file(case, data):
    assert case("fhfa_metro_no_header", "load series msa_prices HPI_metro.csv").json["firms"] == 2
    found = read_clean(data, "series_msa_prices").frame.filter(year=2001)
    assert found.rows() == [("90010", 2001, 101.5), ("90020", 2001, 201.5)]


def test_years_across_the_columns(case, data, loaded, write):
    assert case("nbs_years_across", "load series china_investment_prices nbs.csv").json
    levels = read_clean(data, "series_china_investment_prices").frame["value"]
    assert levels.to_list() == pytest.approx([101, 103.02, 106.11], abs=0.005)
    text = "数据库：年度数据\n指标,2002年,2001年\n建筑(上年=100),110,101\n"
    text += "设备(上年=100),99,100\n注：试算 数\n"
    with pytest.raises(InputError, match="--value"):
        loaded("series", write(text), name="prices")
    frame, _ = loaded("series", write(text), name="prices", value="设备(上年=100)")
    assert frame["value"].to_list() == pytest.approx([100, 99])
    frame, _ = loaded("series", write("State,2001,2002\nCA,50,52\nTX,40,41\n"), name="state_prices")
    assert frame.row(3) == ("TX", 2002, 41)


MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec"


@pytest.mark.parametrize(
    "text",
    [
        "Series ID,Year,Period,Label,Value\n"
        + "".join(f"CUUR0000SA0,2000,M{m:02},2000 x,{100 + m}\n" for m in range(1, 14)),
        "series_id   \tyear\tperiod\t  value\tfootnote_codes\nCUUS0000SA0 \t2000\tS01\t 105\t\n"
        "CUUS0000SA0 \t2000\tS03\t 106.5\t\n",
        f"Series Id:,CUUR0000SA0\n\nYear,{MONTHS.replace(' ', ',')},HALF1\n"
        f"2000,{','.join(str(100 + m) for m in range(1, 13))},103.5\n",
    ],
    ids=["months", "flat file", "months across"],
)
def test_bls_files(loaded, write, text):
    assert loaded("series", write(text), name="cpi")[0].rows() == [("", 2000, 106.5)]


@pytest.mark.parametrize("paper", catalog.PAPERS)
def test_only_the_needed_columns_give_the_same_moments(paper, data, request):
    place = "china" if paper == "yi2024" else "us"
    extract, *series = request.getfixturevalue(f"{place}_extracts")
    whole, quick = request.getfixturevalue(place), {"covariance": "influence"}
    if paper == "yi2024":
        quick["options"] = {"sigma_points": 3}
    prices = {each.name: each.paths[0] for each in series}
    found = firmfit.moments(
        paper, extract.paths, data=data, series=prices, only_needed=True, **quick
    )
    expected = firmfit.moments(paper, data=whole, **quick)
    assert (found.values, found.analyses.values) == (expected.values, expected.analyses.values)
    assert set(clean_columns(data, extract.source)) <= set(clean_columns(whole, extract.source))


def test_only_needed_keeps_what_a_study_file_names_and_still_checks_it(run, write, data):
    study = write(
        '[variables]\nx = "ln(Sale)"\n[moments]\nm = { stat = "mean", of = "x" }\n', "s.toml"
    )
    command = "load", "panel", "--firm", "id", "--year", "year", "--data", data, "--only-needed"
    assert (
        run(*command, "--study", study, write("id,year,sale,other\n1,2000,5,oops 1%\n")).code == 0
    )
    assert clean_columns(data, "panel") == ["firm", "year", "sale"]
    assert "'5%'" in run(*command, "--study", study, write("id,year,sale\n1,2000,5%\n")).err
    assert "Name them with --study" in run(*command, write("id,year\n1,2000\n")).err
