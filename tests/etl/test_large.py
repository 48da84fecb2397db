"""A load that streams gives what one in memory does, and the limits hold before memory runs out."""

import gzip
import io

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import firmfit
from firmfit import InputError
from firmfit.etl.read import content, encoding, regular, sources
from firmfit.etl.store import clean_path, read_clean
from tests.etl.conftest import read_as_large


def download(seed):
    """Unsorted rows with twins, financial-services rows, and columns that change late."""
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(rng.permutation(60), 5)
    amounts = rng.lognormal(size=(4, 60)).round(2)
    amounts[rng.random(amounts.shape) < 0.4] = np.nan
    names = "at", "sale", "xrd", "own"
    frame = pl.DataFrame(dict(zip(names, amounts, strict=True)), nan_to_null=True)
    row = pl.row_index()
    frame = frame.with_columns(
        gvkey=pl.Series(firm + 1000),
        datadate=pl.Series((year + 2000) * 10_000 + 1231),
        indfmt=pl.when(row % 11 == 3).then(pl.lit("FS")).otherwise(pl.lit("INDL")),
        conm=pl.when(row % 7 == 0).then(pl.lit('A, "B"\nInc.')),
        sic=pl.lit(3674.0),
        late=pl.when(row > 57).then(pl.lit("x")),
        version=pl.when(row > 57).then(pl.lit("1.1.2")).otherwise(pl.lit("1.10")),
    )
    return pl.concat([frame, frame.head(6).with_columns(sale=None)], how="vertical_relaxed")


def load_both_ways(monkeypatch, tmp_path, kind, paths, **options):
    def load(name):
        result = firmfit.load(kind, paths, data=tmp_path / name, **options).to_dict()
        assert [path.name for path in (tmp_path / name).iterdir()] == ["clean"]
        return result | {"paths": None}, read_clean(tmp_path / name, kind)

    in_memory, table = load("small")
    read_as_large(monkeypatch)
    monkeypatch.setattr("firmfit.etl.read.delimited._SAMPLE_ROWS", 20)
    streamed, streamed_table = load("large")
    assert streamed == in_memory
    assert_frame_equal(streamed_table.frame, table.frame, check_exact=True)
    uncovered = [[x.as_json() for x in each.uncovered] for each in (table, streamed_table)]
    assert uncovered[0] == uncovered[1]
    return streamed_table


@pytest.mark.parametrize("form", ["csv", "gzip", "utf-16", "commas", "parquet", "stata"])
def test_each_format_streams_to_the_same_table(form, write, monkeypatch, tmp_path):
    frame, file = download(0), io.BytesIO()
    if form == "parquet":
        frame.write_parquet(file)
    elif form == "stata":
        frame.fill_null("").to_pandas().to_stata(file, write_index=False, version=118)
    elif form == "commas":
        frame.drop("version").write_csv(file, separator=";", decimal_comma=True)
    else:
        text = f"Compustat\n\n{frame.write_csv()}\nSource: WRDS\n"
        packed = text.encode("utf-16" if form == "utf-16" else "utf-8")
        file.write(gzip.compress(packed) if form == "gzip" else packed)
    table = load_both_ways(monkeypatch, tmp_path, "compustat", write(file.getvalue())).frame
    expected = frame.head(60).filter(indfmt="INDL").sort("gvkey", "datadate")
    assert_frame_equal(table["at", "sale", "own", "late"], expected["at", "sale", "own", "late"])
    assert form == "commas" or table["version"].equals(expected["version"])


def test_files_split_by_rows_and_columns_stream_to_the_same_table(write, monkeypatch, tmp_path):
    frame = download(1).drop("version")
    left, keys = frame.drop("xrd"), ["gvkey", "datadate", "indfmt"]
    parts = {
        "a": left.head(30),
        "b": left.slice(25),
        "c": frame.filter(pl.col("gvkey") > 1005)[[*keys, "xrd"]],
        "company": pl.DataFrame({"gvkey": [1001, 1011, 2000], "state": "MA", "late": "y"}),
    }
    paths = [write(part.write_csv(), f"{name}.csv") for name, part in parts.items()]
    table = load_both_ways(monkeypatch, tmp_path, "compustat", paths)
    (uncovered,) = table.uncovered
    assert uncovered.rows.to_list() == (table.frame["gvkey"] <= "001005").to_list()


