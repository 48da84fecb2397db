"""Fixtures that several folders share: the command line, the example, synthetic extracts."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import polars as pl
import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

from firmfit.cli import main
from firmfit.etl import load
from firmfit.synthetic_data import write_compustat, write_csmar

# For the processes that run the tests. They fill the cores, so BLAS's threads would only wait.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Seeded, and without deadlines: a first call may compile a kernel.
settings.register_profile("firmfit", derandomize=True, deadline=None, database=None)
settings.load_profile("firmfit")
# Hypothesis also draws the literals of whichever modules are imported, so that its examples would
# change with the order of the tests. It has no setting for that.
providers._get_local_constants = lambda: providers._local_constants


EXAMPLES = Path(__file__).parents[1] / "examples"


# They take the longest. Started last, they would leave the other core idle.
FIRST = ("test_manual.py", "test_gallery.py", "test_interface.py", "test_report.py")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name not in FIRST)


@dataclass
class Ran:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def run(capsys, monkeypatch):
    """The command line, in this process: a traceback would fail the test."""
    monkeypatch.setattr("firmfit.estimation.workers._MOST_DEFAULT_WORKERS", 1)  # cores are full

    def command(*arguments):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        return Ran(ended.value.code, *capsys.readouterr())

    return command


@pytest.fixture(scope="session")
def panel_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("raw") / "panel.csv"
    subprocess.run([sys.executable, EXAMPLES / "simulate.py", path], check=True)
    return path


@pytest.fixture
def project(tmp_path, monkeypatch, panel_file, run):
    """A user's folder: the example study, with two parameters left free, and a loaded panel."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(EXAMPLES / "investment.py", tmp_path)
    shutil.copy(panel_file, tmp_path)
    text = (EXAMPLES / "investment.toml").read_text()
    free = "[parameters]\nalpha = 0.6\nrho = 0.65\ndelta = 0.1\neta = 0.1\n"
    free += "sigma = [0.1, 0.8]\ngamma = [0.2, 8.0]\n"
    free += "[estimation]\nrestarts = 1\npoints = 8\n"
    Path("study.toml").write_text(text[: text.index("[parameters]")] + free)
    assert run("load", "panel", "panel.csv", "--firm", "cusip", "--year", "year").code == 0
    return tmp_path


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
