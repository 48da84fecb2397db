from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from firmfit.errors import InputError
from firmfit.etl.load import load_csmar
from firmfit.etl.store import read_clean
from firmfit.schemas.csmar import asset_class, plain_asset_name

pytestmark = pytest.mark.usefixtures("either_size")

INPUTS = Path(__file__).parent / "inputs" / "csmar"
NOTES = INPUTS / "fixed_assets" / "FN_Fn020.csv"


def assert_expected(data, table, file):
    expected = pl.read_csv(INPUTS / file, schema_overrides={"stkcd": pl.String})
    assert_frame_equal(read_clean(data, table).frame[expected.columns], expected, check_exact=True)


@pytest.fixture
def assets(write, data):
    """Load one firm-year's original values, and return its total and real estate."""

    def assets(*items, classes=None):
        rows = "".join(f"1,2018-12-31,1,1,{name},{amount}\n" for name, amount in items)
        text = f"Stkcd,Accper,Typrep,Fn02001,Fn02002,Fn02013\n{rows}9,2018-12-31,1,1,合计,1\n"
        result = load_csmar([write(text)], data, classes and write(classes, "classes.csv"))
        frame = read_clean(data, "csmar_fixed_assets").frame.filter(stkcd="000001")
        return frame["gross_total", "gross_real_estate"].rows(), result

    return assets


@pytest.mark.parametrize("path", sorted((INPUTS / "same").iterdir()), ids=lambda path: path.name)
def test_every_layout_loads_to_the_same_table(path, data):
    result = load_csmar([path], data)
    assert_expected(data, "csmar", "expected.csv")
    for reason in ("not a year-end", "opening balance (01-01)", "parent company"):
        assert result.dropped[reason] == 12
    assert not result.warnings


def test_fixed_assets_in_any_order(write, data):
    header, *rows = NOTES.read_text(encoding="utf-8-sig").splitlines()
    for source in (NOTES, write("\n".join([header, *reversed(rows), rows[0], ""]))):
        result = load_csmar([source, INPUTS / "same" / "from_wrds"], data)
        assert_expected(data, "csmar_fixed_assets", "expected_fixed_assets.csv")
        assert_expected(data, "csmar", "expected.csv")
    assert result.to_dict()["asset_classes"]["房屋、建筑物"] == "real_estate"


def test_the_written_classes_can_be_edited_and_given_back(write, data):
    listing = load_csmar([NOTES], data).paths[-1].read_text(encoding="utf-8-sig")
    edited = write(listing.replace("土地,real_estate", "土地,other").encode("gbk"), "mine.csv")
    assert "mine.csv" in load_csmar([NOTES], data, edited).inputs
    loaded = read_clean(data, "csmar_fixed_assets").frame["gross_real_estate"].to_list()
    assert loaded == [300e6, 200e6, 120e6]
    with pytest.raises(InputError, match="row 2, column 'class': 'land' is not a class"):
        load_csmar([NOTES], data, write("name,class\n土地,land\n"))


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("（1）房屋 及 构筑物", "real_estate"),
        ("其中：1.厂房", "real_estate"),
        ("二、土地资产", "real_estate"),
        ("土地使用权", "other"),
        ("房屋及设备", "other"),
        ("总 计", "total"),
        ("一、固定资产原价合计：", "total"),
        ("设备小计", "ignore"),
    ],
)
def test_asset_names(name, kind):
    assert asset_class(plain_asset_name(name)) == kind


@pytest.mark.parametrize(
    ("items", "expected", "message"),
    [
        ([("合计", 10), ("机器", 10)], [(10, 0)], ""),
        ([("合计", 10), ("机器", 4)], [(10, None)], ""),
        ([("合计", 10)], [(10, None)], ""),
        ([("厂房", 3), ("机器", 4)], [(7, 3)], "sum of items"),
        ([("厂房", 3), ("机器", "")], [(None, 3)], ""),
        (
            [("合计", 9), ("房屋", 5), ("其中：厂房", 2), ("机器", 4)],
            [(9, None)],
            "more than their",
        ),
        ([("合计", 9), ("总计", 8), ("房屋", 5)], [], "two different totals"),
        ([("合计", 9), ("房屋装修", 9)], [(9, 0)], "mention buildings"),
    ],
)
def test_incomplete_notes_are_never_guessed_at(items, expected, message, assets):
    loaded, result = assets(*items)
    assert loaded == expected
    assert message in " ".join([*result.notes, *result.warnings])


def test_an_overlapping_item_can_be_ignored(assets):
    items = ("合计", 9), ("房屋", 5), ("其中：厂房", 2), ("机器", 4)
    assert assets(*items, classes="name,class\n厂房,ignore\n")[0] == [(9, 5)]


def test_statements_and_company_table_are_joined_across_a_renumbering(write, data):
    write("Stkcd,Accper,Typrep,A001000000\n22,2017/12/31,A,5\n1872,2018/12/31,A,6\n", "a.csv")
    write("Stkcd,Accper,Typrep,B001211000\n22,2018-12-31,A,-1\n22,0000-00-00,A,1\n", "b.csv")
    company = write("Stkcd,Nnindcd,Markettype,FormerCode\n001872,C39,4,000022\n", "c.csv")
    result = load_csmar([company.parent], data)
    frame = read_clean(data, "csmar").frame
    assert frame["stkcd", "year", "a001000000", "nnindcd", "markettype"].rows() == [
        ("001872", 2017, 5, "C39", 4),
        ("001872", 2018, 6, "C39", 4),
    ]
    assert frame["b001211000"].to_list() == [None, -1]
    assert result.dropped == {"no date": 1}


def test_a_year_filed_under_both_codes_counts_once(write, data):
    write("Stkcd,Accper,Typrep,A001000000\n22,2018-12-31,A,5\n1872,2018-12-31,A,6\n", "a.csv")
    result = load_csmar([write("Stkcd,FormerCode\n1872,22\n").parent], data)
    assert read_clean(data, "csmar").frame["a001000000"].to_list() == [6]
    assert result.dropped == {"year also filed under a later code": 1}


def test_a_multi_table_query(write, data):
    load_csmar([write("code,EndDate,FS_Combas-A001101000\n2,2018,7.5\n")], data)
    assert read_clean(data, "csmar").frame.rows(named=True) == [
        {"stkcd": "000002", "year": 2018, "a001101000": 7.5}
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Stkcd,Accper,A001000000\n1,2018-12-31,5\n1,2018-12-31,4\n", "Add Typrep"),
        ("Stkcd,Accper,Typrep\n1,2018-12-31,X\n", "row 2, column 'typrep'"),
        ("Stkcd,Accper,A001000000\n没有单位,没有单位,万元\n1,2018-12-31,5\n", "万元"),
        ("Stkcd,A001000000\n1,5\n", "no Accper"),
        ("Stkcd,Nnindcd\n1,C39\n", "no statements"),
        ("Stkcd,Accper,Fn02001\n1,2018-12-31,1\n", "without fn02002, fn02013"),
    ],
)
def test_refusals(text, cause, write, data):
    with pytest.raises(InputError, match=cause):
        load_csmar([write(text)], data)
