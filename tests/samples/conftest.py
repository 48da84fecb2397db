import polars as pl
import pytest

from firmfit.etl import load
from firmfit.studies.synthetic import write_compustat, write_csmar


def load_all(extracts, data):
    for extract in extracts:
        if extract.source == "series":
            load.load_series(extract.name, list(extract.paths), data)
        else:
            getattr(load, f"load_{extract.source}")(list(extract.paths), data)
    return data


@pytest.fixture(scope="session")
def us_extracts(tmp_path_factory):
    return write_compustat(tmp_path_factory.mktemp("raw"), firms=700, seed=1)


@pytest.fixture(scope="session")
def us(us_extracts, tmp_path_factory):
    """A data folder with the synthetic Compustat extract and all of its series."""
    return load_all(us_extracts, tmp_path_factory.mktemp("us"))


@pytest.fixture(scope="session")
def china_extracts(tmp_path_factory):
    return write_csmar(tmp_path_factory.mktemp("raw"), firms=300, seed=1)


@pytest.fixture(scope="session")
def china(china_extracts, tmp_path_factory):
    return load_all(china_extracts, tmp_path_factory.mktemp("china"))


@pytest.fixture
def reloaded(tmp_path_factory):
    """Load extracts afresh, with `edit` applied to the vendor's tables, read as text."""

    def reload(extracts, edit=lambda table: table, series=True):
        folder = tmp_path_factory.mktemp("edited")
        vendor, *prices = extracts
        for path in vendor.paths:
            edit(pl.read_csv(path, infer_schema=False)).write_csv(folder / path.name)
        edited = type(vendor)(vendor.source, tuple(folder / path.name for path in vendor.paths))
        return load_all([edited, *(prices if series else [])], folder / "data")

    return reload


@pytest.fixture
def loaded_panel(tmp_path):
    def write(frame):
        frame.write_csv(tmp_path / "panel.csv")
        load.load_panel(tmp_path / "panel.csv", tmp_path, firm="firm", year="year")
        return tmp_path

    return write
