import os
import socket
from pathlib import Path

import polars as pl
import psycopg
import pytest
import xlsxwriter

from firmfit.etl.load import ReadOptions, load_panel
from firmfit.etl.read import content, delimited, regular, stored
from firmfit.etl.store import read_clean

LOOPBACK = "127.0.0.1"


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch, tmp_path):
    """Fail any test that would connect to another machine, before it does."""
    connect_database, connect_socket = psycopg.connect, socket.socket.connect

    def database(*conninfo, **settings):
        if (
            conninfo
            or settings.get("host") != LOOPBACK
            or settings.keys() & {"hostaddr", "service"}
        ):
            pytest.fail(f"A test tried to connect to {settings.get('host')}")
        return connect_database(**settings)

    def plain(self, address):
        if isinstance(address, tuple) and address[0] != LOOPBACK:
            pytest.fail(f"A test tried to connect to {address}")
        return connect_socket(self, address)

    monkeypatch.setattr(psycopg, "connect", database)
    monkeypatch.setattr(socket.socket, "connect", plain)
    # libpq takes addresses and passwords from these too.
    for name in [name for name in os.environ if name.startswith("PG")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("PGPASSFILE", str(tmp_path / "pgpass"))


def read_as_large(patch, on_disk=True):
    """Treat a file of a few lines as one of gigabytes: in pieces, blocks and ranges of firms."""
    patch.setattr(content, "CHUNK_BYTES", 7)
    patch.setattr(delimited, "MIN_BYTES_FOR_FLOATS", 0)
    if on_disk:
        patch.setattr(regular, "BLOCK_BYTES", 600)
        patch.setattr(content, "MAX_BYTES_IN_MEMORY", 0)
        patch.setattr(content, "MAX_CELLS_IN_MEMORY", 0)
        patch.setattr(stored, "CELLS_AT_ONCE", 40)


def read_text(text, layout):
    return delimited.read_delimited("f", content.Content(text.encode()), layout, content.Scratch())


@pytest.fixture(params=["small", "large"])
def either_size(request, monkeypatch):
    if request.param == "large":
        read_as_large(monkeypatch)


@pytest.fixture
def data(tmp_path):
    return tmp_path / "data"


@pytest.fixture
def inputs():
    return Path(__file__).parent / "inputs"


@pytest.fixture
def write(tmp_path):
    def write(content, name="input.csv"):
        path = tmp_path / "raw" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        path = tmp_path / "book.xlsx"
        with xlsxwriter.Workbook(path, {"default_date_format": "yyyy-mm-dd"}) as book:
            for name, rows in sheets.items():
                sheet = book.add_worksheet(name)
                for number, row in enumerate(rows):
                    sheet.write_row(number, 0, row)
                    for position, cell in enumerate(row):
                        if cell == "#DIV/0!":
                            sheet.write_formula(number, position, "=1/0", None, cell)
        return path

    return workbook


@pytest.fixture
def panel(write, data):
    """Load text, bytes, a path or a frame as a panel keyed by id and year."""

    def panel(source, **options) -> tuple[pl.DataFrame, object]:
        source = write(source) if isinstance(source, str | bytes) else source
        result = load_panel(source, data, "id", "year", options=ReadOptions(**options))
        return read_clean(data, "panel").frame, result

    return panel