def test_numbers_in_one_file_and_text_in_another_get_a_warning(panel, write, either_size):
    files = [write("id,year,v\na,2000,1.10\n", "a.csv"), write("id,year,v\nb,2000,x\n", "b.csv")]
    assert "--text" in panel(files)[1].warnings[0]
    frame, result = panel(files, text="v")
    assert frame["v"].to_list() == ["1.10", "x"] and not result.warnings


def test_a_panel_streams_to_the_same_table(write, monkeypatch, tmp_path):
    frame = download(2).drop("version").with_columns(year=1)
    keys = {"firm": "gvkey", "year": "datadate"}
    table = load_both_ways(monkeypatch, tmp_path, "panel", write(frame.write_csv()), **keys)
    assert table.frame.height == 60


@pytest.mark.parametrize(
    ("last_row", "message"),
    [
        ("1059,2000,1.5,12%", "row 62, column 'sale': '12%' is not a number"),
        ("1059,2001,1.5,inf", "row 62, column 'sale': 'inf' is not finite"),
        ("1059,2000,1.5,9.5", "row 61 and row 62 are both for gvkey 001059"),
        ("1059,2001,1.5", "row 62 has 3 cells"),
    ],
)
def test_a_late_fault_leaves_the_earlier_table_whole(last_row, message, write, data, monkeypatch):
    text = "gvkey,fyear,at,sale\n" + "".join(f"{1000 + n},2000,1.5,2.5\n" for n in range(60))
    read_as_large(monkeypatch)
    monkeypatch.setattr("firmfit.etl.read.delimited._SAMPLE_ROWS", 20)
    firmfit.load("compustat", write(text), data=data)
    earlier = clean_path(data, "compustat").read_bytes()
    with pytest.raises(InputError, match=message):
        firmfit.load("compustat", write(f"{text}{last_row}\n"), data=data)
    assert clean_path(data, "compustat").read_bytes() == earlier
    assert sorted(path.name for path in data.rglob("*")) == ["clean", "compustat.parquet"]


def test_columns_that_a_study_did_not_wait_for_load_when_another_needs_them(
    write, data, monkeypatch
):
    def mean_of(column, *paths):
        study = {
            "sample": {"source": "compustat"},
            "moments": {"m": {"stat": "mean", "of": column}},
        }
        return firmfit.moments(study, paths, data=data, covariance="influence").to_dict()[
            "moments"
        ]["m"]["value"]

    monkeypatch.setattr("firmfit.pipeline.deferred_columns.LARGE_BYTES", 0)
    path = write("gvkey,fyear,xrd,own\n1,2000,1,10\n2,2000,2,20\n3,2000,6,60\n")
    assert mean_of("xrd", path) == pytest.approx(3)
    assert "own" not in read_clean(data, "compustat").frame
    assert mean_of("own") == pytest.approx(30)
    mean_of("xrd", path)
    path.unlink()
    assert mean_of("xrd") == pytest.approx(3)
    with pytest.raises(InputError, match=r"uses own.*moved or changed"):
        mean_of("own")


def test_a_gzip_is_refused_once_its_start_shows_that_it_is_too_large(panel, monkeypatch):
    monkeypatch.setattr(sources, "_ENOUGH_TO_PROJECT", 2**22)
    member = gzip.compress(b"a,2000\n" * 2**20)
    monkeypatch.setattr(sources, "MAX_BYTES", 2**28)
    with pytest.raises(InputError, match="to judge by its start"):
        panel(gzip.compress(b"id,year\n") + member * 500)


def test_a_line_without_end_is_refused(panel, monkeypatch):
    monkeypatch.setattr(encoding, "MAX_LINE_BYTES", 2**20)
    with pytest.raises(InputError, match="line of more than 1 MiB"):
        panel(b"id,year\na," + b"1" * 2**21)


def test_a_file_that_changes_while_it_is_read_is_refused(panel, write, monkeypatch):
    path, blocks = write("id,year\na,2000\n"), regular.RegularText.blocks

    def still_downloading(text):
        yield from blocks(text)
        path.write_text("id,year\na,2000\nb,2000\n")

    monkeypatch.setattr(regular.RegularText, "blocks", still_downloading)
    with pytest.raises(InputError, match="changed while it was read"):
        panel(path)


def test_a_full_disk_is_named(panel, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(content, "MAX_CELLS_IN_MEMORY", 0)
    monkeypatch.setattr(pl.DataFrame, "write_parquet", full)
    with pytest.raises(InputError, match=r"temporary files.*No space"):
        panel("id,year,x\na,2000,1\n")
