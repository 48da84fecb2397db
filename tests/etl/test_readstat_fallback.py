"""Without polars-readstat, as on Linux on ARM, Stata and SAS files give the same tables."""

import sys
from datetime import date

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from polars.testing import assert_frame_equal

from firmfit import InputError
from firmfit.etl.read import readstat_fallback

DAYS = pd.to_datetime([None, None, "1959-11-01", "2001-04-01", "2020-02-29"])
FRAME = pd.DataFrame(
    {
        "id": ["007", "b", "c", "d", "e"],
        "year": np.int16(2000),
        "x": [np.nan, np.nan, 0.0, 0.1 + 0.2, -1e12],
        "single": np.float32([0.1, 1234.567, np.nan, 0, 2]),
        "name": ["", "", "Acme", " padded", "Zed"],
        "day": DAYS,
    }
)


@pytest.fixture
def hide(monkeypatch):
    return lambda: monkeypatch.setitem(sys.modules, "polars_readstat", None)


def write(path, version):
    if version == "xpt":
        pyreadstat.write_xport(FRAME.assign(day=DAYS.date).replace({pd.NaT: None}), str(path))
        return
    frame = FRAME.assign(clock=DAYS, q=DAYS, y=DAYS, city=[2, 1, 3, 1, 1], size=[-99, 5, 7, 1, 1])
    frame.to_stata(
        path,
        version=version,
        write_index=False,
        convert_dates={"day": "td", "clock": "tc", "q": "tq", "y": "ty"},
        value_labels={"city": {1: "Ashby", 2: "Bath", 3: "Cork"}, "size": {-99: "refused"}},
    )


@pytest.mark.parametrize("cells_at_once", [1, 10_000])
@pytest.mark.parametrize("version", [114, 118, "xpt"])
def test_both_readers_agree(version, cells_at_once, panel, hide, tmp_path, monkeypatch):
    pytest.importorskip("polars_readstat")
    path = tmp_path / "table.xpt" if version == "xpt" else tmp_path / "table.dta"
    write(path, version)
    expected, usual = panel(path)
    hide()
    monkeypatch.setattr(readstat_fallback, "CELLS_AT_ONCE", cells_at_once)
    found, fallback = panel(path)
    assert_frame_equal(found, expected, check_exact=True)
    assert fallback.warnings == usual.warnings
    assert found["x"].to_list()[:3] == [None, None, 0.0]
    assert found["day"].cast(pl.Date)[-1] == date(2020, 2, 29)


@pytest.mark.parametrize("version", [114, 118, "xpt"])
def test_a_file_that_is_cut_short_is_refused(version, panel, hide, tmp_path):
    path = tmp_path / "table"
    if version == "xpt":
        write(path, version)
    else:
        FRAME.to_stata(path, version=version)
    hide()
    with pytest.raises(InputError, match="cut short"):
        panel(path.read_bytes()[:-30])
