import json

import polars as pl
import pytest

from firmfit.errors import InputError
from firmfit.etl.store import CleanTable, clean_columns, clean_path, read_clean, write_batches

FRAME = pl.DataFrame({"stkcd": ["000001", "000002"], "year": 2000, "a001000000": [1.5, None]})
FRAME = FRAME.cast({"year": pl.Int64})
TABLE = CleanTable(FRAME, {"资产.csv": "ab"}, ("a note",), True)


def write_clean(data, tables):
    return write_batches(
        data, {name: (iter([x.frame]), lambda x=x: x) for name, x in tables.items()}
    )


def test_a_table_keeps_its_provenance_and_reads_by_column(data):
    write_clean(data, {"csmar": TABLE})
    table = read_clean(data, "csmar", ["a001000000", "absent"])
    assert table.frame.equals(FRAME.select("a001000000"))
    assert (table.inputs, table.notes, table.synthetic) == (TABLE.inputs, TABLE.notes, True)
    assert clean_columns(data, "csmar") == FRAME.columns


def test_a_missing_table_names_its_command(data):
    with pytest.raises(InputError, match="firmfit load series cpi PATH"):
        read_clean(data, "series_cpi")


@pytest.mark.parametrize(
    ("change", "version", "cause"),
    [
        ({}, 2, "Upgrade firmfit"),
        ({"stkcd": pl.lit("000001")}, 1, "not unique"),
        ({"stkcd": pl.col("stkcd").str.tail(1)}, 1, "not a clean csmar table"),
        ({"a001000000": pl.lit("x")}, 1, "not a clean csmar table"),
        ({"a001000000": float("inf")}, 1, "infinity"),
    ],
)
def test_an_altered_table_is_refused(change, version, cause, data):
    (path,) = write_clean(data, {"csmar": TABLE})
    metadata = json.loads(pl.read_parquet_metadata(path)["firmfit"]) | {"version": version}
    FRAME.with_columns(**change).write_parquet(path, metadata={"firmfit": json.dumps(metadata)})
    with pytest.raises(InputError, match=cause):
        read_clean(data, "csmar", ["a001000000"])


def test_a_foreign_or_broken_file_is_refused(data):
    (path,) = write_clean(data, {"csmar": TABLE})
    FRAME.write_parquet(path)
    with pytest.raises(InputError, match="not a csmar table that firmfit wrote"):
        read_clean(data, "csmar")
    path.write_bytes(b"PAR1")
    with pytest.raises(InputError, match="Cannot read"):
        read_clean(data, "csmar")


def test_a_failed_second_write_leaves_the_first_table_as_it_was(data, monkeypatch):
    write_clean(data, {"csmar": TABLE})
    real = pl.LazyFrame.sink_parquet

    def full_disk(frame, file, **settings):
        if "fixed_assets" in file.name:
            raise OSError(28, "No space left on device")
        real(frame, file, **settings)

    monkeypatch.setattr(pl.LazyFrame, "sink_parquet", full_disk)
    shorter = CleanTable(FRAME.head(1), {}, (), False)
    with pytest.raises(InputError, match="No space"):
        write_clean(data, {"csmar": shorter, "csmar_fixed_assets": shorter})
    assert read_clean(data, "csmar").frame.equals(FRAME)
    assert list((data / "clean").iterdir()) == [clean_path(data, "csmar")]
